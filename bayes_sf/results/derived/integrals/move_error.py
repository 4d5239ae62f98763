"""What an integral misses when its cells are moved to one Q².

At each x the function is f (1 + a t + b t²), with t = ln(Q² of the cell / Q² of the integral). A
node's weights w then miss −f (a Σ w t + b Σ w t²): a line through its cells leaves only the second
term. a and b have Gaussian priors that vary slowly with x, and are measured wherever one x has two
or three cells. So a cell that is alone at its x takes its slope from the neighbours.
"""

import numpy as np

from bayes_sf.results.derived.integrals.grid_error import Miss
from bayes_sf.results.derived.integrals.nodes import Nodes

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
