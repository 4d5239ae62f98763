"""The normalization that all points of a target have in common, kept apart from a smooth prior.

Some combination of the multiplicative sources may scale those points alike, by λ = 1 + u · s. The
data say nothing about it. A smooth prior on the functions θ would, by many standard deviations near
a limit such as |A1| ≤ 1, where a smaller asymmetry is smoother under its map. So the prior is put
on the functions as the data show them, λ θ. The likelihood keeps the rest of the sources, and θ
follows by division. That also rids the posterior of its longest ridge.
"""

import jax.numpy as jnp
from jax import Array

from bayes_sf.bayes.priors.gaussian_process import Constants, GaussianProcess
from bayes_sf.bayes.priors.links import Kind
from bayes_sf.core.linalg import inverse_cholesky
from bayes_sf.core.problem import Problem

NORMALIZATION = "_normalization"
"""The site that holds λ (K,)."""
_RIDGE = 1e-10
# The share by which a source's fraction may vary, as it does if a table rounds its errors.
_TOLERANCE = 0.05
# The sampler follows large sources by `normalizations`, which needs λ among them. So where they
# remain, λ is taken out only if there are limits to drag it.
_LARGEST_REST = 0.01
# How far λ may take the data beyond a limit, in its standard deviations.
_ROOM = 3.0


def separated(process: GaussianProcess, problem: Problem) -> Constants:
    """u for each function, ``overall`` (K, R), and for each point, ``overall_at_points`` (N, R).

    It is 0 where there is no such λ. With limits, ``room`` (K,) widens them for λ θ.
    """
    involved, fractions = (problem.design != 0).astype(float), problem.relative_sources
    # Functions that share a point are those of one target.
    own_points = involved @ (involved.T @ involved) > 0

    def overall(own: Array) -> Array:
        sizes = jnp.abs(fractions) * own[:, None]
        constant = ((sizes == 0) | (sizes > (1 - _TOLERANCE) * sizes.max(axis=0))).all(axis=0)
        rows = fractions * own[:, None] * constant
        products = rows.T @ rows
        ridge = (_RIDGE * products.trace() + 1e-100) * jnp.eye(len(products))
        root = inverse_cholesky(products + ridge)
        # The smallest shifts that raise all of these points by their own size.
        shifts = (root @ rows.sum(axis=0)) @ root
        exists = jnp.abs(rows @ shifts - own).max() < _TOLERANCE
        found = shifts / jnp.maximum(shifts @ shifts, 1e-100)
        if process.links[0].kind != Kind.TANH:
            exists &= jnp.abs((fractions - found) * own[:, None]).max() < _LARGEST_REST
        return jnp.where(exists, found, 0.0)

    found = jnp.stack([overall(own) for own in own_points.T])
    constants = {"overall": found, "overall_at_points": found[jnp.argmax(involved, axis=1)]}
    if process.links[0].kind == Kind.TANH:
        constants["room"] = 1 + _ROOM * jnp.linalg.norm(found, axis=1)
    return constants


def divided(
    process: GaussianProcess, at: Constants, functions: Array, normalization: Array | None
) -> Array:
    """(..., M, K) the functions over λ (..., K), if there is one, at the points of ``at``.

    What the division takes beyond a limit is reflected.
    """
    if normalization is None:
        return functions
    functions = functions / normalization[..., None, :]
    if process.links[0].kind != Kind.TANH:
        return functions
    edges, middle = at["frame"][..., :-2], at["frame"][..., -2]
    amounts = jnp.sum(jnp.linalg.inv(edges) * (functions - middle)[..., None, :], axis=-1)
    amounts = jnp.clip(2 * jnp.clip(amounts, -1, 1) - amounts, -1, 1)
    return jnp.sum(edges * amounts[..., None, :], axis=-1) + middle
