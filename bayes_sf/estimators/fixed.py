"""From weights within each cell to an Estimate: all that the per-cell estimators share."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bayes_sf.core.cell import Cell, map_cells
from bayes_sf.core.covariance import Covariance
from bayes_sf.core.estimate import Estimate, Status
from bayes_sf.core.linalg import dot, orthonormalize, safe_sqrt
from bayes_sf.core.problem import Problem
from bayes_sf.core.projector import Projector


class CellFit(NamedTuple):
    """An estimator's answer for one cell."""

    weights: Array
    """(K, n) the projector on the cell's scaled values."""
    regular: Any = True
    """Whether the weights separate the functions."""
    converged: Any = True
    values: Array | None = None
    """(K,) where the estimator computes them otherwise than as ``weights @ value``."""
    details: Mapping[str, Array] = MappingProxyType({})


def design_status(cell: Cell) -> Array:
    """Whether any estimator could solve this cell."""
    separable = orthonormalize(cell.design)[2].all()
    enough = cell.mask.sum() >= cell.design.shape[1]
    return jnp.select([~enough, ~separable], [Status.TOO_FEW_POINTS, Status.NOT_SEPARABLE], 0)


def blank(array: Array, solved: Array) -> Array:
    """NaN where the leading axis is not ``solved``."""
    return jnp.where(solved.reshape(-1, *(1,) * (array.ndim - 1)), array, jnp.nan)


def estimate_cells(fit: Callable[[Cell], CellFit], problem: Problem) -> Estimate:
    """Fit each cell alone, and propagate the noise that cells share without fitting it."""

    def one(cell: Cell) -> tuple[Array, tuple[Any, ...]]:
        weights, regular, converged, values, details = fit(cell)
        status = design_status(cell)
        regular &= jnp.isfinite(weights).all()
        outcome = jnp.select(
            [~regular, ~jnp.asarray(converged)], [Status.SINGULAR_WEIGHTS, Status.NOT_CONVERGED], 0
        )
        status = jnp.where(status == Status.OK, outcome, status)
        solved = status <= Status.NOT_CONVERGED
        weights = jnp.where(solved & cell.mask, weights, 0.0)
        values = dot(weights, cell.value) if values is None else jnp.where(solved, values, 0.0)
        residual = cell.value - dot(cell.design, values)
        chi2 = jnp.where(solved, jnp.sum(cell.inverse_covariance()(residual) * residual), 0.0)
        return (weights / cell.error).T, (values, status, chi2, dict(details))

    weights, (values, status, chi2, details) = map_cells(one, problem)
    projector = Projector(problem.cells, weights)
    parts = _propagate(projector, problem)
    solved = status <= Status.NOT_CONVERGED
    mean = problem.mean(values)
    return Estimate(
        values=blank(values, solved),
        errors=standard_errors(parts, solved),
        status=status,
        chi2=chi2.sum(),
        ndf=degrees_of_freedom(problem, solved),
        cell_chi2=blank(chi2, solved),
        mean=blank(mean, solved[problem.cell]),
        pulls=blank((problem.value - mean) / problem.total_error(), solved[problem.cell]),
        shifts=None,
        shift_errors=None,
        projector=projector,
        parts=parts,
        source_scale=problem.value,
        details=details,
    )


def standard_errors(parts: Covariance, solved: Array) -> Array:
    return blank(safe_sqrt(parts.variances()), solved)


def degrees_of_freedom(problem: Problem, solved: Array) -> Array:
    return jnp.sum(jnp.where(solved, problem.cells.sizes - problem.shape[1], 0))


def _propagate(projector: Projector, problem: Problem) -> Covariance:
    """P D Pᵀ for weights that stay within their cells."""
    own = projector.weights * problem.error[:, None]
    parts = Covariance(problem.cells.project(own, own), projector.apply(problem.sources))
    if problem.covariance is not None:
        half = projector.apply(problem.covariance)
        parts = parts._replace(dense=projector.apply(jnp.moveaxis(half, -1, 0)))
    if problem.overlap is not None:
        rows, correlation = problem.overlap
        links = own[rows[:, 0], :, None] * own[rows[:, 1], None, :] * correlation[:, None, None]
        parts = parts._replace(link_cells=problem.cell[rows], link_blocks=links)
    return parts
