"""Each point's mean as ``design · θ + offset``, from the process and the assumptions."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from bayes_sf.curves.built_in import longitudinal
from bayes_sf.curves.curve import by_source
from bayes_sf.data.columns import Arrays, columns_of, complete_columns, require
from bayes_sf.data.measurements import Measurements, place
from bayes_sf.errors import InputError
from bayes_sf.processes.definitions import Terms
from bayes_sf.processes.process import OWN, Process, Unknowns
from bayes_sf.processes.quantities import Formulas, combined, unit_functions
from bayes_sf.sources import Source

_STEP = 1e-4
"""In standard deviations: that of the central differences in an assumed function."""


def linear_terms(data: Measurements, unknowns: Unknowns) -> Terms:
    at = complete_columns(data)
    values = {name: np.asarray(known.values(at)) for name, known in unknowns.assumed.items()}
    if "R" in values and (values["R"] <= -1).any():
        raise InputError("An assumed R must be above -1.")
    if "F2" in unknowns.process.known and "F2" in values and (values["F2"] <= 0).any():
        where = place(data.points, int(np.argmax(values["F2"] <= 0)))
        raise InputError(f"{where}: the assumed F2 is not positive. Cut the point with --select.")
    sources = tuple(_sources(data, unknowns, values))
    return _terms(data, unknowns, values)._replace(sources=sources)


def _sources(data: Measurements, unknowns: Unknowns, values: Arrays) -> Iterator[Source]:
    """One for each independent source of the assumed functions. It may move several of them."""
    curves, at = unknowns.assumed, complete_columns(data)
    shifts = {name: curve.shifts(at) for name, curve in curves.items() if curve.sources}
    slopes = {name: _slopes(data, unknowns, values, name, each) for name, each in shifts.items()}
    groups: dict[str, list[dict[str, int]]] = {}
    for moved in by_source(curves).values():
        columns = {name: curves[name].sources.index(each) for name, each in moved.items()}
        if any(shifts[name].any() or shifts[name].shape[1] > 1 for name in moved):
            groups.setdefault(" and ".join(moved), []).append(columns)
    for group, members in groups.items():
        for i, columns in enumerate(members, 1):
            both = sum(shifts[name][:, j, None] * slopes[name] for name, j in columns.items())
            # A fitted shift would move the functions, but not the factors that derive from it.
            fitted = all(curves[n].fitted and n not in unknowns.in_quantities for n in columns)
            design, offset = np.split(np.asarray(both), [-1], axis=1)
            name, several = (f"{group} {i}", group) if len(members) > 1 else (group, None)
            yield Source(name, "assumption", offset[:, 0], False, fitted, design, columns, several)


def _slopes(
    data: Measurements, unknowns: Unknowns, values: Arrays, name: str, shifts: np.ndarray
) -> np.ndarray:
    """(N, K + 1) the derivatives of the design and the offset by one assumed function's values."""
    step = _STEP * np.linalg.norm(shifts, axis=1)
    up, down = (
        np.column_stack(_terms(data, unknowns, values | {name: values[name] + each})[:2])
        for each in (step, -step)
    )
    return np.asarray((up - down) / np.where(step > 0, 2 * step, 1.0)[:, None])


def _terms(data: Measurements, unknowns: Unknowns, assumed: Arrays) -> Terms:
    """With these values (N,) of the assumed functions."""
    process, functions = unknowns.process, unknowns.functions
    known = {name: values for name, values in assumed.items() if name in process.known}
    coefficients = coefficients_of(data, process, [*functions, *unknowns.fixed], known)
    if process.settling:
        formulas, at = Formulas.of(process, functions, assumed), complete_columns(data) | assumed
        units = (formulas.with_settled(each, at) for each in unit_functions(functions, len(data)))
        offset, *means = (np.asarray(combined(coefficients, each)) for each in units)
        return Terms(np.stack(means, axis=1) - offset[:, None], offset)

    offset = np.zeros(len(data))
    for name in sorted(assumed.keys() - known.keys() - {"R"}):
        offset += coefficients[name] * assumed[name]
    if "R" in assumed and "R" not in known:
        per_f2 = coefficients["FL"] * np.asarray(longitudinal(1.0, assumed["R"], columns_of(data)))
        coefficients["F2"] = coefficients["F2"] + per_f2
        offset += per_f2 * assumed.get("F2", 0.0)
    return Terms(np.stack([coefficients[name] for name in functions], axis=1), offset)


def coefficients_of(
    data: Measurements,
    process: Process,
    used: Iterable[str],
    known: Mapping[str, np.ndarray] | None = None,
) -> Arrays:
    """(N,) the coefficient of each function in use. ``known`` has the `Process.known` columns."""
    used = list(used)
    for key in process.needs:
        require(data, key, f"the process {process.name}")
    columns = (every_column(data) if process.name == OWN else columns_of(data)) | {**(known or {})}
    if process.sign and (signed := set(used) & set(process.needs_sign)):
        require(data, process.sign, min(signed))
    elif process.sign:
        columns.setdefault(process.sign, np.full(len(data), np.nan))
    with np.errstate(all="ignore"):
        every = process.coefficients(columns)
    coefficients = {}
    for name in used:
        if np.shape(every[name]) not in ((), (len(data),)):
            raise InputError(f"The coefficient of {name} must be a number, or one for each point.")
        coefficients[name] = np.asarray(every[name], float) * np.ones(len(data))
        if not np.isfinite(coefficients[name]).all():
            row = int(np.argmin(np.isfinite(coefficients[name])))
            raise InputError(
                f"{place(data.points, row)}: the coefficient of {name} is not finite, so these "
                "kinematics are impossible. Check x, Q2 and the beam energy."
            )
    return coefficients


def every_column(data: Measurements) -> Arrays:
    """The kinematics, and the table's further columns, which a user's process may name."""
    further = pd.DataFrame() if data.extra is None else data.extra
    return {str(key): np.asarray(further[key], float) for key in further} | columns_of(data)
