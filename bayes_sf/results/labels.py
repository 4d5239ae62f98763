"""The tables and facts that fits and posteriors both carry, beside their results.

These are the provenance in ``Result.info``, what later predictions and integrals will need, and the
tables ``points``, ``sources`` and ``experiments``.
"""

import sys
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from bayes_sf.compiling import run_once
from bayes_sf.data.draft import some
from bayes_sf.data.measurements import Arrays, Input
from bayes_sf.data.names import QUANTITY
from bayes_sf.estimators.estimate import Estimate, Status
from bayes_sf.estimators.problem import Problem
from bayes_sf.options import Options
from bayes_sf.physics.process import Process
from bayes_sf.physics.processes import PROCESSES
from bayes_sf.preparation.prepare import PreparationOptions
from bayes_sf.preparation.setup import Setup
from bayes_sf.preparation.shared import Shared
from bayes_sf.results import stored_functions
from bayes_sf.results.propagation import Derivation, Projection, fitted_sources
from bayes_sf.results.result import Info, InputInfo, Plain
from bayes_sf.uncertain import Measured
from bayes_sf.version import __version__

_SPREAD = 0.02
"""A source is a normalization if it varies by no more than this share, as rounding may make it."""

_Shift = Callable[[np.ndarray], tuple[float, float]]
"""A function from a fraction f for each fitted source (S,) to Σ f b and its error."""

_PACKAGES = ("jax", "jaxlib", "numpy", "pandas", "optax", "numpyro", "arviz")


def provenance(options: Options, seed: int) -> Info:
    """Return the options, the seed and the package versions behind a result."""
    loaded = {name: sys.modules[name].__version__ for name in _PACKAGES if name in sys.modules}
    return {
        "options": {name: _plain(value) for name, value in options.changed().items()},
        "seed": seed,
        "versions": {"bayes_sf": __version__, "python": sys.version.split()[0], **loaded},
        "notes": [],
        "warnings": [],
        "converged": True,
    }


def _plain(value: object) -> Plain:
    """Turn an option's value into something that JSON can hold."""
    if isinstance(value, tuple | list):
        return repr(value) if hasattr(value, "_fields") else list(map(_plain, value))
    if isinstance(value, Mapping | pd.DataFrame):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | pd.Series):
        return value.tolist()
    if isinstance(value, str | int | float | bool | None):
        return value
    return str(getattr(value, "__qualname__", value))


def describe(setup: Setup, options: PreparationOptions) -> Info:
    """Return the ``info`` that a fit and a posterior share: their inputs, functions and remarks."""
    parts = {s.label if s.fitted else f"assumed {s.name}": s.part for s in setup.sources}
    inputs = [
        InputInfo(
            name=item.name,
            format=item.format,
            sha256=item.sha256,
            columns=[list(column) for column in item.columns],
            skipped=list(item.skipped),
        )
        for item in setup.data.inputs
    ]
    return {
        **provenance(options, options.seed),
        "process": setup.process.name,
        "target": setup.data.target,
        "tied": setup.tied,
        "functions": list(setup.functions),
        "quantities": list(setup.quantities.names),
        "ratios": setup.quantities.ratios,
        "points": len(setup.points),
        "source_parts": {name: part for name, part in parts.items() if name != part},
        "factors": [] if setup.data.factors is None else list(map(str, setup.data.factors)),
        "inputs": inputs,
        "notes": [*column_notes(setup.data.inputs), *setup.remarks.notes],
        "warnings": list(setup.remarks.warnings),
    }


def keep_for_later(
    info: Info,
    setup: Setup,
    shared: Shared | None,
    predicts: bool = False,
    found: Measured | None = None,
) -> Arrays:
    """Add to ``info`` what predictions and integrals need, and return the arrays that go with it.

    ``found`` holds the values of the ``shared`` parameters, at which their forms are tabulated. The
    array ``parameter_of_cell`` (B, Q) has the row of each cell's common value, or −1.
    """
    derivation, predicts = Derivation.of(setup), predicts or shared is not None
    info["derivation"], arrays = stored_functions.store(derivation, setup.centres, predicts)
    if shared is None:
        return arrays
    of_cells, nowhere = shared.of_cells(), np.full(len(setup.centres), -1)
    places = [of_cells.get(name, nowhere) for name in info["quantities"]]
    assert found is not None
    forms, tables = stored_functions.store_forms(shared, found)
    if forms:
        info["forms"] = forms
    return arrays | {"parameter_of_cell": np.stack(places, axis=1)} | tables


def column_notes(inputs: tuple[Input, ...]) -> list[str]:
    """Say how the columns were used, once for all the files that are alike."""
    files = defaultdict(list)
    for item in inputs:
        roles = defaultdict(list)
        for label, role in item.columns:
            roles[role].append(label)
        same = [role for role, labels in roles.items() if [role] == labels]
        words = [
            f"{role}: {some(labels, 8 if len(labels) < 20 else 2)}"
            for role, labels in roles.items()
            if role not in same
        ]
        if roles:
            files["; ".join(filter(None, [", ".join(same), *words]))].append(item.name)
    return [f"Columns of {some(names, 2)}: {words}." for words, names in files.items()]


def reasons(status: ArrayLike) -> np.ndarray:
    """Turn each cell's `Status` into the words that tables show."""
    return np.array([code.reason for code in Status], object)[np.asarray(status)]


def in_order(table: pd.DataFrame, process: Process | None = None) -> pd.DataFrame:
    """Move W2, target and the quantities of --derive to the end, so that others keep
    their places. In the rows of a ratio of targets, such as n/p, all but F2 is left empty.
    """
    if process and process.has_isospin and "target" in table:
        others = {*process.functions, *(each.name for each in process.derived)} - {"F2"}
        columns = [key for key in table if str(key).partition("_")[0] in others]
        is_ratio = table["target"].str.contains("/", na=False)
        if "F2" in table and is_ratio.any():
            table = table.assign(**{str(key): table[key].mask(is_ratio) for key in columns})
    derived = PROCESSES.get(process.name, process).derived if process else ()
    asked = {each.name for each in derived if each.on_request}
    last = [key for key in ("W2", "target") if key in table]
    last += [str(key) for key in table if str(key).partition("_")[0] in asked]
    return table[[key for key in table if key not in last] + last]


def point_table(setup: Setup, **fitted: ArrayLike) -> pd.DataFrame:
    """Make the table ``points``, with the ``fitted`` columns (N,) beside the data."""
    problem, points = setup.problem, setup.points
    shown = ("file", "table", "line", "x", "Q2", "y", "charge")
    later = ("target", "asymmetry_kind", "experiment", QUANTITY)
    columns = {"cell": problem.cell, "value": problem.value, "error": problem.error, **fitted}
    arrays = {key: np.asarray(array) for key, array in columns.items()}
    arrays |= {key: points[key].to_numpy() for key in later if key in points}
    coefficients = zip(setup.functions, np.asarray(problem.design).T, strict=True)
    arrays |= {f"coef_{name}": column for name, column in coefficients}
    factors = points.filter(regex="^factor_")
    return points[[key for key in shown if key in points]].assign(**arrays).join(factors)


def source_table(setup: Setup, shifts: ArrayLike, errors: ArrayLike) -> pd.DataFrame:
    """Make the table ``sources`` from the fitted shifts (S,) and their errors."""
    columns = {"shift": np.asarray(shifts), "error": np.asarray(errors)}
    return pd.DataFrame({"name": setup.source_names, **columns})


def of_points(points: pd.DataFrame) -> pd.Series:
    """Return the experiment of each point: its value of the --normalization column, or its file."""
    return points["experiment" if "experiment" in points else "file"]


def experiments_of_fit(setup: Setup, estimate: Estimate, shared: Shared | None) -> pd.DataFrame:
    """Make the table ``experiments`` of a fit."""
    shift = None if estimate.shifts is None else partial(_fitted_shift, setup, estimate, shared)
    return _experiments(setup, np.asarray(estimate.pulls), shift, whole_matrix=shift is not None)


def experiments_of_posterior(
    setup: Setup, pulls: np.ndarray, shifts: ArrayLike | None
) -> pd.DataFrame:
    """Make that table from the pulls (N,) of a posterior mean, and the shifts (chain, draw, S)."""

    def shift(fractions: np.ndarray) -> tuple[float, float]:
        draws = np.asarray(shifts) @ fractions
        return draws.mean(), draws.std(ddof=1)

    return _experiments(setup, pulls, None if shifts is None else shift, whole_matrix=True)


def _experiments(
    setup: Setup, pulls: np.ndarray, shift: _Shift | None, whole_matrix: bool
) -> pd.DataFrame:
    """Make the table of each experiment's χ² and normalization.

    ``chi2`` is its points' share of rᵀ D⁻¹ r, where r is what the shifts b leave of the residuals,
    and D is the covariance without the sources. Unless ``whole_matrix``, it is the sum of the
    squared pulls. The sources' own Σ b² is in no row, since experiments may share them.

    ``normalization`` is 1 + Σ f b, over the fitted sources that are one fraction f of all its
    values, or NaN without any. Above 1, the experiment's data lie above the result.
    """
    which, names = pd.factorize(of_points(setup.points))
    used, shares, rows = np.isfinite(pulls), pulls**2, []
    if whole_matrix and setup.problem.covariance is not None:
        residuals = pulls * _own_error(setup.problem)
        shares = residuals * _weighted(setup.problem, used, residuals[:, None])[:, 0]
    fitted = [each for each in setup.sources if each.fitted]
    scaling = [i for i, each in enumerate(fitted) if each.multiplicative]
    for number, name in enumerate(names):
        own, fractions = np.flatnonzero((which == number) & used), np.zeros(len(fitted))
        for i in scaling if len(own) else ():
            each = fitted[i].shifts[own]
            fractions[i] = each.mean() * (np.ptp(each) <= _SPREAD * abs(each.mean()))
        moved, error = shift(fractions) if shift and fractions.any() else (np.nan, np.nan)
        rows.append((name, len(own), shares[own].sum(), 1 + moved, error))
    return pd.DataFrame(rows, columns=["name", "n", "chi2", "normalization", "normalization_err"])


def _own_error(problem: Problem) -> np.ndarray:
    """Return `Problem.own_error`, without compiling it for each cut of the data where possible."""
    if problem.covariance is None and (error := np.asarray(problem.error)).all():
        return error
    return np.asarray(run_once(Problem.own_error, problem))


def _weighted(problem: Problem, used: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return D⁻¹ columns (N, M), with D the covariance of the used points without the sources."""
    weighted, error = np.zeros_like(columns), _own_error(problem)[used]
    if problem.covariance is None:
        weighted[used] = columns[used] / error[:, None] ** 2
        return weighted
    matrix = np.asarray(problem.covariance)[np.ix_(used, used)].copy()
    # A user's matrix alone may be singular.
    np.fill_diagonal(matrix, error**2 * (1 + 1e-12))
    weighted[used] = np.linalg.solve(matrix, columns[used])
    return weighted


def _fitted_shift(
    setup: Setup, estimate: Estimate, shared: Shared | None, fractions: np.ndarray
) -> tuple[float, float]:
    """Return Σ f b over the fitted shifts b, and its error.

    For several sources that takes their covariance, (1 + GᵀD⁻¹G)⁻¹ (1 + GᵀD⁻¹ A P G). G holds the
    sources, A is the design, and P takes the measured values to the functions.
    """
    moved, problem = fractions @ np.asarray(estimate.shifts), setup.problem
    if np.count_nonzero(fractions) == 1:
        return moved, np.abs(fractions) @ np.asarray(estimate.shift_errors)
    used = np.isfinite(np.asarray(estimate.pulls))
    sources = np.where(used[:, None], fitted_sources(problem, estimate), 0.0)
    response = Projection.of(setup, estimate, shared)(sources @ fractions[:, None])
    functions = np.hstack([response[name] for name in setup.functions])[np.asarray(problem.cell)]
    absorbed = np.where(used, (np.asarray(problem.design) * functions).sum(axis=1), 0.0)
    weighted = _weighted(problem, used, sources).T
    precision = np.eye(len(fractions)) + weighted @ sources
    return moved, np.sqrt(fractions @ np.linalg.solve(precision, fractions + weighted @ absorbed))
