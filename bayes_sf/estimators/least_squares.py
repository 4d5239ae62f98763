"""The linear χ² in closed form: generalized least squares, jointly or cell by cell.

The steps around an estimator: screening, scaling the sources, and making the Estimate.
"""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayes_sf import array_checks
from bayes_sf.estimators.cell import Cell, cell_status, design_status, factorize, map_cells
from bayes_sf.estimators.elimination import Solver, fit_jointly, fitted_mean, needs_fitted_mean
from bayes_sf.estimators.estimate import (
    Covariance,
    Estimate,
    Projector,
    Status,
    blank,
    degrees_of_freedom,
    standard_errors,
)
from bayes_sf.estimators.linalg import dot
from bayes_sf.estimators.problem import Problem


def run(
    solve: Solver[Problem], guide: Solver[Problem], problem: Problem, error_scale: str
) -> Estimate:
    """Call ``solve`` with the multiplicative sources scaled to the data, or to ``guide``'s fit."""
    array_checks.require_float64()
    problem, spoilt = problem.screened()
    scale, settled = problem.value, jnp.array(True)
    if needs_fitted_mean(problem, error_scale):
        scale, settled = fitted_mean(guide, problem)
    estimate = solve(problem.scaled_to(scale))

    # Finite input can still give NaN, as does a covariance that is not positive definite.
    finite = jnp.isfinite(estimate.values + estimate.errors).all(axis=1)
    spoilt |= estimate.solved & ~finite
    status = jnp.where(estimate.solved & ~settled, Status.NOT_CONVERGED, estimate.status)
    status = jnp.where(spoilt, Status.NOT_FINITE, status)
    return dataclasses.replace(estimate, status=status, source_scale=scale)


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
        chi2 = jnp.where(solved, chi2, 0.0)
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


__all__ = ["cell_status", "chi2", "efficiency", "factorize", "per_cell"]


@partial(jax.jit, static_argnames=("joint", "error_scale"))
def chi2(problem: Problem, *, joint: bool = True, error_scale: str = "fit") -> Estimate:
    """Minimize ``(σ − A θ)ᵀ D⁻¹ (σ − A θ)``. No unbiased linear estimator has smaller errors.

    Args:
        joint: Fit all cells together, so that they constrain the sources they share. Otherwise
            fit each with its own block of D, and propagate the sources. Cells that share points
            are always fitted one by one: a joint fit would count those points twice.
        error_scale: Scale multiplicative sources to the ``"fit"`` or to the ``"data"``.
    """
    solve = fit_jointly if joint and problem.overlap is None else per_cell
    return run(solve, solve, problem, error_scale)


def efficiency(estimate: Estimate, problem: Problem, *, joint: bool = True) -> Array:
    """(B, K) the Gauss-Markov variance over the estimate's: 1 at best."""
    bound = chi2(problem.scaled_to(estimate.source_scale), joint=joint)
    both = estimate.solved[:, None]
    ratio = jnp.where(both, bound.errors, 1.0) / jnp.where(both, estimate.errors, 1.0)
    return blank(ratio**2, estimate.solved)


# Jitted itself, so that the rescaling's many calls trace it once.
@jax.jit
def per_cell(problem: Problem) -> Estimate:
    """Generalized least squares in each cell of a problem with additive sources."""

    def fit(cell: Cell) -> CellFit:
        weights, chi2 = cell.least_squares()
        return CellFit(weights, chi2=chi2)

    return estimate_cells(fit, problem)
