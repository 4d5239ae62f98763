"""What the process ``asymmetry`` must be told: R, F2, and g2 where one asymmetry is measured."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bayes_sf.curves.assumed import Assumption
from bayes_sf.data.columns import require
from bayes_sf.data.measurements import Measurements, place, take
from bayes_sf.errors import InputError
from bayes_sf.physics.kinematics import backward_y
from bayes_sf.processes.asymmetry.formulas import (
    KIND,
    KIND_NAMES,
    PERPENDICULAR,
    USUAL,
    VIRTUAL_1,
    VIRTUAL_2,
    need_known,
)
from bayes_sf.remarks import SILENCE, Remarks, note

OFFER = "--assume g2=WW (with F2=NMC95 and R=R1998), --assume g2=0 or --assume A2=0"
_OFFER_FOR_TRANSVERSE = "--assume g1_F1=TABLE, with a measured g1/F1"
# Beam energies closer than this fraction are one, rounded.
_SAME_BEAM = 0.1


def is_twist_two(assumption: Assumption) -> bool:
    if not (isinstance(assumption.source, str) and assumption.source.upper() == "WW"):
        return False
    if assumption.name != "g2" or assumption.uncertainty is not None:
        raise InputError("WW gives g2, with an uncertainty from the data. Write --assume g2=WW.")
    return True


def check_points(data: Measurements, assumed: Collection[str]) -> None:
    """A∥ and A⊥ need the beam energy and R. A1 and A2 need neither."""
    if KIND not in data.points or data.points[KIND].isna().any():
        row = int(np.argmax(data.points[KIND].isna())) if KIND in data.points else 0
        raise InputError(
            f"{place(data.points, row)} does not say which asymmetry it is. Add a column obs with "
            f"one of {', '.join(KIND_NAMES)}, or give --set obs=NAME."
        )
    require(data, "Q2", "an asymmetry")
    of_lepton = take(data, np.flatnonzero(data.points[KIND] < VIRTUAL_1))
    if not len(of_lepton):
        return
    x, q2, y = (require(of_lepton, key, "A∥ or A⊥") for key in ("x", "Q2", "y"))
    if (beyond := y >= backward_y(x, q2)).any():
        raise InputError(
            f"{place(of_lepton.points, int(np.argmax(beyond)))}: no scattering angle gives these "
            "kinematics. Check x, Q2 and the beam energy."
        )
    need_known("A∥ or A⊥", ["R"], assumed)


def check_separable(data: Measurements) -> Remarks:
    """For both functions. One asymmetry tells them apart only through the beam energy."""
    points = data.points
    if points[KIND].nunique() > 1:
        return SILENCE
    kind = int(points[KIND].iloc[0])
    cure = _OFFER_FOR_TRANSVERSE if kind in (PERPENDICULAR, VIRTUAL_2) else OFFER
    if kind < VIRTUAL_1:
        energy = points["Q2"] / (points["x"] * points["y"])
        if energy.max() > (1 + _SAME_BEAM) * energy.min():
            return note(f"Only the beam energies separate g1 from g2. Otherwise give {cure}.")
    raise InputError(
        f"The data hold only {KIND_NAMES[kind]}, which cannot separate g1 from g2. Add the other "
        f"asymmetry's file, or give {cure}."
    )


def check_cells(points: pd.DataFrame, cell: np.ndarray, fixed: Sequence[str]) -> None:
    """Refuse cells whose asymmetries mostly measure the very function that is assumed."""
    transverse = points[KIND].isin((PERPENDICULAR, VIRTUAL_2)).to_numpy()
    for name, blind, words in (
        ("g2_F1", transverse, ("the transverse A⊥ or A2", "g2", "g1", "A∥ or A1")),
        ("g1_F1", ~transverse, ("the longitudinal A∥ or A1", "g1", "g2", "A⊥ or A2")),
    ):
        sizes = np.bincount(cell)
        empty = (sizes > 0) & (np.bincount(cell, blind) == sizes)
        if name not in fixed or not empty.any():
            continue
        held, assumed, wanted, other = words
        cure = f"Add {other}, or assume a measured {wanted}/F1 (--assume {wanted}_F1=TABLE)"
        if not blind.all():
            kinds = np.unique(points[KIND][blind]).astype(int)
            cuts = " ".join(f"--select 'obs!={KIND_NAMES[kind]}'" for kind in kinds)
            cure = f"Group them with the {other} (--cells auto), or leave them out with {cuts}"
        raise InputError(
            f"{empty.sum()} of {np.count_nonzero(sizes)} cells hold only {held}, the first at x = "
            f"{points['x'].iloc[np.argmax(empty[cell])]:.4g}. That measures the assumed {assumed}, "
            f"and not {wanted}. {cure}."
        )


def of_columns(assumed: Collection[str]) -> Remarks:
    if "F2" in assumed:
        need_known("To give g1 and g2, an assumed F2", ["R"], assumed)
        return SILENCE
    flags = " ".join(f"--assume {USUAL[name]}" for name in USUAL if name not in assumed)
    return note(f"For g1 and g2 themselves, add {flags}.")
