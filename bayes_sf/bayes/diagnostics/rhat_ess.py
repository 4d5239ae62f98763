"""R-hat and effective sample sizes, for thousands of quantities at once.

They are NumPyro's, which take all quantities in one call, on the split and rank-normalized chains
of Vehtari et al., arXiv:1903.08008. They tell the chains when to stop, and find the worst
quantities. On those ArviZ, which takes one quantity at a time, then gives the verdict.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy import special, stats

from bayes_sf.devices import cores

TAILS = (0.05, 0.95)
# The numbers in one block of quantities, which then stays in the processor's cache.
_BLOCK = 100_000
_SUSPECTS = 12


class RhatEss(NamedTuple):
    """NaN for a quantity with a NaN draw. One that never moves has no R-hat."""

    rhat: np.ndarray
    bulk: np.ndarray
    tail: np.ndarray


def measure(draws: np.ndarray) -> RhatEss:
    """For draws (chain, draw, ...), arrays (...)."""
    with ThreadPoolExecutor(cores()) as pool:
        found = np.hstack([np.zeros((3, 0)), *pool.map(_of_block, _blocks(draws))])
    return RhatEss(*found.reshape(3, *draws.shape[2:]))


def worst_rhat(draws: np.ndarray) -> float:
    """Of the few quantities that look worst without ranks: a lower bound on all, and cheap."""
    chains, length = draws.shape[:2]
    flat = draws.reshape(chains, length, -1)
    halves = [half for chain in flat[:, : length // 2 * 2] for half in np.split(chain, 2)]
    middles, spreads = (np.array([of(half, axis=0) for half in halves]) for of in (np.mean, np.std))
    with np.errstate(all="ignore"):
        apart = np.fmax(middles.std(axis=0), spreads.std(axis=0)) / spreads.mean(axis=0)
    suspects = np.argsort(-np.nan_to_num(apart))[:_SUSPECTS]
    return float(np.nanmax(measure(flat[..., suspects]).rhat, initial=0))


def _blocks(draws: np.ndarray) -> list[np.ndarray]:
    """Views (V, chain, draw) of draws (chain, draw, ...)."""
    chains, length = draws.shape[:2]
    flat = np.moveaxis(draws.reshape(chains, length, -1), -1, 0)
    width = max(_BLOCK // (chains * length), 1)
    return [flat[first : first + width] for first in range(0, len(flat), width)]


def _of_block(block: np.ndarray) -> np.ndarray:
    """(3, V) for draws (V, chain, draw)."""
    draws = np.ascontiguousarray(block, float)
    halves = split(draws)
    scores = _normal_scores(halves)
    with np.errstate(all="ignore"):
        # One chain has none to compare with, so its halves stand in for two.
        rhat = _rank_rhat(halves, scores) if draws.shape[1] > 1 else _rhat_of_one(halves)
        edges = np.quantile(draws, TAILS, axis=(1, 2), keepdims=True)
        tail = np.minimum(*(_effective_size((halves <= edge).astype(float)) for edge in edges))
        found = np.stack([rhat, _effective_size(scores), tail])
    return np.where(np.isnan(draws).any(axis=(1, 2)), np.nan, found)


def split(draws: np.ndarray) -> np.ndarray:
    """(V, 2 C, D // 2) the two halves of each chain."""
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Each draw as the normal quantile of its rank in all chains. Ties share their mean rank."""
    flat = draws.reshape(len(draws), -1)
    ranks = stats.rankdata(flat, axis=1).reshape(draws.shape)
    return special.ndtri((ranks - 3 / 8) / (flat.shape[1] + 1 / 4))


def _rank_rhat(halves: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The worse of R-hat for the location and, from the folded draws, for the spread."""
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.fmax(_rhat(scores), _rhat(_normal_scores(folded)))


def _rhat_of_one(halves: np.ndarray) -> np.ndarray:
    if halves.shape[-1] < 4:
        return np.full(len(halves), np.nan)
    quarters = split(halves)
    return _rank_rhat(quarters, _normal_scores(quarters))


def _rhat(draws: np.ndarray) -> np.ndarray:
    """(V,) for draws (V, chain, draw)."""
    return gelman_rubin(np.moveaxis(draws, 0, -1))


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """(V,) for draws (V, chain, draw). As in ArviZ, n draws count as n log₁₀ n at most."""
    size = draws[0].size
    time = size / effective_sample_size(np.moveaxis(draws, 0, -1))
    moves = np.ptp(draws, axis=(1, 2)) > 0
    return np.where(moves, size / np.maximum(time, 1 / np.log10(size)), size)
