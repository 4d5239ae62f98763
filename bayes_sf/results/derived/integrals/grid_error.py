"""What straight lines between the nodes miss of an integral: on the grid, in gaps and at its ends.

The function is given the prior of a cubic smoothing spline: any straight line in ln x, plus a
second derivative that is white noise of the strength A xᵗ (Wahba, J. R. Stat. Soc. B40 (1978) 364).
The miss is linear in that noise, so its posterior is Gaussian for each A and t. These two are
averaged over, with the weights that the values at the nodes give them.
"""

from typing import NamedTuple

import numpy as np

from bayes_sf.results.derived.integrals.quadrature import Rule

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
