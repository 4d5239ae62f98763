"""The paper's χ² method for the parameters a± of the weights ``ω(y; a) = 1 + a y``.

The functions keep the form of the orthogonal method, but the a are fitted in each cell:

    f(a₋) = Σ ω(a₋) σ / Σ ω(a₋) Y₊,    g(a₊) = Σ ω(a₊) σ / Σ ω(a₊) Y₋
    χ²(a₋, a₊) = (σ − Y₊ f − Y₋ g)ᵀ D⁻¹ (σ − Y₊ f − Y₋ g)

As the a vary, f and g take all values, so the minimum is that of the linear χ² of the cell. It is
found here by Newton's method in the weights, so that this agreement is a result and can be tested.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayes_sf.estimators import weights
from bayes_sf.estimators.cell import Cell, CellFit
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.linalg import dot, left_inverse, safe_sqrt
from bayes_sf.estimators.orthogonal_weights import orthogonal_cell
from bayes_sf.estimators.problem import Problem

# In standard deviations: below this the data do not feel the parameter, and a is at its pole.
_FLAT = 1e-12


@partial(jax.jit, static_argnames="error_scale")
def chi2_a(problem: Problem, *, error_scale: str = "fit") -> Estimate:
    """Estimate ``θₖ = Σ ω(aₖ) σ / Σ ω(aₖ) Aₖ``, with the a that minimize each cell's χ².

    The errors come from the Jacobian of the whole estimator. ``details`` holds:

    - ``plug_in_errors`` (B, K): the paper's errors, which treat the fitted a as fixed;
    - ``is_minimum`` (B,): the paper's check that the second derivatives do not vanish;
    - for K = 2, ``a`` (B, 2), which is a₋ and a₊, and ``hessian`` (B, 2, 2), that of χ²/2 in a.
    """
    weights.need_abscissa(problem, "chi2-a")
    return weights.fit_cells(_fit, problem, error_scale)


def _fit(cell: Cell) -> CellFit:
    # θ(a) has a pole that descent cannot cross. Write the normalized weight as ω = ω₀ + τ d,
    # from the orthogonal one ω₀: τ is the tangent of the angle, with that pole at infinity.
    start = orthogonal_cell(cell)
    direction = _directions(cell, start.weights)
    slope = dot(direction, cell.value)
    # At the minimum θ does not depend on the unit of τ, so that unit needs no derivative.
    unit = lax.stop_gradient(jnp.where(jnp.abs(slope) > _FLAT, slope, _FLAT))
    unit *= lax.stop_gradient(scale := safe_sqrt(cell.variance(start.weights)))
    inverse_covariance = cell.inverse_covariance()

    def half_chi2(values: Array, value: Array) -> Array:
        residual = value - dot(cell.design, values)
        return jnp.sum(inverse_covariance(residual) * residual) / 2

    def in_tau(tau: Array, value: Array) -> Array:
        return half_chi2(dot(start.weights, value) + tau * unit, value)

    gradient, zero = jax.grad(in_tau), jnp.zeros_like(unit)
    hessian = jax.jacfwd(gradient)(zero, cell.value)
    size = safe_sqrt(hessian.diagonal())
    size = jnp.where(size > 0, size, 1.0)
    inverse, definite = left_inverse(hessian / size / size[:, None])
    inverse = inverse / size / size[:, None]

    def minimize(value: Array) -> tuple[Array, tuple[Array, Array]]:
        # χ² is quadratic in τ: one Newton step lands, and the next two remove its rounding.
        tau = lax.fori_loop(0, 3, lambda _, tau: tau - dot(inverse, gradient(tau, value)), zero)
        values = dot(start.weights, value) + tau * unit
        return values, (values, tau)

    if cell.own is None:
        jacobian, (values, tau) = jax.jacrev(minimize, has_aux=True)(cell.value)
        left, chi2 = gradient(tau, cell.value), None
        converged = definite & (jnp.sum(left * dot(inverse, left)) < 1e-12)
    else:
        # The Hessian of a stiff cell can be singular in double precision. The minimum is known.
        jacobian, chi2 = cell.least_squares()
        values, converged = dot(jacobian, cell.value), jnp.array(True)
        tau = (values - dot(start.weights, cell.value)) / jnp.where(unit != 0, unit, 1.0)
    felt = jnp.abs(slope) > _FLAT
    shift = tau * unit / jnp.where(felt, slope, _FLAT)
    fitted = start.weights + shift[:, None] * direction
    details = {
        "plug_in_errors": safe_sqrt(cell.variance(fitted)),
        "is_minimum": converged & felt.all() & (scale > 0).all(),
    }
    if len(values) == 2:
        a = details["a"] = weights.linear_parameter(cell, fitted)
        fixed = lax.stop_gradient(cell)
        in_a = jax.hessian(lambda a: half_chi2(_paper_form(fixed, a), fixed.value))
        details["hessian"] = lax.stop_gradient(in_a(lax.stop_gradient(a)))
    return CellFit(jacobian, start.regular, converged, values, details, chi2)


def _directions(cell: Cell, orthogonal: Array) -> Array:
    """Find for each function a weight (K, n) of unit noise that does not see that function."""
    functions = len(orthogonal)
    if functions == 1:
        line = weights.on_scaled_values(cell, weights.polynomials(cell, 1)[1:])
        mixed = line - dot(dot(line, cell.design), orthogonal)
    else:
        # For K > 2 many weights reach the minimum; this is the one with the smallest change.
        variance = cell.variance(orthogonal)
        pull = dot(orthogonal, cell.value) / jnp.where(variance > 0, variance, 1.0)
        pull = jnp.where(pull != 0, pull, 1.0)
        mixed = dot((1 - jnp.eye(functions)) * pull, orthogonal)
    noise = safe_sqrt(cell.variance(mixed))
    return mixed / jnp.where(noise > 0, noise, 1.0)[:, None]


def _paper_form(cell: Cell, a: Array) -> Array:
    """Compute the functions (K,) from the a (K,) by the paper's formula."""
    omega = weights.on_scaled_values(cell, 1 + a[:, None] * cell.abscissa)
    return dot(omega, cell.value) / jnp.sum(omega * cell.design.T, axis=1)
