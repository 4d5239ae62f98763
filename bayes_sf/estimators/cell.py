"""Fitting cells one by one: a function of one `Cell` is mapped over all cells of a problem.

The paper's methods of weights, and the χ² of each cell alone, are written for one cell and return a
`CellFit`. `estimate_cells` makes an `Estimate` of those. `cell_status` and `factorize` tell whether
a cell's points separate its functions, which the joint fit and the Bayesian model need too.
"""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from bayes_sf.array_checks import PyTree
from bayes_sf.estimators.cell_layout import CellGroup
from bayes_sf.estimators.estimate import Covariance, Estimate, Projector, Status, make_estimate
from bayes_sf.estimators.linalg import dot, left_inverse, orthonormalize
from bayes_sf.estimators.problem import Problem
from bayes_sf.estimators.shifts import Pivoted, Shifts, exact_error


class Cell(NamedTuple):
    """The n points of one cell, each divided by its own error, so that nothing has a unit.

    In a stiff problem (`Problem.stiff`) the divisor is the point's total error. Padding has a zero
    design and value, unit variance and no correlation.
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

    def inverse_covariance(self) -> Callable[[Array], Array]:
        """Factorize the covariance D, and return the map from rows (..., n) to rows D⁻¹."""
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
        """Return the weights (K, n) of generalized least squares, ``(Aᵀ D⁻¹ A)⁻¹ Aᵀ D⁻¹``.

        For a cell of a stiff problem χ² is returned too, since the residuals of the rounded values
        would not give it. Otherwise the second result is None.
        """
        # Solving in an orthonormal basis avoids squaring the condition number, as the normal
        # equations would.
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
        """Compute the variance (K,) of each weighted sum, ``diag(W D Wᵀ)``, for W (K, n)."""
        if self.covariance is not None:
            return jnp.sum((weights @ self.covariance) * weights, axis=-1)
        variance = jnp.sum((weights if self.own is None else weights * self.own) ** 2, axis=-1)
        if self.sources is None:
            return variance
        return variance + jnp.sum((weights @ self.sources) ** 2, axis=-1)

    def total_error(self) -> Array:
        """Return the root (n,) of the covariance's diagonal."""
        if self.covariance is not None:
            return jnp.sqrt(self.covariance.diagonal())
        if self.sources is not None:
            own = 1.0 if self.own is None else self.own**2
            return jnp.sqrt(own + jnp.sum(self.sources**2, axis=1))
        return jnp.ones_like(self.error)


def map_cells(
    function: Callable[[Cell], tuple[PyTree, PyTree]], problem: Problem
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


def _gather(problem: Problem, error: Array, group: CellGroup) -> Cell:
    """Collect the cells of one group, with the noise in the smaller of its two forms."""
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
    """Return the `Status` that says whether any estimator could solve this cell."""
    separable = orthonormalize(cell.design)[2].all()
    enough = cell.mask.sum() >= cell.design.shape[1]
    status = jnp.where(separable, Status.OK, Status.NOT_SEPARABLE)
    return jnp.where(enough, status, Status.TOO_FEW_POINTS)


def factorize(problem: Problem) -> tuple[Array, Array, Array]:
    """Orthonormalize each cell's design, divided by the errors, so that it equals ``Q T⁻¹``.

    Returns Q (N, K), T (B, K, K) and the status (B,). Q and T are zero where a cell cannot be
    solved.
    """

    def one(cell: Cell) -> tuple[Array, tuple[Array, Array]]:
        q, t, _ = orthonormalize(cell.design)
        status = design_status(cell)
        solved = status == Status.OK
        return jnp.where(solved, q, 0.0), (jnp.where(solved, t, 0.0), status)

    q, (t, status) = map_cells(one, problem)
    return q, t, status


@jax.jit
def cell_status(problem: Problem) -> Array:
    """Return a `Status` (B,) that says whether each cell's own points separate the functions."""
    return factorize(problem)[2]


class CellFit(NamedTuple):
    """An estimator's answer for one cell."""

    weights: Array
    """(K, n) the projector on the cell's scaled values."""
    regular: Array | bool = True
    """Whether the weights separate the functions."""
    converged: Array | bool = True
    values: Array | None = None
    """(K,) where the estimator computes them otherwise than as ``weights @ value``."""
    details: Mapping[str, Array] = MappingProxyType({})
    chi2: Array | None = None
    """Where the estimator has more digits of it than the residuals do."""


def estimate_cells(fit: Callable[[Cell], CellFit], problem: Problem) -> Estimate:
    """Fit each cell alone, and propagate the noise that cells share without fitting it."""

    def one(cell: Cell) -> tuple[Array, tuple[Array, Array, Array, dict[str, Array]]]:
        weights, regular, converged, values, details, chi2 = fit(cell)
        status = design_status(cell)
        outcome = jnp.where(converged, Status.OK, Status.NOT_CONVERGED)
        regular = jnp.isfinite(weights).all() & regular
        outcome = jnp.where(regular, outcome, Status.SINGULAR_WEIGHTS)
        status = jnp.where(status == Status.OK, outcome, status)
        solved = status <= Status.NOT_CONVERGED
        weights = jnp.where(solved & cell.mask, weights, 0.0)
        values = dot(weights, cell.value) if values is None else jnp.where(solved, values, 0.0)
        if chi2 is None:
            residual = cell.value - dot(cell.design, values)
            chi2 = jnp.sum(cell.inverse_covariance()(residual) * residual)
        return (weights / cell.error).T, (values, status, chi2, dict(details))

    weights, (values, status, chi2, details) = map_cells(one, problem)
    projector = Projector(problem.cells, weights)
    parts = Covariance.through_cells(projector, problem)
    return make_estimate(problem, values, status, projector, parts, cell_chi2=chi2, details=details)
