"""Each process's functions at leading order, from the set that ``--pdf`` names."""

from collections.abc import Mapping

import numpy as np

from bayes_sf.core.checks import is_concrete
from bayes_sf.curves.tables import Curve, kinematics
from bayes_sf.errors import InputError
from bayes_sf.physics import partons
from bayes_sf.physics.kinematics import Column, Columns
from bayes_sf.physics.nuclei import NUCLEI
from bayes_sf.physics.partons import PartonSet
from bayes_sf.physics.world_fits import namespace
from bayes_sf.remarks import SILENCE, Remarks, note, warning

FUNCTIONS = {
    "nc": ("F2", "FL", "xF3"),
    "cc": ("W2", "WL", "xW3"),
    "neutrino": ("F2", "FL", "xF3", "dxF3"),
    "asymmetry": ("F2",),
}
"""What a set gives, by process."""

LEADING_ORDER_ERROR = 0.1
"""A convention, of the size of the terms in αs. A set's own error members are not read."""


def required(pdf: PartonSet | None, what: str) -> PartonSet:
    if pdf is None:
        raise InputError(f"{what} needs parton densities. Give --pdf, an LHAPDF set's folder.")
    return pdf


def check_reach(pdf: PartonSet, x: Column) -> None:
    if is_concrete(x) and np.min(x, initial=1) < pdf.x_min * (1 - 1e-9):
        raise InputError(
            f"{pdf.name} starts at x = {pdf.x_min:.3g}, but is needed at {np.min(x):.3g}. Give "
            f"another --pdf, or --select 'x>{pdf.x_min:.3g}'."
        )


def value(pdf: PartonSet, process: str, name: str) -> Curve:
    def curve(at: Columns) -> Column:
        x, q2 = kinematics(pdf.name, at)
        check_reach(pdf, x)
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


def error(pdf: PartonSet, process: str, name: str) -> Curve:
    central = value(pdf, process, name)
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


def remarks_on_set(pdf: PartonSet, at: Columns, *, serious: bool = False) -> Remarks:
    """Freezing is ``serious`` for a main function, and does little to a ratio or a small term."""
    remarks = note(f"The parton densities are {pdf.name} (SHA-256 {pdf.sha256[:12]}).")
    (low, high), q2 = pdf.q2_range, np.asarray(kinematics(pdf.name, at)[1])
    if not (outside := np.sum((q2 < low * (1 - 1e-9)) | (q2 > high * (1 + 1e-9)))):
        return remarks
    text = (
        f"{outside} of {len(q2)} points lie outside the Q² of {pdf.name}, {low:.3g} to {high:.3g} "
        "GeV², where its densities are frozen."
    )
    cure = f" To leave them out, give --select '{low:.3g}<=Q2<={high:.3g}'."
    return remarks + (warning(text + cure) if serious else note(text))


def remarks_on_target(process: str, at: Columns) -> Remarks:
    if process == "neutrino" or "target" in at:
        return SILENCE
    return note("The input names no target, so the parton densities are those of the proton.")
