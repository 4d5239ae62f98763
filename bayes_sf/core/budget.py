"""The covariance P D Pᵀ within each cell, split by where the noise comes from."""

import jax
import jax.numpy as jnp
from jax import Array

from bayes_sf.core.estimate import Estimate
from bayes_sf.core.problem import Problem


@jax.jit
def variance_parts(estimate: Estimate, problem: Problem, errors: Array, slopes: Array) -> Array:
    """(B, Q, parts) what each part of the noise adds to the variance of Q quantities.

    The parts are each row of ``errors`` (F, N), which split the uncorrelated errors in
    quadrature, then each source, then the dense covariance if there is one. ``slopes``
    (B, Q, K) holds the quantities' derivatives with respect to the functions.
    """
    projector = estimate.projector

    def quadratic(blocks: Array) -> Array:
        return jnp.sum(slopes[..., None] * blocks[:, None] * slopes[:, :, None], axis=(-1, -2))

    own = jax.lax.map(lambda error: quadratic(projector.blocks(error)), errors)
    shifts = projector.apply(problem.scaled_to(estimate.source_scale).sources)
    parts = [jnp.moveaxis(own, 0, -1), jnp.sum(slopes[..., None] * shifts[:, None], axis=2) ** 2]
    if problem.covariance is not None:
        dense = projector.apply(jnp.moveaxis(projector.apply(problem.covariance), -1, 0))
        cells = jnp.arange(len(dense))
        parts.append(quadratic(dense[cells, :, cells])[..., None])
    return jnp.concatenate(parts, axis=-1)
