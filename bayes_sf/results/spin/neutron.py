"""The neutron, from cells of protons and deuterons at the same place.

    gⁿ = 2 gᵈ / (1 − 1.5 ω) − gᵖ, for g1 and g2, and F2ⁿ = 2 F2ᵈ − F2ᵖ for the ratios.

The D state is the only nuclear effect, and R is the proton's.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.data.columns import Arrays
from bayes_sf.preparation.assumptions.unknowns import Unknowns
from bayes_sf.processes.asymmetry.formulas import (
    ASYMMETRY,
    D_STATE,
    D_STATE_ERROR,
    deuteron_polarization,
    f1,
)
from bayes_sf.processes.quantities import quantities_at
from bayes_sf.remarks import SILENCE, Remarks, note

OMEGA = "omega"
"""The name of ω among the assumptions."""

# Two tables of one experiment round their mean kinematics differently.
_SAME_X, _SAME_Q2, _LAST_DIGIT = 0.002, 0.005, 0.0101


def partners(cells: pd.DataFrame, rows: np.ndarray, target: str) -> np.ndarray:
    """For each of these rows, the nearest cell of that target in the same place, or −1."""
    x, q2 = cells["x"].to_numpy(), cells["Q2"].to_numpy()
    candidates = np.flatnonzero((cells["target"] == target) & cells["g1"].notna())
    if not len(candidates) or not len(rows):
        return np.full(len(rows), -1)
    apart_in_x = np.abs(x[candidates] / x[rows, None] - 1) / _SAME_X
    allowed = np.maximum(_SAME_Q2 * q2[rows, None], _LAST_DIGIT)
    apart = np.maximum(apart_in_x, np.abs(q2[candidates] - q2[rows, None]) / allowed)
    return np.where(apart.min(axis=1) <= 1, candidates[apart.argmin(axis=1)], -1)


class Neutron(NamedTuple):
    protons: np.ndarray
    deuterons: np.ndarray
    """(n,) rows of the results."""
    centres: pd.DataFrame
    """The protons'."""
    at: Arrays
    """Those centres, with the neutron's R and F2."""
    f1_errors: Mapping[str, np.ndarray]
    """(n,) the fraction by which one standard deviation of R, or of F2, raises F1ⁿ."""

    def of(
        self, proton: np.ndarray, deuteron: np.ndarray, shifts: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """(..., n, Q) the quantities, from those (..., n, Q) of the two targets.

        ``shifts`` (...,) are those of the assumptions, in their standard deviations.
        """
        forms = quantities_at(ASYMMETRY, ASYMMETRY.functions, self.at)
        g = [forms.names.index(name) for name in ("g1", "g2")]
        omega = D_STATE + D_STATE_ERROR * np.asarray(shifts.get(OMEGA, 0.0))[..., None, None]
        structure = 2 * deuteron[..., g] / deuteron_polarization(omega) - proton[..., g]
        unpolarized = f1(self.at)
        for name in self.f1_errors.keys() & shifts.keys():
            unpolarized = unpolarized * (1 + shifts[name][..., None] * self.f1_errors[name])
        quantities = forms.of(structure / np.asarray(unpolarized)[..., None])
        quantities[..., g] = structure
        # What is assumed to vanish on both targets does so here, and not merely to rounding.
        return np.where((proton == 0) & (deuteron == 0), 0.0, quantities)


NAMES = ("g1_F1", "g2_F1", "A1", "A2", "g1", "g2")
"""The order of the quantities in `Neutron.of`."""


def find_neutron(results: pd.DataFrame, unknowns: Unknowns) -> tuple[Neutron | None, Remarks]:
    targets = set(results["target"]) if "target" in results else set()
    if not {"p", "d"} <= targets:
        return None, SILENCE
    if "n" in targets:
        return None, note("The rows of n are the neutron's own data, and not derived from p and d.")
    if "g1" not in results:
        return None, note("With F2 assumed, protons and deuterons also give the neutron.")
    protons = np.flatnonzero((results["target"] == "p") & results["g1"].notna())
    deuterons = partners(results, protons, "d")
    mutual = (deuterons >= 0) & (partners(results, deuterons, "p") == protons)
    if not mutual.any():
        return None, note(
            "No solved cell of p has one of d in the same place, so there is no neutron. Give "
            "both the same cells, with --cells or --bins."
        )
    place = [key for key in ("x", "Q2", "W2") if key in results]
    centres = results[place].iloc[protons[mutual]].reset_index(drop=True)
    at, errors = _unpolarized(centres, unknowns)
    # Where F2ⁿ is not positive the assumed F2 is past its range, and the ratios mean nothing.
    if not (at["F2"] > 0).all():
        x = at["x"][np.argmin(at["F2"] > 0)]
        return None, note(
            f"The assumed 2 F2ᵈ − F2ᵖ is not positive at x = {x:.4g}, so there is no neutron. "
            "Cut those points with --select."
        )
    centres = centres.assign(n=0, chi2=0.0, status="ok", target="n")
    return Neutron(protons[mutual], deuterons[mutual], centres, at, errors), note(
        f"The neutron is gⁿ = 2 gᵈ / (1 − 1.5 ω) − gᵖ with ω = {D_STATE} ± {D_STATE_ERROR}, in the "
        f"{mutual.sum()} of {len(protons)} cells of p that d has too. F2ⁿ is 2 F2ᵈ − F2ᵖ."
    )


def _unpolarized(centres: pd.DataFrame, unknowns: Unknowns) -> tuple[Arrays, Arrays]:
    at: Arrays = {key: centres[key].to_numpy() for key in ("x", "Q2")}
    proton, deuteron = (at | {"target": np.full(len(centres), name)} for name in "pd")
    r, f2 = unknowns.assumed["R"], unknowns.assumed["F2"]
    at["R"] = np.asarray(r.values(proton))
    at["F2"] = np.asarray(2 * f2.values(deuteron) - f2.values(proton))
    errors: Arrays = {}
    if r.sources:
        errors["R"] = -np.asarray(r.sources[0](proton)) / (1 + at["R"])
    if f2.sources:
        errors["F2"] = np.asarray(2 * f2.sources[0](deuteron) - f2.sources[0](proton)) / at["F2"]
    return at, errors
