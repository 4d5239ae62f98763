"""Two changes of variables by which a smooth prior's chains follow a large normalization error.

Precise data fix the product of a function and its normalization far better than either. The
posterior is then a narrow, curved ridge, which a Gaussian approximation leaves along its tangent.
`Rescaling` straightens it by moving the sources' shifts, and `Shear` by moving the weights of the
basis functions. Each adds to one set of variables a function of the other. So it keeps volumes, and
the density needs no Jacobian. `linearized` applies both.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bayes_sf.estimators.linalg import gram, inverse_cholesky

# The number of representative points for each multiplicative source, and their largest total.
_POINTS_PER_SOURCE, _MOST_POINTS = 4, 32
# The largest r that is followed, short of the pole at 1, and the penalty of the ridge regression.
_LARGEST_SHARE, _RIDGE = 0.8, 1e-11

# The most directions t that are sheared, and the Gauss-Newton steps that find the ridge.
_DIRECTIONS, _ITERATIONS = 3, 8
# In standard deviations: where the ridge is measured, and how far the shear follows it.
_NODES, _FOLLOWED = np.array([-3.0, -1.5, 1.5, 3.0]), 5.0
_POWERS = np.arange(2, 6)


class Rescaling(NamedTuple):
    """The shifts that make up for a change in the functions' scale, beyond the first order.

    A Gaussian approximation lowers a point's mean by a share r as it raises its normalization by r.
    That misses their product by about r², which for a normalization of 10 % is many times the
    errors. The normalization that is needed is ``exp r`` if the weights act on the logarithm of the
    mean, and ``1 / (1 − r)`` if they act on the mean itself. The *remainder* is that, less ``1 +
    r``.

    There are S shifts. The remainders of M points stand for those of all.
    """

    centre: Array
    """(S,) the shifts at which the likelihood was linearized."""
    shares: Array
    """(M, S) from a change of the shifts to each point's r."""
    response: Array
    """(S, M) from their remainders to the shifts."""

    def of(self, shifts: Array, logarithmic: bool) -> Array:
        """Return (S,) what to add to the Gaussian's mean of the shifts at given weights."""
        return self.response @ _remainder(self.shares @ (shifts - self.centre), logarithmic)


def _remainder(share: Array, logarithmic: bool) -> Array:
    share = jnp.minimum(share, _LARGEST_SHARE)
    return jnp.expm1(share) - share if logarithmic else share**2 / (1 - share)


def fit_rescaling(
    centre: Array,
    relative_sources: Array,
    samples: Array,
    best_shifts: Callable[[Array], Array],
    logarithmic: bool,
) -> Rescaling:
    """Regress the shifts that are needed on the remainders of a few points.

    A pivoted Gram-Schmidt process picks the points.

    Args:
        centre: (S,) the shifts, of which the last R are multiplicative.
        relative_sources: (N, R) their fractions.
        samples: (S, P) changes of the shifts that span their posterior.
        best_shifts: Gives (S, P) the shifts that raise the points' means by given shares (N, P).
        logarithmic: Whether the weights act on the logarithm of the means.
    """
    count = relative_sources.shape[1]
    shares = relative_sources / (1 + relative_sources @ centre[-count:])[:, None]
    remainders = _remainder(shares @ samples[-count:], logarithmic)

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


class Shear(NamedTuple):
    """A polynomial in the shifts that is added to the weights: ``w + d₂ t² + … + d₅ t⁵``.

    Each of M directions t is a combination of the shifts with a unit normal posterior. The ridge
    bends in the weights too near a limit of the functions, or if only some weights act on a
    logarithm.
    """

    centre: Array
    """(S,) the shifts at t = 0."""
    directions: Array
    """(M, S) from the shifts to each t."""
    terms: Array
    """(W, 4 M) d₂ to d₅ of each t, side by side."""

    def __call__(self, shifts: Array) -> Array:
        """Return (W,) what to add to the weights at these shifts (S,)."""
        t = jnp.clip(self.directions @ (shifts - self.centre), -_FOLLOWED, _FOLLOWED)
        powers = jnp.stack([t ** int(power) for power in _POWERS], 1).ravel()
        return jnp.sum(self.terms * powers, axis=1)


def fit_shear(
    mean: Callable[[Array, Array], Array],
    weights: Array,
    shifts: Array,
    joint_root: Array,
    relative: int,
    rescaling: Callable[[Array], Array],
) -> Shear:
    """Find the ridge at four places along each direction, and pass a polynomial through them.

    The directions are the combinations of the multiplicative shifts that stretch the means most.

    Args:
        mean: Gives the means (N,) in units of the errors, from the weights (W,) and shifts (S,).
        weights, shifts: The middle of the Gaussian approximation.
        joint_root: (W + S, W + S) a matrix that, times its transpose, is their covariance.
        relative: How many of the shifts, at the end, are multiplicative.
        rescaling: Gives (S,) what `Rescaling` adds to the Gaussian's shifts.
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
        """Return the change of the weights that gives the Gaussian's means, and the shifts."""
        moved = shifts + move[size:] + rescaling(shifts + move[size:])
        straight = mean(weights, shifts) + by_weight @ move[:size] + by_shift @ move[size:]

        def improved(_: int, extra: Array) -> Array:
            missed = mean(weights + move[:size] + extra, moved) - straight
            return extra - inverse.T @ (inverse @ (missed @ by_weight + extra))

        return lax.fori_loop(0, _ITERATIONS, improved, jnp.zeros(size)), moved

    moves = _NODES[:, None] * (directions @ covariance.T)[:, None]
    extras, moved = jax.vmap(jax.vmap(correction))(moves)
    t = jnp.sum((moved - shifts) * directions[:, None], axis=-1)
    terms = jnp.linalg.solve(t[..., None] ** _POWERS, jnp.nan_to_num(extras))
    return Shear(shifts, directions, terms.reshape(-1, size).T)
