"""What every result says about its input and its options."""

import sys
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from bayes_sf.core.estimate import Status
from bayes_sf.data.columns import Arrays
from bayes_sf.data.draft import some
from bayes_sf.data.measurements import Input
from bayes_sf.options import Options
from bayes_sf.preparation.options import PreparationOptions
from bayes_sf.preparation.setup import Setup
from bayes_sf.preparation.shared.constraints import Shared
from bayes_sf.processes.process import Process
from bayes_sf.processes.registry import PROCESSES
from bayes_sf.results.derived.derivation import Derivation
from bayes_sf.results.info import Info, InputInfo, Plain
from bayes_sf.results.storage import curves, forms
from bayes_sf.uncertain.base import Measured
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
    info["derivation"], arrays = curves.store(Derivation.of(setup), setup.centres, predicts)
    if shared is not None:
        of_cells, nowhere = shared.of_cells(), np.full(len(setup.centres), -1)
        arrays["parameter_of_cell"] = np.stack(
            [of_cells.get(n, nowhere) for n in info["quantities"]], 1
        )
    if shared is not None and found is not None:
        stored, tables = forms.store(shared, found)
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
