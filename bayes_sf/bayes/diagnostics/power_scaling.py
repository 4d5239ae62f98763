"""How a posterior responds when its prior, or its likelihood, is raised to a power α near 1.

This is the sensitivity of Kallioinen et al., arXiv:2107.14054: the cumulative Jensen-Shannon
distance that the posterior moves, for each doubling of α. Reweighting the draws, as ArviZ does,
gives it with a noise that grows as the root of the number of unknowns, and at a few hundred the
noise is all there is. So the two leading terms are estimated instead. For a quantity z, made a unit
normal by its ranks, and a log-density ``−|u|² / 2``, a unit of ln α

- moves the mean of z by ``−ū · cov(u, z)``, and
- takes ``|cov(u, z)|²`` from its variance. That is this density's share in the precision of z.

The sources' own constraints are measurements, and count with the likelihood.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from bayes_sf.bayes.density import Model
from bayes_sf.bayes.likelihoods import Likelihood
from bayes_sf.bayes.priors.smooth import HYPER, WEIGHTS
from bayes_sf.bayes.sites import Sites

_MOST_DRAWS = 2000
_BLOCK = 4_000_000
"""The most numbers that are worked on at once."""
# The distance is relative to the range of the draws, which for a few thousand is ±3.6.
_REACH = 3.6


def sensitivities(
    model: Model, sites: Sites, log_prior: Sites, quantities: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """(V,) to the prior and to the likelihood, for quantities (chain, draw, ...), V in all.

    ``sites`` and the terms of ``log_prior`` are (chain, draw, ...).
    """
    chains, length = quantities[0].shape[:2]
    step = math.ceil(chains * length / _MOST_DRAWS)

    def thinned(array: np.ndarray | jax.Array) -> np.ndarray:
        return np.asarray(array).reshape(chains, length, -1)[:, ::step]

    shifts = [_flat(thinned(sites["shifts"]))] if "shifts" in sites else []
    residuals = _residuals(model, thinned(sites["mean"]))
    none = np.zeros((len(residuals), 0))
    of_likelihood = _Density.of([*_blocks(residuals, axis=1), *shifts], len(none))
    normal = (HYPER, WEIGHTS) if model.prior.process else ()
    of_prior = _Density.of([_flat(thinned(sites[name])) for name in normal], len(none))
    terms = [term for name, term in log_prior.items() if name not in (*normal, "shifts")]
    rest = np.hstack([none, *(_flat(thinned(term)) for term in terms)]).sum(axis=1)
    rest = (rest - rest.mean()).astype(np.float32) / len(rest)

    def both(some: np.ndarray) -> np.ndarray:
        z = _normal_scores(_flat(some))
        moved, narrowed = of_prior.response(z)
        prior = distance(moved + rest @ z, narrowed - rest @ z**2)
        return np.stack([prior, distance(*of_likelihood.response(z))])

    blocks = (some for each in quantities for some in _blocks(thinned(each), axis=2))
    prior, likelihood = np.hstack([both(some) for some in blocks])
    return prior, likelihood


def _flat(draws: np.ndarray) -> np.ndarray:
    """(D, n) The first half of the rows comes from the first halves of the chains."""
    return draws.swapaxes(0, 1).reshape(draws.shape[0] * draws.shape[1], draws.shape[2])


def _blocks(array: np.ndarray, axis: int) -> list[np.ndarray]:
    return np.array_split(array, min(1 + array.size // _BLOCK, array.shape[axis] or 1), axis)


def _residuals(model: Model, means: np.ndarray) -> np.ndarray:
    """(D, N) in units of the noise, from the means (chain, draw, N)."""
    value, middle = np.asarray(model.problem.value), means.mean((0, 1), dtype=float)
    residuals, done = np.empty((means[..., 0].size, len(value)), np.float32), 0
    for some in map(_flat, _blocks(means, axis=1)):
        found = _standardized(model.likelihood, (value - some).T, middle, value)
        residuals[done : done + len(some)] = np.asarray(found).T
        done += len(some)
    return residuals


_standardized = jax.jit(Likelihood.standardize)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """(D, V) with a mean of 0 and a variance of 1."""
    levels = special.ndtri((np.arange(len(draws)) + 0.5) / len(draws))
    scores = np.empty(draws.shape[::-1], np.float32)
    order = np.argsort(np.ascontiguousarray(draws.T), axis=1)
    np.put_along_axis(scores, order, levels / levels.std(), axis=1)
    return scores.T


class _Density(NamedTuple):
    """What the two terms need of D draws of u, however long u is."""

    pull: np.ndarray
    """(D,) ``−ū · (u − ū) / D``"""
    across: np.ndarray
    """The products of u between the two halves of the draws, each half about its own mean."""

    @classmethod
    def of(cls, parts: Sequence[np.ndarray], count: int) -> "_Density":
        """From the parts (D, n) of u."""
        half = count // 2
        pull, across = np.zeros(count, np.float32), np.zeros((half, count - half), np.float32)
        for u in parts:
            centre = u.mean(axis=0, dtype=float)
            pull -= (u - centre) @ centre / count
            halves = np.split(u, [half])
            first, second = ((each - each.mean(axis=0)).astype(np.float32) for each in halves)
            across += first @ second.T / across.size
        return cls(pull, across)

    def response(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(V,) each: the move of the mean and the loss of variance, for draws z (D, V)."""
        # The product of two independent estimates lacks the noise that a square would add up.
        first, second = np.split(z, [len(self.across)])
        return self.pull @ z, np.maximum(np.sum(first * (self.across @ second), axis=0), 0)


def distance(moved: np.ndarray, narrowed: np.ndarray) -> np.ndarray:
    """For a unit normal whose mean moves, and whose variance falls, by these for a unit of ln α.

    With P its distribution function and δP the change, that is ``√(ln 2 ∫ δP²/P dz / 8 ∫ P dz)``,
    or the same for −z if that is larger.
    """
    z, dz = np.linspace(-_REACH, _REACH, 400, retstep=True)
    weight = np.exp(-(z**2)) / (2 * math.pi) / special.ndtr(z) * dz
    plain, odd, even = (abs(weight @ z**power) for power in range(3))
    square = moved**2 * plain + np.abs(moved * narrowed) * odd + narrowed**2 / 4 * even
    return np.sqrt(math.log(2) * square / (8 * _REACH))
