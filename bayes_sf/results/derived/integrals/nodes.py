"""From cells at many x and Q² to one value at each x."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.data.columns import equal_groups
from bayes_sf.errors import InputError
from bayes_sf.processes.definitions import Evolution, Share
from bayes_sf.remarks import SILENCE, Remarks, note, warning
from bayes_sf.results.derived.integrals.quadrature import needed
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.storage import migration

_NEAREST = 4
"""How many cells of one x a line in ln Q² is fitted to."""
_FAR = 2.0
"""A line that is extrapolated by more than this factor in Q² draws a warning."""
SAME_Q2 = 1.05
"""Two Q² within this factor count as one."""
_SAME_BIN = 0.015
"""In ln x. The mean x of one bin differs a little between beam energies."""

Span = tuple[float, float]


class Nodes(NamedTuple):
    """The value at a node is the sum of those entries of the ``shares`` that belong to it."""

    x: np.ndarray
    """(n,) rising."""
    node: np.ndarray
    """(M,) the node of each entry."""
    shares: list[Share]
    q2: float
    """Where the values hold; NaN if that is no single Q²."""
    remarks: Remarks
    bend: np.ndarray | None = None
    """(M,) what a parabola in ln Q², in place of the line, would add to the first share."""


def at_each_x(
    result: Extraction, cells: np.ndarray, name: str, span: Span, q2: float | None
) -> Nodes:
    """For the solved ``cells`` of one target, and the range of x that is wanted."""
    if q2 is not None and (evolution := result.process.evolution) is not None:
        return _evolved(result, cells, name, span, q2, evolution)
    x, scale, error = (result.results[k].to_numpy(float)[cells] for k in ("x", "Q2", f"{name}_err"))
    group = equal_groups([x], tolerance=1e-6)
    members = [np.flatnonzero(group == each) for each in range(group.max() + 1)]
    node_x = np.array([x[each[0]] for each in members])
    shared = np.array([_is_shared(result, cells[each], name) for each in members])
    moving = q2 is not None and not np.isnan(scale).any()
    alone = np.array([len(each) == 1 for each in members]) & ~shared
    distance, usable = np.ones(len(members)), np.ones(len(members), bool)
    if q2 is not None and moving:
        distance = np.array([_beyond(scale[each], q2) for each in members])
        usable = _without_gaps(shared | (distance <= np.where(alone, SAME_Q2, _FAR)))
    usable[usable] = needed(node_x[usable], *span)

    weight, bend = np.zeros((2, len(cells)))
    for i in np.flatnonzero(usable):
        each = members[i]
        if shared[i] or alone[i]:
            weight[each[0]] = 1.0
        elif q2 is not None and moving:
            weight[each], bend[each] = _line(np.log(scale[each] / q2), error[each])
        else:
            raise several_q2(name, len(each), node_x[i])
    where, remarks = _how(name, scale[(usable & ~shared)[group]], q2)
    if q2 is not None and moving:
        far = usable & ~shared & (distance > np.where(alone, SAME_Q2, _FAR))
        remarks += _extrapolated(name, node_x[far & ~alone], distance[far & ~alone])
        remarks += _unmoved(name, node_x[far & alone], distance[far & alone], q2)
        if (usable & shared).any() and _beyond(
            held := scale[(usable & shared)[group]], q2
        ) > SAME_Q2:
            remarks += outside_q2(f"The common values of {name}", held, q2)
            where = float(np.exp(np.log(held).mean())) if shared[usable].all() else np.nan
        elif alone[usable].all():
            where = _one_q2(scale[usable[group]], q2)
    used = np.flatnonzero((weight != 0) | (bend != 0))
    node, share = (np.cumsum(usable) - 1)[group[used]], Share(name, cells[used], weight[used])
    return Nodes(node_x[usable], node, [share], where, remarks, bend[used])


def several_q2(name: str, count: int, x: float) -> InputError:
    return InputError(
        f"{name} has {count} values at x = {x:.4g}, at different Q². Give --Q2 to move them to "
        f"one, or fit with --common {name}:x."
    )


def along_measured(name: str, scale: np.ndarray) -> Remarks:
    return warning(
        f"{name} is integrated along the measured Q², from {scale.min():.4g} to "
        f"{scale.max():.4g} GeV². For an integral at one Q², give --Q2."
    )


def outside_q2(what: str, measured: np.ndarray, q2: float) -> Remarks:
    if not _beyond(measured, q2) > SAME_Q2:
        return SILENCE
    return warning(
        f"{what} rest on Q² from {measured.min():.4g} to {measured.max():.4g} GeV², and no error "
        f"covers the step to {q2:g}. Choose a --Q2 within the data."
    )


def _is_shared(result: Extraction, cells: np.ndarray, name: str) -> bool:
    """Whether these cells have one common value, which holds at each of their Q²."""
    # The rows that a process derives come after those that were fitted.
    if cells.max() >= len(result.arrays.get("parameter_of_cell", ())):
        return False
    rows = np.unique(result.arrays["parameter_of_cell"][cells, result.quantities.index(name)])
    return len(rows) == 1 and rows[0] >= 0 and np.isnan(result.tables["parameters"]["Q2"][rows[0]])


def _beyond(scale: np.ndarray, q2: float) -> float:
    """The factor by which ``q2`` lies outside these values; 1 within them."""
    return float(max(scale.min() / q2, q2 / scale.max(), 1.0))


def _without_gaps(covered: np.ndarray) -> np.ndarray:
    """Between two x that were measured near the wanted Q², one that was not would only do harm."""
    between = np.logical_or.accumulate(covered) & np.logical_or.accumulate(covered[::-1])[::-1]
    return np.asarray(covered | ~between)


def _line(offset: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights of one x's cells in the value at offset 0 in ln Q², and a parabola's excess."""
    weight, bend = np.zeros((2, len(offset)))
    nearest = np.argsort(np.abs(offset), kind="stable")[:_NEAREST]
    if abs(offset[nearest[0]]) < 1e-6:
        weight[nearest[0]] = 1.0
        return weight, bend
    precision = 1 / np.where(error[nearest] > 0, error[nearest], 1.0)
    powers = precision[:, None] * np.vander(offset[nearest], 3, increasing=True)
    weight[nearest] = np.linalg.pinv(powers[:, :2])[0] * precision
    if len(nearest) > 2:
        bend[nearest] = np.linalg.pinv(powers)[0] * precision - weight[nearest]
    return weight, bend


def _one_q2(scale: np.ndarray, q2: float) -> float:
    """Where cells that could not be moved hold."""
    if np.ptp(scale) <= 1e-6 * scale.max():
        return float(scale[0])
    return q2 if np.abs(np.log(scale / q2)).max() <= np.log(SAME_Q2) else np.nan


def _how(name: str, scale: np.ndarray, q2: float | None) -> tuple[float, Remarks]:
    """``scale`` has the Q² of the cells whose value is their own."""
    if not len(scale) or np.isnan(scale).any():
        return np.nan if q2 is None else q2, note(f"{name} is taken as independent of Q².")
    if np.ptp(scale) <= 1e-6 * scale.max():
        return float(scale[0]) if q2 is None else q2, SILENCE
    if q2 is None:
        return np.nan, along_measured(name, scale)
    return q2, note(
        f"{name} is moved to Q² = {q2:g} GeV² at each x along a weighted straight line in ln Q², "
        f"through the {_NEAREST} nearest cells. A cell at that Q², or alone at its x, is kept."
    )


def _extrapolated(name: str, x: np.ndarray, distance: np.ndarray) -> Remarks:
    if not len(x):
        return SILENCE
    return warning(
        f"At {listed_x(x)}, {name} is extrapolated in Q² by a factor of up to "
        f"{distance.max():.2g}. Narrow --x, or choose a --Q2 within the data."
    )


def _unmoved(name: str, x: np.ndarray, distance: np.ndarray, q2: float) -> Remarks:
    if not len(x):
        return SILENCE
    return warning(
        f"At {listed_x(x)}, {name} has one cell, which nothing can move to Q² = {q2:g} GeV². It "
        f"is taken as it is, up to a factor of {distance.max():.2g} away, and no error covers "
        f"that. Choose the cells' own --Q2, or fit {name} with a --form in x and Q2."
    )


def listed_x(x: np.ndarray) -> str:
    return (
        f"x = {x[0]:.4g}"
        if len(x) == 1
        else f"{len(x)} values of x, from {x.min():.4g} to {x.max():.4g}"
    )


def _evolved(
    result: Extraction, cells: np.ndarray, name: str, span: Span, q2: float, evolution: Evolution
) -> Nodes:
    """Each cell moves to ``q2`` as its process says, and those of one x are averaged."""
    x = result.results["x"].to_numpy()[cells]
    node = _same_bin(x)
    precision = _precision(result, cells, name)
    weight = precision / np.bincount(node, precision)[node]
    node_x = np.bincount(node, weight * x)
    wanted = needed(node_x, *span)
    cells, weight = cells[wanted[node]], weight[wanted[node]]

    table: pd.DataFrame = result.results.assign(solved=result.solved)
    if "target" not in table and result.info["target"] is not None:
        table["target"] = result.info["target"]
    known = {key: curve.values for key, curve in result.derivation.curves.items()}
    known = dict(migration.unpolarized(result)) if "F1_Q2" in result.arrays else known
    shares, remarks = evolution(table, cells, name, q2, known)
    shares = [each._replace(factor=each.factor * weight) for each in shares]
    return Nodes(node_x[wanted], (np.cumsum(wanted) - 1)[node[wanted[node]]], shares, q2, remarks)


def _same_bin(x: np.ndarray) -> np.ndarray:
    group = equal_groups([x], tolerance=_SAME_BIN)
    widest = max(np.ptp(np.log(x[group == each])) for each in range(group.max() + 1))
    # On a fine grid the neighbours would chain into one bin.
    return group if widest <= 2 * _SAME_BIN else equal_groups([x], tolerance=1e-6)


def _precision(result: Extraction, cells: np.ndarray, name: str) -> np.ndarray:
    """From the uncorrelated errors: those that scale with the value would bias a mean low."""
    needs = next((each.needs for each in result.process.derived if each.name == name), ())
    functions = [each for each in needs if each in result.process.functions]
    name = functions[0] if len(functions) == 1 else name
    if name not in result.functions and not result.results[f"{name}_err"].iloc[cells].all():
        name = result.functions[0]
    error = result.results[f"{name}_err"].to_numpy()[cells]
    uncorrelated = error * result.uncorrelated_share(name)[cells]
    return np.asarray((uncorrelated if (uncorrelated > 0).all() else error) ** -2.0)
