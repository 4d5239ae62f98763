"""Proposals for a Gaussian process's hyperparameters, fitted to their marginal posterior.

Where data are few that marginal has two arms: a long length in x or a long one in Q² explain them
equally well. So each function's hyperparameters get a mixture of two arms, which population Monte
Carlo moves to where the weight is. K is the number of functions, and H of hyperparameters in each.

What a mixture of Gaussians misses of the hyperparameters' marginal, as a sum of bumps.

The marginal costs a factorization, and the bumps cost nothing. So a chain tries many draws from the
mixture against them, and pays only for the one that it picks. Far from all probes the bumps vanish,
which leaves the mixture's heavy tails. Each of K functions has its own, in its H hyperparameters.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from bayes_sf.bayes.samplers.hmc import Noise
from bayes_sf.estimators.linalg import inverse_cholesky

_BUMPS, _WIDTH, _RIDGE = 48, 2.2, 1e-3
# In the logarithm: from where a probe counts less, and the lowest that is fitted.
_MATTERS, _LOWEST = 2.0, -12.0
# Between the probes the bumps can dip where the marginal does not. A chain would be stuck there
# for about e to the power of that depth steps, so it is limited.
_DEEPEST = 1.0


class Correction(NamedTuple):
    metric: Array
    """(K, H, H) to coordinates in which a bump is a unit Gaussian."""
    centres: Array
    """(K, J, H)"""
    heights: Array
    """(K, J)"""
    floor: Array | float = -math.inf
    """(K,) the lowest that their sum counts as."""

    def bumps(self, hyper: Array) -> Array:
        """(..., K, J) at (..., K, H)."""
        places = jnp.sum(self.metric * hyper[..., None, :], axis=-1)
        return jnp.exp(-jnp.sum((places[..., None, :] - self.centres) ** 2, axis=-1) / 2)

    def __call__(self, hyper: Array) -> Array:
        """(..., K) what to add to the logarithm of the mixture."""
        return jnp.maximum(jnp.sum(self.heights * self.bumps(hyper), axis=-1), self.floor)


def fit_correction(probes: Array, missed: Array, covariance: Array) -> Correction:
    """To ``missed`` (P,) at ``probes`` (P, K, H). The last probes lie best, and carry the bumps.

    ``covariance`` (K, H, H) is about the marginal's.
    """
    metric = jax.vmap(inverse_cholesky)(covariance) / _WIDTH
    centres = probes[-_BUMPS:].swapaxes(0, 1) @ metric.mT
    shape = Correction(metric, centres, jnp.zeros(centres.shape[:2]))
    missed = jnp.where(jnp.isnan(missed), -jnp.inf, missed)
    target = jnp.clip(missed - jnp.sort(missed)[3 * len(missed) // 4], _LOWEST, -_LOWEST)
    weights = 1 / (1 + (jnp.minimum(target, 0) / _MATTERS) ** 2)
    bumps = shape.bumps(probes).reshape(len(probes), -1)
    rows = jnp.column_stack([bumps, jnp.ones(len(probes))]) * weights[:, None]
    root = inverse_cholesky(rows.T @ rows + _RIDGE * jnp.eye(rows.shape[1]))
    heights = (root @ ((weights * target) @ rows)) @ root
    found = shape._replace(heights=jnp.nan_to_num(heights[:-1]).reshape(shape.heights.shape))
    usual = jnp.sort(found(probes[-_BUMPS:]), axis=0)[_BUMPS // 2]
    return found._replace(floor=usual - _DEEPEST)


_ROUNDS, _PROBES = 4, 128
# An arm is a Gaussian in these widths with equal chances, and so has heavy tails.
# One more such chance goes to the unit normal prior, which makes it a defensive mixture.
# Without it, a chain that reaches a long shoulder of the marginal stays there.
_WIDTHS = np.array([1.0] * 12 + [1.5, 1.5, 2.2])
_CHANCES = len(_WIDTHS) + 1
# The least share of an arm, among the probes and in the chains.
_PROBED, _KEPT = 0.25, 0.04
_POWERS = 0.7 ** np.arange(16)
_SHARE_NEARBY, _STEP = 0.06, 0.6
# The draws from which a move is picked, and how many functions it changes on average.
_TRIES, _MOVED = 24, 3
_FEWEST_THAT_COUNT, _OLD_ARM = 20, 3


class Mixture(NamedTuple):
    share: Array
    """(K,) that of the second arm."""
    mean: Array
    """(K, 2, H)"""
    root: Array
    """(K, 2, H, H) an arm's covariance is about ``root rootᵀ``."""
    inverse_root: Array

    @classmethod
    def of(cls, share: Array, mean: Array, covariance: Array) -> "Mixture":
        inverse = jax.vmap(jax.vmap(inverse_cholesky))(covariance)
        return cls(share, mean, covariance @ inverse.mT, inverse)

    def with_least_share(self, least: float) -> "Mixture":
        return self._replace(share=jnp.clip(self.share, least, 1 - least))

    def draw(self, uniform: Array, normal: Array) -> Array:
        """(K, H) from (K,) and (K, H)."""
        chosen = jnp.floor(uniform * _CHANCES)
        width = jnp.sum(_WIDTHS * (chosen[:, None] == np.arange(len(_WIDTHS))), axis=1)
        spread, rest = width[:, None] * normal, uniform * _CHANCES - chosen
        both = self.mean + _times(self.root, spread[:, None])
        of_arm = jnp.where((rest < self.share)[:, None], both[:, 1], both[:, 0])
        return jnp.where((chosen >= len(_WIDTHS))[:, None], normal, of_arm)

    def of_arms(self, hyper: Array) -> Array:
        """(K, 2) the logarithm of each arm's part of the density, up to a constant."""
        squares = jnp.sum(_times(self.inverse_root, hyper[:, None] - self.mean) ** 2, axis=-1)
        each = -squares[..., None] / (2 * _WIDTHS**2) - hyper.shape[1] * np.log(_WIDTHS)
        volume = jnp.log(self.inverse_root.diagonal(axis1=-2, axis2=-1)).sum(axis=-1)
        shares = jnp.stack([1 - self.share, self.share], axis=1)
        of_prior = -jnp.sum(hyper**2, axis=-1, keepdims=True) / 2
        return jnp.logaddexp(jax.nn.logsumexp(each, axis=-1) + volume, of_prior) + jnp.log(shares)

    def log_density(self, hyper: Array) -> Array:
        """(K,) up to a constant."""
        return jax.nn.logsumexp(self.of_arms(hyper), axis=-1)

    def covariance(self) -> Array:
        """(K, H, H) of both arms together, without their tails."""
        share, apart = self.share[:, None, None], self.mean[:, 1] - self.mean[:, 0]
        own = self.root @ self.root.mT
        between = share * (1 - share) * apart[:, :, None] * apart[:, None]
        return (1 - share) * own[:, 0] + share * own[:, 1] + between


class Proposal(NamedTuple):
    mixture: Mixture
    correction: Correction

    def propose(self, hyper: Array, noise: Noise, anew: Array) -> tuple[Array, Array]:
        """A move from ``hyper`` (K, H), and the logarithm of Hastings's ratio.

        Most moves draw some functions' hyperparameters afresh, or all of them if ``anew``, by
        multiple-try Metropolis. The others take a short step, and so move on where the mixture is a
        poor guide.
        """
        mixture, count = self.mixture, len(hyper)
        normal = noise.normal.reshape(_TRIES + 1, count, -1)
        uniform, normal = ndtr(normal[..., :2]), normal[..., 2:]
        tries = jax.vmap(mixture.draw)(uniform[1:, :, 0], normal[1:])
        places = jnp.concatenate([hyper[None], tries])
        logs = self.correction(places)
        # Gumbel's trick picks each try with a chance that goes as its weight.
        best = jnp.argmax(logs[1:] - jnp.log(-jnp.log(uniform[1:, :, 1])), axis=0)
        picked = np.arange(_TRIES + 1)[:, None] == best + 1
        fresh, weights = jnp.sum(picked[..., None] * places, axis=0), jnp.exp(logs - logs.max(0))
        there, here = jax.vmap(mixture.log_density)(jnp.stack([fresh, hyper]))
        ratio = here + logs[0] - there - jnp.sum(picked * logs, axis=0)
        ratio += jnp.log(weights[1:].sum(axis=0) / jnp.sum(~picked * weights, axis=0))
        # The chance that a move is accepted falls with each function that it changes.
        rank = uniform[0, :, 0]
        moved = (rank < _MOVED / count) | (rank == rank.min()) | anew
        fresh, ratio = jnp.where(moved[:, None], fresh, hyper), jnp.where(moved, ratio, 0.0).sum()
        nearby = (noise.uniform[0] < _SHARE_NEARBY) & ~anew
        second = mixture.share[:, None, None] > 0.5
        heavier = jnp.where(second, mixture.root[:, 1], mixture.root[:, 0])
        step = _STEP / count**0.5 * _times(heavier, normal[0])
        return jnp.where(nearby, hyper + step, fresh), jnp.where(nearby | anew, 0.0, ratio)


def normals_needed(proposal: Proposal) -> int:
    count, _, size = proposal.mixture.mean.shape
    return (_TRIES + 1) * count * (size + 2)


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[..., None, :], axis=-1)


def fitted(log_marginal: Callable[[Array], Array], mode: Array, covariance: Array) -> Proposal:
    """From the mode (K, H), and the covariance (K, H, H) that the curvature there gives.

    ``log_marginal`` takes a stack of probes.
    """
    count, size = mode.shape
    random = np.random.default_rng(0)
    shape = (_ROUNDS + count // 3 * 2, _PROBES, count)
    numbers = random.uniform(size=shape), random.normal(size=(*shape, size))

    def improved(old: Mixture, numbers: tuple[Array, ...]) -> tuple[Mixture, tuple[Array, Array]]:
        old = old.with_least_share(_PROBED)
        probes = jax.vmap(old.draw)(*numbers)
        arms = jax.vmap(old.of_arms)(probes)
        drawn = jax.nn.logsumexp(arms, axis=-1, keepdims=True)
        marginal = log_marginal(probes)
        logs = marginal - drawn.sum(axis=(1, 2))
        # The highest power of the weights at which enough of the probes still count.
        tempered = jax.nn.softmax(_POWERS[:, None] * jnp.where(jnp.isnan(logs), -jnp.inf, logs))
        too_few = jnp.sum(tempered**2, axis=1) > 1 / _FEWEST_THAT_COUNT
        weights = tempered[jnp.minimum(too_few.sum(), len(_POWERS) - 1)]
        parts = weights[:, None, None] * jnp.exp(arms - drawn)
        # The old arm counts as a few probes, so one that gets no weight stays as it is.
        kept = _OLD_ARM * weights @ weights
        total = parts.sum(axis=0)[..., None] + kept
        apart = probes[:, :, None] - old.mean
        shift = jnp.sum(parts[..., None] * apart, axis=0) / total
        second = jnp.einsum("nka,nkai,nkaj->kaij", parts, apart, apart)
        # Taken about the old mean, the spread grows while an arm is still on its way.
        spread = (second + kept * old.root @ old.root.mT) / total[..., None]
        return Mixture.of(parts[..., 1].sum(axis=0), old.mean + shift, spread), (probes, marginal)

    # The second arm begins with the lengths exchanged. The curvature understates the widths.
    mirror = np.array([0, *range(size - 1, 0, -1)])
    means = jnp.stack([mode, mode[:, mirror]], axis=1)
    covariances = jnp.stack([covariance, covariance[:, mirror][..., mirror]], axis=1)
    first = Mixture.of(jnp.zeros(count), means, 3 * covariances)
    mixture, history = lax.scan(improved, first, tuple(map(jnp.asarray, numbers)))
    probes, marginal = history
    mixture, probes = mixture.with_least_share(_KEPT), probes.reshape(-1, count, size)
    missed = marginal.ravel() - jax.vmap(mixture.log_density)(probes).sum(axis=1)
    return Proposal(mixture, fit_correction(probes, missed, mixture.covariance()))
