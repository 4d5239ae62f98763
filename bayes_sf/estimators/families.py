"""Families of weight functions, each as a map from parameters to one cell's projector."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayes_sf.core.cell import Cell
from bayes_sf.core.linalg import dot, orthonormalize, safe_sqrt
from bayes_sf.estimators import weights

FAMILIES = ("linear", "power", "exponential", "polynomial", "free")

# exp(a s) on s in [−1, 1]: |a| stays below the limit, where this many terms of its series suffice.
_LIMIT, _TERMS = 10.0, 48


class Chart(NamedTuple):
    """Coordinates on one cell's family."""

    start: Array
    projector: Callable[[Array], tuple[Array, Array]]
    """From parameters to P (K, n), and whether the weights are regular."""
    exponents: Callable[[Array], Array] | None = None
    """From parameters to the a of each weight, where the family has one."""


def polynomial(cell: Cell, factors: Array, degree: int) -> Chart:
    """Any polynomial of the abscissa, starting from the orthogonal weights."""
    functions = cell.design.shape[1]
    basis = orthonormalize(weights.on_scaled_values(cell, weights.polynomials(cell, degree)).T)[0]
    seen = dot(basis.T, orthonormalize(cell.design)[0])
    # Where degree K − 1 is singular, a higher one may still separate the functions.
    regular = weights.project(cell, basis.T[:functions])[1]
    first = jnp.where(regular, basis.T[:functions], dot(seen.T, basis.T))
    return _span(cell, factors, first, orthonormalize(seen)[0], lambda step: dot(step, basis.T))


def free(cell: Cell, factors: Array) -> Chart:
    """One weight per point, starting from least squares that ignores the errors."""
    first = weights.on_scaled_values(cell, weights.on_scaled_values(cell, cell.design.T))
    return _span(
        cell, factors, first, orthonormalize(cell.design)[0], lambda step: step * cell.mask
    )


def _span(
    cell: Cell, factors: Array, first: Array, seen: Array, expand: Callable[[Array], Array]
) -> Chart:
    """Move only in the null space of Aᵀ, which fixes the freedom of mixing the weights."""
    start, regular = weights.project(cell, first)
    # In these units, for independent errors, the exact objective has unit curvature along the way.
    errors = safe_sqrt(cell.variance(start))
    square = errors * jnp.sum(factors * errors) / jnp.where(factors > 0, factors, 1.0)
    unit = lax.stop_gradient(safe_sqrt(square))[:, None]

    def projector(step: Array) -> tuple[Array, Array]:
        return start + unit * expand(step - dot(dot(step, seen), seen.T)), regular

    return Chart(jnp.zeros((len(start), len(seen))), projector)


def exponential(cell: Cell) -> Chart:
    """exp(a t), with an a for each function."""
    return _exponentials(cell, cell.abscissa, jnp.array(True))


def power(cell: Cell) -> Chart:
    """tᵃ, with an a for each function. The abscissa must be positive."""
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


def custom(cell: Cell, omega: Callable[[Array, Array], Array], start: Array) -> Chart:
    """The user's ω(t, a), with one a (a number or an array) for each function."""

    def projector(parameters: Array) -> tuple[Array, Array]:
        rows = jax.vmap(lambda a: omega(cell.abscissa, a) * jnp.ones_like(cell.error))(parameters)
        return weights.project(cell, weights.on_scaled_values(cell, rows))

    return Chart(start, projector, lambda parameters: parameters)
