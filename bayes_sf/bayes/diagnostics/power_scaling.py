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

import jax
import numpy as np
from scipy import special

from bayes_sf.bayes.density import Model
from bayes_sf.bayes.likelihoods import Likelihood
from bayes_sf.bayes.priors.smooth import HYPER, WEIGHTS
from bayes_sf.bayes.sites import Sites

_MOST_DRAWS = 2000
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

    def flat(array: np.ndarray | jax.Array) -> np.ndarray:
        """(D, n) The first half of the rows comes from the first halves of the chains."""
        kept = np.asarray(array)[:, ::step].swapaxes(0, 1)
        return kept.reshape(len(kept) * chains, -1)

    value, mean = model.problem.value, flat(sites["mean"])
    residuals = _standardized(model.likelihood, (np.asarray(value) - mean).T, mean.mean(0), value)
    shifts = [flat(sites["shifts"])] if "shifts" in sites else []
    normal = (HYPER, WEIGHTS) if model.prior.process else ()
    of_likelihood = np.hstack([np.asarray(residuals).T, *shifts])
    of_prior = np.hstack([mean[:, :0], *(flat(sites[name]) for name in normal)])
    terms = [flat(term) for name, term in log_prior.items() if name not in (*normal, "shifts")]
    rest = np.hstack([mean[:, :0], *terms]).sum(axis=1)

    z = np.hstack([_normal_scores(flat(each)) for each in quantities])
    moved, narrowed = _response(of_prior, z)
    rest = (rest - rest.mean()).astype(np.float32) / len(z)
    prior = distance(moved + rest @ z, narrowed - rest @ z**2)
    return prior, distance(*_response(of_likelihood, z))


_standardized = jax.jit(Likelihood.standardize)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """(D, V) with a mean of 0 and a variance of 1."""
    levels = special.ndtri((np.arange(len(draws)) + 0.5) / len(draws))
    scores = np.empty(draws.shape[::-1], np.float32)
    order = np.argsort(np.ascontiguousarray(draws.T), axis=1)
    np.put_along_axis(scores, order, levels / levels.std(), axis=1)
    return scores.T


def _response(u: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(V,) each: the move of the mean and the loss of variance, for draws u (D, n) and z (D, V)."""
    if not u.size:
        return np.zeros(z.shape[1]), np.zeros(z.shape[1])
    centre, half = u.mean(axis=0), len(u) // 2
    moved = -((u - centre) @ centre).astype(np.float32) @ z / len(u)
    # The product of two independent estimates lacks the noise that a square would add up.
    first, second = ((part - part.mean(axis=0)).astype(np.float32) for part in np.split(u, [half]))
    through = np.linalg.multi_dot([first, second.T, z[half:]])
    return moved, np.maximum(np.sum(z[:half] * through, axis=0) / (half * (len(u) - half)), 0)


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
