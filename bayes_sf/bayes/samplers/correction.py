"""What a mixture of Gaussians misses of the hyperparameters' marginal, as a sum of bumps.

The marginal costs a factorization, and the bumps cost nothing. So a chain tries many draws from the
mixture against them, and pays only for the one that it picks. Far from all probes the bumps vanish,
which leaves the mixture's heavy tails. Each of K functions has its own, in its H hyperparameters.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayes_sf.core.linalg import inverse_cholesky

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


def fitted(probes: Array, missed: Array, covariance: Array) -> Correction:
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
