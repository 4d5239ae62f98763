"""The paper's optimization procedure: weight functions whose parameters minimize the errors.

In each cell the paper takes two weights ``ω(y; a)`` and ``ω(y; b)``, solves for f and g, and seeks

    min over a, b of  w_f |Δf| + w_g |Δg|

Here there are K weights from one of several families, and the minimum is found by gradient descent.
Each family is a `Chart`: a map from parameters to the cell's projector P. By default Δθ is the
standard deviation ``√(P D Pᵀ)``; the paper's ``P Δσ`` is the rough objective.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from bayes_sf import array_checks
from bayes_sf.array_checks import Numbers, PyTree
from bayes_sf.estimators import weights
from bayes_sf.estimators.cell import Cell, CellFit
from bayes_sf.estimators.descent import Optimizer, minimize
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.linalg import dot, orthonormalize, safe_sqrt
from bayes_sf.estimators.own import users_code
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError, choose

FAMILIES = ("linear", "power", "exponential", "polynomial", "free")

# exp(a s) on s in [−1, 1]: |a| stays below the limit, where this many terms of its series suffice.
_LIMIT, _TERMS = 10.0, 48


CANNOT_IMPROVE = (
    "The linear family cannot improve on the orthogonal method: any two weights 1 + a t span "
    "the same space, so the gradient is zero. Use the polynomial family."
)
# Weights count as singular once the descent has inflated a true error by this factor.
_INFLATION = 100.0
# |rough error| has a kink at its minimum, rounded off over this share of the true error.
_ROUNDING = 1e-3

OfTwoArrays = Callable[[Array, Array], Array]


class Chart(NamedTuple):
    """A family of weights for one cell: its first parameters, and what any parameters give."""

    start: Array
    projector: Callable[[Array], tuple[Array, Array]]
    """From parameters to P (K, n), and whether the weights are regular."""
    exponents: Callable[[Array], PyTree] | None = None
    """From parameters to the a of each weight, where the family has one."""


def polynomial(cell: Cell, factors: Array, degree: int) -> Chart:
    """Allow any polynomials of the abscissa, and start from the orthogonal weights."""
    functions = cell.design.shape[1]
    basis = orthonormalize(weights.on_scaled_values(cell, weights.polynomials(cell, degree)).T)[0]
    seen = dot(basis.T, orthonormalize(cell.design)[0])
    # Where degree K − 1 is singular, a higher one may still separate the functions.
    regular = weights.project(cell, basis.T[:functions])[1]
    first = jnp.where(regular, basis.T[:functions], dot(seen.T, basis.T))
    return _span(cell, factors, first, orthonormalize(seen)[0], lambda step: dot(step, basis.T))


def free(cell: Cell, factors: Array) -> Chart:
    """Allow any weight for each point, and start from least squares that ignores the errors."""
    first = weights.on_scaled_values(cell, weights.on_scaled_values(cell, cell.design.T))
    return _span(
        cell, factors, first, orthonormalize(cell.design)[0], lambda step: step * cell.mask
    )


def _span(
    cell: Cell, factors: Array, first: Array, seen: Array, expand: Callable[[Array], Array]
) -> Chart:
    """Make the chart of a family that is linear in its parameters, from the weights ``first``.

    Mixing the K weights does not change P. So a step may only add weights that see no function: it
    loses its part along the columns ``seen``, and ``expand`` then turns it into weights on the
    points.
    """
    start, regular = weights.project(cell, first)
    # In these units, for independent errors, the exact objective has unit curvature along the way.
    errors = safe_sqrt(cell.variance(start))
    square = errors * jnp.sum(factors * errors) / jnp.where(factors > 0, factors, 1.0)
    unit = lax.stop_gradient(safe_sqrt(square))[:, None]

    def projector(step: Array) -> tuple[Array, Array]:
        return start + unit * expand(step - dot(dot(step, seen), seen.T)), regular

    return Chart(jnp.zeros((len(start), len(seen))), projector)


def exponential(cell: Cell) -> Chart:
    """Use the weights exp(a t), with an a for each function."""
    return _exponentials(cell, cell.abscissa, jnp.array(True))


def power(cell: Cell) -> Chart:
    """Use the weights tᵃ, with an a for each function. The abscissa must be positive."""
    positive = cell.abscissa > 0
    return _exponentials(cell, jnp.log(jnp.where(positive, cell.abscissa, 1.0)), positive.all())


def _exponentials(cell: Cell, variable: Array, valid: Array) -> Chart:
    scaled, half = weights.to_unit_range(variable, cell.mask)
    functions = cell.design.shape[1]
    order = jnp.arange(1.0, _TERMS)
    series = jnp.cumprod(jnp.vstack([jnp.ones_like(scaled), scaled / order[:, None]]), axis=0)

    def rates(parameters: Array) -> Array:
        # A sine makes an optimum at the limit an ordinary stationary point.
        return _LIMIT * jnp.sin(parameters / _LIMIT)

    def projector(parameters: Array) -> tuple[Array, Array]:
        # Divided differences in a span the same weights, and stay independent as a → b.
        # Those of aʲ follow from Leibniz's rule.
        def times_a(row: Array, _: None) -> tuple[Array, Array]:
            return row * rates(parameters) + jnp.append(0.0, row[:-1]), row

        _, differences = lax.scan(times_a, jnp.eye(functions)[0], length=_TERMS)
        omega = weights.on_scaled_values(cell, dot(differences.T, series))
        result, regular = weights.project(cell, omega)
        return result, regular & valid

    start = jnp.arange(functions) - (functions - 1) / 2
    return Chart(start, projector, lambda parameters: rates(parameters) / half)


def custom(cell: Cell, omega: Callable[[Array, PyTree], Array], start: PyTree) -> Chart:
    """Use the user's ω(t, a), with one a (a number, an array or a pytree) for each function."""
    flat, unravel = ravel_pytree(start)

    def projector(parameters: Array) -> tuple[Array, Array]:
        ones = jnp.ones_like(cell.error)
        rows = jax.vmap(lambda a: omega(cell.abscissa, a) * ones)(unravel(parameters))
        return weights.project(cell, weights.on_scaled_values(cell, rows))

    return Chart(flat, projector, unravel)


class _Optimization(NamedTuple):
    """The arguments of `optimized` that are fixed when it is compiled."""

    family: str | OfTwoArrays
    degree: int
    objective: str | OfTwoArrays
    optimizer: Optimizer | None
    steps: int
    tolerance: float
    error_scale: str


def optimized(
    problem: Problem,
    *,
    family: str | Callable[[Array, PyTree], Array] | None = None,
    degree: int | None = None,
    start: PyTree = None,
    objective: str | Callable[[Array, Array], Array] = "exact",
    factors: ArrayLike | None = None,
    optimizer: Optimizer | None = None,
    steps: int = 200,
    tolerance: float = 1e-6,
    error_scale: str = "fit",
) -> Estimate:
    """Estimate with ``P = (W A)⁻¹ W``, for the K weights W that minimize ``Σ wₖ Δθₖ`` in a cell.

    Args:
        family: ``"polynomial"`` (the default; ``"free"`` without an abscissa), ``"linear"``,
            ``"power"``, ``"exponential"``, ``"free"``, or a function ``ω(t, a)``.
        degree: Of the polynomials; K + 2 by default.
        start: (K, ...) the first a of each weight of your own family; 0, 1, ... by default.
            Or any pytree whose leaves have the leading axis K. A list or a tuple of K like
            items counts as an array.
        objective: ``"exact"`` for Δθ = √(P D Pᵀ), ``"rough"`` for the paper's ``|P Δσ|``, or a
            function of those two (K,) arrays that returns the loss.
        factors: (K,) the paper's w_f and w_g; ones by default.
        optimizer: Any Optax optimizer; L-BFGS by default.
        steps: The most steps to take.
        tolerance: The largest slope that counts as converged, with the loss scaled to order 1.

    ``details`` holds ``history`` (B, steps + 1), ``steps`` (B,), ``converged`` (B,) and, for the
    power, exponential and your own family, ``a`` (B, K, ...), a pytree like ``start``. The weights
    are ``projector.weights``. Where the descent has not converged, a derivative that passes through
    the optimum is NaN.
    """
    functions = problem.shape[1]
    if family is None:
        family = "free" if problem.abscissa is None and degree is None else "polynomial"
    if not callable(family):
        family = choose(family, FAMILIES, "weight family")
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
    given = problem, _factors(factors, functions), _first_parameters(start, functions)
    settings = _Optimization(family, degree, objective, optimizer, steps, tolerance, error_scale)
    if not (callable(family) or callable(objective) or optimizer is not None):
        return _solve_built_in(*given, settings=settings)
    cure = " A family takes a t of shape (n,) and the parameters of one weight."
    with users_code("Your family, objective or optimizer", cure * callable(family)):
        # A fresh jit, so that the user's functions read their present values.
        return jax.jit(partial(_solve, settings=settings))(*given)


def _first_parameters(start: PyTree, functions: int) -> PyTree:
    """Check the start of a user's family, and return it as arrays with the leading axis K."""
    if start is None:
        return np.arange(float(functions))
    plain = type(start) in (list, tuple)
    if plain and (len(start) == functions or not any(map(np.ndim, jax.tree.leaves(start)))):
        with suppress(TypeError, ValueError):
            start = jnp.asarray(start, float)

    def checked(path: jax.tree_util.KeyPath, leaf: ArrayLike) -> Array:
        name = f"start{jax.tree_util.keystr(path)}"
        if np.shape(leaf)[:1] != (functions,):
            raise InputError(
                f"{name} has shape {np.shape(leaf)}. Give one a for each of {functions}, along the "
                "first axis of an array."
            )
        return jnp.asarray(array_checks.as_array(name, leaf, np.shape(leaf)))

    if not jax.tree.leaves(start):
        raise InputError("start is empty. Give the first parameters of your family.")
    return jax.tree_util.tree_map_with_path(checked, start)


def _factors(factors: ArrayLike | None, functions: int) -> Numbers:
    if factors is None:
        return np.ones(functions)
    array = array_checks.as_array("factors", factors, (functions,))
    if array_checks.is_concrete(array) and ((array < 0).any() or not array.any()):
        raise InputError("factors cannot be negative, and one must be positive.")
    return array


def _solve(problem: Problem, factors: Array, start: PyTree, settings: _Optimization) -> Estimate:
    family, degree, objective, optimizer, steps, tolerance, error_scale = settings

    def chart_of(cell: Cell) -> Chart:
        if callable(family):
            return custom(cell, family, start)
        if family == "polynomial":
            return polynomial(cell, factors, degree)
        if family == "free":
            return free(cell, factors)
        return power(cell) if family == "power" else exponential(cell)

    def fit(cell: Cell) -> CellFit:
        chart = chart_of(cell)
        first_errors = lax.stop_gradient(safe_sqrt(cell.variance(chart.projector(chart.start)[0])))

        def loss(parameters: Array) -> Array:
            projector = chart.projector(parameters)[0]
            errors = safe_sqrt(cell.variance(projector))
            if objective == "exact":
                return jnp.sum(factors * errors)
            rough = dot(projector, cell.total_error())
            if callable(objective):
                return objective(errors, rough)
            return jnp.sum(factors * safe_sqrt(rough**2 + (_ROUNDING * first_errors) ** 2))

        unit = jnp.abs(loss(chart.start)) if callable(objective) else factors @ first_errors
        unit = lax.stop_gradient(jnp.where(unit > 0, unit, 1.0))
        best, history, count, converged = minimize(
            lambda parameters: loss(parameters) / unit, chart.start, optimizer, steps, tolerance
        )
        projector, regular = chart.projector(best)
        regular &= (cell.variance(projector) <= (_INFLATION * first_errors) ** 2).all()
        details = {"history": history * unit, "steps": count, "converged": converged & regular}
        if chart.exponents is not None:
            details["a"] = chart.exponents(best)
        return CellFit(projector, regular, converged, details=details)

    return weights.fit_cells(fit, problem, error_scale)


_solve_built_in = jax.jit(_solve, static_argnames="settings")
