"""From weight functions W to the projector P = (W A)⁻¹ W of each cell."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bayes_sf import array_checks
from bayes_sf.estimators import least_squares
from bayes_sf.estimators.cell import Cell
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.least_squares import per_cell
from bayes_sf.estimators.linalg import dot, left_inverse, orthonormalize
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError

# Between orthonormal bases W A has singular values up to 1; past this, P is mostly rounding.
_LARGEST_INVERSE = 1e9


def from_weights(problem: Problem, weights: ArrayLike, *, error_scale: str = "fit") -> Estimate:
    """``P = (W A)⁻¹ W`` in each cell, for any K weights (N, K) on the measured values.

    The estimate is unbiased, with the errors ``√(P D Pᵀ)``, if the weights do not depend on the
    measured values. For weights that do, return only ``.values`` from your method, or use `risk`.
    """
    weights = array_checks.as_array("weights", weights, problem.design.shape)
    return _from_weights(problem, weights, error_scale)


@partial(jax.jit, static_argnums=2)
def _from_weights(problem: Problem, weights: Array, error_scale: str) -> Estimate:
    def fit(cell: Cell) -> least_squares.CellFit:
        own = weights[cell.points].T
        finite = (jnp.isfinite(own) | ~cell.mask).all()
        return least_squares.CellFit(
            *project(cell, on_scaled_values(cell, jnp.where(finite, own, 0.0)))
        )

    return least_squares.run(
        partial(least_squares.estimate_cells, fit), per_cell, problem, error_scale
    )


def need_abscissa(problem: Problem, what: str) -> None:
    if problem.abscissa is None:
        raise InputError(f"{what} needs the weights' variable: give the Problem an abscissa.")


def to_unit_range(variable: Array, mask: Array) -> tuple[Array, Array]:
    """A cell's variable mapped onto [−1, 1], and the half-width that it had."""
    low = jnp.min(jnp.where(mask, variable, variable[0]))
    high = jnp.max(jnp.where(mask, variable, variable[0]))
    half = jnp.where(high > low, (high - low) / 2, 1.0)
    return jnp.where(mask, (variable - (high + low) / 2) / half, 0.0), half


def polynomials(cell: Cell, degree: int) -> Array:
    """(degree + 1, n) Chebyshev polynomials of the abscissa, which span 1, t, t², ..."""
    t, _ = to_unit_range(cell.abscissa, cell.mask)
    rows = [jnp.ones_like(t), t]
    while len(rows) <= degree:
        rows.append(2 * t * rows[-1] - rows[-2])
    return jnp.stack(rows[: degree + 1])


def on_scaled_values(cell: Cell, weights: Array) -> Array:
    """Weights on the measured values as weights on the cell's scaled ones, up to a factor."""
    return jnp.where(cell.mask, weights * (cell.error / cell.error[0]), 0.0)


def project(cell: Cell, weights: Array) -> tuple[Array, Array]:
    """P (K, n) for K weights on the scaled values, and whether W A is regular."""
    basis, _, independent = orthonormalize(weights.T)
    q, t, _ = orthonormalize(cell.design)
    inverse, regular = left_inverse(dot(basis.T, q))
    regular &= independent.all() & (jnp.abs(inverse).max() < _LARGEST_INVERSE)
    return dot(dot(t, inverse), basis.T), regular


def linear_parameter(cell: Cell, weights: Array) -> Array:
    """(K,) the a of each weight (K, n) on the scaled values that has the form 1 + a t."""
    basis = on_scaled_values(cell, jnp.stack([jnp.ones_like(cell.abscissa), cell.abscissa]))
    constant, slope = dot(left_inverse(basis.T)[0], weights.T)
    return jnp.where(constant != 0, slope / jnp.where(constant != 0, constant, 1.0), jnp.inf)
