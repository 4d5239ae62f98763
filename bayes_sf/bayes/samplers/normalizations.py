"""The shifts that make up for a change in the scale of the functions, beyond the first order.

Precise data fix the product of a point's unshifted mean and its normalization. A Gaussian
approximation lowers the first by a share r as it raises the second by r, which misses the product
by about r²: with a normalization of 10 % that is many times the errors. The normalization that is
needed is ``exp r`` if the weights act on the logarithm of the mean, and ``1 / (1 − r)`` if they act
on the mean itself. The sampler adds that remainder to the shifts. It depends on the weights alone,
so the map keeps volumes, and the density needs no further term.

The bend of the ridge along which a normalization trades against the functions.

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

from bayes_sf.estimators.linalg import gram, inverse_cholesky

# How many points stand for all, for each multiplicative source and at most.
_POINTS_PER_SOURCE, _MOST_POINTS = 4, 32
_LARGEST_SHARE, _RIDGE = 0.8, 1e-11


class Rescaling(NamedTuple):
    """S is the number of shifts, and M of the points whose remainders stand for those of all."""

    centre: Array
    """(S,) the shifts at which the likelihood was linearized."""
    shares: Array
    """(M, S) from a change of the shifts to each point's r."""
    response: Array
    """(S, M) from their remainders to the shifts."""

    def of(self, shifts: Array, logarithmic: bool) -> Array:
        """(S,) what to add to these shifts, which are the Gaussian's mean at given weights."""
        return self.response @ _remainder(self.shares @ (shifts - self.centre), logarithmic)


def _remainder(share: Array, logarithmic: bool) -> Array:
    share = jnp.minimum(share, _LARGEST_SHARE)
    return jnp.expm1(share) - share if logarithmic else share**2 / (1 - share)


def fitted(
    centre: Array,
    relative_sources: Array,
    probes: Array,
    best_shifts: Callable[[Array], Array],
    logarithmic: bool,
) -> Rescaling:
    """By regression on a few points, which a pivoted Gram-Schmidt process picks.

    Args:
        centre: (S,) the shifts, of which the last R are multiplicative.
        relative_sources: (N, R) their fractions.
        probes: (S, P) changes of the shifts that span their posterior.
        best_shifts: (S, P) those that raise the points' means by given shares (N, P).
        logarithmic: Whether the weights act on the logarithm of the means.
    """
    count = relative_sources.shape[1]
    shares = relative_sources / (1 + relative_sources @ centre[-count:])[:, None]
    remainders = _remainder(shares @ probes[-count:], logarithmic)

    def pick(left: Array, _: None) -> tuple[Array, Array]:
        squares = jnp.sum(left**2, axis=1)
        point = jnp.argmax(squares)
        return left - jnp.outer(left @ left[point], left[point]) / (squares[point] + 1e-300), point

    points = lax.scan(pick, remainders, length=min(_POINTS_PER_SOURCE * count, _MOST_POINTS))[1]
    chosen = remainders[points]
    products = chosen @ chosen.T
    root = inverse_cholesky(products + (_RIDGE * products[0, 0] + 1e-100) * jnp.eye(len(points)))
    response = best_shifts(remainders) @ (root @ chosen).T @ root
    return Rescaling(centre, jnp.pad(shares[points], ((0, 0), (len(centre) - count, 0))), response)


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
