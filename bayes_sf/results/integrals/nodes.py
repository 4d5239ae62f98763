"""From cells at many x and Q² to one value at each x."""

from typing import NamedTuple

import numpy as np

from bayes_sf.data.columns import equal_groups
from bayes_sf.errors import InputError
from bayes_sf.remarks import SILENCE, Remarks, note, warning
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.integrals import spin
from bayes_sf.results.integrals.quadrature import needed

_NEAREST = 4
"""How many cells of one x a line in ln Q² is fitted to."""
_FAR = 2.0
"""A value that is extrapolated by more than this factor in Q² draws a warning."""


class Nodes(NamedTuple):
    """The value at node i is the sum of ``weights × quantities`` over the cells of that node."""

    x: np.ndarray
    """(n,) rising."""
    cells: np.ndarray
    """(M,) rows of the results."""
    node: np.ndarray
    """(M,) the node of each."""
    weights: np.ndarray
    """(M, Q)"""
    q2: float
    """Where the values hold; NaN if that is no single Q²."""
    remarks: Remarks


def at_each_x(
    result: Extraction, cells: np.ndarray, name: str, span: tuple[float, float], q2: float | None
) -> Nodes:
    """For the solved ``cells`` of one target, and the range of x that is wanted."""
    if q2 is not None and result.info["process"] == "asymmetry":
        moved = spin.to_common_q2(result, cells, name, span, q2)
        return Nodes(moved.x, moved.cells, moved.node, moved.weights, q2, moved.remarks)
    rows = result.results.iloc[cells]
    x, scale, error = (rows[key].to_numpy(float) for key in ("x", "Q2", f"{name}_err"))
    group = equal_groups([x], tolerance=1e-6)
    members = [np.flatnonzero(group == each) for each in range(group.max() + 1)]
    shared = [_is_shared(result, cells[each], name) for each in members]
    moving = q2 is not None and not np.isnan(scale).any()
    usable = np.arange(len(members))
    if q2 is not None and moving:
        covered = [
            is_shared or _covers(scale[each], q2)
            for each, is_shared in zip(members, shared, strict=True)
        ]
        usable = _without_gaps(np.array(covered))
    node_x = np.array([x[members[i][0]] for i in usable])
    usable, node_x = usable[needed(node_x, *span)], node_x[needed(node_x, *span)]

    weight, distances, free = np.zeros(len(cells)), np.ones(len(usable)), []
    for place, i in enumerate(usable):
        each = members[i]
        if shared[i]:
            weight[each[0]] = 1.0
            continue
        free += list(each)
        if q2 is not None and moving:
            weight[each], distances[place] = _moved(scale[each], error[each], q2)
        elif len(each) == 1:
            weight[each] = 1.0
        else:
            raise InputError(
                f"{name} has {len(each)} values at x = {node_x[place]:.4g}, at different Q². Give "
                f"--Q2 to move them to one, or fit with --common {name}:x."
            )
    used = np.flatnonzero(weight)
    weights = np.outer(weight[used], np.array(result.quantities) == name)
    where, remarks = _how(name, scale[free], q2, node_x, distances)
    return Nodes(node_x, cells[used], np.searchsorted(usable, group[used]), weights, where, remarks)


def _is_shared(result: Extraction, cells: np.ndarray, name: str) -> bool:
    """Whether these cells have one common value, which holds at every Q²."""
    # A derived neutron's rows come after those that were fitted.
    if cells.max() >= len(result.arrays.get("parameter_of_cell", ())):
        return False
    rows = np.unique(result.arrays["parameter_of_cell"][cells, result.quantities.index(name)])
    return len(rows) == 1 and rows[0] >= 0 and np.isnan(result.tables["parameters"]["Q2"][rows[0]])


def _covers(scale: np.ndarray, q2: float) -> bool:
    return bool(scale.min() / 1.05 <= q2 <= scale.max() * 1.05)


def _without_gaps(covered: np.ndarray) -> np.ndarray:
    """Between two x that were measured at the wanted Q², one that was not would only do harm."""
    between = np.logical_or.accumulate(covered) & np.logical_or.accumulate(covered[::-1])[::-1]
    return np.flatnonzero(covered | ~between)


def _moved(scale: np.ndarray, error: np.ndarray, q2: float) -> tuple[np.ndarray, float]:
    """The weights of one x's cells in its value at ``q2``, and by what factor that lies outside."""
    offset, weight = np.log(scale / q2), np.zeros(len(scale))
    nearest = np.argsort(np.abs(offset), kind="stable")[:_NEAREST]
    if abs(offset[nearest[0]]) < 1e-6 or len(nearest) == 1:
        weight[nearest[0]] = 1.0
    else:
        precision = 1 / np.where(error[nearest] > 0, error[nearest], 1.0)
        line = np.stack([precision, precision * offset[nearest]], axis=1)
        weight[nearest] = np.linalg.pinv(line)[0] * precision
    return weight, float(np.exp(max(offset.min(), -offset.max(), 0)))


def _how(
    name: str, scale: np.ndarray, q2: float | None, x: np.ndarray, distances: np.ndarray
) -> tuple[float, Remarks]:
    """``scale`` has the Q² of the cells whose value is their own."""
    if not len(scale) or np.isnan(scale).any():
        return np.nan if q2 is None else q2, note(f"{name} is taken as independent of Q².")
    if np.ptp(scale) <= 1e-6 * scale.max() and (q2 is None or np.isclose(scale[0], q2, 1e-6, 0)):
        return float(scale[0]), SILENCE
    if q2 is None:
        return np.nan, warning(
            f"{name} is integrated along the measured Q², from {scale.min():.4g} to "
            f"{scale.max():.4g} GeV². For an integral at one Q², give --Q2."
        )
    remarks = note(
        f"{name} is moved to Q² = {q2:g} GeV² at each x along a weighted straight line in ln Q², "
        f"through the {_NEAREST} nearest cells. A cell at that Q², or alone at its x, is kept."
    )
    if (far := distances > _FAR).any():
        remarks += warning(
            f"At {far.sum()} values of x, from {x[far].min():.4g} to {x[far].max():.4g}, {name} is "
            f"extrapolated in Q² by a factor of up to {distances.max():.2g}. Narrow --x, or choose "
            "a --Q2 within the data."
        )
    return q2, remarks
