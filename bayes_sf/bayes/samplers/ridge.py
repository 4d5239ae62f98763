"""The bend of the ridge along which a normalization trades against the functions.

Precise data fix ``θ (1 + b s)`` far better than the shift s. That ridge is curved in s and the
weights w near a limit of θ, or if some weights act on a logarithm and others do not. No Gaussian
follows it, nor does `normalizations`, which moves only the shifts. A shear of the weights does:
``w + d₂ t² + … + d₅ t⁵``, where t is a unit normal combination of the shifts. It leaves s alone,
so it keeps volumes, and the density needs no further term.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bayes_sf.core.linalg import gram, inverse_cholesky

_DIRECTIONS, _ITERATIONS = 3, 8
# In standard deviations: where the ridge is measured, and how far the shear follows it.
_MEASURED, _FOLLOWED = np.array([-3.0, -1.5, 1.5, 3.0]), 5.0
_POWERS = np.arange(2, 6)


class Bend(NamedTuple):
    centre: Array
    """(S,) the shifts at t = 0."""
    directions: Array
    """(M, S) from the shifts to each t."""
    terms: Array
    """(W, 4 M) d₂ to d₅ of each t, side by side."""

    def __call__(self, shifts: Array) -> Array:
        """(W,) what to add to the weights."""
        t = jnp.clip(self.directions @ (shifts - self.centre), -_FOLLOWED, _FOLLOWED)
        return jnp.sum(
            self.terms * jnp.stack([t ** int(power) for power in _POWERS], 1).ravel(), axis=1
        )


def measured(
    mean: Callable[[Array, Array], Array],
    weights: Array,
    shifts: Array,
    joint_root: Array,
    relative: int,
    further: Callable[[Array], Array],
) -> Bend:
    """Along the combinations of the last ``relative`` shifts that stretch the means most.

    Args:
        mean: (N,) in units of the errors, from the weights (W,) and the shifts (S,).
        weights, shifts: The middle of the Gaussian approximation.
        joint_root: (W + S, W + S) times its transpose, their covariance.
        further: (S,) what the sampler adds to the Gaussian's shifts.
    """
    size = len(weights)
    by_weight, by_shift = jax.jacfwd(mean, (0, 1))(weights, shifts)
    covariance = joint_root @ joint_root[size:].T
    lower = jnp.linalg.cholesky(covariance[size:])
    stretch = by_shift[:, -relative:] @ lower[-relative:]
    vectors = jnp.linalg.eigh(gram(stretch))[1][:, -min(relative, _DIRECTIONS) :]
    directions = solve_triangular(lower, vectors, lower=True, trans=1).T
    inverse = inverse_cholesky(jnp.eye(size) + gram(by_weight))

    def correction(move: Array) -> tuple[Array, Array]:
        """Of the weights, so that the means are those of the straight ridge; and the shifts."""
        moved = shifts + move[size:] + further(shifts + move[size:])
        straight = mean(weights, shifts) + by_weight @ move[:size] + by_shift @ move[size:]

        def improved(_: int, extra: Array) -> Array:
            missed = mean(weights + move[:size] + extra, moved) - straight
            return extra - inverse.T @ (inverse @ (missed @ by_weight + extra))

        return lax.fori_loop(0, _ITERATIONS, improved, jnp.zeros(size)), moved

    moves = _MEASURED[:, None] * (directions @ covariance.T)[:, None]
    extras, moved = jax.vmap(jax.vmap(correction))(moves)
    t = jnp.sum((moved - shifts) * directions[:, None], axis=-1)
    terms = jnp.linalg.solve(t[..., None] ** _POWERS, jnp.nan_to_num(extras))
    return Bend(shifts, directions, terms.reshape(-1, size).T)
