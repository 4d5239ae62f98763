"""The paper's linear χ² method: generalized least squares, in closed form.

    χ² = (σ − A θ)ᵀ D⁻¹ (σ − A θ),    θ = (Aᵀ D⁻¹ A)⁻¹ Aᵀ D⁻¹ σ,    cov θ = (Aᵀ D⁻¹ A)⁻¹

By the Gauss-Markov theorem no unbiased linear estimator has smaller errors. `fit_jointly` solves
all cells together by the algebra of `elimination`, and `per_cell` solves each alone. The other
estimators use one of those to scale their multiplicative sources, through `run`.
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayes_sf import array_checks
from bayes_sf.estimators import elimination
from bayes_sf.estimators.cell import Cell, CellFit, cell_status, estimate_cells, factorize
from bayes_sf.estimators.elimination import CellBasis, PointNoise
from bayes_sf.estimators.estimate import (
    Covariance,
    Estimate,
    Projector,
    Status,
    blank,
    make_estimate,
)
from bayes_sf.estimators.linalg import fixed_point
from bayes_sf.estimators.problem import Problem

Solver = Callable[[Problem], Estimate]
"""An estimator for problems whose sources are all additive."""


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
    """Compute the Gauss-Markov variance over the estimate's (B, K), which is 1 at best.

    The bound is that of the joint χ² fit or, without ``joint``, that of each cell alone.
    """
    bound = chi2(problem.scaled_to(estimate.source_scale), joint=joint)
    both = estimate.solved[:, None]
    ratio = jnp.where(both, bound.errors, 1.0) / jnp.where(both, estimate.errors, 1.0)
    return blank(ratio**2, estimate.solved)


@partial(jax.jit, static_argnums=2)
def profiled_chi2(problem: Problem, values: Array, error_scale: str) -> Array:
    """Compute `Problem.chi2`, which describes it."""
    array_checks.require_float64()
    problem.refuse_overlap("χ²")
    scale, settled = source_scale(fit_jointly, problem, error_scale)
    problem = problem.scaled_to(jnp.where(settled, scale, jnp.nan))
    left_out = jnp.isnan(values).all(axis=1) & (cell_status(problem) != Status.OK)
    return jnp.sum(elimination.residuals_at(problem, values, ~left_out) ** 2)


# The two solvers are jitted themselves, so that the many calls of `source_scale` trace them once.
@jax.jit
def fit_jointly(problem: Problem) -> Estimate:
    """Solve each cell, fit the additive sources to what is left over, and correct the cells."""
    q, t, status = factorize(problem)
    solved = status == Status.OK
    noise = PointNoise.of(problem, solved)
    own = CellBasis(q, t, jnp.broadcast_to(solved[:, None], problem.shape))
    system = elimination.eliminate(problem, noise, None, own)
    fit = system.solve(problem, noise.whiten((problem.value - problem.offset)[:, None]))

    root, gain = system.own_root(), lax.optimization_barrier(system.gain())
    probe, rows = system.probe(problem, noise), problem.cells.redundant
    if problem.covariance is not None:
        rows = jnp.arange(len(probe))
    elif system.rows is None:
        probe = probe[rows]
    weights = system.own.weights(problem.cells, noise)
    projector = Projector(problem.cells, weights, gain, probe, rows)
    parts = Covariance(jnp.sum(root[:, :, None] * root[:, None], axis=-1), gain)
    shift_variances = system.shift_variances(problem, noise)
    fields = elimination.goodness_of_fit(problem, noise, fit, shift_variances)
    return make_estimate(problem, fit.free[..., 0], status, projector, parts, **fields)


@jax.jit
def per_cell(problem: Problem) -> Estimate:
    """Solve each cell of a problem with additive sources alone, by generalized least squares."""

    def fit(cell: Cell) -> CellFit:
        weights, chi2 = cell.least_squares()
        return CellFit(weights, chi2=chi2)

    return estimate_cells(fit, problem)


def run(solve: Solver, guide: Solver, problem: Problem, error_scale: str) -> Estimate:
    """Take the steps that surround every built-in estimator ``solve``.

    Cells whose input is not finite are left out, and the multiplicative sources are scaled to the
    data or to the fit of ``guide``. The status of each cell then tells what went wrong in either.
    """
    array_checks.require_float64()
    problem, spoilt = problem.screened()
    scale, settled = source_scale(guide, problem, error_scale)
    estimate = solve(problem.scaled_to(scale))

    # Finite input can still give NaN, as does a covariance that is not positive definite.
    finite = jnp.isfinite(estimate.values + estimate.errors).all(axis=1)
    spoilt |= estimate.solved & ~finite
    status = jnp.where(estimate.solved & ~settled, Status.NOT_CONVERGED, estimate.status)
    status = jnp.where(spoilt, Status.NOT_FINITE, status)
    return dataclasses.replace(estimate, status=status, source_scale=scale)


def source_scale(guide: Solver, problem: Problem, error_scale: str) -> tuple[Array, Array]:
    """Find the mean (N,) that multiplicative sources are scaled to, and whether it has settled.

    Scaled to the measured values, a source gives low points small errors, which pulls a fit down
    (G. D'Agostini, Nucl. Instrum. Meth. A 346 (1994) 306). With ``error_scale="fit"`` the mean is
    therefore the fixed point: the one that ``guide`` fits when the sources are scaled to it. The
    points of a cell that cannot be solved keep their measured values.
    """
    if not elimination.needs_fitted_mean(problem, error_scale):
        return problem.value, jnp.array(True)

    def change(scaled: Array, given: tuple[Problem, Array]) -> Array:
        problem, unit = given
        estimate = guide(problem.scaled_to(scaled * unit))
        mean = jnp.where(estimate.solved[problem.cell], estimate.mean, problem.value)
        return mean / unit - scaled

    unit = problem.tolerance_unit()
    scaled, settled = fixed_point(change, problem.value / unit, (problem, unit))
    return scaled * unit, settled
