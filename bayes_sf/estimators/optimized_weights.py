"""Weight functions whose parameters minimize the errors, by autodiff gradient descent."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bayes_sf.core import checks
from bayes_sf.core.cell import Cell
from bayes_sf.core.estimate import Estimate
from bayes_sf.core.linalg import dot, safe_sqrt
from bayes_sf.core.problem import Problem
from bayes_sf.errors import InputError, choose
from bayes_sf.estimators import families, weights
from bayes_sf.estimators.descent import minimize
from bayes_sf.estimators.fixed import CellFit, estimate_cells
from bayes_sf.estimators.least_squares import per_cell
from bayes_sf.estimators.rescale import with_rescaling

CANNOT_IMPROVE = (
    "The linear family cannot improve on the orthogonal method: any two weights 1 + a t span "
    "the same space, so the gradient is zero. Use the polynomial family."
)
# Weights count as singular once the descent has inflated a true error by this factor.
_INFLATION = 100.0
# |rough error| has a kink at its minimum, rounded off over this share of the true error.
_ROUNDING = 1e-3


def optimized(
    problem: Problem,
    *,
    family: str | Callable[[Array, Array], Array] | None = None,
    degree: int | None = None,
    start: ArrayLike | None = None,
    objective: str | Callable[[Array, Array], Array] = "exact",
    factors: ArrayLike | None = None,
    optimizer: Any = None,
    steps: int = 200,
    tolerance: float = 1e-6,
    error_scale: str = "fit",
) -> Estimate:
    """``P = (W A)⁻¹ W``, with the K weights W that minimize ``Σ wₖ Δθₖ`` in each cell.

    Args:
        family: ``"polynomial"`` (the default; ``"free"`` without an abscissa), ``"linear"``,
            ``"power"``, ``"exponential"``, ``"free"``, or a function ``ω(t, a)``.
        degree: Of the polynomials; K + 2 by default.
        start: (K, ...) the first a of each weight of your own family; 0, 1, ... by default.
        objective: ``"exact"`` for Δθ = √(P D Pᵀ), ``"rough"`` for the paper's |P Δσ|, or a
            function of those two (K,) arrays that returns the loss.
        factors: (K,) the paper's w_f and w_g; ones by default.
        optimizer: Any Optax optimizer; L-BFGS by default.
        steps: The most steps to take.
        tolerance: The largest slope that counts as converged, with the loss scaled to order 1.

    ``details`` holds ``history`` (B, steps + 1), ``steps`` (B,), ``converged`` (B,) and, for the
    power, exponential and your own family, ``a`` (B, K, ...). The weights are
    ``projector.weights``.
    """
    functions = problem.shape[1]
    if family is None:
        family = "free" if problem.abscissa is None and degree is None else "polynomial"
    if not callable(family):
        family = choose(family, families.FAMILIES, "weight family")
    if not callable(objective):
        objective = choose(objective, ("exact", "rough"), "objective")
    if family != "free":
        weights.need_abscissa(problem, "This weight family")
    if degree is not None and family != "polynomial":
        raise InputError("degree belongs to the polynomial family. Leave it out.")
    if start is not None and not callable(family):
        raise InputError("start belongs to a family of your own. Leave it out.")
    if family == "linear":
        warnings.warn(CANNOT_IMPROVE, stacklevel=2)
        family, degree = "polynomial", functions - 1
    degree = functions + 2 if degree is None else degree
    if degree < functions - 1:
        raise InputError(f"{functions} functions need a degree of {functions - 1} or more.")
    if steps < 0:
        raise InputError(f"steps is {steps}. Give 0 or more.")
    first = jnp.arange(float(functions)) if start is None else jnp.asarray(start, float)
    if first.shape[:1] != (functions,):
        raise InputError(f"start has shape {first.shape}. Give one a for each of {functions}.")
    options = (family, degree, objective, optimizer, steps, tolerance, error_scale)
    return _solve(problem, _factors(factors, functions), first, *options)


def _factors(factors: ArrayLike | None, functions: int) -> Any:
    if factors is None:
        return np.ones(functions)
    array = checks.as_array("factors", factors, (functions,))
    if checks.is_concrete(array) and ((array < 0).any() or not array.any()):
        raise InputError("factors cannot be negative, and one must be positive.")
    return array


@partial(jax.jit, static_argnums=range(3, 10))
def _solve(
    problem: Problem,
    factors: Array,
    start: Array,
    family: Any,
    degree: int,
    objective: Any,
    optimizer: Any,
    steps: int,
    tolerance: float,
    error_scale: str,
) -> Estimate:
    def chart_of(cell: Cell) -> families.Chart:
        if callable(family):
            return families.custom(cell, family, start)
        if family == "polynomial":
            return families.polynomial(cell, factors, degree)
        if family == "free":
            return families.free(cell, factors)
        return families.power(cell) if family == "power" else families.exponential(cell)

    def fit(cell: Cell) -> CellFit:
        chart = chart_of(cell)
        first_errors = lax.stop_gradient(safe_sqrt(cell.variance(chart.projector(chart.start)[0])))

        def loss(parameters: Array) -> Array:
            projector = chart.projector(parameters)[0]
            errors = safe_sqrt(cell.variance(projector))
            if objective == "exact":
                return jnp.sum(factors * errors)
            rough = dot(projector, cell.total_error())
            if objective == "rough":
                return jnp.sum(factors * safe_sqrt(rough**2 + (_ROUNDING * first_errors) ** 2))
            return objective(errors, rough)

        unit = jnp.abs(loss(chart.start)) if callable(objective) else factors @ first_errors
        unit = lax.stop_gradient(jnp.where(unit > 0, unit, 1.0))
        result = minimize(lambda p: loss(p) / unit, chart.start, optimizer, steps, tolerance)
        projector, regular = chart.projector(result.parameters)
        regular &= (cell.variance(projector) <= (_INFLATION * first_errors) ** 2).all()
        details = {
            "history": result.history * unit,
            "steps": result.steps,
            "converged": result.converged & regular,
        }
        if chart.exponents is not None:
            details["a"] = chart.exponents(result.parameters)
        return CellFit(projector, regular, result.converged, details=details)

    return with_rescaling(partial(estimate_cells, fit), per_cell, problem, error_scale)
