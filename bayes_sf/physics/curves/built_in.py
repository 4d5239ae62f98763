"""The curves that a word names: the fits R1990, R1998, NMC95 and SMC98, ``dipole`` and ``pdf``.

The formulas are in `world_fits` and `partons`. Here they get their ranges, their errors outside
those ranges, and the notes that a user sees. The relation between R and FL is here too.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from bayes_sf.messages import SILENCE, InputError, Remarks, note
from bayes_sf.physics import partons, world_fits
from bayes_sf.physics.curves.curve import (
    NEAR_IN_Q2,
    Curve,
    Formula,
    Range,
    SharedSource,
    kinematics,
    widened,
)
from bayes_sf.physics.kinematics import (
    MOMENT,
    NUCLEI,
    Column,
    Columns,
    dipole,
    gamma2,
    hadronic_mass2,
    namespace,
)
from bayes_sf.physics.partons import PartonSet
from bayes_sf.physics.world_fits import F2Fit, r1990, r1990_error, r1998, r1998_error

_Fit = Callable[..., Column]

_OF_R, _OF_F2 = 0.15, 0.3
"""At a `_distance` d outside its range, R has the further error 0.15 tanh d, and F2 0.3 d F2.

R lies between 0 and about 0.4 everywhere. No measured F2 rises faster than about x^−0.3.
"""
_LOWEST_W2 = 3.0
"""In GeV². Below it the resonances stand out, and no smooth F2 describes them."""

_W2 = (world_fits.RESONANCES_END, np.inf)
DIPOLE = "dipole"
FUNCTIONS = {
    "nc": ("F2", "FL", "xF3"),
    "cc": ("W2", "WL", "xW3"),
    "neutrino": ("F2", "FL", "xF3", "dxF3"),
    "asymmetry": ("F2",),
}
"""The functions that parton densities give, by process."""
LEADING_ORDER_ERROR = 0.1
"""The relative error of those: a convention, of the size of the terms in αs."""
_FAR_ENOUGH = 0.95
"""A grid that ends below this x gets a note that it is continued."""


def _distance(valid: Range, x: Column, q2: Column) -> Column:
    """How far each point lies outside the range: about 0.7 where an F2 starts to be refused.

    It is the sum of the distances in ln x, ln(1 − x), ln Q² and W². Functions change quickly
    towards low Q² and slowly towards high Q², so a distance below the range in Q² is doubled, and
    one above it is divided by four.
    """
    xp = namespace(x, q2)

    def past(ratio: Column) -> Column:
        return xp.log(xp.maximum(ratio, 1.0))

    in_x = past(valid.x[0] / x) + past((1 - valid.x[1]) / xp.maximum(1 - x, 1e-3))
    in_q2 = 2 * past(valid.Q2[0] / q2) + past(q2 / valid.Q2[1]) / 4
    return in_x + in_q2 + 0.7 * xp.maximum(valid.W2[0] - hadronic_mass2(x, q2), 0.0) ** 2


def _published(word: str, value: Formula, error: Formula, further: Formula, valid: Range) -> Curve:
    """Make a curve of a published fit, whose ``error`` gains the term ``further`` outside."""

    def remarks(at: Columns) -> Remarks:
        return note(text) if (text := valid.complaint(word, at, "extrapolated")) else SILENCE

    source = SharedSource(word, lambda at: widened(error(at), further(at)))
    # A published fit already holds the world's data, so other data may not shift it again.
    return Curve(word, value, (source,), False, valid, remarks, extrapolation=further)


def _r(word: str, value: _Fit, error: _Fit, valid: Range) -> Curve:
    def further(at: Columns) -> Column:
        distance = _distance(valid, *kinematics(word, at))
        return _OF_R * namespace(distance).tanh(distance)

    def of_columns(function: _Fit) -> Formula:
        return lambda at: function(*kinematics(word, at))

    return _published(word, of_columns(value), of_columns(error), further, valid)


def _f2(word: str, fits: Mapping[str, F2Fit], valid: Range) -> Curve:
    """Make the curve of a fit of F2 for p and d. The neutron's is F2ⁿ = 2 F2ᵈ − F2ᵖ."""

    def of_target(part: _Fit, at: Columns) -> Column:
        if "target" not in at:
            raise InputError(f"{word} needs the target. Give --set target=p, or d or n.")
        target = np.asarray(at["target"], str)
        if other := set(np.unique(target)) - {"p", "d", "n"}:
            raise InputError(
                f"{word} gives F2 of p, d and n, but the target is {min(other)}. Give its F2 as a "
                "table or as FILE.py."
            )
        p, d = (part(fits[name], *kinematics(word, at)) for name in "pd")
        neutron = target == "n"
        if part is F2Fit.error:
            # The two bands are not known to move together, so they must not cancel.
            return (target == "p") * p + (target == "d") * d + neutron * (p**2 + 4 * d**2) ** 0.5
        return ((target == "p") - 1.0 * neutron) * p + ((target == "d") + 2.0 * neutron) * d

    def further(at: Columns) -> Column:
        return _OF_F2 * _distance(valid, *kinematics(word, at)) * value(at)

    (x, q2, _), value = valid, partial(of_target, F2Fit.value)
    reach = Range((x[0] / 2, (1 + x[1]) / 2), (q2[0] / 2, 16 * q2[1]), (_LOWEST_W2, np.inf))
    curve = _published(word, value, partial(of_target, F2Fit.error), further, valid)
    return curve.failing(lambda at: reach.faults(word, at, "not known")).never_negative("F2")


FITS = {
    "r1990": ("R", _r("R1990", r1990, r1990_error, Range((0, 1), (0.35, np.inf), _W2))),
    "r1998": ("R", _r("R1998", r1998, r1998_error, Range((0.005, 0.86), (0.5, 130), _W2))),
    "nmc95": ("F2", _f2("NMC95", world_fits.NMC95, Range((0.006, 0.9), (0.5, 75), _W2))),
    "smc98": ("F2", _f2("SMC98", world_fits.SMC98, Range((3.5e-5, 0.85), (0.2, 5000), _W2))),
}
"""The published fits by their word in lower case, each with the function that it gives."""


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


def required(pdf: PartonSet | None, what: str) -> PartonSet:
    """Return the set of ``--pdf``, or refuse ``what`` for the lack of one."""
    if pdf is None:
        raise InputError(f"{what} needs parton densities. Give --pdf, an LHAPDF set's folder.")
    return pdf


def _x_range(pdf: PartonSet) -> Range:
    """A grid that reaches x = 1 holds beyond it too, where there are no partons."""
    low, high = pdf.grid.x_range
    return Range(x=(low, high if high < 1 else np.inf))


def check_reach(pdf: PartonSet, x: Column) -> None:
    """Refuse values of x outside the grid of the densities."""
    _x_range(pdf).require(pdf.name, {"x": x})


def leading_order(pdf: PartonSet, process: str, name: str) -> Curve:
    """Make the curve of a process's function ``name`` from parton densities, at leading order."""

    def value(at: Columns) -> Column:
        x, q2 = kinematics(pdf.name, at)
        if name == "dxF3":
            if pdf.charm_mass is None:
                raise InputError(
                    f"dxF3 needs the charm mass. Add MCharm to the .info file of {pdf.name}."
                )
            return partons.delta_xf3(pdf, x, q2, pdf.charm_mass)
        if process == "neutrino":
            return partons.neutrino_functions(pdf.densities(x, q2))[name]
        densities = pdf.densities(x, q2, _protons(at))
        if process != "cc":
            return partons.nc_functions(densities, q2)[name]
        if "charge" not in at:
            raise InputError(f"{name} depends on the beam's charge. Give --set charge=1 or -1.")
        return partons.cc_functions(densities, at["charge"])[name]

    def error(at: Columns) -> Column:
        if name != "dxF3":
            return LEADING_ORDER_ERROR * value(at)
        # Half the value for the strange sea, and the whole effect of the charm mass.
        massive, massless = value(at), partons.delta_xf3(pdf, at["x"], at["Q2"], 0.0)
        return namespace(massive).hypot(massive / 2, massless - massive)

    def remarks(at: Columns) -> Remarks:
        if name in ("FL", "WL"):
            return note(f"{name} is zero at leading order.")
        said = remarks_on_set(pdf, at, corrects=name == "dxF3")
        if process == "neutrino" or "target" in at:
            return said
        return said + note("The input names no target, so the parton densities are the proton's.")

    valid = Range(Q2=pdf.grid.q2_range)
    curve = Curve(f"{pdf.name} at leading order", value, (error,), False, valid, remarks)
    if name not in ("FL", "WL", "dxF3"):
        # Freezing does little to a ratio or a small term, but these are the main functions.
        reach = Range(Q2=(valid.Q2[0] / NEAR_IN_Q2, valid.Q2[1] * NEAR_IN_Q2))
        curve = curve.failing(lambda at: reach.faults(pdf.name, at, "not known"))
    return curve.refusing_outside(_x_range(pdf))


def _protons(at: Columns) -> np.ndarray:
    """Return Z/A at each point. Points that name no target are on protons."""
    targets, index = np.unique(np.asarray(at.get("target", "p"), str), return_inverse=True)
    if other := set(targets) - set(NUCLEI):
        raise InputError(
            f"The Z/A of the target {min(other)} is not known. Give --set target=NAME, one of "
            f"{', '.join(NUCLEI)}; d stands for any isoscalar target."
        )
    return np.array([NUCLEI[target].protons for target in targets])[index]


def remarks_on_set(pdf: PartonSet, at: Columns, *, corrects: bool = True) -> Remarks:
    """Say which densities are used, and where they are frozen or continued.

    A set that ``corrects`` for the charm mass or for radiation is also needed above each point's x.
    """
    kinematics(pdf.name, at)
    remarks = note(f"The parton densities are {pdf.name} (SHA-256 {pdf.sha256[:12]}).")
    if text := Range(Q2=pdf.grid.q2_range).complaint(pdf.name, at, "frozen"):
        remarks += note(text)
    if corrects and (last := pdf.grid.x_range[1]) < _FAR_ENOUGH:
        remarks += note(
            f"The grid of {pdf.name} ends at x = {last:.3g}. Where a correction needs densities "
            "above that, they are taken to fall as (1 − x)³."
        )
    return remarks
