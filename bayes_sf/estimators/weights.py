"""What the paper's methods of weight functions share: from weights W to an unbiased estimate.

K weights ωₖ on the points of a cell give K equations, ``Σᵢ ωₖ(tᵢ) σᵢ = Σᵢ ωₖ(tᵢ) (A θ)ᵢ``, which
the paper solves by determinants. In matrices,

    θ = P σ,    P = (W A)⁻¹ W,    cov θ = P D Pᵀ

The variable t of the weights, such as y, is the problem's abscissa. Within a `Cell` each value has
been divided by its error, and is called scaled.
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bayes_sf import array_checks
from bayes_sf.estimators.cell import Cell, CellFit, estimate_cells
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.least_squares import per_cell, run
from bayes_sf.estimators.linalg import dot, left_inverse, orthonormalize
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError

# Between orthonormal bases W A has singular values up to 1; past this, P is mostly rounding.
_LARGEST_INVERSE = 1e9


def from_weights(problem: Problem, weights: ArrayLike, *, error_scale: str = "fit") -> Estimate:
    """Estimate with ``P = (W A)⁻¹ W`` in each cell, for any weights (N, K) on the measured values.

    The estimate is unbiased, with the errors ``√(P D Pᵀ)``, if the weights do not depend on the
    measured values. For weights that do, return only ``.values`` from your method, or use `risk`.
    """
    weights = array_checks.as_array("weights", weights, problem.design.shape)
    return _from_weights(problem, weights, error_scale)


@partial(jax.jit, static_argnums=2)
def _from_weights(problem: Problem, weights: Array, error_scale: str) -> Estimate:
    def fit(cell: Cell) -> CellFit:
        own = weights[cell.points].T
        finite = (jnp.isfinite(own) | ~cell.mask).all()
        return CellFit(*project(cell, on_scaled_values(cell, jnp.where(finite, own, 0.0))))

    return fit_cells(fit, problem, error_scale)


def fit_cells(fit: Callable[[Cell], CellFit], problem: Problem, error_scale: str) -> Estimate:
    """Run a method of weights, which ``fit`` gives for one cell, on all cells of a problem.

    The paper's errors P Δσ are added as ``details["rough_errors"]`` (B, K).
    """
    estimate = run(partial(estimate_cells, fit), per_cell, problem, error_scale)
    rough = {"rough_errors": estimate.projector.rough_errors(problem)}
    return dataclasses.replace(estimate, details=estimate.details | rough)


def need_abscissa(problem: Problem, what: str) -> None:
    """Refuse a problem without an abscissa. ``what`` names the method that needs one."""
    if problem.abscissa is None:
        raise InputError(f"{what} needs the weights' variable: give the Problem an abscissa.")


def to_unit_range(variable: Array, mask: Array) -> tuple[Array, Array]:
    """Map a cell's variable onto [−1, 1], and return it with the half-width that it had."""
    low = jnp.min(jnp.where(mask, variable, variable[0]))
    high = jnp.max(jnp.where(mask, variable, variable[0]))
    half = jnp.where(high > low, (high - low) / 2, 1.0)
    return jnp.where(mask, (variable - (high + low) / 2) / half, 0.0), half


def polynomials(cell: Cell, degree: int) -> Array:
    """Evaluate Chebyshev polynomials (degree + 1, n) of the abscissa, which span 1, t, t², ..."""
    t, _ = to_unit_range(cell.abscissa, cell.mask)
    rows = [jnp.ones_like(t), t]
    while len(rows) <= degree:
        rows.append(2 * t * rows[-1] - rows[-2])
    return jnp.stack(rows[: degree + 1])


def on_scaled_values(cell: Cell, weights: Array) -> Array:
    """Turn weights on the measured values into weights on the scaled ones, up to a factor."""
    return jnp.where(cell.mask, weights * (cell.error / cell.error[0]), 0.0)


def project(cell: Cell, weights: Array) -> tuple[Array, Array]:
    """Compute P (K, n) for K weights on the scaled values, and whether W A is regular."""
    basis, _, independent = orthonormalize(weights.T)
    q, t, _ = orthonormalize(cell.design)
    inverse, regular = left_inverse(dot(basis.T, q))
    regular &= independent.all() & (jnp.abs(inverse).max() < _LARGEST_INVERSE)
    return dot(dot(t, inverse), basis.T), regular


def linear_parameter(cell: Cell, weights: Array) -> Array:
    """Recover the a (K,) of weights (K, n) on the scaled values that have the form 1 + a t."""
    basis = on_scaled_values(cell, jnp.stack([jnp.ones_like(cell.abscissa), cell.abscissa]))
    constant, slope = dot(left_inverse(basis.T)[0], weights.T)
    return jnp.where(constant != 0, slope / jnp.where(constant != 0, constant, 1.0), jnp.inf)
