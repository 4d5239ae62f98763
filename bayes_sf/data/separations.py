"""Telling elastic scattering, and ratios of two targets, from what an input says."""

import numpy as np
import pandas as pd

from bayes_sf.data.draft import Draft
from bayes_sf.data.options import ReadOptions
from bayes_sf.errors import InputError
from bayes_sf.physics.cross_sections import PER_ANGLE
from bayes_sf.physics.kinematics import ELASTIC_X, MASS


def recognize(draft: Draft, options: ReadOptions) -> None:
    """Name the process of the draft, if it is one of the two."""
    if (of_two := has_two_targets(draft)).any():
        mixed = "the table mixes ratios of two targets with cross sections. Split it"
        draft.refuse(~of_two & ~np.isnan(draft.value), mixed)
        refuse_other_ratios(draft, draft.process not in (None, "nc", "ratio"))
        draft.process = "ratio"
    elif is_elastic(draft, options):
        _put_on_the_peak(draft)


def has_two_targets(draft: Draft) -> np.ndarray:
    """(N,) where the target is one such as d/p."""
    if isinstance(draft.target, np.ndarray):
        return pd.Series(draft.target).str.contains("/", na=False).to_numpy(bool)
    return np.full(len(draft.value), "/" in (draft.target or ""))


def refuse_other_ratios(draft: Draft, other_current: bool) -> None:
    if other_current or draft.asymmetry or draft.unit:
        raise InputError(
            f"{draft.name}: a ratio of two targets must be one of unpolarized, inclusive cross "
            "sections of charged leptons (nc), and has no unit. Give the values of each target."
        )


def is_elastic(draft: Draft, options: ReadOptions) -> bool:
    """dσ/dΩ says so itself. A reduced cross section needs ``--process``."""
    if draft.observables is not None and (draft.observables == PER_ANGLE).any():
        return True
    stated = options.stated_process == "elastic" and draft.process in (None, "nc")
    return stated or draft.process == "elastic"


def _put_on_the_peak(draft: Draft) -> None:
    if draft.asymmetry or (
        draft.observables is not None and (draft.observables != PER_ANGLE).any()
    ):
        raise InputError(
            f"{draft.name}: an elastic value is dσ/dΩ, in a unit such as nb/sr, or a reduced cross "
            "section. Check --unit and --observable, or choose another --process."
        )
    for role, peak in (("x", ELASTIC_X), ("W", MASS), ("W2", MASS**2)):
        off = np.abs(draft.kinematics.get(role, np.array(peak)) / peak - 1) > 0.01
        cure = "Check the unit, --observable and --process"
        draft.refuse(
            off, f"elastic scattering has {role} = {peak:.3g}, and this row has not. {cure}"
        )
    draft.kinematics["x"] = np.full(len(draft.value), ELASTIC_X)
    draft.process = "elastic"
