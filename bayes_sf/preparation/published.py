"""Published values of F2, FL, R, xF3, g1, g2 or g1/F1 as data, alone or beside cross sections.

A published F2 is a point whose coefficients are 1 for F2 and 0 for the other functions, so it needs
no y and every estimator takes it. Several tables of one quantity thus give their average.

Two kinds of point are not linear in the functions of their own cell. R is FL over (1 + γ²) F2 − FL.
The neutron, or a ratio such as F2ᵈ/F2ᵖ, depends on the functions of both the proton and the
deuteron at its place, and is *tied* to them. Such points need functions that are known everywhere,
which forms and continuous priors give.
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from bayes_sf.data.measurements import Measurements, take
from bayes_sf.data.names import QUANTITIES, QUANTITY
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.messages import InputError, note
from bayes_sf.physics.kinematics import NUCLEONS, Columns, gamma2, namespace, of_nucleons
from bayes_sf.physics.process import OWN, Coefficients, PointModel, Process
from bayes_sf.physics.terms import require_kinematics
from bayes_sf.preparation.setup import Setup

_MOST_ROUNDS, _SETTLED = 30, 1e-9
"""The most fits that `with_tangents` makes, and the change of the functions at which they end."""
_USUAL_F2 = 0.3
"""The F2 around which R is expanded before the first fit."""
_CURE = "Give a --form for F2 to fit, or sample with --prior positive-smooth"


def quantities(points: pd.DataFrame) -> np.ndarray:
    """Name (N,) the published quantity of each point. Any other point has the empty text."""
    return np.array(QUANTITIES)[np.asarray(points.get(QUANTITY, np.zeros(len(points))), int)]


def with_published(
    data: Measurements, process: Process, assumes: bool
) -> tuple[Measurements, Process]:
    """Return the data and the process in a form that holds their published points too.

    Points that are all of one quantity which is no function of the process, such as R, get a
    process with that one function, unless the user ``assumes`` what it takes to say more.
    """
    if not (measured := [name for name in QUANTITIES[1:] if name in quantities(data.points)]):
        return data, process
    others = quantities(data.points) == ""
    alone = len(measured) == 1 and not others.any() and not assumes
    if alone and measured[0] not in process.functions:
        name = measured[0].replace("/", "_")
        return data, Process(OWN, (name,), lambda points: {name: 1.0}, ("x", "Q2"), (name,))
    known = {*process.functions, *(each.name for each in process.derived)}
    if odd := [name for name in measured if name.replace("/", "_") not in known]:
        raise InputError(
            f"The process {process.name} has no {odd[0]}. Leave those points out with --select "
            f"'obs!={odd[0]}', or give another --process."
        )
    if others.any():
        require_kinematics(take(data, np.flatnonzero(others)), process)
    stand_ins = process.stand_ins(data.points, quantities(data.points))
    columns = {k: np.where(others, data.points.get(k, np.nan), v) for k, v in stand_ins.items()}
    data = dataclasses.replace(data, points=data.points.assign(**columns))
    if process.settling:
        return data, process
    needed = {*measured, *(("F2", "FL") if "R" in measured else ())}

    def default(usual: tuple[str, ...] | None) -> tuple[str, ...]:
        wanted = needed | set((usual or process.default) if others.any() else ())
        return tuple(name for name in process.functions if name in wanted)

    return data, dataclasses.replace(
        process,
        coefficients=partial(_coefficients, process),
        default=default(process.default),
        default_with_both_signs=default(process.default_with_both_signs),
        minor=tuple(each for each in process.minor if others.any()),
    )


def _coefficients(process: Process, points: Columns) -> Coefficients:
    """The process's coefficients, with 1 or 0 in published points. R has 0 for every function."""
    usual, code = process.coefficients(points), points[QUANTITY]
    own = {name: code == QUANTITIES.index(name) for name in usual if name in QUANTITIES}
    where = namespace(*usual.values()).where
    return {name: where(code == 0, each, 1.0 * own.get(name, 0)) for name, each in usual.items()}


def checked(model: PointModel, continuous: bool) -> PointModel:
    """Refuse published points that this analysis cannot describe, and tie targets together.

    ``continuous`` says that a form or a prior gives F2 everywhere. A point of R is given its own
    value as its mean, so that it has no effect until `with_tangents` or `sides` describes it.
    """
    points, process = model.data.points, model.process
    kinds = quantities(points)
    for name in {*kinds} & {*process.functions} - {*model.functions, *model.fixed}:
        raise InputError(
            f"Some points measure {name}. Add it to --extract, or give --select 'obs!={name}'."
        )
    is_r = (kinds == "R") & (process.name != OWN)
    if is_r.any() and not (continuous and {"F2", "FL"} <= {*model.functions}):
        raise InputError(
            f"R is not linear in F2 and FL, so free cells cannot take it beside other data. {_CURE}"
            ", and extract both; or leave R out with --select 'obs!=R'."
        )
    if is_r.any():
        model = dataclasses.replace(model, offset=np.where(is_r, model.data.value, model.offset))
    targets = [each for each in dict.fromkeys(points.get("target", ())) if of_nucleons(each)]
    combined = [each for each in targets if each not in NUCLEONS]
    if not process.has_isospin or len(targets) < 2 or not combined:
        return model
    ratios = [each for each in combined if "/" in each]
    if ratios and not (continuous and (kinds[points["target"].isin(ratios)] == "F2").all()):
        raise InputError(
            f"The ratio {ratios[0]} is not linear in the functions of its targets. Beside their "
            f"data it must be one of F2, and free cells cannot take it. {_CURE}; or leave it out "
            f"with --select 'target!={ratios[0]}'."
        )
    if not continuous:
        return model
    said = f"The points of {', '.join(combined)} constrain p and d, through F2ⁿ = 2 F2ᵈ − F2ᵖ."
    return dataclasses.replace(model, tied=True).with_remarks(note(said))


def is_linear(setup: Setup) -> bool:
    """Tell whether every point is linear in the functions of its own cell."""
    return not setup.tied and not _of_r(setup).any()


def _of_r(setup: Setup) -> np.ndarray:
    return (quantities(setup.points) == "R") & (setup.process.name != OWN)


def sides(setup: Setup) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Write each point's mean as ``(a · θ + offset) / (c · θ)``, where c = 0 stands for 1.

    Returns a (N, K), the offset (N,) and c (N, K). Only the points of R have a c.
    """
    problem, is_r = setup.problem, _of_r(setup)
    if not is_r.any():
        return (
            np.asarray(problem.design),
            np.asarray(problem.offset),
            np.zeros(problem.design.shape),
        )
    f2, fl = (np.array(setup.functions) == name for name in ("F2", "FL"))
    factor = np.asarray(1 + gamma2(*setup.points[["x", "Q2"]].to_numpy(float).T))
    above = np.where(is_r[:, None], fl, problem.design)
    return above, np.where(is_r, 0, problem.offset), is_r[:, None] * (np.outer(factor, f2) - fl)


def with_tangents(setup: Setup, fit: Callable[[Setup], Estimate]) -> Setup:
    """Replace each point of R by its tangent at the fitted functions, until those settle.

    This is the method of Gauss and Newton, so the last fit is at the minimum of the true χ².
    """
    if not (is_r := _of_r(setup)).any():
        return setup
    (above, _, below), problem = sides(setup), setup.problem
    ratio, size = np.asarray(problem.value), np.full(len(is_r), _USUAL_F2)
    for _ in range(_MOST_ROUNDS):
        # R does not change with the scale of the functions, so the tangent's intercept is R itself.
        design = (above - ratio[:, None] * below) / np.where(is_r, size, 1)[:, None]
        tangent = problem.replace(design=design, offset=np.where(is_r, ratio, problem.offset))
        setup = dataclasses.replace(setup, problem=tangent)
        functions = np.asarray(fit(setup).values)[np.asarray(problem.cell)]
        if not np.isfinite(functions[is_r]).all():
            return setup
        before, size = size, np.where(is_r, (below * functions).sum(axis=1), 1)
        earlier, ratio = ratio, np.where(is_r, (above * functions).sum(axis=1) / size, 0)
        if np.allclose([ratio[is_r], size[is_r]], [earlier[is_r], before[is_r]], 0, _SETTLED):
            return setup
    raise InputError("The fit does not settle with the points of R. Try other starting values.")
