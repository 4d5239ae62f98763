"""Metropolis-Hastings proposals for the hyperparameters of a smooth prior.

Each of the K functions has H hyperparameters: an amplitude, and a length for each axis. Every value
that a chain tries costs a Cholesky factorization, so the proposal should be close to their marginal
posterior. It is fitted once, before the chains start, in two stages:

- A `Mixture` of two components, by population Monte Carlo. Where data are few the marginal has two
  branches, since a long length in x and a long one in Q² explain them equally well.
- A `Correction` for what the mixture misses, by regression on the same importance samples.

A move then draws many candidates from the mixture, weighs them by the correction, which costs next
to nothing, and pays for the factorization only of the one that it picks.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayes_sf.estimators.linalg import inverse_cholesky

# Population Monte Carlo: the least number of rounds, and the importance samples in each.
_ROUNDS, _SAMPLES = 4, 128
# The importance weights are raised to the highest of these powers that leaves this effective
# sample size.
_POWERS, _LEAST_ESS = 0.7 ** np.arange(16), 20
# In each update, a component's previous mean and covariance weigh as much as this many samples.
_INERTIA = 3
# The least share of a component, while it is fitted and in the chains.
_SHARE_IN_FIT, _SHARE_IN_CHAINS = 0.25, 0.04
# A component is a Gaussian scaled by one of these widths, with equal chances, so its tails are
# heavy. One more such chance goes to the unit normal prior, which makes it a defensive mixture.
# Without that, a chain that reaches a long shoulder of the marginal stays there.
_WIDTHS = np.array([1.0] * 12 + [1.5, 1.5, 2.2])
_CHANCES = len(_WIDTHS) + 1

# The number of the correction's radial basis functions, their width in standard deviations, and the
# penalty of the ridge regression.
_CENTRES, _WIDTH, _RIDGE = 48, 2.2, 1e-3
# A sample whose log-weight is below −`_MATTERS` counts less in the regression. `_LOWEST` is the
# lowest log-weight that is fitted.
_MATTERS, _LOWEST = 2.0, -12.0
# Between the samples the correction can dip where the marginal does not. A chain would be stuck
# there for about e to the power of that depth steps, so the depth is limited.
_DEEPEST = 1.0

# Multiple-try Metropolis: the candidates, and how many functions a move changes on average.
_TRIES, _MOVED = 24, 3
# The share of the moves that are a random walk, and its step in standard deviations.
_SHARE_OF_WALK, _STEP = 0.06, 0.6


class Correction(NamedTuple):
    """An estimate of ``ln(marginal / mixture)``, as a sum of J Gaussian radial basis functions.

    Far from all importance samples it vanishes, which leaves the mixture's heavy tails.
    """

    metric: Array
    """(K, H, H) the map to coordinates in which each basis function is a unit Gaussian."""
    centres: Array
    """(K, J, H)"""
    heights: Array
    """(K, J)"""
    floor: Array | float = -math.inf
    """(K,) the lowest value that the correction takes."""

    def basis(self, hyper: Array) -> Array:
        """Evaluate the basis functions (..., K, J) at hyperparameters (..., K, H)."""
        places = jnp.sum(self.metric * hyper[..., None, :], axis=-1)
        return jnp.exp(-jnp.sum((places[..., None, :] - self.centres) ** 2, axis=-1) / 2)

    def __call__(self, hyper: Array) -> Array:
        """Return (..., K) what to add to the logarithm of the mixture's density."""
        return jnp.maximum(jnp.sum(self.heights * self.basis(hyper), axis=-1), self.floor)


def _fit_correction(samples: Array, log_weights: Array, covariance: Array) -> Correction:
    """Fit the log-weights (P,) of the importance samples (P, K, H), by ridge regression.

    The basis functions are centred on the last samples, which come from the best mixture. Their
    widths follow ``covariance`` (K, H, H), which is about that of the marginal.
    """
    metric = jax.vmap(inverse_cholesky)(covariance) / _WIDTH
    centres = samples[-_CENTRES:].swapaxes(0, 1) @ metric.mT
    shape = Correction(metric, centres, jnp.zeros(centres.shape[:2]))
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    target = jnp.clip(
        log_weights - jnp.sort(log_weights)[3 * len(log_weights) // 4], _LOWEST, -_LOWEST
    )
    weights = 1 / (1 + (jnp.minimum(target, 0) / _MATTERS) ** 2)
    basis = shape.basis(samples).reshape(len(samples), -1)
    rows = jnp.column_stack([basis, jnp.ones(len(samples))]) * weights[:, None]
    root = inverse_cholesky(rows.T @ rows + _RIDGE * jnp.eye(rows.shape[1]))
    heights = (root @ ((weights * target) @ rows)) @ root
    found = shape._replace(heights=jnp.nan_to_num(heights[:-1]).reshape(shape.heights.shape))
    usual = jnp.sort(found(samples[-_CENTRES:]), axis=0)[_CENTRES // 2]
    return found._replace(floor=usual - _DEEPEST)


class Mixture(NamedTuple):
    """For each function, a mixture of two heavy-tailed components in its hyperparameters."""

    share: Array
    """(K,) the share of the second component."""
    mean: Array
    """(K, 2, H)"""
    root: Array
    """(K, 2, H, H) a component's covariance is about ``root rootᵀ``."""
    inverse_root: Array

    @classmethod
    def of(cls, share: Array, mean: Array, covariance: Array) -> "Mixture":
        """Make the mixture from the components' means (K, 2, H) and covariances (K, 2, H, H)."""
        inverse = jax.vmap(jax.vmap(inverse_cholesky))(covariance)
        return cls(share, mean, covariance @ inverse.mT, inverse)

    def with_least_share(self, least: float) -> "Mixture":
        """Give each component at least this share."""
        return self._replace(share=jnp.clip(self.share, least, 1 - least))

    def draw(self, uniform: Array, normal: Array) -> Array:
        """Turn uniform numbers (K,) and standard normal ones (K, H) into a draw (K, H)."""
        chosen = jnp.floor(uniform * _CHANCES)
        width = jnp.sum(_WIDTHS * (chosen[:, None] == np.arange(len(_WIDTHS))), axis=1)
        spread, rest = width[:, None] * normal, uniform * _CHANCES - chosen
        both = self.mean + _times(self.root, spread[:, None])
        of_component = jnp.where((rest < self.share)[:, None], both[:, 1], both[:, 0])
        return jnp.where((chosen >= len(_WIDTHS))[:, None], normal, of_component)

    def log_components(self, hyper: Array) -> Array:
        """Return (K, 2) the logarithm of each component's part of the density, up to a constant."""
        squares = jnp.sum(_times(self.inverse_root, hyper[:, None] - self.mean) ** 2, axis=-1)
        each = -squares[..., None] / (2 * _WIDTHS**2) - hyper.shape[1] * np.log(_WIDTHS)
        volume = jnp.log(self.inverse_root.diagonal(axis1=-2, axis2=-1)).sum(axis=-1)
        shares = jnp.stack([1 - self.share, self.share], axis=1)
        of_prior = -jnp.sum(hyper**2, axis=-1, keepdims=True) / 2
        return jnp.logaddexp(jax.nn.logsumexp(each, axis=-1) + volume, of_prior) + jnp.log(shares)

    def log_density(self, hyper: Array) -> Array:
        """Return (K,) the log-density at hyperparameters (K, H), up to a constant."""
        return jax.nn.logsumexp(self.log_components(hyper), axis=-1)

    def covariance(self) -> Array:
        """Return (K, H, H) the covariance of both components together, without their tails."""
        share, apart = self.share[:, None, None], self.mean[:, 1] - self.mean[:, 0]
        own = self.root @ self.root.mT
        between = share * (1 - share) * apart[:, :, None] * apart[:, None]
        return (1 - share) * own[:, 0] + share * own[:, 1] + between


class Proposal(NamedTuple):
    """The fitted mixture with its correction, from which the chains' moves are drawn."""

    mixture: Mixture
    correction: Correction

    @property
    def shape_of_noise(self) -> tuple[int, int, int]:
        """The shape of the random numbers that `propose` takes."""
        count, _, size = self.mixture.mean.shape
        return _TRIES + 1, count, size + 2

    def propose(
        self, hyper: Array, uniform: Array, normal: Array, choice: Array, anew: Array
    ) -> tuple[Array, Array]:
        """Return a move from ``hyper`` (K, H), and the logarithm of its Hastings ratio.

        Most moves draw the hyperparameters of a few functions afresh, by multiple-try Metropolis
        (Liu, Liang and Wong, JASA 95 (2000) 121). One of the candidates from the mixture q is
        picked, in proportion to its weight w, the exponential of the correction. With W the sum of
        the candidates' weights, the ratio is

            q(old) w(old) / (q(new) w(new)) × W / (W − w(new) + w(old)).

        The other moves are a short random walk, and so get on where the mixture is a poor guide.

        Args:
            hyper: Where the chain is.
            uniform, normal: Uniform numbers of the `shape_of_noise`, and their normal quantiles.
            choice: A uniform number, which chooses the kind of move.
            anew: Whether to draw all hyperparameters afresh, as at the start of a chain.
        """
        mixture, count = self.mixture, len(hyper)
        uniform, normal = uniform[..., :2], normal[..., 2:]
        tries = jax.vmap(mixture.draw)(uniform[1:, :, 0], normal[1:])
        places = jnp.concatenate([hyper[None], tries])
        logs = self.correction(places)
        # The Gumbel-max trick picks each candidate with a chance proportional to its weight.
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
        walks = (choice < _SHARE_OF_WALK) & ~anew
        second = mixture.share[:, None, None] > 0.5
        heavier = jnp.where(second, mixture.root[:, 1], mixture.root[:, 0])
        step = _STEP / count**0.5 * _times(heavier, normal[0])
        return jnp.where(walks, hyper + step, fresh), jnp.where(walks | anew, 0.0, ratio)


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[..., None, :], axis=-1)


def fit_proposal(
    log_marginal: Callable[[Array], Array], mode: Array, covariance: Array, thorough: bool = True
) -> Proposal:
    """Fit the proposal by population Monte Carlo (Cappé et al., arXiv:0710.4242).

    Each round draws importance samples from the mixture, and weighs them by ``marginal / mixture``.
    Each component then takes the weighted share, mean and covariance of the samples that it
    accounts for.

    Args:
        log_marginal: The marginal's logarithm (P,) at samples (P, K, H), up to a constant.
        mode: (K, H) the marginal's mode, where the first component begins.
        covariance: (K, H, H) the covariance that the curvature there gives.
        thorough: False takes half of the samples. For the single short chain of a study, all of
            them would cost as many factorizations as the chain itself.
    """
    count, size = mode.shape
    random = np.random.default_rng(0)
    shape = (_ROUNDS + count // 3 * 2, _SAMPLES if thorough else _SAMPLES // 2, count)
    numbers = random.uniform(size=shape), random.normal(size=(*shape, size))

    def improved(old: Mixture, numbers: tuple[Array, ...]) -> tuple[Mixture, tuple[Array, Array]]:
        old = old.with_least_share(_SHARE_IN_FIT)
        samples = jax.vmap(old.draw)(*numbers)
        components = jax.vmap(old.log_components)(samples)
        drawn = jax.nn.logsumexp(components, axis=-1, keepdims=True)
        marginal = log_marginal(samples)
        logs = marginal - drawn.sum(axis=(1, 2))
        # Tempering keeps a few large weights from collapsing a component onto their samples.
        tempered = jax.nn.softmax(_POWERS[:, None] * jnp.where(jnp.isnan(logs), -jnp.inf, logs))
        too_few = jnp.sum(tempered**2, axis=1) > 1 / _LEAST_ESS
        weights = tempered[jnp.minimum(too_few.sum(), len(_POWERS) - 1)]
        parts = weights[:, None, None] * jnp.exp(components - drawn)
        # Thanks to this inertia, a component that gets no weight stays as it is.
        kept = _INERTIA * weights @ weights
        total = parts.sum(axis=0)[..., None] + kept
        apart = samples[:, :, None] - old.mean
        shift = jnp.sum(parts[..., None] * apart, axis=0) / total
        second = jnp.einsum("nka,nkai,nkaj->kaij", parts, apart, apart)
        # Taken about the old mean, the spread grows while a component is still on its way.
        spread = (second + kept * old.root @ old.root.mT) / total[..., None]
        return Mixture.of(parts[..., 1].sum(axis=0), old.mean + shift, spread), (samples, marginal)

    # The second component begins with the lengths exchanged. The curvature understates the widths.
    mirror = np.array([0, *range(size - 1, 0, -1)])
    means = jnp.stack([mode, mode[:, mirror]], axis=1)
    covariances = jnp.stack([covariance, covariance[:, mirror][..., mirror]], axis=1)
    first = Mixture.of(jnp.zeros(count), means, 3 * covariances)
    mixture, history = lax.scan(improved, first, tuple(map(jnp.asarray, numbers)))
    samples, marginal = history
    mixture, samples = mixture.with_least_share(_SHARE_IN_CHAINS), samples.reshape(-1, count, size)
    log_weights = marginal.ravel() - jax.vmap(mixture.log_density)(samples).sum(axis=1)
    return Proposal(mixture, _fit_correction(samples, log_weights, mixture.covariance()))
