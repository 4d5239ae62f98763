"""Each process's functions at leading order, from the set that ``--pdf`` names."""

from collections.abc import Mapping

import numpy as np

from bayes_sf.curves.curve import Curve, Formula, Range, kinematics
from bayes_sf.curves.region import NEAR_IN_Q2
from bayes_sf.errors import InputError
from bayes_sf.physics import partons
from bayes_sf.physics.kinematics import Column, Columns
from bayes_sf.physics.nuclei import NUCLEI
from bayes_sf.physics.partons import PartonSet
from bayes_sf.physics.world_fits import namespace
from bayes_sf.remarks import SILENCE, Remarks, note

FUNCTIONS = {
    "nc": ("F2", "FL", "xF3"),
    "cc": ("W2", "WL", "xW3"),
    "neutrino": ("F2", "FL", "xF3", "dxF3"),
    "asymmetry": ("F2",),
}
"""What a set gives, by process."""

LEADING_ORDER_ERROR = 0.1
"""A convention, of the size of the terms in αs. A set's own error members are not read."""
_FAR_ENOUGH = 0.95


def required(pdf: PartonSet | None, what: str) -> PartonSet:
    if pdf is None:
        raise InputError(f"{what} needs parton densities. Give --pdf, an LHAPDF set's folder.")
    return pdf


def _x_range(pdf: PartonSet) -> Range:
    """A grid that reaches x = 1 holds beyond it too, where there are no partons."""
    low, high = pdf.grid.x_range
    return Range(x=(low, high if high < 1 else np.inf))


def check_reach(pdf: PartonSet, x: Column) -> None:
    _x_range(pdf).require(pdf.name, {"x": x})


def leading_order(pdf: PartonSet, process: str, name: str) -> Curve:
    """The function ``name`` of a process, with a conventional error."""

    def remarks(at: Columns) -> Remarks:
        if name in ("FL", "WL"):
            return note(f"{name} is zero at leading order.")
        return remarks_on_set(pdf, at, corrects=name == "dxF3") + _remarks_on_target(process, at)

    words, valid = f"{pdf.name} at leading order", Range(Q2=pdf.grid.q2_range)
    curve = Curve(words, _value(pdf, process, name), (_error(pdf, process, name),), False, valid)
    if name not in ("FL", "WL", "dxF3"):
        # Freezing does little to a ratio or a small term, but these are the main functions.
        reach = Range(Q2=(valid.Q2[0] / NEAR_IN_Q2, valid.Q2[1] * NEAR_IN_Q2))
        curve = curve.failing(lambda at: reach.faults(pdf.name, at, "not known"))
    return curve.saying(remarks).refusing_outside(_x_range(pdf))


def _value(pdf: PartonSet, process: str, name: str) -> Formula:
    def curve(at: Columns) -> Column:
        x, q2 = kinematics(pdf.name, at)
        if name == "dxF3":
            return partons.delta_xf3(pdf, x, q2, _charm_mass(pdf))
        if process == "neutrino":
            return partons.neutrino_functions(pdf.densities(x, q2))[name]
        densities = pdf.densities(x, q2, _protons(at))
        if process != "cc":
            return partons.nc_functions(densities, q2)[name]
        if "charge" not in at:
            raise InputError(f"{name} depends on the beam's charge. Give --set charge=1 or -1.")
        return partons.cc_functions(densities, at["charge"])[name]

    return curve


def _error(pdf: PartonSet, process: str, name: str) -> Formula:
    central = _value(pdf, process, name)
    if name != "dxF3":
        return lambda at: LEADING_ORDER_ERROR * central(at)

    def of_model(at: Columns) -> Column:
        """Half the value for the strange sea, and the whole effect of the charm mass."""
        massive, massless = central(at), partons.delta_xf3(pdf, at["x"], at["Q2"], 0.0)
        return namespace(massive).hypot(massive / 2, massless - massive)

    return of_model


def _charm_mass(pdf: PartonSet) -> float:
    if pdf.charm_mass is None:
        raise InputError(f"dxF3 needs the charm mass. Add MCharm to the .info file of {pdf.name}.")
    return pdf.charm_mass


def _protons(at: Mapping[str, Column]) -> np.ndarray | float:
    """Z/A at each point."""
    if "target" not in at:
        return 1.0
    targets, index = np.unique(np.asarray(at["target"], str), return_inverse=True)
    if other := set(targets) - set(NUCLEI):
        raise InputError(
            f"The Z/A of the target {min(other)} is not known. Give --set target=NAME, one of "
            f"{', '.join(NUCLEI)}; d stands for any isoscalar target."
        )
    return np.array([NUCLEI[target].protons for target in targets])[index]


def remarks_on_set(pdf: PartonSet, at: Columns, *, corrects: bool = True) -> Remarks:
    """A set that ``corrects`` for the charm mass or radiation is needed above each point's x."""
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


def _remarks_on_target(process: str, at: Columns) -> Remarks:
    if process == "neutrino" or "target" in at:
        return SILENCE
    return note("The input names no target, so the parton densities are those of the proton.")
