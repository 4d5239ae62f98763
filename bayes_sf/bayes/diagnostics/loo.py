"""Leave-one-out cross-validation by Pareto-smoothed importance sampling, for all points at once.

This is the method of Vehtari et al., arXiv:1507.02646, and it equals ArviZ's. That takes one point
at a time, and with its import it took a tenth of a whole run on HERA.
"""

import math
from typing import NamedTuple

import numpy as np

_FEWEST_IN_TAIL = 5
_BLOCK = 64


class LeftOut(NamedTuple):
    elpd: np.ndarray
    """(N,) the expected log-density of each point, given the others."""
    pareto_k: np.ndarray
    """(N,) infinite where the tail could not be fitted."""
    totals: dict[str, float]
    """``elpd``, ``se``, the effective parameters ``p``, and the highest reliable k, ``k_limit``."""


def cross_validate(log_likelihood: np.ndarray, efficiency: float) -> LeftOut:
    """For (chain, draw, N), of whose draws the share ``efficiency`` is effective."""
    logs = log_likelihood.reshape(-1, log_likelihood.shape[-1]).T
    points, draws = logs.shape
    tail = math.ceil(min(draws / 5, 3 * math.sqrt(draws / efficiency)))
    with np.errstate(all="ignore"):
        parts = [
            _of_block(logs[first : first + _BLOCK], tail) for first in range(0, points, _BLOCK)
        ]
    elpd, fitted, k = np.hstack(parts)
    totals = {
        "elpd": elpd.sum(),
        "se": np.sqrt(points * elpd.var()),
        "p": np.sum(fitted - elpd),
        "k_limit": min(1 - 1 / math.log10(draws), 0.7),
    }
    return LeftOut(elpd, k, {name: float(value) for name, value in totals.items()})


def _of_block(logs: np.ndarray, tail: int) -> np.ndarray:
    """(3, n) the left-out and the fitted log-density, and k, from (n, draws)."""
    logs = np.sort(logs, axis=1)[:, ::-1]
    # The weights rise along each row, to 1.
    weights = np.exp(logs[:, -1:] - logs)
    k = np.full(len(logs), np.inf)
    if tail >= _FEWEST_IN_TAIL:
        cutoff = weights[:, -tail - 1, None]
        shape, scale = _fit_pareto(weights[:, -tail:] - cutoff)
        above = 1 - (np.arange(tail) + 0.5) / tail
        smoothed = np.minimum(cutoff + scale * np.expm1(-shape * np.log(above)) / shape, 1)
        fitted = np.isfinite(smoothed).all(axis=1)
        weights[fitted, -tail:], k[fitted] = smoothed[fitted], shape[fitted, 0]
    relative = np.exp(logs - logs[:, :1])
    means = [np.average(relative, axis=1, weights=weights), relative.mean(axis=1)]
    return np.vstack([logs[:, 0] + np.log(means), k])


def _fit_pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n, 1) shape and scale for rising rows, by Zhang and Stephens's mean over a grid."""
    size = excess.shape[1]
    count = 30 + math.isqrt(size)
    steps = 1 - np.sqrt(count / (np.arange(count) + 0.5))
    trials = 1 / excess[:, -1:] + steps / (3 * excess[:, int(size / 4 + 0.5) - 1, None])
    shapes = np.log1p(-trials[..., None] * excess[:, None]).mean(axis=-1)
    profile = size * (np.log(-trials / shapes) - shapes - 1)
    weights = np.exp(profile - profile.max(axis=1, keepdims=True))
    best = np.sum(trials * weights, axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    shape = np.log1p(-best * excess).mean(axis=1, keepdims=True)
    # A weak prior, worth ten draws, pulls the shape towards ½.
    return (size * shape + 5) / (size + 10), -shape / best
