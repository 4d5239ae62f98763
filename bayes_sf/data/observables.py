"""What a printed value is: a cross section of some kind, a ratio, or a quantity such as F2.

A reader passes what its file states to `resolve`, which weighs that against --observable and
--unit, and records the unit in the draft. `recognize` then tells elastic scattering and ratios of
two targets. `unpolarize` and `allow_for_polarization` deal with a polarized lepton beam.
`name_quantities` marks the rows that are published structure functions, which nothing converts.
"""

import numpy as np
import pandas as pd

from bayes_sf.data import names, numbers
from bayes_sf.data.draft import Draft, ErrorColumn
from bayes_sf.data.measurements import REDUCED
from bayes_sf.data.options import ReadOptions
from bayes_sf.messages import InputError
from bayes_sf.physics.kinematics import ELASTIC_X, MASS, MASS_Z, PER_ANGLE, UNITS

_BY_UNIT = {unit: observable for observable, unit in UNITS.items()}
_AREA = UNITS["dx-dy"]
_PARITY_VIOLATION = 0.7
"""The size of |a_e| F2^γZ / (F2 sin² 2θ_W), which is 0.4 for u quarks and 0.6 for the sea."""


def resolve(draft: Draft, stated: str | None, unit: str, options: ReadOptions, place: str) -> None:
    """Set the draft's ``observables``, its ``unit``, and the ``factor`` to that unit.

    ``stated`` and ``unit`` are the observable and the unit that the file names. --observable counts
    if it names none, and --unit replaces the file's unit. A unit such as nb/sr/GeV implies its
    observable. An observable and a unit that contradict each other are refused.
    """
    if draft.quantity.all() or "obs" in options.constants:
        factor, base = numbers.value_factor(unit, place)
        if base or stated not in (None, REDUCED):
            raise InputError(
                f"{place}: a structure function has no unit, but the values are {unit or stated}. "
                "Correct the file, or narrow --set obs=NAME to other files with FILES:."
            )
        draft.factor = factor if options.scale is None else 1.0
        return
    observable = stated or options.observable
    if observable == options.observable:
        draft.used_options.add("observable")
    if options.unit is not None and stated != REDUCED:
        unit = options.unit
        draft.used_options.add("unit")
    elif observable not in UNITS and (options.scale is not None or options.observable):
        return
    draft.factor, base = numbers.value_factor(unit, place)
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
        implied, base = observable, UNITS[observable]
    elif implied and observable == REDUCED:
        raise InputError(
            f"{place}: a reduced cross section has no unit, but this one is in {unit!r}. Correct "
            "one of the two, or give --scale 1 to take the values as they are."
        )
    elif base == _AREA:
        raise InputError(
            f"{place}: the unit {unit!r} does not say which cross section this is. Give "
            "--observable dOmega-dE, dx-dQ2, dx-dy or dOmega."
        )
    draft.unit, draft.observables = base, np.full(len(draft.value), implied) if implied else None


def name_quantities(draft: Draft, words: np.ndarray | str) -> None:
    """Mark the rows whose word, one for all or (N,), names a published quantity.

    A target or a flavour in the name, as in ``F2d/F2p``, goes before the one that the file states.
    """
    which, distinct = pd.factorize(np.broadcast_to(np.asarray(words, object), len(draft.value)))
    found = np.array([names.quantity(word) or names.Quantity(0) for word in distinct], object)
    codes, targets, flavours = found.reshape(-1, 3)[which].T
    if codes.any():
        draft.kinematics[names.QUANTITY] = codes.astype(float)
    if targets.any():
        merged = np.where(targets == "", "" if draft.target is None else draft.target, targets)
        unnamed = (merged == "") & ~np.isnan(draft.value)
        draft.refuse(unnamed, "other rows name their target, and this one none. Name it")
        draft.target = merged if len(set(merged)) > 1 else merged[0]
    if flavours.any():
        merged = np.where(flavours == "", draft.flavour, flavours)
        draft.flavour = merged if len(set(merged)) > 1 else merged[0]


def _settle_quantities(draft: Draft, options: ReadOptions) -> None:
    """Give a draft with published quantities the process of the data that they are fitted with."""
    codes, filled = draft.quantity, ~np.isnan(draft.value)
    draft.kinematics[names.QUANTITY], others = codes, filled & (codes == 0)
    of_spin = np.where(codes > 0, codes >= names.G1, draft.asymmetry)
    mixed = "the table mixes polarized and unpolarized quantities. Split it into one file for each"
    draft.refuse(filled & (of_spin != of_spin[np.argmax(filled)]), mixed)
    mixed = "the table mixes ratios of cross sections with structure functions. Split it"
    draft.refuse(others & (has_two_targets(draft) | (draft.process == "ratio")), mixed)
    draft.asymmetry = bool(of_spin[filled].any())
    for role in draft.kinematics.keys() & {"asymmetry_kind", "transverse", "spin", "unpolarized"}:
        draft.kinematics[role] = np.where(codes > 0, np.nan, draft.kinematics[role])
        if not others.any():
            del draft.kinematics[role]
    if draft.observables is not None:
        draft.observables = np.where(codes > 0, REDUCED, draft.observables)
    if draft.unit:
        draft.factor = np.where(codes > 0, 1.0, draft.factor)
    stated = options.stated_process if options.stated_process in ("cc", "neutrino") else "nc"
    draft.process = "asymmetry" if draft.asymmetry else draft.process or stated


def unpolarize(draft: Draft, charge: float, polarization: float) -> None:
    """Take the draft's values to those of an unpolarized lepton beam, as far as a factor can.

    A charged-current cross section is the unpolarized one times 1 + qP, for the charge q and the
    polarization P. In a neutral current the polarization enters the functions themselves, so qP
    is only recorded, for `allow_for_polarization`.
    """
    if draft.quantity.all():
        return
    if draft.process != "cc":
        draft.polarization = polarization * (-1 if charge < 0 else 1)
        return
    if not (abs(polarization) <= 1 and 1 + charge * polarization > 0):
        raise InputError(
            f"{draft.name}: the polarization {polarization:g} with the charge {charge:g} leaves no "
            "charged-current cross section. Give the charge, and the polarization as a fraction."
        )
    draft.factor = draft.factor / (1 + charge * polarization)
    draft.notes.append(
        f"{draft.name}: divided by 1 + qP for the polarization P = {polarization:g}."
    )


def allow_for_polarization(draft: Draft, columns: dict[str, np.ndarray]) -> None:
    """Add a source for what γZ interference does to a neutral current with a polarized beam.

    It changes a cross section by the fraction qP |a_e| κ F2^γZ / F2, with the propagator ratio
    κ = Q² / ((Q² + M_Z²) sin² 2θ_W). Both polarizations together measure it.
    """
    if not np.any(draft.polarization) or "Q2" not in columns:
        return
    q2, name = np.nan_to_num(columns["Q2"]), "beam polarization"
    size = 100 * _PARITY_VIOLATION * draft.polarization * q2 / (q2 + MASS_Z**2)
    draft.errors.append(ErrorColumn(name, "multiplicative", size, True, name, joined=True))
    draft.notes.append(
        f"{draft.name}: the beam is polarized, and the functions are those of an unpolarized one. "
        f"The source {name!r}, of up to {np.abs(size).max():.2g} %, allows for the difference."
    )


def recognize(draft: Draft, options: ReadOptions) -> None:
    """Set the draft's process if its values are published quantities, ratios, or elastic."""
    if draft.quantity.any():
        _settle_quantities(draft, options)
    elif (of_two := has_two_targets(draft)).any():
        mixed = "the table mixes ratios of two targets with cross sections. Split it"
        draft.refuse(~of_two & ~np.isnan(draft.value), mixed)
        refuse_other_ratios(draft, draft.process not in (None, "nc", "ratio"))
        draft.process = "ratio"
    elif is_elastic(draft, options):
        _put_on_the_peak(draft)


def has_two_targets(draft: Draft) -> np.ndarray:
    """(N,) whether each row's target is a ratio, such as d/p."""
    if isinstance(draft.target, np.ndarray):
        return pd.Series(draft.target).str.contains("/", na=False).to_numpy(bool)
    return np.full(len(draft.value), "/" in (draft.target or ""))


def refuse_other_ratios(draft: Draft, other_current: bool) -> None:
    """Refuse a ratio of anything but unpolarized cross sections of charged leptons."""
    if other_current or draft.asymmetry or draft.unit:
        raise InputError(
            f"{draft.name}: a ratio of two targets must be one of unpolarized, inclusive cross "
            "sections of charged leptons (nc), and has no unit. Give the values of each target."
        )


def is_elastic(draft: Draft, options: ReadOptions) -> bool:
    """Whether the values are elastic. dσ/dΩ always is, and a reduced cross section if --process
    says so.
    """
    if draft.observables is not None and (draft.observables == PER_ANGLE).any():
        return True
    stated = options.stated_process == "elastic" and draft.process in (None, "nc")
    return stated or draft.process == "elastic"


def _put_on_the_peak(draft: Draft) -> None:
    """Give every row the x of elastic scattering, and refuse one whose printed x or W differs."""
    is_other = draft.observables is not None and (draft.observables != PER_ANGLE).any()
    if draft.asymmetry or is_other:
        raise InputError(
            f"{draft.name}: an elastic value is dσ/dΩ, in a unit such as nb/sr, or a reduced cross "
            "section. Check --unit and --observable, or choose another --process."
        )
    for role, peak in (("x", ELASTIC_X), ("W", MASS), ("W2", MASS**2)):
        off = np.abs(draft.kinematic(role) / peak - 1) > 0.01
        problem = f"elastic scattering has {role} = {peak:.3g}, and this row has not"
        draft.refuse(off, f"{problem}. Check the unit, --observable and --process")
    draft.kinematics["x"] = np.full(len(draft.value), ELASTIC_X)
    draft.process = "elastic"
