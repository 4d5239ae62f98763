"""From cells at many x and Q² to one value at each x.

∫ xᵖ f(x) dx from values of f at a few x.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.data.measurements import equal_groups
from bayes_sf.messages import SILENCE, InputError, Remarks, note
from bayes_sf.physics.process import Evolution, Share
from bayes_sf.results import migration
from bayes_sf.results.extraction import Extraction

_NODES, _OF_CURVES = 12, 8
"""Gauss and Legendre's points between two cells, and in each panel of a curve."""
_WIDE, _LEAST_GAP = 3.0, 0.3
"""A gap is so many times the usual spacing, in both x and ln x, and at least so wide in ln x."""


class Rule(NamedTuple):
    """With f linear in ln x between the nodes, and continued straight past the outer ones."""

    x: np.ndarray
    """(n,) rising."""
    weights: np.ndarray
    """(n,) the integral is ``weights · f``."""
    beyond: np.ndarray
    """(n,) the part of the weights that comes from outside the outer nodes."""
    log_x: np.ndarray
    measure: np.ndarray
    """A fine rule for the same integral: ``measure · f(log_x)``."""


def needed(x: np.ndarray, low: float, high: float, further: int = 0) -> np.ndarray:
    """(n,) which of the rising nodes bear on the range: those in it, and the next on each side.

    ``further`` adds so many more on each side.
    """
    first = min(max(int(np.searchsorted(x, low * (1 + 1e-9))) - 1, 0), max(len(x) - 2, 0))
    last = max(int(np.searchsorted(x, high * (1 - 1e-9))), first + 1)
    return (np.arange(len(x)) >= first - further) & (np.arange(len(x)) <= last + further)


def gap(x: np.ndarray, low: float, high: float) -> tuple[float, float] | None:
    """The nodes on either side of the first gap that the range enters, if there is one."""
    steps = np.diff([x, np.log(x)])
    entered = (x[1:] > low * (1 + 1e-9)) & (x[:-1] < high * (1 - 1e-9))
    for i in np.flatnonzero(entered & (steps[1] > _LEAST_GAP) & (len(x) > 2)):
        if all(each[i] > _WIDE * _usual(np.delete(each, i)) for each in steps):
            return x[i], x[i + 1]
    return None


def _usual(spacings: np.ndarray) -> float:
    """The median over the length that they cover, in which clusters of nodes count for little."""
    rising = np.sort(spacings)
    return float(rising[np.searchsorted(np.cumsum(rising), rising.sum() / 2)])


def gauss(edges: np.ndarray, panels: int, power: float) -> tuple[np.ndarray, np.ndarray]:
    """x and weights for ∫ xᵖ f(x) dx over the range of the edges, none of which a panel crosses.

    The panels are even in ln x + 4 x, so that they are narrow at both ends of a wide range.
    """
    fine = np.geomspace(edges[0], edges[-1], 4 * panels)
    spread = np.log(fine) + 4 * fine
    inner = np.interp(np.linspace(spread[0], spread[-1], panels + 1)[1:-1], spread, np.log(fine))
    log_x, weights = _gauss(np.union1d(inner, np.log(edges)), _OF_CURVES, power)
    return np.exp(log_x), weights


def _gauss(log_edges: np.ndarray, count: int, power: float) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    half = np.diff(log_edges)[:, None] / 2
    log_x = (log_edges[:-1, None] + half * (1 + nodes)).ravel()
    return log_x, (half * weights).ravel() * np.exp((power + 1) * log_x)


def rule(x: np.ndarray, low: float, high: float, power: float, q2: float | None = None) -> Rule:
    """``q2`` is for the message about a range that the nodes do not reach."""
    if len(x) < 2:
        raise InputError("An integral needs solved cells at two or more x.")
    reach = x[0] ** 2 / x[1], x[-1] ** 2 / x[-2]
    if low < reach[0] * (1 - 1e-9) or high > reach[1] * (1 + 1e-9):
        near = "" if q2 is None else f" that can be moved to Q² = {q2:g} GeV²"
        raise InputError(
            f"The cells{near} end at x = {x[0] if low < reach[0] else x[-1]:.4g}, and an integral "
            "reaches at most one spacing past them. Give a range within "
            f"--x {_up(reach[0])}:{_down(reach[1])}."
        )
    knots = np.log(x)
    edges = np.unique(np.clip(np.append(knots, np.log([low, high])), *np.log([low, high])))
    log_x, measure = _gauss(edges, _NODES, power)
    left = np.clip(np.searchsorted(knots, log_x) - 1, 0, len(x) - 2)
    along = (log_x - knots[left]) / (knots[left + 1] - knots[left])

    def weights(measure: np.ndarray) -> np.ndarray:
        on_left = np.bincount(left, measure * (1 - along), len(x))
        return on_left + np.bincount(left + 1, measure * along, len(x))

    outside = (along < 0) | (along > 1)
    return Rule(x, weights(measure), weights(measure * outside), log_x, measure)


def _up(value: float) -> str:
    """Three digits, rounded inwards, so that the range which a message offers is accepted."""
    unit = 10.0 ** (np.floor(np.log10(value)) - 2)
    return f"{np.ceil(value / unit) * unit:.3g}"


def _down(value: float) -> str:
    unit = 10.0 ** (np.floor(np.log10(value)) - 2)
    return f"{np.floor(value / unit) * unit:.3g}"


_NEAREST = 4
"""How many cells of one x a line in ln Q² is fitted to."""
_NEAR, _FAR = 2.0, 5.0
"""The factors in Q² past the cells of an x: for the default range, and for a stated one."""
_SAME_BIN = 0.015
"""In ln x. The mean x of one bin differs a little between beam energies."""
_NEIGHBOURS = 3
"""So many further nodes on each side of the range help to show how the function bends."""

Span = tuple[float, float]


class Where(NamedTuple):
    """The range of x and the Q² of an integral."""

    span: Span
    q2: float | None
    extrapolate: bool
    """Whether the user lets it leave the data."""


class Nodes(NamedTuple):
    """M entries, each a cell's value. The value at one of the n nodes is their weighted sum."""

    x: np.ndarray
    """(n,) rising."""
    node: np.ndarray
    """(M,) the node of each entry."""
    shares: list[Share]
    """Their sum is the entries."""
    weight: np.ndarray
    offset: np.ndarray
    """(M,) ln Q² of the entry minus that of the integral; 0 if nothing is moved."""
    entries: np.ndarray
    errors: np.ndarray
    """(M,) the uncorrelated errors of the entries."""
    q2: float
    """Where the values hold; NaN if that is no single Q²."""
    remarks: Remarks

    def values(self) -> np.ndarray:
        return np.bincount(self.node, self.weight * self.entries)

    def value_errors(self) -> np.ndarray:
        return np.sqrt(np.bincount(self.node, (self.weight * self.errors) ** 2))


class _Columns(NamedTuple):
    """The cells of one target, sorted into n values of x."""

    x: np.ndarray
    members: list[np.ndarray]
    """The rows of the result at each x."""
    shared: np.ndarray
    """(n,) whether those rows have one common value."""
    step: np.ndarray
    """(n,) ln Q² of the nearest cell minus that of the integral; 0 if that lies among the cells."""


def _columns(result: Extraction, cells: np.ndarray, name: str, q2: float | None) -> _Columns:
    x, scale = (result.results[key].to_numpy(float) for key in ("x", "Q2"))
    group = equal_groups([x[cells]], tolerance=1e-6)
    members = [cells[group == each] for each in range(group.max() + 1)]
    shared = np.array([_is_shared(result, each, name) for each in members])
    step = np.array([step_to(scale[each], q2) for each in members])
    if shared.any():
        # The user has said that common values do not depend on Q², over the range of the data.
        step[shared] = step_to(scale[cells[shared[group]]], q2)
    return _Columns(x[[each[0] for each in members]], members, shared, step)


def step_to(measured: np.ndarray, q2: float | None) -> float:
    """ln(the nearest measured Q² / ``q2``), or 0 if ``q2`` lies among them or either is unknown."""
    if q2 is None or np.isnan(measured).any():
        return 0.0
    return float(np.log(np.clip(q2, measured.min(), measured.max()) / q2))


def measured_range(result: Extraction, cells: np.ndarray, name: str, q2: float | None) -> Span:
    """From the first to the last x that has cells near ``q2``. A process may move all of them."""
    x = result.results["x"].to_numpy(float)[cells]
    if q2 is not None and result.process.evolution is None:
        columns = _columns(result, cells, name, q2)
        x = columns.x[np.abs(columns.step) <= np.log(_NEAR) + 1e-9]
        if len(x) < 2 <= len(columns.x):
            raise far_from_data(name, result.results["Q2"].to_numpy()[cells], q2)
    return float(x.min()), float(x.max())


def at_each_x(result: Extraction, cells: np.ndarray, name: str, where: Where) -> Nodes:
    """For the solved ``cells`` of one target."""
    scale, q2 = result.results["Q2"].to_numpy(float), where.q2
    if q2 is not None and (evolution := result.process.evolution) is not None:
        check_step(name, scale[cells], where)
        return _evolved(result, cells, name, where.span, q2, evolution)
    x, members, shared, step = _columns(result, cells, name, q2)
    moving = q2 is not None and not np.isnan(scale[cells]).any()
    usable = (np.abs(step) <= np.log(_FAR) + 1e-9) | where.extrapolate
    if q2 is not None and usable.sum() < 2 <= len(x):
        raise far_from_data(name, scale[cells], q2)
    single = shared | np.array([len(each) == 1 for each in members])
    if not moving:
        if len(unclear := np.flatnonzero(needed(x, *where.span) & ~single)):
            raise several_q2(name, len(members[unclear[0]]), x[unclear[0]])
        usable = single
    usable[usable] = needed(x[usable], *where.span, _NEIGHBOURS)

    error, parts = result.results[f"{name}_err"].to_numpy(float), []
    for i in np.flatnonzero(usable):
        if single[i] or q2 is None:
            parts.append((members[i][:1], np.ones(1), step[i : i + 1]))
            continue
        offset = np.log(scale[members[i]] / q2)
        nearest = np.argsort(np.abs(offset), kind="stable")[:_NEAREST]
        rows = members[i][nearest]
        parts.append((rows, _line(offset[nearest], error[rows]), offset[nearest]))
    node = np.repeat(np.arange(len(parts)), [len(each[0]) for each in parts])
    rows, weight, offset = map(np.concatenate, zip(*parts, strict=True))
    free = (needed(x[usable], *where.span) & ~shared[usable])[node]
    shares = [Share(name, rows, np.ones(len(rows)))]
    how = _how(name, scale[rows[free]], q2)
    return Nodes(x[usable], node, shares, weight, offset, *_entries(result, shares), *how)


def _entries(result: Extraction, shares: list[Share]) -> tuple[np.ndarray, np.ndarray]:
    """(M,) the sum of the shares, and its uncorrelated error."""
    values, variances = [], []
    for name, rows, factor in shares:
        own = result.uncertain.budget(name)[["file"]].to_numpy().sum(axis=1)[rows]
        # A posterior's budget comes from its draws, which lose a small part beside large ones.
        least = (0.1 * result.results[f"{name}_err"].to_numpy()[rows]) ** 2
        values.append(factor * result.results[name].to_numpy()[rows])
        variances.append(factor**2 * np.fmax(own, least))
    return np.sum(values, axis=0), np.sqrt(np.sum(variances, axis=0))


def several_q2(name: str, count: int, x: float) -> InputError:
    return InputError(
        f"{name} has {count} values at x = {x:.4g}, at different Q². Give --Q2 to move them to "
        f"one, or fit with --common {name}:x."
    )


def far_from_data(name: str, measured: np.ndarray, q2: float) -> InputError:
    return InputError(
        f"No range of x has {name} measured near Q² = {q2:g} GeV². The data lie from Q² = "
        f"{measured.min():.4g} to {measured.max():.4g}. Choose a --Q2 at which they cover several "
        "x, or give --x and --extrapolate."
    )


def check_step(name: str, measured: np.ndarray, where: Where) -> None:
    """Refuse a Q² far from all that were measured, for values that are said not to depend on it."""
    far = abs(step_to(measured, where.q2)) > np.log(_FAR) + 1e-9
    if far and where.q2 is not None and not where.extrapolate:
        raise far_from_data(name, measured, where.q2)


def along_measured(name: str, scale: np.ndarray) -> Remarks:
    return note(
        f"{name} is integrated along the measured Q², from {scale.min():.4g} to "
        f"{scale.max():.4g} GeV². For an integral at one Q², give --Q2."
    )


def _is_shared(result: Extraction, cells: np.ndarray, name: str) -> bool:
    """Whether these cells have one common value, which holds at each of their Q²."""
    # The rows that a process derives come after those that were fitted.
    if cells.max() >= len(result.arrays.get("parameter_of_cell", ())):
        return False
    rows = np.unique(result.arrays["parameter_of_cell"][cells, result.quantities.index(name)])
    return len(rows) == 1 and rows[0] >= 0 and np.isnan(result.tables["parameters"]["Q2"][rows[0]])


def _line(offset: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The weights of one x's cells, the nearest first, in the value at offset 0 in ln Q²."""
    if abs(offset[0]) < 1e-6:
        return np.eye(len(offset))[0]
    precision = 1 / np.where(error > 0, error, 1.0)
    powers = precision[:, None] * np.vander(offset, 2, increasing=True)
    return np.asarray(np.linalg.pinv(powers)[0] * precision)


def _how(name: str, scale: np.ndarray, q2: float | None) -> tuple[float, Remarks]:
    """``scale`` has the Q² of the cells whose value is their own."""
    if not len(scale) or np.isnan(scale).any():
        return np.nan if q2 is None else q2, note(f"{name} is taken as independent of Q².")
    if np.allclose(scale, q2 or scale[0], 1e-6, 0):
        return q2 or float(scale[0]), SILENCE
    if q2 is None:
        return np.nan, along_measured(name, scale)
    return q2, note(
        f"{name} is moved to Q² = {q2:g} GeV² at each x along a weighted straight line in ln Q², "
        f"through the {_NEAREST} nearest cells. A cell at that Q², or alone at its x, is kept."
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
    wanted = needed(node_x, *span, _NEIGHBOURS)
    cells, weight = cells[wanted[node]], weight[wanted[node]]
    node = (np.cumsum(wanted) - 1)[node[wanted[node]]]

    table: pd.DataFrame = result.results.assign(solved=result.solved)
    if "target" not in table and result.info["target"] is not None:
        table["target"] = result.info["target"]
    known = {key: curve.values for key, curve in result.derivation.curves.items()}
    known = dict(migration.unpolarized(result)) if "F1_Q2" in result.arrays else known
    shares, remarks = evolution(table, cells, name, q2, known)
    offset = np.log(table["Q2"].to_numpy(float)[cells] / q2)
    entries = _entries(result, shares)
    return Nodes(node_x[wanted], node, shares, weight, offset, *entries, q2, remarks)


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
