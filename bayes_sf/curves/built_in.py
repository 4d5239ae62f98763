"""The published fits that a word names, such as R1998, and the relation between R and FL."""

from collections.abc import Callable, Mapping

import numpy as np

from bayes_sf.curves.curve import Curve, Formula, Range, SharedSource, kinematics, widened
from bayes_sf.errors import InputError
from bayes_sf.physics import world_fits
from bayes_sf.physics.kinematics import MOMENT, Column, Columns, dipole, gamma2, hadronic_mass2

_OfXAndQ2 = Callable[[Column, Column], Column]
_Limits = tuple[float, float]

_OF_R, _OF_F2 = 0.15, 0.3
"""At a `_distance` d outside its range, R has the further error 0.15 tanh d, and F2 0.3 d F2.

R lies between 0 and about 0.4 everywhere. No measured F2 rises faster than about x^−0.3.
"""
_LOWEST_W2 = 3.0
"""In GeV². Below it the resonances stand out, and no smooth F2 describes them."""


def _distance(valid: Range, x: Column, q2: Column) -> Column:
    """How far each point lies outside the range: about 0.7 where an F2 starts to be refused.

    It is the sum of the distances in ln x, ln(1 − x), ln Q² and W². Functions change quickly
    towards low Q² and slowly towards high Q², so those two count twice and a quarter.
    """
    xp = world_fits.namespace(x, q2)

    def past(ratio: Column) -> Column:
        return xp.log(xp.maximum(ratio, 1.0))

    in_x = past(valid.x[0] / x) + past((1 - valid.x[1]) / xp.maximum(1 - x, 1e-3))
    in_q2 = 2 * past(valid.Q2[0] / q2) + past(q2 / valid.Q2[1]) / 4
    return in_x + in_q2 + 0.7 * xp.maximum(valid.W2[0] - hadronic_mass2(x, q2), 0.0) ** 2


def _fit(word: str, value: Formula, error: Formula, further: Formula, valid: Range) -> Curve:
    source = SharedSource(word, lambda at: widened(error(at), further(at)))
    # A published fit already holds the world's data, so other data may not shift it again.
    curve = Curve(word, value, (source,), fitted=False, extrapolation=further)
    return curve.extrapolated_outside(valid)


def _r(word: str, value: _OfXAndQ2, error: _OfXAndQ2, x: _Limits, q2: _Limits) -> Curve:
    valid = Range(x, q2, (world_fits.RESONANCES_END, np.inf))

    def of_columns(function: _OfXAndQ2) -> Formula:
        return lambda at: function(*kinematics(word, at))

    def further(x: Column, q2: Column) -> Column:
        return _OF_R * world_fits.namespace(x, q2).tanh(_distance(valid, x, q2))

    return _fit(word, of_columns(value), of_columns(error), of_columns(further), valid)


def _f2(word: str, fits: Mapping[str, world_fits.F2Fit], x: _Limits, q2: _Limits) -> Curve:
    valid = Range(x, q2, (world_fits.RESONANCES_END, np.inf))
    reach = Range((x[0] / 2, (1 + x[1]) / 2), (q2[0] / 2, 16 * q2[1]), (_LOWEST_W2, np.inf))

    def by_target(proton: _OfXAndQ2, deuteron: _OfXAndQ2) -> Formula:
        def formula(at: Columns) -> Column:
            of_proton, of_deuteron = _shares(word, at)
            place = kinematics(word, at)
            return of_proton * proton(*place) + of_deuteron * deuteron(*place)

        return formula

    def further(at: Columns) -> Column:
        return _OF_F2 * _distance(valid, *kinematics(word, at)) * value(at)

    p, d = fits["p"], fits["d"]
    value, error = by_target(p.value, d.value), by_target(p.error, d.error)
    curve = _fit(word, value, error, further, valid)
    return curve.failing(lambda at: reach.faults(word, at, "not known")).never_negative("F2")


def _shares(word: str, at: Columns) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the proton's and the deuteron's F2 at each point: F2ⁿ = 2 F2ᵈ − F2ᵖ."""
    if "target" not in at:
        raise InputError(f"{word} needs the target. Give --set target=p, or d or n.")
    target = np.asarray(at["target"], str)
    if other := set(np.unique(target)) - {"p", "d", "n"}:
        raise InputError(
            f"{word} gives F2 of p, d and n, but the target is {min(other)}. Give its F2 as a "
            "table or as FILE.py."
        )
    neutron = target == "n"
    return (target == "p") - 1.0 * neutron, (target == "d") + 2.0 * neutron


FITS = {
    curve.words.lower(): (function, curve)
    for function, curve in (
        ("R", _r("R1990", world_fits.r1990, world_fits.r1990_error, (0, 1), (0.35, np.inf))),
        ("R", _r("R1998", world_fits.r1998, world_fits.r1998_error, (0.005, 0.86), (0.5, 130))),
        ("F2", _f2("NMC95", world_fits.NMC95, (0.006, 0.9), (0.5, 75))),
        ("F2", _f2("SMC98", world_fits.SMC98, (3.5e-5, 0.85), (0.2, 5000))),
    )
}
"""By word in lower case: the function that it gives, and its curve."""


DIPOLE = "dipole"


def _dipole(factor: float, power: int) -> Curve:
    return Curve("the dipole", lambda at: factor * dipole(kinematics(DIPOLE, at)[1]) ** power)


DIPOLES = {"GE2": _dipole(1, 2), "GM2": _dipole(MOMENT**2, 2)}
DIPOLES |= {"GE": _dipole(1, 1), "GM": _dipole(MOMENT, 1), "ratio": _dipole(1, 0)}
"""What the word `DIPOLE` holds: GE = GM/μ = GD. It is a yardstick, and has no error."""


def longitudinal(f2: Column | float, r: Column, at: Columns) -> Column:
    """FL = (1 + γ²) F2 R / (1 + R)."""
    return (1 + gamma2(*kinematics("FL from R", at))) * f2 * r / (1 + r)


def ratio(f2: Column, fl: Column, at: Columns) -> Column:
    """R = FL / ((1 + γ²) F2 − FL)."""
    return fl / ((1 + gamma2(*kinematics("R from FL", at))) * f2 - fl)
