"""Whether the interval of a ratio of functions, such as R, holds the truth."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri, owens_t

from bayes_sf.core.types import Numbers
from bayes_sf.studies.derived import pulls_among


class RatioPulls(NamedTuple):
    """One pseudo-experiment's intervals, for Q ratios in B cells."""

    pulls: Array
    """(B, Q) the interval of z standard deviations holds the truth if |pull| ≤ z."""
    unbounded: Array
    """(B, Q) whether the 68 % interval reaches infinity."""


class Ratios(NamedTuple):
    """Q ratios ``r = (n · θ) / (d · θ)`` in each cell. Where d is zero, the denominator is 1.

    A root's interval holds the truth just when its square's does, so the square stands for it.
    """

    numerator: Numbers
    """(B, Q, K)"""
    denominator: Numbers
    """(B, Q, K)"""

    def at(self, values: Numbers) -> Numbers:
        """(..., B, Q) for functions (..., B, K), after which there may be rows of parameters."""
        values = values[..., : len(self.numerator), :]
        return _combine(self.numerator, values) / (_combine(self.denominator, values) + self._whole)

    def fieller(self, truth: Numbers, values: Array, blocks: Array) -> RatioPulls:
        """For estimates (B, K) with the covariance ``blocks`` (B, K, K) within cells.

        Fieller's set holds r exactly when ``(n − r d) · θ`` is compatible with zero. It is
        unbounded when the denominator is.
        """
        pulls = self._pulls(truth, values, blocks)
        return RatioPulls(pulls, jnp.abs(_significance(self.denominator, values, blocks)) <= 1)

    def of_draws(self, truth: Numbers, draws: Array) -> RatioPulls:
        """For the central quantiles of posterior draws (D, B, K)."""
        pulls = pulls_among(jnp.asarray(self.at(draws)), self.at(truth))
        return RatioPulls(pulls, jnp.zeros(pulls.shape, bool))

    def of_gaussian(self, truth: Numbers, mean: Array, blocks: Array) -> RatioPulls:
        """For the central quantiles of a Gaussian posterior, without drawing from it.

        The ratio lies below r where ``(n − r d) · θ`` and ``d · θ`` differ in sign. For two normal
        variables, Owen's T gives the chance of that.
        """
        contrast = self._contrast(truth)
        h = self._pulls(truth, mean, blocks)
        k = _significance(self.denominator, mean, blocks)
        variances = _product(contrast, contrast, blocks)
        variances *= _product(self.denominator, self.denominator, blocks)
        rho = _product(contrast, self.denominator, blocks) / jnp.sqrt(variances)
        across = jnp.sqrt(jnp.maximum(1 - rho**2, 1e-30))
        first = owens_t(h, (k - rho * h) / (h * across))
        second = owens_t(k, (h - rho * k) / (k * across))
        below = jnp.clip(2 * (first + second) + (h * k < 0), 1e-300, 1 - 1e-16)
        return RatioPulls(jnp.where(self._whole, h, -ndtri(below)), jnp.zeros(below.shape, bool))

    @property
    def _whole(self) -> Numbers:
        """(B, Q) where there is no denominator."""
        return (self.denominator == 0).all(axis=-1)

    def _pulls(self, truth: Numbers, values: Array, blocks: Array) -> Array:
        contrast = self._contrast(truth)
        distance = _combine(contrast, values) - self._whole * self.at(truth)
        return jnp.divide(distance, jnp.sqrt(_product(contrast, contrast, blocks)))

    def _contrast(self, truth: Numbers) -> Numbers:
        return self.numerator - self.at(truth)[..., None] * self.denominator


def _combine(coefficients: Numbers, values: Numbers) -> Numbers:
    terms = [coefficients[..., k] * values[..., k, None] for k in range(values.shape[-1])]
    return sum(terms[1:], terms[0])


def _product(left: Numbers, right: Numbers, blocks: Array) -> Array:
    """(B, Q) the covariance of two combinations."""
    return jnp.sum(left[..., None] * blocks[:, None] * right[:, :, None], axis=(-1, -2))


def _significance(coefficients: Numbers, values: Array, blocks: Array) -> Array:
    error = jnp.sqrt(_product(coefficients, coefficients, blocks))
    return jnp.divide(_combine(coefficients, values), error)
