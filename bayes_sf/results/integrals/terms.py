"""One term of an integral as a weighted sum: over a result's cells, or over points of its curve.

What straight lines between the nodes miss of an integral: on the grid, in gaps and at its ends.

The function is given the prior of a cubic smoothing spline: any straight line in ln x, plus a
second derivative that is white noise of the strength A xᵗ (Wahba, J. R. Stat. Soc. B40 (1978) 364).
The miss is linear in that noise, so its posterior is Gaussian for each A and t. These two are
averaged over, with the weights that the values at the nodes give them.

What an integral misses when its cells are moved to one Q².

At each x the function is f (1 + a t + b t²), with t = ln(Q² of the cell / Q² of the integral). A
node's weights w then miss −f (a Σ w t + b Σ w t²): a line through its cells leaves only the second
term. a and b have Gaussian priors that vary slowly with x, and are measured wherever one x has two
or three cells. So a cell that is alone at its x takes its slope from the neighbours.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.data.measurements import equal_groups
from bayes_sf.messages import InputError, Remarks, note
from bayes_sf.physics.curves.curve import NEAR_IN_Q2, NEAR_IN_X, Region
from bayes_sf.physics.process import Share, Term
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.integrals import nodes
from bayes_sf.results.integrals.nodes import Nodes, Rule, Span, Where
from bayes_sf.results.parameterization import Continuum
from bayes_sf.results.prediction import points_behind
from bayes_sf.results.propagation import Rows

_TYPICAL = 0.5
"""The median of A's log-normal prior, over the size of the function. Its width is a factor e."""
_LOG_STRENGTHS = np.arange(-12, 8, 0.25)
_TILTS = (-1.0, -0.5, 0.0, 0.5, 1.0, 1.5)
"""t: xF3 bends most at high x, and g1 or F1 at low x."""
_MOST_VALUES = 100
"""More nodes than this are averaged with their neighbours."""
_STEPS = 6
"""Values of the noise between two nodes."""


class Miss(NamedTuple):
    """The posterior of the true integral minus the rule's. Its error is their sum in quadrature."""

    mean: float
    spread: float


def of_lines(rule: Rule, values: np.ndarray, errors: np.ndarray) -> Miss:
    """For the (n,) values at the rule's nodes, with their uncorrelated errors."""
    if not (size := np.quantile(np.abs(values), 0.75) or np.abs(values).max()):
        return Miss(0.0, 0.0)
    knots = np.log(rule.x)
    edges = np.unique([*knots, min(knots[0], rule.log_x[0]), max(knots[-1], rule.log_x[-1])])
    widths = np.repeat(np.diff(edges) / _STEPS, _STEPS)
    places = edges[0] + np.cumsum(widths) - widths / 2
    miss = _ramps(rule.log_x, rule.measure, places) - _ramps(knots, rule.weights, places)
    seen, response = _bends(knots, values, np.maximum(errors, 1e-7 * size), places)

    strength = _TYPICAL * size * np.exp(_LOG_STRENGTHS)[:, None]
    log_weights, means, variances = [], [], []
    for tilt in _TILTS:
        shape = np.exp(tilt * places)
        shape *= np.sqrt(widths / np.average(shape**2, weights=widths))
        left, singular, right = np.linalg.svd(response * shape, full_matrices=False)
        data, shares = left.T @ seen, right @ (miss * shape)
        total = 1 + (strength * singular) ** 2
        unseen = max(np.sum((miss * shape) ** 2) - shares @ shares, 0.0)
        log_weights.append(-(_LOG_STRENGTHS**2 + (data**2 / total + np.log(total)).sum(axis=1)) / 2)
        means.append(strength**2 / total @ (singular * shares * data))
        variances.append(strength[:, 0] ** 2 * (unseen + (shares**2 / total).sum(axis=1)))
    weights = np.exp(log_weights - np.max(log_weights))
    mean = np.average(means, weights=weights)
    variance = np.average(variances + (means - mean) ** 2, weights=weights)
    return Miss(float(mean), float(np.sqrt(variance)))


def _ramps(points: np.ndarray, weights: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Σ weight × max(point − place, 0) at each place: the sum's response to a kink there."""
    above = np.searchsorted(points, places)
    total, moment = (np.append(np.cumsum(w[::-1])[::-1], 0) for w in (weights, weights * points))
    return np.asarray(moment[above] - places * total[above])


def _bends(
    knots: np.ndarray, values: np.ndarray, errors: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The m combinations of the values that vanish for a straight line, each with an error of 1.

    Returns them (m,), and their response (m, places) to a kink.
    """
    rows = []
    for own in np.array_split(np.arange(len(knots)), min(len(knots), _MOST_VALUES)):
        weights = errors[own] ** -2 / np.linalg.norm(1 / errors[own])
        sums = [weights.sum(), weights @ knots[own], weights @ values[own]]
        rows.append(np.append(sums, _ramps(knots[own], weights, places)))
    table = np.array(rows)
    bends = np.linalg.qr(table[:, :2], mode="complete")[0][:, 2:].T @ table[:, 2:]
    return bends[:, 0], bends[:, 1:]


SLOPE = 0.25
"""The prior width of a. For F2, a falls from 0.4 at x = 10⁻⁴ to −0.3 at x = 0.7."""
SLOPE_OF_RATIO = 0.1
"""That of a ratio such as g1/F1, in which most of the scaling violation cancels."""
_CURVATURE = 0.2
"""The prior width of b over that of a."""
_LOWEST_Q2, _BELOW_LOWEST = 1.0, 4.0
"""Below this Q², in GeV², F2 turns to fall like Q² itself, and both priors are that much wider."""
_LENGTH = 2.0
"""In ln x: over this distance the correlation of a, or of b, falls by a factor e."""
_MOST_KNOTS = 100
_APART = 0.05
"""Cells that are closer in ln Q² tell no slope."""


def prior_slope(lowest_q2: np.ndarray | float, of_ratio: bool) -> np.ndarray:
    """The width of a, for a step whose lower end is this Q²."""
    return (SLOPE_OF_RATIO if of_ratio else SLOPE) * np.where(
        lowest_q2 < _LOWEST_Q2, _BELOW_LOWEST, 1.0
    )


def of_moves(at: Nodes, weights: np.ndarray, of_ratio: bool) -> Miss:
    """For the integral ``weights · at.values()``."""
    values = np.abs(at.values())
    if not at.offset.any() or not values.any():
        return Miss(0.0, 0.0)
    # A value that is mostly noise says little about the size of the function.
    values *= (values / np.hypot(values, 2 * at.value_errors()).clip(1e-300)) ** 2
    members = np.split(np.argsort(at.node, kind="stable"), np.cumsum(np.bincount(at.node))[:-1])
    nearest = np.array([at.offset[own][np.argmin(np.abs(at.offset[own]))] for own in members])
    # A function that crosses zero still depends on Q² there.
    size = np.hypot(values, 0.03 * values.max())
    size *= prior_slope(at.q2 * np.exp(np.minimum(nearest, 0)), of_ratio)
    modes, mean, variance = _modes(np.log(at.x)), 0.0, 0.0
    for order, width in ((1, size), (2, _CURVATURE * size)):
        found = [_coefficient(at.offset[i], at.entries[i], at.errors[i], order) for i in members]
        pull, precision = np.transpose(found)
        design = (precision * width)[:, None] * modes
        lever = -(weights * np.bincount(at.node, at.weight * at.offset**order) * width) @ modes
        solved = np.linalg.solve(np.eye(len(lever)) + design.T @ design, lever)
        mean, variance = mean + solved @ design.T @ pull, variance + solved @ lever
    return Miss(float(mean), float(np.sqrt(max(variance, 0.0))))


def _modes(log_x: np.ndarray) -> np.ndarray:
    """(n, k) whose product with its transpose is the correlation exp(−|Δ ln x| / length)."""
    step = -(-len(log_x) // _MOST_KNOTS)
    knots = log_x[::step]
    root = np.linalg.cholesky(np.exp(-np.abs(knots[:, None] - knots) / _LENGTH))
    return np.asarray(root[np.arange(len(log_x)) // step])


def _coefficient(
    offset: np.ndarray, values: np.ndarray, errors: np.ndarray, order: int
) -> tuple[float, float]:
    """The leading coefficient of a fitted polynomial over its error, and 1 over that error."""
    if np.sum(np.diff(np.sort(offset)) > _APART) < order or not errors.all():
        return 0.0, 0.0
    errors = np.maximum(errors, 1e-6 * np.abs(values).max())
    row = np.linalg.pinv(np.vander(offset, order + 1) / errors[:, None])[0]
    precision = float(1 / np.linalg.norm(row))
    return float(row @ (values / errors)) * precision, precision


Family = dict[str, str | float]
"""A target or a charge, where the result has several."""
GRID, MOVE = "grid and gaps", "move in Q2"
"""The two parts of the budget that no measurement causes."""

_FAR = 3.0
"""The factor in Q² by which a range that is asked for may take a curve past the data of each x."""
_MOST_SPACING = 2.0
"""A curve reaches one spacing past the outer x, but at most this factor."""


class Sum(NamedTuple):
    value: list[Share]
    beyond: list[Share]
    """The part that lies outside the data."""
    q2: float
    remarks: Remarks
    misses: Mapping[str, Miss]
    """For `GRID` and `MOVE`, what joining the cells may have missed."""
    finer: Sequence[Share] = ()
    """What the rule of a curve gains over one with half as many points."""
    drift: float = 0.0
    """The relative error of a curve that does not depend on Q², outside the Q² of its data."""

    def renamed(self, prefix: str) -> "Sum":
        """Over the columns that have this before their names."""
        value, beyond, finer = (
            [each._replace(quantity=prefix + each.quantity) for each in shares]
            for shares in (self.value, self.beyond, self.finer)
        )
        return self._replace(value=value, beyond=beyond, finer=finer)


def belongs(result: Extraction, family: Family) -> np.ndarray:
    """(B,) which rows are of this family."""
    chosen = np.ones(len(result.results), bool)
    for key, value in family.items():
        chosen &= np.asarray(result.results.get(key, result.info.get("target")) == value)
    return chosen


def solved_cells(result: Extraction, name: str, family: Family) -> np.ndarray:
    """The rows of this family that have the quantity."""
    return np.flatnonzero(belongs(result, family) & result.results[name].notna())


def over_cells(result: Extraction, term: Term, family: Family, where: Where) -> Sum:
    cells = solved_cells(result, term.quantity, family)
    at = nodes.at_each_x(result, cells, term.quantity, where)
    rule = nodes.rule(at.x, *where.span, term.power, where.q2)
    if not where.extrapolate and (gap := nodes.gap(at.x, *where.span)):
        near = "" if where.q2 is None else f" near Q² = {where.q2:g} GeV²"
        raise InputError(
            f"{term.quantity} has a gap from x = {gap[0]:.4g} to {gap[1]:.4g}, with no solved cell"
            f"{near}, and nothing shows what it does there. Integrate each side alone with --x, "
            "fit with a --form, or give --extrapolate if it is as smooth there as elsewhere."
        )

    def weighted(weights: np.ndarray) -> list[Share]:
        factor = term.factor * weights[at.node] * at.weight
        return [each._replace(factor=each.factor * factor) for each in at.shares]

    misses = {
        GRID: of_lines(rule, at.values(), at.value_errors()),
        MOVE: of_moves(at, rule.weights, result.process.evolution is not None),
    }
    misses = {part: Miss(*term.factor * np.array(each)) for part, each in misses.items()}
    return Sum(weighted(rule.weights), weighted(rule.beyond), at.q2, at.remarks, misses)


def range_of_curve(
    result: Extraction, curve: Continuum, name: str, family: Family, q2: float | None
) -> Span:
    """The x that the points cover at that Q², wherever the result was printed."""
    cells, data = _printed(result, family), points_behind(result, family)
    q2 = q2 or _only_q2(cells)
    low = max(each["x"].min() for each in data)
    high = min(each["x"].max() for each in data)
    if not curve.depends_on_q2 or cells["Q2"].isna().any():
        return low, high
    if q2 is None:
        return max(low, cells["x"].min()), min(high, cells["x"].max())
    near, exact = (np.ravel(_x_range(data, np.array([q2]), each)) for each in (NEAR_IN_Q2, 1.0))
    if not near[0] < near[1]:
        raise nodes.far_from_data(name, pd.concat(data)["Q2"].to_numpy(), q2)
    # Points along a line, as from one spectrometer, have no width at a single Q².
    first, last = exact if exact[1] / exact[0] > np.sqrt(near[1] / near[0]) else near
    return max(low, float(f"{first:.10g}")), min(high, float(f"{last:.10g}"))


def _x_range(
    data: Sequence[pd.DataFrame], q2: np.ndarray, factor: float
) -> tuple[np.ndarray, np.ndarray]:
    """(n,) the lowest and the highest x that each set of points has within this factor of Q²."""
    ends = [Region.of(*each.to_numpy(float).T).x_range(q2, factor) for each in data]
    return np.max(ends, axis=0)[0], np.min(ends, axis=0)[1]


def _printed(result: Extraction, family: Family) -> pd.DataFrame:
    own = belongs(result, family) & result.solved.to_numpy()
    return result.results[own if own.any() else result.solved]


def _only_q2(cells: pd.DataFrame) -> float | None:
    scale = cells["Q2"].to_numpy(float)
    return float(scale[0]) if np.ptp(scale) <= 1e-6 * scale.max() else None


def over_curve(
    result: Extraction, curve: Continuum, term: Term, family: Family, where: Where, panels: int
) -> tuple[Rows, Sum]:
    """The shares refer to the rows that come with them."""
    cells, data = _printed(result, family), points_behind(result, family)
    measured, scales = np.unique(pd.concat(data)["x"]), pd.concat(data)["Q2"].to_numpy(float)
    edges = np.unique(np.clip([*where.span, *measured[[0, -1]]], *where.span))
    (x, fine), (x_coarse, coarse) = (
        nodes.gauss(edges, n, term.power) for n in (panels, panels // 2)
    )
    x, fine, coarse = (
        np.append(x, x_coarse),
        np.append(fine, 0 * coarse),
        np.append(0 * fine, coarse),
    )
    path, q2, remarks = _path(curve, term.quantity, cells, x, where.q2)
    drift = 0.0
    if not curve.depends_on_q2:
        nodes.check_step(term.quantity, scales, where)
        if where.q2 and (step := nodes.step_to(scales, where.q2)):
            lowest, of_ratio = min(where.q2, scales.max()), result.process.evolution is not None
            drift = float(step * prior_slope(lowest, of_ratio))
    felt = path if curve.depends_on_q2 else np.full(len(x), np.nan)
    if not where.extrapolate:
        _check_reach(term.quantity, data, x, felt)

    rows = curve.rows(x, path)
    chosen = np.ones(len(rows.centres), bool)
    for key, value in family.items():
        chosen &= np.asarray(rows.centres.get(key, result.info.get("target")) == value)
    if chosen.sum() != len(x):
        words = " and ".join(f"{key} {value}" for key, value in family.items())
        why = " ".join(rows.remarks.notes) or "Add such data to the fit."
        raise InputError(f"The result has no {term.quantity} for {words} over this range. {why}")

    def weighted(weights: np.ndarray) -> list[Share]:
        return [Share(term.quantity, np.flatnonzero(chosen), term.factor * weights)]

    low, high = _x_range(data, felt, NEAR_IN_Q2)
    beyond = weighted(fine * ~((x >= low) & (x <= high)))
    return rows, Sum(weighted(fine), beyond, q2, remarks, {}, weighted(fine - coarse), drift)


def _check_reach(name: str, data: Sequence[pd.DataFrame], x: np.ndarray, q2: np.ndarray) -> None:
    """Refuse (n,) places at which the form or the prior alone would decide the function."""
    measured = np.unique(pd.concat(data)["x"])
    spacings = measured[1:] / measured[:-1] if len(measured) > 1 else np.ones(1)
    below, above = np.clip(spacings[[0, -1]], NEAR_IN_X, _MOST_SPACING)
    low, high = _x_range(data, q2, _FAR)
    if not (outside := np.flatnonzero(~((x >= low / below) & (x <= high * above)))).size:
        return
    scale = q2[outside[:1]]
    first, last = np.ravel(_x_range(data, scale, NEAR_IN_Q2))
    if np.isnan(first):
        raise nodes.far_from_data(name, pd.concat(data)["Q2"].to_numpy(), scale[0])
    near = "" if np.isnan(scale[0]) else f" near Q² = {scale[0]:.4g} GeV²"
    raise InputError(
        f"The data{near} lie from x = {first:.3g} to {last:.3g}. Outside them the form or the "
        f"prior alone would decide the integral of {name}. Give a --Q2 and an --x within the "
        "data, or give --extrapolate."
    )


def _path(
    curve: Continuum, name: str, cells: pd.DataFrame, wanted: np.ndarray, q2: float | None
) -> tuple[np.ndarray, float, Remarks]:
    """Q² at the ``wanted`` x, and in the row."""
    x, scale = cells[["x", "Q2"]].to_numpy(float).T
    how, ones = note(f"{name} is integrated as the function that was fitted."), np.ones(len(wanted))
    if np.isnan(scale).any():
        return ones * (q2 or np.nan), q2 or np.nan, note(f"{name} is taken as independent of Q².")
    if (q2 := q2 or _only_q2(cells)) is not None:
        return ones * q2, q2, how
    if not curve.needs_q2(name):
        return ones * np.median(scale), np.nan, how + note(f"{name} is taken as independent of Q².")
    group = equal_groups([x], tolerance=1e-6)
    if (counts := np.bincount(group)).max() > 1:
        raise nodes.several_q2(name, int(counts.max()), x[np.argmax(counts[group])])
    along = np.interp(np.log(wanted), np.log(np.sort(x)), np.log(scale[np.argsort(x)]))
    return np.exp(along), np.nan, how + nodes.along_measured(name, scale)
