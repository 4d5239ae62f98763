"""∫ xᵖ f(x) dx from values of f at a few x."""

from typing import NamedTuple

import numpy as np

from bayes_sf.errors import InputError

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
