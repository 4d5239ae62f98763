"""What every result says about its input and its options.

The table ``experiments``: how each file, or each value of the --normalization column, fared.

``chi2`` is that of the experiment's points after the shifts. The sources' own Σ b² is in no row,
since experiments may share them. ``normalization`` is 1 + Σ f b, over the fitted sources that are
one fraction f of all its values: above 1, its data lie above the result. It is NaN without any.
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
from bayes_sf.estimators.estimate import Estimate, Status
from bayes_sf.estimators.problem import Problem
from bayes_sf.options import Options
from bayes_sf.physics.process import Process
from bayes_sf.physics.processes import PROCESSES
from bayes_sf.preparation.prepare import PreparationOptions
from bayes_sf.preparation.setup import Setup
from bayes_sf.preparation.shared import Shared
from bayes_sf.results import stored_forms, stored_functions
from bayes_sf.results.propagation import Derivation, Projection
from bayes_sf.results.result import Info, InputInfo, Plain
from bayes_sf.uncertain import Measured
from bayes_sf.version import __version__

_PACKAGES = ("jax", "jaxlib", "numpy", "pandas", "optax", "numpyro", "arviz")


def provenance(options: Options, seed: int) -> Info:
    """The options, seed and package versions behind a result."""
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
    return {
        **provenance(options, options.seed),
        "process": setup.process.name,
        "target": setup.data.target,
        "functions": list(setup.functions),
        "quantities": list(setup.quantities.names),
        "ratios": setup.quantities.ratios,
        "points": len(setup.points),
        "source_parts": _source_parts(setup),
        "factors": [] if setup.data.factors is None else list(map(str, setup.data.factors)),
        "inputs": list(map(_input_info, setup.data.inputs)),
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
    """Add to ``info`` what predictions and integrals need, and return the arrays of that.

    ``found`` holds the values of the ``shared`` parameters, at which their forms are kept.
    """
    predicts = predicts or shared is not None
    info["derivation"], arrays = stored_functions.store(
        Derivation.of(setup), setup.centres, predicts
    )
    if shared is not None:
        of_cells, nowhere = shared.of_cells(), np.full(len(setup.centres), -1)
        arrays["parameter_of_cell"] = np.stack(
            [of_cells.get(n, nowhere) for n in info["quantities"]], 1
        )
    if shared is not None and found is not None:
        stored, tables = stored_forms.store(shared, found)
        if stored:
            info["forms"] = stored
        arrays |= tables
    return arrays


def _source_parts(setup: Setup) -> dict[str, str]:
    names = (each.label if each.fitted else f"assumed {each.name}" for each in setup.sources)
    return {
        name: each.part
        for name, each in zip(names, setup.sources, strict=True)
        if name != each.part
    }


def _input_info(item: Input) -> InputInfo:
    return {
        "name": item.name,
        "format": item.format,
        "sha256": item.sha256,
        "columns": [list(column) for column in item.columns],
        "skipped": list(item.skipped),
    }


def column_notes(inputs: tuple[Input, ...]) -> list[str]:
    """How the columns were used, once for all the files that are alike."""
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
    return np.array([code.reason for code in Status], object)[np.asarray(status)]


def in_order(table: pd.DataFrame, process: Process | None = None) -> pd.DataFrame:
    """W2, target and what came on request stand last: released columns keep their places."""
    derived = PROCESSES.get(process.name, process).derived if process else ()
    asked = {each.name for each in derived if each.on_request}
    last = [key for key in ("W2", "target") if key in table]
    last += [str(key) for key in table if str(key).partition("_")[0] in asked]
    return table[[key for key in table if key not in last] + last]


def point_table(setup: Setup, **fitted: ArrayLike) -> pd.DataFrame:
    problem, points = setup.problem, setup.points
    shown = ("file", "table", "line", "x", "Q2", "y", "charge")
    later = ("target", "asymmetry_kind", "experiment")
    columns = {"cell": problem.cell, "value": problem.value, "error": problem.error, **fitted}
    arrays = {key: np.asarray(array) for key, array in columns.items()}
    arrays |= {key: points[key].to_numpy() for key in later if key in points}
    coefficients = zip(setup.functions, np.asarray(problem.design).T, strict=True)
    arrays |= {f"coef_{name}": column for name, column in coefficients}
    factors = points.filter(regex="^factor_")
    return points[[key for key in shown if key in points]].assign(**arrays).join(factors)


def source_table(setup: Setup, shifts: ArrayLike, errors: ArrayLike) -> pd.DataFrame:
    columns = {"shift": np.asarray(shifts), "error": np.asarray(errors)}
    return pd.DataFrame({"name": setup.source_names, **columns})


_SPREAD = 0.02
"""By this share of itself, rounding may vary a normalization from point to point."""

_Shift = Callable[[np.ndarray], tuple[float, float]]
"""From a fraction f for each fitted source (S,) to Σ f b and its error."""


def of_points(points: pd.DataFrame) -> pd.Series:
    """The experiment that each point belongs to."""
    return points["experiment" if "experiment" in points else "file"]


def experiments_of_fit(setup: Setup, estimate: Estimate, shared: Shared | None) -> pd.DataFrame:
    pulls = np.asarray(estimate.pulls)
    if estimate.shifts is None:
        return _table(setup, pulls**2, None)
    shift = partial(_fitted_shift, setup, estimate, shared)
    return _table(setup, _shares(setup.problem, pulls), shift)


def experiments_of_posterior(
    setup: Setup, pulls: np.ndarray, shifts: ArrayLike | None
) -> pd.DataFrame:
    """``pulls`` (N,) are those of the posterior mean, and ``shifts`` is (chain, draw, S)."""

    def shift(fractions: np.ndarray) -> tuple[float, float]:
        draws = np.asarray(shifts) @ fractions
        return draws.mean(), draws.std(ddof=1)

    return _table(setup, _shares(setup.problem, pulls), None if shifts is None else shift)


def _table(setup: Setup, shares: np.ndarray, shift: _Shift | None) -> pd.DataFrame:
    which, names = pd.factorize(of_points(setup.points))
    used, rows = np.isfinite(shares), []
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


def _shares(problem: Problem, pulls: np.ndarray) -> np.ndarray:
    """(N,) each point's term of rᵀ D⁻¹ r, where r is what the shifts leave of its residual."""
    if problem.covariance is None:
        return pulls**2
    left = pulls * _own_error(problem)
    return left * _weighed(problem, np.isfinite(pulls), left[:, None])[:, 0]


def _own_error(problem: Problem) -> np.ndarray:
    """`Problem.own_error`, which would be traced anew for each cut of the data."""
    if problem.covariance is None and (error := np.asarray(problem.error)).all():
        return error
    return np.asarray(run_once(Problem.own_error, problem))


def _weighed(problem: Problem, used: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """D⁻¹ columns (N, M), with D the covariance of the used points without the sources."""
    weighed, error = np.zeros_like(columns), _own_error(problem)[used]
    if problem.covariance is None:
        weighed[used] = columns[used] / error[:, None] ** 2
        return weighed
    matrix = np.asarray(problem.covariance)[np.ix_(used, used)].copy()
    # A user's matrix alone may be singular.
    np.fill_diagonal(matrix, error**2 * (1 + 1e-12))
    weighed[used] = np.linalg.solve(matrix, columns[used])
    return weighed


def _fitted_shift(
    setup: Setup, estimate: Estimate, shared: Shared | None, fractions: np.ndarray
) -> tuple[float, float]:
    """Several sources need their covariance, (1 + GᵀD⁻¹G)⁻¹ (1 + GᵀD⁻¹ A P G).

    G holds the sources, A is the design, and P takes the measured values to the functions.
    """
    moved, problem = fractions @ np.asarray(estimate.shifts), setup.problem
    if np.count_nonzero(fractions) == 1:
        return moved, np.abs(fractions) @ np.asarray(estimate.shift_errors)
    used = np.isfinite(np.asarray(estimate.pulls))
    relative = np.asarray(problem.relative_sources) * np.asarray(estimate.source_scale)[:, None]
    sources = np.where(used[:, None], np.hstack([np.asarray(problem.sources), relative]), 0.0)
    response = Projection.of(setup, estimate, shared)(sources @ fractions[:, None])
    functions = np.hstack([response[name] for name in setup.functions])[np.asarray(problem.cell)]
    absorbed = np.where(used, (np.asarray(problem.design) * functions).sum(axis=1), 0.0)
    weighed = _weighed(problem, used, sources).T
    precision = np.eye(len(fractions)) + weighed @ sources
    return moved, np.sqrt(fractions @ np.linalg.solve(precision, fractions + weighed @ absorbed))
