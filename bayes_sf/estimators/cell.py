"""One cell's share of a problem, and mapping a function of one cell over all of them.

Whether a cell's points separate its functions, and the orthonormal basis that shows it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from bayes_sf.array_checks import PyTree
from bayes_sf.estimators.arrays import Arrays, Group
from bayes_sf.estimators.estimate import Status
from bayes_sf.estimators.linalg import dot, left_inverse, orthonormalize
from bayes_sf.estimators.shifts import Pivoted, Shifts, exact_error


class Cell(NamedTuple):
    """The n points of one cell, each divided by its own error, so that nothing has a unit.

    In a stiff problem that is its total error. Padding has a zero design and value, unit variance
    and no correlation.
    """

    design: Array
    """(n, K)"""
    value: Array
    """(n,) without the offset."""
    error: Array
    """(n,) what each row was divided by."""
    abscissa: Array
    """(n,)"""
    mask: Array
    """(n,) true for real points."""
    points: Array
    """(n,) their rows in the problem."""
    sources: Array | None
    """(n, S) where the covariance is ``diag(own²) + sources sourcesᵀ``."""
    covariance: Array | None
    """(n, n) the whole covariance, where that is the smaller form."""
    own: Array | None = None
    """(n,) the uncorrelated errors beside ``sources`` in a stiff problem; otherwise they are 1."""

    def times_covariance(self, rows: Array) -> Array:
        """``rows @ D`` for rows (..., n)."""
        if self.covariance is not None:
            return dot(rows, self.covariance)
        if self.sources is not None:
            own = rows if self.own is None else rows * self.own**2
            return own + dot(dot(rows, self.sources), self.sources.T)
        return rows

    def inverse_covariance(self) -> Callable[[Array], Array]:
        """The map from rows (..., n) to ``rows @ D⁻¹``, factorized once."""
        if self.covariance is not None:
            factor = jnp.linalg.cholesky(self.covariance)
            return lambda rows: cho_solve((factor, True), rows.T).T
        if self.sources is None:
            return lambda rows: rows
        weight = jnp.ones_like(self.error) if self.own is None else 1 / self.own
        shifts = Shifts.of(self.sources * weight[:, None], self.own is not None)

        def divide(rows: Array) -> Array:
            left = shifts.solve((rows * weight).reshape(-1, len(weight)).T)[1]
            return left.T.reshape(rows.shape) * weight

        return divide

    def least_squares(self) -> tuple[Array, Array | None]:
        """The weights (K, n) of generalized least squares, and χ² if the cell is stiff.

        There the residuals of the rounded values would not give it.
        """
        # Solving in an orthonormal basis keeps a poor lever arm from being squared.
        q, t, independent = orthonormalize(self.design)
        if self.own is None or self.sources is None:
            weighted = self.inverse_covariance()(q.T)
            return dot(t, dot(left_inverse(dot(weighted, q))[0], weighted)), None
        t = jax.lax.stop_gradient(t)
        penalty = jnp.append(~independent, jnp.ones(self.sources.shape[1], bool))
        both = Pivoted.of(jnp.hstack([self.design @ t, self.sources]), 1 / self.own, penalty)
        chi2 = jnp.sum(both.reduce((self.value / self.own)[:, None]) ** 2)
        return t @ both.t[: len(t)] @ both.q.T / self.own, chi2

    def variance(self, weights: Array) -> Array:
        """(K,) the variance of each weighted sum, for weights (K, n)."""
        if self.own is not None and self.sources is not None:
            return jnp.sum(jnp.hstack([weights * self.own, weights @ self.sources]) ** 2, axis=-1)
        return jnp.sum(self.times_covariance(weights) * weights, axis=-1)

    def total_error(self) -> Array:
        """(n,) the root of the covariance's diagonal."""
        if self.covariance is not None:
            return jnp.sqrt(self.covariance.diagonal())
        if self.sources is not None:
            own = 1.0 if self.own is None else self.own**2
            return jnp.sqrt(own + jnp.sum(self.sources**2, axis=1))
        return jnp.ones_like(self.error)


def map_cells(
    function: Callable[[Cell], tuple[PyTree, PyTree]], problem: Arrays
) -> tuple[PyTree, PyTree]:
    """Apply a function of one cell to every cell of a problem whose sources are all additive.

    The function returns two pytrees: one of arrays (n, ...) per point, one of arrays per cell.
    They come back with leading sizes N and B.
    """
    cells, error = problem.cells, problem.unit_error()
    per_point, per_cell = zip(
        *(jax.vmap(function)(_gather(problem, error, group)) for group in cells.groups), strict=True
    )
    return (
        jax.tree.map(lambda *parts: cells.join_points(parts), *per_point),
        jax.tree.map(lambda *parts: cells.join_cells(parts), *per_cell),
    )


def _gather(problem: Arrays, error: Array, group: Group) -> Cell:
    points, mask = group
    scale = mask / error[points]
    size, count = points.shape[1], problem.sources.shape[1]
    sources = problem.sources[points] * scale[..., None] if count else None
    covariance = own = None
    if problem.stiff and sources is not None:
        own = jnp.where(mask, exact_error(problem)[points] * scale, 1.0)
    if problem.covariance is not None or (size <= count and own is None):
        unit = jnp.eye(size)
        covariance = unit * (jnp.ones_like(scale) if own is None else own**2)[:, None]
        if problem.covariance is not None:
            block = problem.covariance[points[:, :, None], points[:, None, :]]
            covariance += block * scale[:, :, None] * scale[:, None, :] * (1 - unit)
        if sources is not None:
            covariance, sources, own = covariance + sources @ sources.mT, None, None
    elif sources is not None and size < count:
        # No more than n combinations of the sources reach n points.
        sources = sources @ jax.vmap(orthonormalize)(sources.mT)[0]
    return Cell(
        design=problem.design[points] * scale[..., None],
        value=(problem.value - problem.offset)[points] * scale,
        error=error[points],
        abscissa=jnp.zeros_like(scale) if problem.abscissa is None else problem.abscissa[points],
        mask=jnp.asarray(mask),
        points=jnp.asarray(points),
        sources=sources,
        covariance=covariance,
        own=own,
    )


def design_status(cell: Cell) -> Array:
    """Whether any estimator could solve this cell."""
    separable = orthonormalize(cell.design)[2].all()
    enough = cell.mask.sum() >= cell.design.shape[1]
    status = jnp.where(separable, Status.OK, Status.NOT_SEPARABLE)
    return jnp.where(enough, status, Status.TOO_FEW_POINTS)


def factorize(problem: Arrays) -> tuple[Array, Array, Array]:
    """Each cell's ``design / unit error = Q T⁻¹``: Q (N, K), T (B, K, K) and the status."""

    def one(cell: Cell) -> tuple[Array, tuple[Array, Array]]:
        q, t, _ = orthonormalize(cell.design)
        status = design_status(cell)
        solved = status == Status.OK
        return jnp.where(solved, q, 0.0), (jnp.where(solved, t, 0.0), status)

    q, (t, status) = map_cells(one, problem)
    return q, t, status


@jax.jit
def cell_status(problem: Arrays) -> Array:
    """(B,) a `Status` that says whether each cell's own points separate the functions."""
    return factorize(problem)[2]
