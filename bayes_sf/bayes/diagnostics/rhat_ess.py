"""R-hat and effective sample sizes, for thousands of quantities at once.

These are the rank-normalized diagnostics of Vehtari et al., arXiv:1903.08008, and they equal
ArviZ's, which takes one quantity at a time. They tell the chains when to stop, and find the worst
quantities, on which ArviZ then gives the verdict.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import fft, special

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


def relative_efficiency(draws: list[np.ndarray]) -> float:
    """LOO's ``reff`` for variables (chain, draw, ...): the mean ESS of their means, per draw."""
    chains, length = draws[0].shape[:2]
    if chains == 1:
        return 1.0
    with np.errstate(all="ignore"):
        sizes = [_effective_size(split(block)) for each in draws for block in _blocks(each)]
    return float(np.nanmean(np.concatenate(sizes))) / (chains * length)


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
    size, order = flat.shape[1], np.argsort(flat, axis=1)
    places, rises = np.arange(size), np.diff(np.take_along_axis(flat, order, 1), axis=1) != 0
    opens, closes = (np.pad(rises, ((0, 0), ends)) for ends in ((1, 0), (0, 1)))
    first = np.maximum.accumulate(opens * places, axis=1)
    last = np.minimum.accumulate(np.where(closes, places, size - 1)[:, ::-1], axis=1)[:, ::-1]
    ranks = 1 + np.arange(2 * size) / 2
    quantiles = special.ndtri((ranks - 3 / 8) / (size + 1 / 4))
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, quantiles[first + last], 1)
    return scores.reshape(draws.shape)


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
    length = draws.shape[-1]
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + (length - 1) / length)


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """(V,) from the autocorrelation, summed over Geyer's initial monotone sequence."""
    _, chains, length = draws.shape
    means, padded = draws.mean(axis=2), fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - means[..., None], padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    total = covariance[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    correlation = 1 - (within - covariance) / total
    correlation[:, 0] = 1

    # Sums of neighbouring lags are positive and fall. The first that is not positive is noise.
    count = max((length - 3) // 2, 0) + 1
    even = correlation[:, 0 : 2 * count : 2]
    pairs = even + correlation[:, 1 : 2 * count : 2]
    last = np.minimum(np.cumprod(pairs > 0, axis=1).sum(axis=1), count - 1)[:, None]
    summed = np.sum(np.minimum.accumulate(pairs, axis=1) * (np.arange(count) < last), axis=1)
    last_even, last_pair = (np.take_along_axis(array, last, 1)[:, 0] for array in (even, pairs))
    time = 2 * summed - 1 + np.where((last_even > 0) | (last_pair >= 0), last_even, 0.0)
    size = chains * length
    return np.where(total[:, 0] > 1e-30, size / np.maximum(time, 1 / np.log10(size)), size)
