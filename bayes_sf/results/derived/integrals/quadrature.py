"""∫ xᵖ f(x) dx from values of f at a few x."""

from typing import NamedTuple

import numpy as np

from bayes_sf.errors import InputError

_NODES, _OF_CURVES = 12, 8
"""Gauss and Legendre's points between two cells, and in each panel of a curve."""
_UNEVEN = 4.0
"""The ratio of neighbouring spacings from which a grid counts as uneven."""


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

    def grid_error(self, values: np.ndarray) -> float:
        """What a cubic interpolation adds. With two nodes, one that is linear in x."""
        from scipy.interpolate import CubicSpline, PchipInterpolator

        if len(self.x) > 2:
            spacings = np.diff(np.log(self.x))
            # A spline estimates the error best, but swings where two nodes nearly coincide.
            even = np.abs(np.diff(np.log(spacings))).max() < np.log(_UNEVEN)
            cubic = CubicSpline if even else PchipInterpolator
            other = cubic(np.log(self.x), values)(self.log_x)
        else:
            other = np.polyval(np.polyfit(self.x, values, 1), np.exp(self.log_x))
        return float(self.measure @ other - self.weights @ values)


def needed(x: np.ndarray, low: float, high: float) -> np.ndarray:
    """(n,) which of the rising nodes bear on the range: those in it, and the next on each side."""
    first = min(max(int(np.searchsorted(x, low * (1 + 1e-9))) - 1, 0), max(len(x) - 2, 0))
    last = max(int(np.searchsorted(x, high * (1 - 1e-9))), first + 1)
    return (np.arange(len(x)) >= first) & (np.arange(len(x)) <= last)


def reaches(x: np.ndarray, low: float, high: float) -> bool:
    """Whether the range ends within one spacing, in ln x, of the outer nodes."""
    return bool(low >= x[0] ** 2 / x[1] * (1 - 1e-9) and high <= x[-1] ** 2 / x[-2] * (1 + 1e-9))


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


def rule(x: np.ndarray, low: float, high: float, power: float) -> Rule:
    if len(x) < 2:
        raise InputError("An integral needs solved cells at two or more x.")
    reach = x[0] ** 2 / x[1], x[-1] ** 2 / x[-2]
    if not reaches(x, low, high):
        raise InputError(
            f"The cells lie from x = {x[0]:.4g} to {x[-1]:.4g}, and an integral reaches at most "
            f"one spacing past them. Give a range within --x {_up(reach[0])}:{_down(reach[1])}."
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
