"""The shifts that make up for a change in the scale of the functions, beyond the first order.

Precise data fix the product of a point's unshifted mean and its normalization. A Gaussian
approximation lowers the first by a share r as it raises the second by r, which misses the product
by about r²: with a normalization of 10 % that is many times the errors. The normalization that is
needed is ``exp r`` if the weights act on the logarithm of the mean, and ``1 / (1 − r)`` if they act
on the mean itself. The sampler adds that remainder to the shifts. It depends on the weights alone,
so the map keeps volumes, and the density needs no further term.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bayes_sf.core.linalg import inverse_cholesky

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
