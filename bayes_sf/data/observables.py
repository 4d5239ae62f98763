"""What a printed value is, and the factor to its unit, from the file's words and the options."""

from typing import NamedTuple

import numpy as np

from bayes_sf.data import numbers
from bayes_sf.data.draft import Draft, ErrorColumn
from bayes_sf.data.measurements import REDUCED
from bayes_sf.data.options import ReadOptions
from bayes_sf.messages import InputError
from bayes_sf.physics.kinematics import MASS_Z, UNITS

_BY_UNIT = {unit: observable for observable, unit in UNITS.items()}
_AREA = UNITS["dx-dy"]
_PARITY_VIOLATION = 0.7
"""The size of |a_e| F2^γZ / (F2 sin² 2θ_W), which is 0.4 for u quarks and 0.6 for the sea."""


class Meaning(NamedTuple):
    factor: float
    unit: str | None
    observable: str
    """A raw cross section, or `REDUCED` for any value that is to be fitted as it is."""
    used_options: frozenset[str] = frozenset()


def resolve(stated: str | None, printed_unit: str, options: ReadOptions, place: str) -> Meaning:
    """``stated`` is the observable that the file names. --observable counts if it names none."""
    observable = stated or options.observable
    used = {"observable"} if observable == options.observable else set()
    unit = printed_unit
    if options.unit is not None and stated != REDUCED:
        unit, used = options.unit, used | {"unit"}
    elif observable not in UNITS and (options.scale is not None or options.observable):
        return Meaning(1.0, None, REDUCED, frozenset(used))
    factor, base = numbers.value_factor(unit, place)
    implied = _BY_UNIT.get(base or "")
    if observable in UNITS:
        if base is None:
            raise InputError(
                f"{place}: the {observable} cross section has no unit. Give it with --unit, such "
                "as nb/sr/GeV, pb/GeV2, nb or nb/sr."
            )
        # Tables often print the area alone, and mean it per GeV and sr.
        if implied != observable and base != _AREA:
            raise InputError(
                f"{place}: {unit!r} is not a unit of the observable {observable}. Correct "
                "--unit or --observable."
            )
        return Meaning(factor, UNITS[observable], observable, frozenset(used))
    if implied and observable == REDUCED:
        raise InputError(
            f"{place}: a reduced cross section has no unit, but this one is in {unit!r}. Correct "
            "one of the two, or give --scale 1 to take the values as they are."
        )
    if base == _AREA:
        raise InputError(
            f"{place}: the unit {unit!r} does not say which cross section this is. Give "
            "--observable dOmega-dE, dx-dQ2, dx-dy or dOmega."
        )
    return Meaning(factor, base, implied or REDUCED, frozenset(used))


def unpolarized(
    process: str | None, charge: float, polarization: float, place: str
) -> tuple[float, float, list[str]]:
    """The factor to an unpolarized lepton beam, the qP that it leaves in the values, and notes.

    A charged-current cross section is the unpolarized one times 1 + qP. In a neutral current the
    polarization enters the functions themselves, so no factor removes it.
    """
    if process != "cc":
        return 1.0, polarization * (-1 if charge < 0 else 1), []
    if not (abs(polarization) <= 1 and 1 + charge * polarization > 0):
        raise InputError(
            f"{place}: the polarization {polarization:g} with the charge {charge:g} leaves no "
            "charged-current cross section. Give the charge, and the polarization as a fraction."
        )
    note = f"{place}: divided by 1 + qP for the polarization P = {polarization:g}."
    return 1 / (1 + charge * polarization), 0.0, [note]


def allow_for_polarization(draft: Draft, columns: dict[str, np.ndarray]) -> list[str]:
    """Add a source for what γZ interference does to a neutral current with a polarized beam.

    It changes a cross section by the fraction qP |a_e| κ F2^γZ / F2, with the propagator ratio
    κ = Q² / ((Q² + M_Z²) sin² 2θ_W). Both polarizations together measure it. Returns a note.
    """
    if not np.any(draft.polarization) or "Q2" not in columns:
        return []
    q2, name = np.nan_to_num(columns["Q2"]), "beam polarization"
    size = 100 * _PARITY_VIOLATION * draft.polarization * q2 / (q2 + MASS_Z**2)
    draft.errors.append(ErrorColumn(name, "multiplicative", size, True, name, joined=True))
    return [
        f"{draft.name}: the beam is polarized, and the functions are those of an unpolarized one. "
        f"The source {name!r}, of up to {np.abs(size).max():.2g} %, allows for the difference."
    ]
