"""Proposals for a Gaussian process's hyperparameters, fitted to their marginal posterior.

Where data are few that marginal has two arms: a long length in x or a long one in Q² explain them
equally well. So each function's hyperparameters get a mixture of two arms, which population Monte
Carlo moves to where the weight is. K is the number of functions, and H of hyperparameters in each.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from bayes_sf.bayes.samplers.keys import Noise
from bayes_sf.core.linalg import inverse_cholesky

_ROUNDS, _PROBES = 4, 128
# An arm is a Gaussian in these widths with equal chances, and so has heavy tails.
_WIDTHS = np.array([1.0] * 6 + [1.5, 2.2])
# The least share of an arm, among the probes and in the chains.
_PROBED, _KEPT = 0.25, 0.04
_POWERS = 0.7 ** np.arange(16)
_SHARE_NEARBY, _STEP = 0.12, 0.6
_FEWEST_THAT_COUNT, _OLD_ARM = 20, 3


class Proposal(NamedTuple):
    share: Array
    """(K,) that of the second arm."""
    mean: Array
    """(K, 2, H)"""
    root: Array
    """(K, 2, H, H) an arm's covariance is about ``root rootᵀ``."""
    inverse_root: Array

    @classmethod
    def of(cls, share: Array, mean: Array, covariance: Array) -> "Proposal":
        inverse = jax.vmap(jax.vmap(inverse_cholesky))(covariance)
        return cls(share, mean, covariance @ inverse.mT, inverse)

    def with_least_share(self, least: float) -> "Proposal":
        return self._replace(share=jnp.clip(self.share, least, 1 - least))

    def draw(self, uniform: Array, normal: Array) -> Array:
        """(K, H) from (K,) and (K, H)."""
        chosen, rest = jnp.divmod(uniform * len(_WIDTHS), 1)
        spread = jnp.asarray(_WIDTHS)[chosen.astype(int), None] * normal
        both = self.mean + _times(self.root, spread[:, None])
        return jnp.where((rest < self.share)[:, None], both[:, 1], both[:, 0])

    def of_arms(self, hyper: Array) -> Array:
        """(K, 2) the logarithm of each arm's part of the density, up to a constant."""
        squares = jnp.sum(_times(self.inverse_root, hyper[:, None] - self.mean) ** 2, axis=-1)
        each = -squares[..., None] / (2 * _WIDTHS**2) - hyper.shape[1] * np.log(_WIDTHS)
        volume = jnp.log(self.inverse_root.diagonal(axis1=-2, axis2=-1)).sum(axis=-1)
        shares = jnp.stack([1 - self.share, self.share], axis=1)
        return jax.nn.logsumexp(each, axis=-1) + volume + jnp.log(shares)

    def propose(self, hyper: Array, noise: Noise, anew: Array) -> tuple[Array, Array]:
        """A move from ``hyper`` (K, H), and the logarithm of Hastings's ratio.

        Most moves draw some functions' hyperparameters afresh, or all of them if ``anew``. The
        others take a short step, and so move on where the mixture is a poor guide.
        """
        count = len(hyper)
        normal = noise.normal[: hyper.size].reshape(hyper.shape)
        which, rank = ndtr(noise.normal[hyper.size :]).reshape(2, count)
        # The chance that a move is accepted falls with each function that it changes.
        moved = (rank < min(1.0, 1.6 / count)) | (rank == rank.min()) | anew
        fresh = jnp.where(moved[:, None], self.draw(which, normal), hyper)
        nearby = (noise.uniform[0] < _SHARE_NEARBY) & ~anew
        heavier = jnp.where(self.share[:, None, None] > 0.5, self.root[:, 1], self.root[:, 0])
        step = _STEP / count**0.5 * _times(heavier, normal)
        arms = jax.vmap(self.of_arms)(jnp.stack([fresh, hyper]))
        there, here = jax.nn.logsumexp(arms, axis=-1).sum(axis=-1)
        return jnp.where(nearby, hyper + step, fresh), jnp.where(nearby, 0.0, here - there)


def normals_needed(proposal: Proposal) -> int:
    count, _, size = proposal.mean.shape
    return count * (size + 2)


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[..., None, :], axis=-1)


def fitted(log_marginal: Callable[[Array], Array], mode: Array, covariance: Array) -> Proposal:
    """From the mode (K, H), and the covariance (K, H, H) that the curvature there gives."""
    count, size = mode.shape
    random = np.random.default_rng(0)
    shape = (_ROUNDS + count // 3 * 2, _PROBES, count)
    numbers = random.uniform(size=shape), random.normal(size=(*shape, size))

    def improved(old: Proposal, numbers: tuple[Array, ...]) -> tuple[Proposal, None]:
        old = old.with_least_share(_PROBED)
        probes = jax.vmap(old.draw)(*numbers)
        arms = jax.vmap(old.of_arms)(probes)
        drawn = jax.nn.logsumexp(arms, axis=-1, keepdims=True)
        logs = lax.map(log_marginal, probes) - drawn.sum(axis=(1, 2))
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
        return Proposal.of(parts[..., 1].sum(axis=0), old.mean + shift, spread), None

    # The second arm begins with the lengths exchanged. The curvature understates the widths.
    mirror = np.array([0, *range(size - 1, 0, -1)])
    means = jnp.stack([mode, mode[:, mirror]], axis=1)
    covariances = jnp.stack([covariance, covariance[:, mirror][..., mirror]], axis=1)
    first = Proposal.of(jnp.zeros(count), means, 3 * covariances)
    return lax.scan(improved, first, tuple(map(jnp.asarray, numbers)))[0].with_least_share(_KEPT)
