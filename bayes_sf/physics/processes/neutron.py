"""The neutron's functions, from cells of protons and deuterons at the same place.

    Fⁿ = 2 Fᵈ − Fᵖ for F2, FL and xF3,  and  gⁿ = 2 gᵈ / (1 − 1.5 ω) − gᵖ for g1 and g2.

The deuteron's functions are per nucleon, and ω is the probability of its D state. That is the only
nuclear effect that is corrected, and for spin R is the proton's. The neutron's rows are added to a
result after the fit, with rows for F2ⁿ/F2ᵖ if the data are unpolarized. For integrals,
`to_common_q2` moves spin results to one Q², which a derived neutron must do through its parents.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jax.tree_util import Partial

from bayes_sf.data.measurements import Arrays
from bayes_sf.messages import SILENCE, InputError, Remarks, note
from bayes_sf.physics.curves.curve import Formula
from bayes_sf.physics.kinematics import Columns
from bayes_sf.physics.process import AnyForm, Derived, Process, Share
from bayes_sf.physics.processes.spin_formulas import DERIVED, FUNCTIONS, f1
from bayes_sf.physics.terms import SHIFTS, Formulas, shifted
from bayes_sf.uncertain import ASSUMED, Outcome, Values

OMEGA = "omega"
"""The name of ω, the probability of the deuteron's D state, among the assumptions."""
D_STATE, D_STATE_ERROR = 0.05, 0.01
_FORMULAS = Formulas(FUNCTIONS, (), DERIVED)
# Two tables of one experiment round their mean kinematics differently.
_SAME_X, _SAME_Q2, _LAST_DIGIT = 0.002, 0.005, 0.0101
_APART = (
    "No solved cell of p has one of d in the same place, so there is no neutron. Give both the "
    "same cells, with --cells or --bins."
)


def partners(cells: pd.DataFrame, rows: np.ndarray, target: str) -> np.ndarray:
    """Find for each of these rows the solved cell of ``target`` in the same place, or else −1."""
    x, q2 = cells["x"].to_numpy(), cells["Q2"].to_numpy()
    candidates = np.flatnonzero((cells["target"] == target) & cells["solved"])
    if not len(candidates) or not len(rows):
        return np.full(len(rows), -1)
    apart_in_x = np.abs(x[candidates] / x[rows, None] - 1) / _SAME_X
    allowed = np.maximum(_SAME_Q2 * q2[rows, None], _LAST_DIGIT)
    apart = np.maximum(apart_in_x, np.abs(q2[candidates] - q2[rows, None]) / allowed)
    return np.where(apart.min(axis=1) <= 1, candidates[apart.argmin(axis=1)], -1)


@dataclass(frozen=True, eq=False)
class Neutron:
    """The n rows of the neutron in a result. It is a `FurtherRows`."""

    protons: np.ndarray
    deuterons: np.ndarray
    """(n,) the rows of the results that pair with the rows ``protons``."""
    centres: pd.DataFrame
    """The centres of the protons' cells, with the target n or n/p."""
    at: Arrays
    """What `combine` needs at those centres."""
    names: Sequence[str]
    """The quantities of the proton and the deuteron from which the neutron follows."""
    combine: Callable[[Values, Columns], Mapping[str, Outcome]]
    """From those, as the columns ``NAME p`` and ``NAME d``, to the neutron's quantities."""

    def __call__(self, quantities: AnyForm) -> AnyForm:
        parents = {
            f"{name} {target}": quantities.columns[name][rows]
            for name in self.names
            for target, rows in (("p", self.protons), ("d", self.deuterons))
            if name in quantities.columns
        }
        both = quantities.with_columns({**quantities.only([ASSUMED]).columns, **parents})
        return both.map(Partial(self.combine), self.at)


def _paired(cells: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """Return the rows of p and of d that lie in the same places, and those places."""
    protons = np.flatnonzero((cells["target"] == "p") & cells["solved"])
    deuterons = partners(cells, protons, "d")
    mutual = (deuterons >= 0) & (partners(cells, deuterons, "p") == protons)
    places = cells.filter(["x", "Q2", "W2"]).iloc[protons[mutual]].reset_index(drop=True)
    return protons[mutual], deuterons[mutual], places


@dataclass(frozen=True)
class _Unpolarized:
    """The JAX function from the functions of p and d to the neutron's quantities.

    In the rows n/p, F2 is the ratio. Their other columns are the neutron's, and are not printed.
    """

    functions: tuple[str, ...]
    derived: tuple[Derived, ...]

    def __call__(self, values: Values, at: Columns) -> dict[str, Outcome]:
        own = {
            n: 2 * values[f"{n} d"] - values[f"{n} p"] for n in self.functions if f"{n} p" in values
        }
        derived = tuple(each for each in self.derived if {*each.needs} <= own.keys())
        found: dict[str, Outcome] = {**own, **Formulas((*own,), (), derived)(own, at)}
        if "F2" in own:
            found["F2"] = own["F2"] / (1 + at["ratio"] * (values["F2 p"] - 1))
        return found


def unpolarized_neutron(process: Process, cells: pd.DataFrame) -> tuple[Neutron | None, Remarks]:
    """Give the rows n and n/p wherever p and d share a place, unless cells have those targets."""
    targets = set(cells["target"]) if "target" in cells else set()
    if not {"p", "d"} <= targets or not (wanted := [t for t in ("n", "n/p") if t not in targets]):
        return None, SILENCE
    protons, deuterons, places = _paired(cells)
    if not len(places):
        return None, note(_APART)
    centres = pd.concat([places.assign(target=name) for name in wanted], ignore_index=True)
    at = {key: centres[key].to_numpy(float) for key in ("x", "Q2")}
    at["ratio"] = (centres["target"] == "n/p").to_numpy(float)
    parents = (np.tile(rows, len(wanted)) for rows in (protons, deuterons))
    combine = _Unpolarized(process.functions, tuple(d for d in process.derived if not d.on_request))
    return Neutron(next(parents), next(parents), centres, at, process.functions, combine), note(
        "The neutron is F2ⁿ = 2 F2ᵈ − F2ᵖ, and likewise for the other functions. Nuclear effects "
        "in the deuteron are not corrected, which matters above x = 0.6."
    )


def _neutron(values: Values, at: Columns) -> dict[str, Outcome]:
    """Compute the neutron's quantities from the g1 and g2 of the proton and the deuteron."""
    at = shifted(values, at)
    ratios = {
        f"{g}_F1": (2 * values[f"{g} d"] / (1 - 1.5 * at[OMEGA]) - values[f"{g} p"]) / f1(at)
        for g in ("g1", "g2")
        if f"{g} p" in values
    }
    # What is assumed to vanish on both targets does so here, and not merely to rounding.
    vanishing = {name: at[name] for name in _FORMULAS.names if name in at}
    return {**ratios, **_FORMULAS(ratios, at), **vanishing}


def find_neutron(
    cells: pd.DataFrame, known: Callable[[pd.DataFrame], Arrays], sources: Sequence[str]
) -> tuple[Neutron | None, Remarks]:
    """Pair the cells of protons and deuterons, or say why there is no neutron.

    The arguments are those of `Process.further_rows`.
    """
    targets = set(cells["target"]) if "target" in cells else set()
    if not {"p", "d"} <= targets:
        return None, SILENCE
    if "n" in targets:
        return None, note("The rows of n are the neutron's own data, and not derived from p and d.")
    if OMEGA not in sources:
        return None, note("With F2 assumed, protons and deuterons also give the neutron.")
    protons, deuterons, centres = _paired(cells)
    if not len(centres):
        return None, note(_APART)
    at = _unpolarized(*(known(centres.assign(target=name)) for name in "pd"))
    # Where F2ⁿ is not positive the assumed F2 is past its range, and the ratios mean nothing.
    if not (at["F2"] > 0).all():
        x = at["x"][np.argmin(at["F2"] > 0)]
        return None, note(
            f"The assumed 2 F2ᵈ − F2ᵖ is not positive at x = {x:.4g}, so there is no neutron. "
            "Cut those points with --select."
        )
    at[OMEGA] = np.full(len(centres), D_STATE)
    at[OMEGA + SHIFTS] = np.outer(np.full(len(centres), D_STATE_ERROR), np.equal(sources, OMEGA))
    solved = ((cells["target"] == "p") & cells["solved"]).sum()
    return Neutron(
        protons, deuterons, centres.assign(target="n"), at, ("g1", "g2"), _neutron
    ), note(
        f"The neutron is gⁿ = 2 gᵈ / (1 − 1.5 ω) − gᵖ with ω = {D_STATE} ± {D_STATE_ERROR}, in the "
        f"{len(protons)} of {solved} cells of p that d has too. F2ⁿ is 2 F2ᵈ − F2ᵖ."
    )


def _unpolarized(proton: Arrays, deuteron: Arrays) -> Arrays:
    """Return the neutron's R and F2 with their shifts, and the quantities assumed to be 0."""
    at = {key: proton[key] for key in ("x", "Q2", "R", "R" + SHIFTS) if key in proton}
    at |= {key: 2 * deuteron[key] - proton[key] for key in ("F2", "F2" + SHIFTS) if key in proton}
    exact = [name for name in ("A1", "A2") if name in proton and name + SHIFTS not in proton]
    return at | {n: proton[n] for n in exact if not proton[n].any() and not deuteron[n].any()}


def to_common_q2(
    cells: pd.DataFrame, rows: np.ndarray, name: str, q2: float, known: Mapping[str, Formula]
) -> tuple[list[Share], Remarks]:
    """Move a quantity to one Q², taking g1/F1 and g2/F1 as independent of Q².

    This is an `Evolution`. ``cells`` has the columns ``solved`` and, if it is known, ``target``.
    """
    ones = np.ones(len(rows))
    if np.allclose(cells["Q2"].to_numpy()[rows], q2, 1e-6, 0):
        return [Share(name, rows, ones)], SILENCE
    remarks = note(
        f"{name} is moved to Q² = {q2:g} GeV² with g1/F1 and g2/F1 taken as independent of Q². "
        "Cells of one x are averaged by their precision."
    )
    if name in FUNCTIONS:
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
    """Compute F1 at the cells from the assumed F2 and R, and refuse where it is not positive."""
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
