"""The mode of a density and the Gaussian around it, for cells that share a few parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayes_sf.core.linalg import times

Potential = Callable[[Array, Array], Array]
"""Minus the log-density of (B, K) local and (G,) shared parameters. Cells meet only in those."""

_SHORTEST = 1e-9


class Whitening(NamedTuple):
    """The map from B K + G unit normals to that Gaussian. It never forms a (B K)² matrix."""

    local: Array
    shared: Array
    local_root: Array
    """(B, K, K)"""
    coupling: Array
    """(B, K, G)"""
    shared_root: Array
    """(G, G)"""

    @property
    def size(self) -> int:
        return self.local.size + self.shared.size

    def offsets(self, z: Array) -> tuple[Array, Array]:
        own, common = z[: self.local.size].reshape(self.local.shape), z[self.local.size :]
        coupled = self.coupling.reshape(own.size, common.size) @ common
        local = jnp.sum(self.local_root * own[:, None], axis=-1) + coupled.reshape(own.shape)
        return local, self.shared_root @ common

    def __call__(self, z: Array) -> tuple[Array, Array]:
        local, shared = self.offsets(z)
        return self.local + local, self.shared + shared


def approximate(
    potential: Potential, local: Array, shared: Array, basis: Array | None, steps: Array | int
) -> Whitening:
    """Newton's method from this start, for so many ``steps`` at most.

    ``basis`` (B, K, K) holds directions in which each cell is roughly round. It keeps a poor lever
    arm from being squared.
    """
    (count, size), extra = local.shape, len(shared)
    axes = jnp.broadcast_to(jnp.eye(size), (count, size, size)) if basis is None else basis
    tangents = (
        jnp.concatenate([jnp.moveaxis(axes, -1, 0), jnp.zeros((extra, count, size))]),
        jnp.concatenate([jnp.zeros((size, extra)), jnp.eye(extra)]),
    )

    def step(state: tuple[Whitening, Array, Array]) -> tuple[Whitening, Array, Array]:
        at, _, done = state
        evaluate = jax.value_and_grad(potential, (0, 1))
        (value, gradient), linear = jax.linearize(evaluate, at.local, at.shared)
        _, (of_local, of_shared) = jax.vmap(linear)(*tangents)
        of_local = jnp.moveaxis(of_local, 0, -1)
        local_root = times(axes, _inverse_root(times(axes.mT, of_local[..., :size])))
        cross = times(local_root.mT, of_local[..., size:])
        flat = cross.reshape(count * size, extra)
        shared_root = _inverse_root(of_shared[size:] - flat.T @ flat)
        coupling = -times(local_root, (flat @ shared_root).reshape(cross.shape))
        at = Whitening(at.local, at.shared, local_root, coupling, shared_root)
        (slope,) = jax.linear_transpose(at.offsets, jnp.zeros(at.size))(gradient)
        move = at.offsets(-slope)

        def moved(length: Array) -> tuple[Array, Array]:
            return at.local + length * move[0], at.shared + length * move[1]

        def too_far(length: Array) -> Array:
            return (length > _SHORTEST) & ~(potential(*moved(length)) < value)

        length = lax.while_loop(too_far, lambda length: length / 3, jnp.array(1.0))
        length *= length > _SHORTEST
        local, shared = moved(length)
        return at._replace(local=local, shared=shared), (length > 0) * slope @ slope, done + 1

    blank = (jnp.zeros_like(axes), jnp.zeros((count, size, extra)), jnp.zeros((extra, extra)))
    first = (Whitening(local, shared, *blank), jnp.array(jnp.inf), jnp.array(0))
    return lax.while_loop(lambda state: (state[1] > 1e-4) & (state[2] < steps), step, first)[0]


def _inverse_root(hessian: Array) -> Array:
    """R with ``R Rᵀ = |H|⁻¹``. The absolute value makes Newton's step descend from a saddle."""
    if not hessian.size:
        return hessian
    diagonal = jnp.abs(jnp.diagonal(hessian, axis1=-1, axis2=-2))
    scale = jnp.where(diagonal > 0, diagonal, 1.0) ** -0.5
    values, vectors = jnp.linalg.eigh(hessian * scale[..., None] * scale[..., None, :])
    # The symmetric root varies smoothly, whatever signs and order the eigenvectors have.
    stretched = vectors / jnp.sqrt(jnp.maximum(jnp.abs(values), 1e-14))[..., None, :]
    return scale[..., None] * (stretched @ vectors.mT)
