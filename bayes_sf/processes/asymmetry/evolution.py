"""Spin results at a common Q², where g1/F1 and g2/F1 are taken as independent of Q²."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_sf.curves.curve import Formula
from bayes_sf.errors import InputError
from bayes_sf.processes.asymmetry.formulas import DERIVED, FUNCTIONS, f1
from bayes_sf.processes.asymmetry.neutron import partners
from bayes_sf.processes.definitions import Share
from bayes_sf.remarks import SILENCE, Remarks, note


def to_common_q2(
    cells: pd.DataFrame, rows: np.ndarray, name: str, q2: float, known: Mapping[str, Formula]
) -> tuple[list[Share], Remarks]:
    """See `Evolution`. ``cells`` has the columns ``solved`` and, if it is known, ``target``."""
    remarks, ones = _how(name, cells["Q2"].to_numpy()[rows], q2), np.ones(len(rows))
    if name in FUNCTIONS or not remarks.notes:
        return [Share(name, rows, ones)], remarks
    if name not in ("g1", "g2"):
        derived = next(each for each in DERIVED if each.name == name)
        form = derived.numerator({"x": cells["x"].to_numpy()[rows], "Q2": q2 * ones})
        return [Share(key, rows, ones * factor) for key, factor in form.items()], remarks

    def growth(rows: np.ndarray) -> np.ndarray:
        """F1 at ``q2`` over F1 at each cell's own Q²."""
        return _f1(cells.iloc[rows].assign(Q2=q2), known) / _f1(cells.iloc[rows], known)

    is_derived = "target" in cells and (cells["target"].iloc[rows] == "n").all()
    if not is_derived or cells["n"][cells["target"] == "n"].any():
        return [Share(name, rows, growth(rows))], remarks
    # A derived neutron has no F1 of its own. With each parent's growth G of F1 it is
    # Gᵈ (gⁿ + gᵖ) − Gᵖ gᵖ, which keeps the uncertainty of ω that gⁿ has.
    protons, of_deuteron = partners(cells, rows, "p"), growth(partners(cells, rows, "d"))
    shares = [Share(name, rows, of_deuteron), Share(name, protons, of_deuteron - growth(protons))]
    return shares, remarks


def _f1(cells: pd.DataFrame, known: Mapping[str, Formula]) -> np.ndarray:
    at = {key: cells[key].to_numpy() for key in ("x", "Q2", "target") if key in cells}
    if lost := {"R", "F2"} - known.keys():
        raise InputError(
            f"The result could not keep its assumed {min(lost)}, which fails between the cells, "
            f"and cannot move g1 or g2 in Q². Assume another {min(lost)}, or leave out --Q2."
        )
    size = np.asarray(f1(at | {name: known[name](at) for name in ("R", "F2")}))
    if not (size > 0).all():
        x, q2 = (at[key][np.argmin(size > 0)] for key in ("x", "Q2"))
        raise InputError(
            f"The assumed F2 and R give no F1 at x = {x:.4g}, Q² = {q2:.4g} GeV². Choose a --Q2 "
            "within the data."
        )
    return size


def _how(name: str, measured: np.ndarray, q2: float) -> Remarks:
    if np.allclose(measured, q2, 1e-6, 0):
        return SILENCE
    return note(
        f"{name} is moved to Q² = {q2:g} GeV² with g1/F1 and g2/F1 taken as independent of Q². "
        "Cells of one x are averaged by their precision."
    )
