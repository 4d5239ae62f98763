"""What straight lines between the nodes miss of an integral: on the grid, in gaps and at its ends.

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

from typing import NamedTuple

import numpy as np

from bayes_sf.results.integrals.nodes import Nodes, Rule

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
