"""The published fits that a word names, such as R1998, and the relation between R and FL."""

from collections.abc import Callable, Mapping

import numpy as np

from bayes_sf.curves.curve import Curve, Formula, Range, SharedSource, kinematics
from bayes_sf.errors import InputError
from bayes_sf.physics import world_fits
from bayes_sf.physics.kinematics import MOMENT, Column, Columns, dipole, gamma2
from bayes_sf.remarks import SILENCE, Remarks, warning

_OfXAndQ2 = Callable[[Column, Column], Column]
_Limits = tuple[float, float]

# The limits of an F2 fit are fits themselves, and can cross. No data know F2 to this fraction.
_LEAST_ERROR = 0.005


def _fit(
    word: str, value: Formula, error: Formula, x: _Limits, q2: _Limits, frozen: float
) -> Curve:
    # A published fit already holds the world's data, so other data may not shift it again.
    curve = Curve(word, value, (SharedSource(word, error),), fitted=False)
    valid = Range(x, q2, (world_fits.RESONANCES_END, np.inf))
    return curve.warning_outside(valid, f"extrapolated, and frozen below Q² = {frozen:g}")


def _r(word: str, value: _OfXAndQ2, error: _OfXAndQ2, x: _Limits, q2: _Limits) -> Curve:
    def of_columns(function: _OfXAndQ2) -> Formula:
        return lambda at: function(*kinematics(word, at))

    return _fit(word, of_columns(value), of_columns(error), x, q2, world_fits.R_FROZEN_BELOW)


def _f2(word: str, fits: Mapping[str, world_fits.F2Fit], x: _Limits, q2: _Limits) -> Curve:
    def by_target(proton: _OfXAndQ2, deuteron: _OfXAndQ2) -> Formula:
        def formula(at: Columns) -> Column:
            of_proton, of_deuteron = _shares(word, at)
            place = kinematics(word, at)
            return of_proton * proton(*place) + of_deuteron * deuteron(*place)

        return formula

    def of_sign(at: Columns) -> Remarks:
        if not (count := np.sum(np.asarray(value(at)) < 0)):
            return SILENCE
        return warning(
            f"{word} gives a negative F2 at {count} of {len(at['x'])} points. Cut them with "
            "--select, or give F2 as a table."
        )

    p, d = fits["p"], fits["d"]
    value, error = by_target(p.value, d.value), by_target(p.error, d.error)
    return _fit(word, value, error, x, q2, world_fits.F2_FROZEN_BELOW).saying(of_sign)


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


def published_fit(word: str, process: str, *, with_error: bool) -> tuple[str, Curve]:
    """An entry of `FITS`, as it serves this process."""
    function, curve = FITS[word.lower()]
    if function != "F2":
        return function, curve

    def doubts(at: Columns) -> Remarks:
        said = SILENCE
        if process == "neutrino":
            said += warning(
                f"{curve.words} is the F2 of charged leptons, about 5/18 of that of neutrinos. "
                "Give pdf in its place."
            )
        tight = curve.shifts(at)[:, 0] < _LEAST_ERROR * np.asarray(curve.values(at))
        if with_error and (count := np.sum(tight & curve.valid.holds(at))):
            said += warning(
                f"The limits of {curve.words} meet or cross at {count} of {len(tight)} points, so "
                f"its error is too small there. State one, as in --assume F2={curve.words}+-3%."
            )
        return said

    return function, curve.saying(doubts)


def longitudinal(f2: Column | float, r: Column, at: Columns) -> Column:
    """FL = (1 + γ²) F2 R / (1 + R)."""
    return (1 + gamma2(*kinematics("FL from R", at))) * f2 * r / (1 + r)


def ratio(f2: Column, fl: Column, at: Columns) -> Column:
    """R = FL / ((1 + γ²) F2 − FL)."""
    return fl / ((1 + gamma2(*kinematics("R from FL", at))) * f2 - fl)
