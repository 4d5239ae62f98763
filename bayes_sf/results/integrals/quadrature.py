"""Rules for ∫ xᵖ f(x) dx, and the error of joining a few values of f by straight lines.

Free cells give f only at some x, the nodes. `rule` joins these by lines in ln x, which makes the
integral a weighted sum of the values, and `interpolation_error` estimates what the lines miss. A
function that is known everywhere gets Gauss-Legendre points from `gauss`. Nothing here knows about
results or Q².
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_sf.messages import InputError

_NODES, _OF_CURVES = 12, 8
"""The Gauss-Legendre points between two cells, and in each panel of a continuous function."""
_WIDE, _LEAST_GAP = 3.0, 0.3
"""The thresholds for a gap: its width over the usual spacing, in both x and ln x, and its least
width in ln x.
"""
_TYPICAL = 0.5
"""The median of the log-normal prior of A in `interpolation_error`, over the size of the function.
Its width is a factor e.
"""
_LOG_STRENGTHS = np.arange(-12, 8, 0.25)
_TILTS = (-1.0, -0.5, 0.0, 0.5, 1.0, 1.5)
"""The values of the power t in `interpolation_error`. xF3 bends most at high x, and g1 or F1 at low
x.
"""
_MOST_VALUES = 100
"""More nodes than this are averaged with their neighbours."""
_STEPS = 6
"""The noise is discretized into so many values between two nodes."""
_EDGES = np.r_[-np.inf, np.linspace(-16, 0, 81), np.inf]
BINS = np.linspace(-16.1, 0.1, len(_EDGES) - 1)
"""The centres of fixed bins in ln x, in which the errors of different integrals are compared."""


class Quadrature(NamedTuple):
    """The integral of a function that is linear in ln x between n nodes, and past
    the outer ones.
    """

    x: np.ndarray
    """(n,) rising."""
    weights: np.ndarray
    """(n,) the integral is ``weights · f``."""
    beyond: np.ndarray
    """(n,) the part of the weights that comes from outside the outer nodes."""
    log_x: np.ndarray
    measure: np.ndarray
    """With ``log_x``, a fine rule for the same integral: ``measure · f(log_x)``."""


def needed(x: np.ndarray, low: float, high: float, further: int = 0) -> np.ndarray:
    """Mark (n,) the rising nodes that bear on a range: those in it, and the next on each side.

    ``further`` adds so many more on each side.
    """
    first = min(max(int(np.searchsorted(x, low * (1 + 1e-9))) - 1, 0), max(len(x) - 2, 0))
    last = max(int(np.searchsorted(x, high * (1 - 1e-9))), first + 1)
    return (np.arange(len(x)) >= first - further) & (np.arange(len(x)) <= last + further)


def gap(x: np.ndarray, low: float, high: float) -> tuple[float, float] | None:
    """Return the nodes on either side of the first gap that the range enters, or None."""
    steps = np.diff([x, np.log(x)])
    entered = (x[1:] > low * (1 + 1e-9)) & (x[:-1] < high * (1 - 1e-9))
    for i in np.flatnonzero(entered & (steps[1] > _LEAST_GAP) & (len(x) > 2)):
        if all(each[i] > _WIDE * _usual_spacing(np.delete(each, i)) for each in steps):
            return x[i], x[i + 1]
    return None


def _usual_spacing(spacings: np.ndarray) -> float:
    """Return the median spacing, weighted by length so that clusters of nodes count for little."""
    rising = np.sort(spacings)
    return float(rising[np.searchsorted(np.cumsum(rising), rising.sum() / 2)])


def gauss(edges: np.ndarray, panels: int, power: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and the weights of a composite Gauss-Legendre rule for ∫ xᵖ f(x) dx.

    The range is that of the ``edges``, and no panel crosses one. The panels are even in ln x + 4 x,
    so that they are narrow at both ends of a wide range.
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


def rule(
    x: np.ndarray,
    low: float,
    high: float,
    power: float,
    q2: float | None = None,
    weight: Callable[[np.ndarray], np.ndarray] = np.ones_like,
) -> Quadrature:
    """Find the weights of the nodes x (n,) in ∫ xᵖ weight(x) f(x) dx from ``low`` to ``high``.

    A node's weight is that integral for its hat function in ln x. A range that goes more than one
    spacing past the nodes is refused; ``q2`` serves only that message.
    """
    if len(x) < 2:
        raise InputError("An integral needs solved cells at two or more x.")
    reach = x[0] ** 2 / x[1], x[-1] ** 2 / x[-2]
    if low < reach[0] * (1 - 1e-9) or high > reach[1] * (1 + 1e-9):
        near = "" if q2 is None else f" that can be moved to Q² = {q2:g} GeV²"
        # Three digits, rounded inwards, so that the range which the message offers is accepted.
        unit = 10.0 ** (np.floor(np.log10(reach)) - 2)
        raise InputError(
            f"The cells{near} end at x = {x[0] if low < reach[0] else x[-1]:.4g}, and an integral "
            "reaches at most one spacing past them. Give a range within "
            f"--x {np.ceil(reach[0] / unit[0]) * unit[0]:.3g}:"
            f"{np.floor(reach[1] / unit[1]) * unit[1]:.3g}."
        )
    knots = np.log(x)
    edges = np.unique(np.clip(np.append(knots, np.log([low, high])), *np.log([low, high])))
    log_x, measure = _gauss(edges, _NODES, power)
    measure *= weight(np.exp(log_x))
    left = np.clip(np.searchsorted(knots, log_x) - 1, 0, len(x) - 2)
    along = (log_x - knots[left]) / (knots[left + 1] - knots[left])

    def weights(measure: np.ndarray) -> np.ndarray:
        on_left = np.bincount(left, measure * (1 - along), len(x))
        return on_left + np.bincount(left + 1, measure * along, len(x))

    outside = (along < 0) | (along > 1)
    return Quadrature(x, weights(measure), weights(measure * outside), log_x, measure)


def interpolation_error(
    rule: Quadrature, values: np.ndarray, errors: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the posterior mean of the true integral minus the rule's, and its spread as shifts.

    ``values`` (n,) are those at the nodes, and ``errors`` their uncorrelated errors. The function
    has the prior of a cubic smoothing spline: any straight line in ln x, plus a second derivative
    that is white noise of the strength A xᵗ (Wahba, J. R. Stat. Soc. B40 (1978) 364). What the
    lines miss is linear in that noise, so its posterior is Gaussian for each A and t. These two are
    averaged over a grid, with their posterior weights.

    There is a shift for the noise in each of the `BINS`. In quadrature they add up to the posterior
    standard deviation, and they correlate two integrals of one function as the prior does.
    """
    if not (size := np.quantile(np.abs(values), 0.75) or np.abs(values).max()):
        return 0.0, np.zeros(len(BINS))
    knots = np.log(rule.x)
    edges = np.unique([*knots, min(knots[0], rule.log_x[0]), max(knots[-1], rule.log_x[-1])])
    widths = np.repeat(np.diff(edges) / _STEPS, _STEPS)
    places = edges[0] + np.cumsum(widths) - widths / 2
    miss = _response_to_kinks(rule.log_x, rule.measure, places) - _response_to_kinks(
        knots, rule.weights, places
    )
    seen, response = _departures_from_line(knots, values, np.maximum(errors, 1e-7 * size), places)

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
    shape = np.exp(np.average(_TILTS, weights=weights.sum(axis=1)) * places)
    return float(mean), with_variance(in_bins(places, miss * shape * widths), variance)


def in_bins(log_x: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Share out the amounts (n,) at rising ln x among the `BINS`."""
    return np.diff(np.interp(_EDGES, log_x, np.cumsum(amounts), left=0))


def with_variance(shifts: np.ndarray, variance: float) -> np.ndarray:
    """Scale independent shifts, so that their squares add up to this variance."""
    return shifts / (np.linalg.norm(shifts) or 1.0) * np.sqrt(max(variance, 0.0))


def _response_to_kinks(points: np.ndarray, weights: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return Σ weight × max(point − place, 0): what a unit kink at each place adds to a sum."""
    above = np.searchsorted(points, places)
    total, moment = (np.append(np.cumsum(w[::-1])[::-1], 0) for w in (weights, weights * points))
    return np.asarray(moment[above] - places * total[above])


def _departures_from_line(
    knots: np.ndarray, values: np.ndarray, errors: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the m combinations of the values that vanish for a line, and their response to kinks.

    The shapes are (m,) and (m, places). The combinations are independent, with errors of 1.
    """
    rows = []
    for own in np.array_split(np.arange(len(knots)), min(len(knots), _MOST_VALUES)):
        weights = errors[own] ** -2 / np.linalg.norm(1 / errors[own])
        sums = [weights.sum(), weights @ knots[own], weights @ values[own]]
        rows.append(np.append(sums, _response_to_kinks(knots[own], weights, places)))
    table = np.array(rows)
    bends = np.linalg.qr(table[:, :2], mode="complete")[0][:, 2:].T @ table[:, 2:]
    return bends[:, 0], bends[:, 1:]
