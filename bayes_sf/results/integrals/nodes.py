"""From free cells at many x and Q² to one value at each x, with the error of that move.

An integral holds at one Q², but the cells lie wherever the data do. The cells of one x are moved to
that Q² along a straight line in ln Q², or as their process prescribes: spin results keep g1/F1.
Each x then becomes a node of the rule in `quadrature`. A node's value is a weighted sum of cells,
so the integral keeps all of their correlations.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.data.measurements import equal_groups
from bayes_sf.messages import SILENCE, InputError, Remarks, note
from bayes_sf.physics.process import Evolution, Share
from bayes_sf.results import migration
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.integrals.quadrature import BINS, in_bins, needed, with_variance

_NEAREST = 4
"""How many cells of one x a line in ln Q² is fitted to."""
_NEAR, _FAR = 2.0, 5.0
"""How far, as a factor in Q², an x may be moved past its cells: by default, and with --x."""
_SAME_BIN = 0.015
"""The width in ln x of one bin, whose mean x differs a little between beam energies."""
_NEIGHBOURS = 3
"""The number of nodes beyond each end of the range that help to estimate the curvature."""
_SLOPE = 0.25
"""The prior width of a = d ln f / d ln Q². For F2, a falls from 0.4 at x = 10⁻⁴ to −0.3 at 0.7."""
_SLOPE_OF_RATIO = 0.1
"""That width for a ratio such as g1/F1, in which most of the scaling violation cancels."""
_CURVATURE = 0.2
"""The prior width of b, the coefficient of (ln Q²)², over that of a."""
_LOWEST_Q2, _BELOW_LOWEST = 1.0, 4.0
"""Below this Q², in GeV², F2 turns to fall like Q² itself, and both priors are that much wider."""
_LENGTH = 2.0
"""Over this distance in ln x the correlation of a, or of b, falls by a factor e."""
_MOST_KNOTS = 100
"""Beyond so many nodes, neighbours share their a and b, which bounds the cost."""
_APART = 0.05
"""Cells that are closer than this in ln Q² are not used to measure a slope."""


Span = tuple[float, float]


class Limits(NamedTuple):
    """The range of x and the Q² of an integral."""

    span: Span
    q2: float | None
    extrapolate: bool
    """Whether the user lets the integral leave the data."""


class NodeValues(NamedTuple):
    """The values at n nodes in x, as weighted sums of M entries, one for each cell."""

    x: np.ndarray
    """(n,) rising."""
    node: np.ndarray
    """(M,) the node of each entry."""
    shares: list[Share]
    """The entries as a sum of quantities of the result."""
    weight: np.ndarray
    """(M,) the weight of each entry in its node's value."""
    offset: np.ndarray
    """(M,) ln Q² of the entry minus that of the integral; 0 if nothing is moved."""
    entries: np.ndarray
    errors: np.ndarray
    """(M,) the uncorrelated errors of the entries."""
    q2: float
    """The Q² at which the values hold, or NaN if that is no single one."""
    remarks: Remarks

    def values(self) -> np.ndarray:
        return np.bincount(self.node, self.weight * self.entries)

    def value_errors(self) -> np.ndarray:
        return np.sqrt(np.bincount(self.node, (self.weight * self.errors) ** 2))


def _cells_by_x(
    result: Extraction, cells: np.ndarray, name: str, q2: float | None
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray, np.ndarray]:
    """Sort the cells of one target into their n values of x.

    Returns those x, the rows of the result at each, whether these rows have one common value, and
    their `step_to` the Q² of the integral.
    """
    x, scale = (result.results[key].to_numpy(float) for key in ("x", "Q2"))
    group = equal_groups([x[cells]], tolerance=1e-6)
    members = [cells[group == each] for each in range(group.max() + 1)]
    shared = np.array([_is_shared(result, each, name) for each in members])
    step = np.array([step_to(scale[each], q2) for each in members])
    if shared.any():
        # The user has said that common values do not depend on Q², over the range of the data.
        step[shared] = step_to(scale[cells[shared[group]]], q2)
    return x[[each[0] for each in members]], members, shared, step


def step_to(measured: np.ndarray, q2: float | None) -> float:
    """Return ln(the nearest measured Q² / q2), or 0 if q2 lies among them or either is unknown."""
    if q2 is None or np.isnan(measured).any():
        return 0.0
    return float(np.log(np.clip(q2, measured.min(), measured.max()) / q2))


def measured_range(result: Extraction, cells: np.ndarray, name: str, q2: float | None) -> Span:
    """Return the first and the last x with cells near ``q2``, or any that the process can move."""
    x = result.results["x"].to_numpy(float)[cells]
    if q2 is not None and result.process.evolution is None:
        every, _, _, step = _cells_by_x(result, cells, name, q2)
        x = every[np.abs(step) <= np.log(_NEAR) + 1e-9]
        if len(x) < 2 <= len(every):
            raise far_from_data(name, result.results["Q2"].to_numpy()[cells], q2)
    return float(x.min()), float(x.max())


def at_each_x(result: Extraction, cells: np.ndarray, name: str, limits: Limits) -> NodeValues:
    """Move the solved ``cells`` of one target to the Q² of the integral, x by x."""
    scale, q2 = result.results["Q2"].to_numpy(float), limits.q2
    if q2 is not None and (evolution := result.process.evolution) is not None:
        check_step(name, scale[cells], limits)
        return _evolved(result, cells, name, limits.span, q2, evolution)
    x, members, shared, step = _cells_by_x(result, cells, name, q2)
    usable = (np.abs(step) <= np.log(_FAR) + 1e-9) | limits.extrapolate
    if q2 is not None and usable.sum() < 2 <= len(x):
        raise far_from_data(name, scale[cells], q2)
    single = shared | np.array([len(each) == 1 for each in members])
    if q2 is None or np.isnan(scale[cells]).any():
        if len(unclear := np.flatnonzero(needed(x, *limits.span) & ~single)):
            raise several_q2(name, len(members[unclear[0]]), x[unclear[0]])
        usable = single
    usable[usable] = needed(x[usable], *limits.span, _NEIGHBOURS)

    error, parts = result.results[f"{name}_err"].to_numpy(float), []
    for i in np.flatnonzero(usable):
        if single[i] or q2 is None:
            parts.append((members[i][:1], np.ones(1), step[i : i + 1]))
            continue
        offset = np.log(scale[members[i]] / q2)
        nearest = np.argsort(np.abs(offset), kind="stable")[:_NEAREST]
        rows = members[i][nearest]
        parts.append((rows, _weights_of_line(offset[nearest], error[rows]), offset[nearest]))
    node = np.repeat(np.arange(len(parts)), [len(each[0]) for each in parts])
    rows, weight, offset = map(np.concatenate, zip(*parts, strict=True))
    free = (needed(x[usable], *limits.span) & ~shared[usable])[node]
    shares = [Share(name, rows, np.ones(len(rows)))]
    how = _describe_move(name, scale[rows[free]], q2)
    return NodeValues(x[usable], node, shares, weight, offset, *_entries(result, shares), *how)


def _entries(result: Extraction, shares: list[Share]) -> tuple[np.ndarray, np.ndarray]:
    """Return (M,) the sum of the shares, and its uncorrelated error."""
    values, variances = [], []
    for name, rows, factor in shares:
        own = result.uncertain.budget(name)[["file"]].to_numpy().sum(axis=1)[rows]
        # A posterior's budget comes from its draws, which lose a small part beside large ones.
        least = (0.1 * result.results[f"{name}_err"].to_numpy()[rows]) ** 2
        values.append(factor * result.results[name].to_numpy()[rows])
        variances.append(factor**2 * np.fmax(own, least))
    return np.sum(values, axis=0), np.sqrt(np.sum(variances, axis=0))


def several_q2(name: str, count: int, x: float) -> InputError:
    """Return the error for a quantity that has values at several Q² for one x."""
    return InputError(
        f"{name} has {count} values at x = {x:.4g}, at different Q². Give --Q2 to move them to "
        f"one, or fit with --common {name}:x."
    )


def far_from_data(name: str, measured: np.ndarray, q2: float) -> InputError:
    """Return the error for an integral at a Q² far from the ``measured`` ones."""
    return InputError(
        f"No range of x has {name} measured near Q² = {q2:g} GeV². The data lie from Q² = "
        f"{measured.min():.4g} to {measured.max():.4g}. Choose a --Q2 at which they cover several "
        "x, or give --x and --extrapolate."
    )


def check_step(name: str, measured: np.ndarray, limits: Limits) -> None:
    """Refuse a Q² far from all that were measured, for values that are said not to depend on it."""
    far = abs(step_to(measured, limits.q2)) > np.log(_FAR) + 1e-9
    if far and limits.q2 is not None and not limits.extrapolate:
        raise far_from_data(name, measured, limits.q2)


def along_measured(name: str, scale: np.ndarray) -> Remarks:
    """Return the note that an integral follows the measured Q², which ``scale`` holds."""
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


def _weights_of_line(offset: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return each cell's weight in the intercept of a least-squares line in ``offset``.

    The cells come nearest first. One that lies at offset 0 is taken as it is.
    """
    if abs(offset[0]) < 1e-6:
        return np.eye(len(offset))[0]
    precision = 1 / np.where(error > 0, error, 1.0)
    powers = precision[:, None] * np.vander(offset, 2, increasing=True)
    return np.asarray(np.linalg.pinv(powers)[0] * precision)


def _describe_move(name: str, scale: np.ndarray, q2: float | None) -> tuple[float, Remarks]:
    """Return the Q² at which the values hold, and a note on how they came there.

    ``scale`` has the Q² of those cells that have no common value.
    """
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
) -> NodeValues:
    """Move each cell to ``q2`` as its process says, and average those of one x."""
    x = result.results["x"].to_numpy()[cells]
    node = equal_groups([x], tolerance=_SAME_BIN)
    if pd.Series(np.log(x)).groupby(node).agg(np.ptp).max() > 2 * _SAME_BIN:
        # On a fine grid the neighbours have chained into one bin.
        node = equal_groups([x], tolerance=1e-6)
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
    return NodeValues(node_x[wanted], node, shares, weight, offset, *entries, q2, remarks)


def _precision(result: Extraction, cells: np.ndarray, name: str) -> np.ndarray:
    """Return 1 / (uncorrelated error)². Errors that scale with the value would bias a mean low."""
    needs = next((each.needs for each in result.process.derived if each.name == name), ())
    functions = [each for each in needs if each in result.process.functions]
    name = functions[0] if len(functions) == 1 else name
    if name not in result.functions and not result.results[f"{name}_err"].iloc[cells].all():
        name = result.functions[0]
    error = result.results[f"{name}_err"].to_numpy()[cells]
    uncorrelated = error * result.uncorrelated_share(name)[cells]
    return np.asarray((uncorrelated if (uncorrelated > 0).all() else error) ** -2.0)


def prior_slope(lowest_q2: np.ndarray | float, result: Extraction) -> np.ndarray:
    """Return the prior width of d ln f / d ln Q², for a step whose lower end is this Q²."""
    slope = _SLOPE if result.process.evolution is None else _SLOPE_OF_RATIO
    return slope * np.where(lowest_q2 < _LOWEST_Q2, _BELOW_LOWEST, 1.0)


def error_of_moves(at: NodeValues, weights: np.ndarray, result: Extraction) -> np.ndarray:
    """Return the posterior mean of the error from the moves in Q², and then its spread as shifts.

    The integral is ``weights · at.values()``. At each x the function is f (1 + a t + b t²), with t
    = ln(Q² of the cell / Q² of the integral). A node's weights w then miss −f (a Σ w t + b Σ w t²),
    of which a line through its cells leaves only the second term. a and b are Gaussian processes in
    ln x, and are measured wherever one x has two or three cells. So a cell that is alone at its x
    takes its slope from the neighbours.

    The shifts belong to the modes of a, and then of b, on the `BINS`. So two integrals of one
    function share them, with opposite signs if their Q² lie on either side of the cells.
    """
    values = np.abs(at.values())
    if not at.offset.any() or not values.any():
        return np.zeros(1 + 2 * len(BINS))
    # A value that is mostly noise says little about the size of the function.
    values *= (values / np.hypot(values, 2 * at.value_errors()).clip(1e-300)) ** 2
    members = np.split(np.argsort(at.node, kind="stable"), np.cumsum(np.bincount(at.node))[:-1])
    nearest = np.array([at.offset[own][np.argmin(np.abs(at.offset[own]))] for own in members])
    # A function that crosses zero still depends on Q² there.
    size = np.hypot(values, 0.03 * values.max())
    size *= prior_slope(at.q2 * np.exp(np.minimum(nearest, 0)), result)
    modes, mean, shifts = _correlation_root(np.log(at.x)), 0.0, []
    for order, width in ((1, size), (2, _CURVATURE * size)):
        found = [_top_term(at.offset[i], at.entries[i], at.errors[i], order) for i in members]
        pull, precision = np.transpose(found)
        design = (precision * width)[:, None] * modes
        of_nodes = -weights * np.bincount(at.node, at.weight * at.offset**order) * width
        lever, of_bins = of_nodes @ modes, in_bins(np.log(at.x), of_nodes) @ _correlation_root(BINS)
        solved = np.linalg.solve(np.eye(len(lever)) + design.T @ design, lever)
        mean += solved @ design.T @ pull
        shifts.append(with_variance(of_bins, solved @ lever))
    return np.hstack([mean, *shifts])


def _correlation_root(log_x: np.ndarray) -> np.ndarray:
    """Return L (n, k) for which L Lᵀ is the correlation exp(−|Δ ln x| / length)."""
    step = -(-len(log_x) // _MOST_KNOTS)
    knots = log_x[::step]
    root = np.linalg.cholesky(np.exp(-np.abs(knots[:, None] - knots) / _LENGTH))
    return np.asarray(root[np.arange(len(log_x)) // step])


def _top_term(
    offset: np.ndarray, values: np.ndarray, errors: np.ndarray, order: int
) -> tuple[float, float]:
    """Fit a polynomial. Return its leading coefficient over its error, and 1 over that error."""
    if np.sum(np.diff(np.sort(offset)) > _APART) < order or not errors.all():
        return 0.0, 0.0
    errors = np.maximum(errors, 1e-6 * np.abs(values).max())
    row = np.linalg.pinv(np.vander(offset, order + 1) / errors[:, None])[0]
    precision = float(1 / np.linalg.norm(row))
    return float(row @ (values / errors)) * precision, precision
