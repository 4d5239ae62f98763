"""The linear χ² in closed form: generalized least squares, jointly or cell by cell."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from bayes_sf.core.cell import Cell, map_cells
from bayes_sf.core.covariance import Covariance
from bayes_sf.core.estimate import Estimate, Status
from bayes_sf.core.linalg import dot, inverse_cholesky, left_inverse, orthonormalize
from bayes_sf.core.problem import Problem
from bayes_sf.core.projector import Projector
from bayes_sf.estimators import fixed
from bayes_sf.estimators.rescale import with_rescaling


@partial(jax.jit, static_argnames=("joint", "error_scale"))
def chi2(problem: Problem, *, joint: bool = True, error_scale: str = "fit") -> Estimate:
    """Minimize ``(σ − A θ)ᵀ D⁻¹ (σ − A θ)``. No unbiased linear estimator has smaller errors.

    Args:
        joint: Fit all cells together, so that they constrain the sources they share. Otherwise
            fit each with its own block of D, and propagate the sources. Cells that share points
            are always fitted one by one: a joint fit would count those points twice.
        error_scale: Scale multiplicative sources to the ``"fit"`` or to the ``"data"``.
    """
    if not joint or problem.overlap is not None:
        solve = per_cell
    else:
        solve = _joint if problem.covariance is None else _joint_dense
    return with_rescaling(solve, solve, problem, error_scale)


def efficiency(estimate: Estimate, problem: Problem, *, joint: bool = True) -> Array:
    """(B, K) the Gauss-Markov variance over the estimate's: 1 at best."""
    bound = chi2(problem.scaled_to(estimate.source_scale), joint=joint)
    both = estimate.solved[:, None]
    ratio = jnp.where(both, bound.errors, 1.0) / jnp.where(both, estimate.errors, 1.0)
    return fixed.blank(ratio**2, estimate.solved)


# The solvers are jitted themselves so that the rescaling's many calls trace them once.
@jax.jit
def per_cell(problem: Problem) -> Estimate:
    """Generalized least squares in each cell of a problem with additive sources."""

    def fit(cell: Cell) -> fixed.CellFit:
        # Solving in an orthonormal basis keeps a poor lever arm from being squared.
        q, t, _ = orthonormalize(cell.design)
        weighted = cell.inverse_covariance()(q.T)
        inverse, _ = left_inverse(dot(weighted, q))
        return fixed.CellFit(dot(t, dot(inverse, weighted)))

    return fixed.estimate_cells(fit, problem)


def factorize(problem: Problem) -> tuple[Array, Array, Array]:
    """Each cell's ``design / own error = Q T⁻¹``: Q (N, K), T (B, K, K) and the status."""

    def one(cell: Cell) -> tuple[Array, tuple[Array, Array]]:
        q, t, _ = orthonormalize(cell.design)
        status = fixed.design_status(cell)
        solved = status == Status.OK
        return jnp.where(solved, q, 0.0), (jnp.where(solved, t, 0.0), status)

    q, (t, status) = map_cells(one, problem)
    return q, t, status


@jax.jit
def cell_status(problem: Problem) -> Array:
    """(B,) a `Status` that says whether each cell's own points separate the functions."""
    return factorize(problem)[2]


@jax.jit
def _joint(problem: Problem) -> Estimate:
    """Solve each cell, fit the sources to what is left over, and correct the cells: O(N S²)."""
    cells, rows = problem.cells, problem.cells.redundant
    q, t, status = factorize(problem)
    inverse_error = (status == Status.OK)[problem.cell] / problem.own_error()
    weights = jnp.sum(t[problem.cell] * q[:, None], axis=-1) * inverse_error[:, None]
    values = cells.project(weights, problem.value - problem.offset)
    blocks = jnp.sum(t[:, :, None] * t[:, None], axis=-1)

    response = cells.project(weights, problem.sources)
    absorbed = sum(
        problem.design[rows, k, None] * response[problem.cell[rows], k]
        for k in range(problem.shape[1])
    )
    visible = (problem.sources[rows] - absorbed) * inverse_error[rows, None]
    root = inverse_cholesky(jnp.eye(visible.shape[1]) + visible.T @ visible).T
    residual = ((problem.value - problem.mean(values)) * inverse_error)[rows]
    shifts = root @ (residual @ visible @ root)
    values -= response @ shifts

    factor = response @ root
    probe = -(visible @ root) * inverse_error[rows, None]
    pulls = (problem.value - problem.mean(values) - problem.sources @ shifts) * inverse_error
    return _estimate(
        problem,
        values,
        status,
        pulls=pulls,
        point_chi2=pulls**2,
        shifts=shifts,
        shift_variance=jnp.sum(root**2, axis=1),
        projector=Projector(cells, weights, factor, probe, rows),
        parts=Covariance(blocks, factor),
    )


@jax.jit
def _joint_dense(problem: Problem) -> Estimate:
    """The same fit through the Cholesky factor of the user's N×N matrix."""
    assert problem.covariance is not None
    (count, functions), points = problem.shape, jnp.arange(len(problem.value))
    q, t, status = factorize(problem)
    solved = status == Status.OK
    inverse_error = solved[problem.cell] / problem.own_error()
    sources = problem.sources * inverse_error[:, None]
    noise = (problem.covariance * inverse_error * inverse_error[:, None]).at[points, points].set(1)
    cholesky = jnp.linalg.cholesky(noise + sources @ sources.T)
    whiten = partial(solve_triangular, cholesky, lower=True)

    basis = jnp.zeros((len(points), count, functions)).at[points, problem.cell].set(q)
    basis = whiten(basis.reshape(len(points), -1))
    normal = basis.T @ basis + jnp.diag(jnp.repeat(~solved, functions).astype(float))
    root = inverse_cholesky(normal).T
    basis = basis @ root
    factor = t @ root.reshape(count, functions, -1)
    probe = whiten(basis, trans=1) * inverse_error[:, None]
    values = factor @ ((problem.value - problem.offset) @ probe)

    residual = (problem.value - problem.mean(values)) * inverse_error
    weighted = whiten(whiten(residual), trans=1)
    shifts = weighted @ sources
    pulls = residual - sources @ shifts
    seen = whiten(sources)
    return _estimate(
        problem,
        values,
        status,
        pulls=pulls,
        point_chi2=pulls * weighted,
        shifts=shifts,
        shift_variance=1 - jnp.sum(seen**2, axis=0) + jnp.sum((basis.T @ seen) ** 2, axis=0),
        projector=Projector(problem.cells, jnp.zeros_like(q), factor, probe, points),
        parts=Covariance(jnp.zeros_like(t), factor),
    )


def _estimate(
    problem: Problem,
    values: Array,
    status: Array,
    *,
    pulls: Array,
    point_chi2: Array,
    shifts: Array,
    shift_variance: Array,
    projector: Projector,
    parts: Covariance,
) -> Estimate:
    solved = status == Status.OK
    return Estimate(
        values=fixed.blank(values, solved),
        errors=fixed.standard_errors(parts, solved),
        status=status,
        chi2=point_chi2.sum() + shifts @ shifts,
        ndf=fixed.degrees_of_freedom(problem, solved),
        cell_chi2=fixed.blank(problem.cells.sum(point_chi2), solved),
        mean=fixed.blank(problem.mean(values), solved[problem.cell]),
        pulls=fixed.blank(pulls, solved[problem.cell]),
        shifts=shifts,
        shift_errors=jnp.sqrt(shift_variance),
        projector=projector,
        parts=parts,
        source_scale=problem.value,
    )
