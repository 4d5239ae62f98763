"""Spin results at a common Q², where g1/F1 and g2/F1 are taken as independent of Q²."""

from typing import NamedTuple

import numpy as np

from bayes_sf.data.columns import equal_groups
from bayes_sf.processes.asymmetry.formulas import ASYMMETRY
from bayes_sf.processes.quantities import quantities_at
from bayes_sf.remarks import Remarks, note, warning
from bayes_sf.results.display import budget
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.fit import Fit
from bayes_sf.results.integrals.quadrature import needed
from bayes_sf.results.spin.neutron import partners
from bayes_sf.results.spin.unpolarized import f1_at

_STRUCTURE = ("g1", "g2")
_SAME_BIN = 0.015
_FAR = 2.0
"""A Q² this many times past all of the cells draws a warning."""
_LOWEST_Q2 = 1.0
"""In GeV²: below it the ratios do depend on Q²."""


class Moved(NamedTuple):
    """The value at a node is the sum of ``weights × quantities`` over its cells."""

    x: np.ndarray
    """(n,) rising."""
    cells: np.ndarray
    """(M,) rows of the results."""
    node: np.ndarray
    """(M,)"""
    weights: np.ndarray
    """(M, Q)"""
    remarks: Remarks


def to_common_q2(
    result: Extraction, cells: np.ndarray, name: str, span: tuple[float, float], q2: float
) -> Moved:
    """Each cell moves to ``q2``, and those of one x are averaged by their precision."""
    x = result.results["x"].to_numpy()[cells]
    node = _same_x(x)
    share = _shares(result, cells, node, f"{name}_F1" if name in _STRUCTURE else name)
    node_x = np.bincount(node, share * x)
    wanted = needed(node_x, *span)
    cells, share, x = (each[wanted[node]] for each in (cells, share, x))
    node, node_x = (np.cumsum(wanted) - 1)[node[wanted[node]]], node_x[wanted]
    remarks = _how(name, result.results["Q2"].to_numpy()[cells], q2)

    if name not in _STRUCTURE:
        forms = quantities_at(ASYMMETRY, ASYMMETRY.functions, {"x": x, "Q2": np.full(len(x), q2)})
        ratios = np.equal.outer(ASYMMETRY.functions, result.quantities)
        weights = forms.numerator[:, forms.names.index(name)] @ ratios
        return Moved(node_x, cells, node, weights * share[:, None], remarks)
    unit = np.array(result.quantities) == name
    if cells.min() < len(result.arrays["F1"]):
        weight = share * _growth(result, cells, q2)
        return Moved(node_x, cells, node, np.outer(weight, unit), remarks)
    # A derived neutron has no F1 of its own. With each parent's growth G of F1 it is
    # Gᵈ (gⁿ + gᵖ) − Gᵖ gᵖ, which keeps the uncertainty of ω that gⁿ has.
    protons = partners(result.results, cells, "p")
    of_proton = _growth(result, protons, q2)
    of_deuteron = _growth(result, partners(result.results, cells, "d"), q2)
    weight = np.append(share * of_deuteron, share * (of_deuteron - of_proton))
    cells, node = np.append(cells, protons), np.tile(node, 2)
    return Moved(node_x, cells, node, np.outer(weight, unit), remarks)


def _same_x(x: np.ndarray) -> np.ndarray:
    """Number the bins in x. The mean x of one bin differs a little between beam energies."""
    group = equal_groups([x], tolerance=_SAME_BIN)
    widest = max(np.ptp(np.log(x[group == each])) for each in range(group.max() + 1))
    # On a fine grid the neighbours would chain into one bin.
    return group if widest <= 2 * _SAME_BIN else equal_groups([x], tolerance=1e-6)


def _growth(result: Extraction, cells: np.ndarray, q2: float) -> np.ndarray:
    """F1 at ``q2`` over F1 at each cell's own Q²."""
    own = result.results["Q2"].to_numpy()[cells]
    return np.asarray(f1_at(result, cells, q2) / f1_at(result, cells, own))


def _shares(result: Extraction, cells: np.ndarray, node: np.ndarray, name: str) -> np.ndarray:
    """Of each cell in its node's mean. Errors that scale with the value would bias that low."""
    if name not in result.functions and not result.results[f"{name}_err"].iloc[cells].all():
        name = result.functions[0]
    error = result.results[f"{name}_err"].to_numpy()[cells]
    if isinstance(result, Fit):
        uncorrelated = budget.split(result)[0][cells, result.quantities.index(name)]
        error = uncorrelated if uncorrelated.all() else error
    return np.asarray(error**-2 / np.bincount(node, error**-2)[node])


def _how(name: str, measured: np.ndarray, q2: float) -> Remarks:
    if np.allclose(measured, q2, 1e-6, 0):
        return Remarks()
    remarks = note(
        f"{name} is moved to Q² = {q2:g} GeV² with g1/F1 and g2/F1 taken as independent of Q². "
        "Cells of one x are averaged by their precision."
    )
    if not measured.min() / _FAR <= q2 <= measured.max() * _FAR:
        remarks += warning(
            f"Q² = {q2:g} GeV² is far from the cells, which lie from {measured.min():.3g} to "
            f"{measured.max():.3g}. Choose a --Q2 within the data."
        )
    if min(measured.min(), q2) < _LOWEST_Q2:
        remarks += warning(
            "Below Q² = 1 GeV² g1/F1 depends on Q², so moving it there or from there is doubtful. "
            "Fit with --select 'Q2>=1', and choose a --Q2 above that."
        )
    return remarks
