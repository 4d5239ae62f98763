"""Whether the data or the prior decide a quantity, by power scaling.

This is the sensitivity of Kallioinen et al., arXiv:2107.14054. The prior, or the likelihood, is
raised to a power α near 1. The sensitivity is the cumulative Jensen-Shannon distance that the
posterior then moves, for each doubling of α.

Reweighting the draws, as ArviZ does, gives it with a noise that grows as the root of the number of
unknowns, and at a few hundred the noise is all there is. So the two leading terms are estimated
instead. For a quantity z, made a unit normal by its ranks, and a log-density ``−|u|² / 2``, a unit
of ln α

- moves the mean of z by ``−ū · cov(u, z)``, and
- takes ``|cov(u, z)|²`` from its variance. That is this density's share in the precision of z.

The sources' own constraints are measurements, and count with the likelihood.
"""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from scipy import special

from bayes_sf.array_checks import Numbers
from bayes_sf.bayes.density import Model
from bayes_sf.bayes.likelihoods import Likelihood
from bayes_sf.bayes.priors.smooth import HYPER, WEIGHTS
from bayes_sf.bayes.sites import Sites

# The work grows as the square of the number of draws, so more than these are thinned.
_MOST_DRAWS = 2000
# The most numbers that are worked on at once.
_BLOCK = 4_000_000
# The distance is relative to the range of the draws, which for a few thousand is ±3.6.
_REACH = 3.6


def sensitivities(
    model: Model, sites: Sites, log_prior: Sites, quantities: Sequence[np.ndarray]
) -> np.ndarray:
    """Return (2, V) the sensitivities to the prior and to the likelihood, of V quantities in all.

    The sites, the terms of ``log_prior`` and the quantities are all (chain, draw, ...).
    """
    chains, length = quantities[0].shape[:2]
    step = math.ceil(chains * length / _MOST_DRAWS)

    def thinned(array: Numbers) -> np.ndarray:
        """Copy to (D, n), with the first halves of the chains in the first half of the rows."""
        return np.concatenate(np.asarray(array).reshape(chains, length, -1).swapaxes(0, 1)[::step])

    # The means become residuals, in units of the noise, in place.
    residuals, value = thinned(sites["mean"]), np.asarray(model.problem.value)
    middle, count = residuals.mean(axis=0, dtype=float), len(residuals)
    for some in _blocks(residuals, axis=0):
        some[:] = jax.jit(Likelihood.standardize)(
            model.likelihood, (value - some).T, middle, value
        ).T
    shifts = [thinned(sites["shifts"])] if "shifts" in sites else []
    of_likelihood = _response([*_blocks(residuals, axis=1), *shifts], count)
    normal = (HYPER, WEIGHTS) if model.prior.process else ()
    of_prior = _response([thinned(sites[name]) for name in normal], count)
    # The prior's other terms have no such form. They act through their covariance with z and z².
    terms = (thinned(term) for name, term in log_prior.items() if name not in (*normal, "shifts"))
    rest = sum((term.sum(axis=1) for term in terms), np.zeros(count))
    rest = (rest - rest.mean()).astype(np.float32) / count
    levels = special.ndtri((np.arange(count) + 0.5) / count)

    def both(draws: np.ndarray) -> np.ndarray:
        z = np.empty(draws.shape[::-1], np.float32)
        np.put_along_axis(z, np.argsort(np.ascontiguousarray(draws.T)), levels / levels.std(), 1)
        moved, narrowed = of_prior(z.T)
        prior = distance(moved + z @ rest, narrowed - z**2 @ rest)
        return np.stack([prior, distance(*of_likelihood(z.T))])

    return np.hstack([both(some) for each in quantities for some in _blocks(thinned(each), axis=1)])


def _blocks(array: np.ndarray, axis: int) -> list[np.ndarray]:
    return np.array_split(array, min(1 + array.size // _BLOCK, array.shape[axis] or 1), axis)


def _response(
    parts: Sequence[np.ndarray], count: int
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """Return the map from draws z (D, V) to the move of their mean and their loss of variance (V,).

    ``parts`` are (D, n) pieces of u, and ``count`` is D. The loss is a product of estimates from
    the two halves of the draws, which lacks the noise that a square would add up.
    """
    half = count // 2
    pull, across = np.zeros(count, np.float32), np.zeros((half, count - half), np.float32)
    for u in parts:
        centre = u.mean(axis=0, dtype=float)
        pull -= (u - centre) @ centre / count
        first, second = ((v - v.mean(axis=0)).astype(np.float32) for v in np.split(u, [half]))
        across += first @ second.T / across.size
    return lambda z: (pull @ z, np.maximum(np.sum(z[:half] * (across @ z[half:]), axis=0), 0))


def distance(moved: np.ndarray, narrowed: np.ndarray) -> np.ndarray:
    """Return the sensitivity of a unit normal whose mean moves, and whose variance falls, by these.

    Both changes are for a unit of ln α. With P the distribution function and δP its change, the
    result is ``√(ln 2 ∫ δP²/P dz / 8 ∫ P dz)``, or the same for −z if that is larger.
    """
    z, dz = np.linspace(-_REACH, _REACH, 400, retstep=True)
    weight = np.exp(-(z**2)) / (2 * math.pi) / special.ndtr(z) * dz
    plain, odd, even = (abs(weight @ z**power) for power in range(3))
    square = moved**2 * plain + np.abs(moved * narrowed) * odd + narrowed**2 / 4 * even
    return np.sqrt(math.log(2) * square / (8 * _REACH))
