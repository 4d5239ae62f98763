"""The step that writes each point's mean as ``design · θ + offset``, with the assumptions in it."""

from typing import NamedTuple

import numpy as np

from bayes_sf.data.columns import Arrays, complete_columns
from bayes_sf.data.measurements import Measurements, place
from bayes_sf.errors import InputError
from bayes_sf.physics.kinematics import gamma2
from bayes_sf.preparation.assumptions.choice import coefficients_of
from bayes_sf.preparation.assumptions.unknowns import Unknowns
from bayes_sf.processes.process import CONSTANT
from bayes_sf.processes.quantities import substituted, tied_functions

STEP = 1e-4
"""In standard deviations: that of the central differences in an assumed function."""


class Variation(NamedTuple):
    """What one standard deviation of an assumption adds to the design and to the offset."""

    name: str
    """Of the assumed function."""
    design: np.ndarray
    offset: np.ndarray


class Terms(NamedTuple):
    design: np.ndarray
    """(N, K)"""
    offset: np.ndarray
    """(N,)"""
    variations: tuple[Variation, ...] = ()


def linear_terms(data: Measurements, unknowns: Unknowns) -> Terms:
    at = complete_columns(data)
    values = {name: np.asarray(known.values(at)) for name, known in unknowns.assumed.items()}
    if "R" in values and (values["R"] <= -1).any():
        raise InputError("An assumed R must be above -1.")
    if "F2" in unknowns.process.known and "F2" in values and (values["F2"] <= 0).any():
        where = place(data.points, int(np.argmax(values["F2"] <= 0)))
        raise InputError(f"{where}: the assumed F2 is not positive. Cut the point with --select.")
    variations = []
    for name, known in unknowns.assumed.items():
        if not (error := known.shifts(at).sum(axis=1)).any():
            continue
        up, down = (
            _terms(data, unknowns, values | {name: values[name] + step * error})
            for step in (STEP, -STEP)
        )
        design, offset = (up.design - down.design), (up.offset - down.offset)
        variations.append(Variation(name, design / (2 * STEP), offset / (2 * STEP)))
    return _terms(data, unknowns, values)._replace(variations=tuple(variations))


def _terms(data: Measurements, unknowns: Unknowns, assumed: Arrays) -> Terms:
    """With these values (N,) of the assumed functions."""
    process = unknowns.process
    known = {name: values for name, values in assumed.items() if name in process.known}
    coefficients = coefficients_of(data, process, [*unknowns.functions, *unknowns.fixed], known)
    if process.ties:
        tied = tied_functions(process, unknowns.functions, complete_columns(data) | assumed)
        form = {CONSTANT: np.zeros(len(data)), **substituted(coefficients, tied)}
        design = np.stack([form[name] for name in unknowns.functions], axis=1)
        return Terms(design, np.asarray(form[CONSTANT]))
    offset = np.zeros(len(data))
    for name, values in assumed.items():
        if name in known:
            continue
        if name == "R":
            mass_term = gamma2(data.points["x"].to_numpy(), data.points["Q2"].to_numpy())
            fl_over_f2 = (1 + mass_term) * values / (1 + values)
            coefficients["F2"] = coefficients["F2"] + coefficients["FL"] * fl_over_f2
        else:
            offset += coefficients[name] * values
    return Terms(np.stack([coefficients[name] for name in unknowns.functions], axis=1), offset)
