"""The best parameters, with multiplicative sources scaled to the fit, and their derivatives."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayes_sf.core.implicit import Map, settle, trusted_if
from bayes_sf.core.problem import Problem
from bayes_sf.estimators.forms.surface import Form, Point, Surface
from bayes_sf.estimators.forms.trust_region import Axes, Local, Search, minimize

# In units of each point's error.
_TOLERANCE = 1e-8
_ACCEPTED = 1e-5
_RESCALINGS = 200


class Minimum(NamedTuple):
    parameters: Array
    """(P,)"""
    scale: Array
    """(N,) the mean that multiplicative sources are scaled to."""


def descend(surface: Surface, start: Array, limit: int, moving: Array | bool = True) -> Search:
    def evaluate(parameters: Array) -> tuple[Local, Array, Array]:
        point = surface.at(parameters)
        return point.local, point.sizes, point.values

    return minimize(evaluate, start, surface.problem.shape, surface.rounding(), limit, moving)


def find(
    problem: Problem, form: Form, used: Array, start: Array, limit: int
) -> tuple[Minimum, Array, Array]:
    """The minimum, whether the search arrived there, and how many evaluations it took.

    Derivatives come from the conditions that hold at the minimum, and not from the search.
    """
    found, settled, steps = _search(*lax.stop_gradient((problem, form, used, start)), limit)
    parameters, scale = _implicit(found, problem, form, used)
    return Minimum(trusted_if(settled, parameters), scale), settled, steps


def _search(
    problem: Problem, form: Form, used: Array, start: Array, limit: int
) -> tuple[Minimum, Array, Array]:
    if not problem.relative_sources.shape[1]:
        search = descend(Surface.of(problem, form, used), start, limit)
        return Minimum(search.trial, problem.value), _near(search), search.steps

    State = tuple[Minimum, Array, Array, Array]

    def refit(state: State) -> State:
        old, _, steps, rounds = state
        surface = Surface.of(problem.scaled_to(old.scale), form, used)
        search = descend(surface, old.parameters, limit)
        scale = _fitted_mean(problem, used, search.values)
        change = jnp.abs((scale - old.scale) / _unit(problem)).max()
        change = jnp.where(_near(search), change, jnp.nan)
        return Minimum(search.trial, scale), change, steps + search.steps, rounds + 1

    def unsettled(state: State) -> Array:
        _, change, steps, rounds = state
        return (change > _TOLERANCE) & (rounds < _RESCALINGS) & (steps - rounds < 2 * limit)

    first = Minimum(start, problem.value), jnp.array(jnp.inf), jnp.array(0), jnp.array(0)
    found, change, steps, _ = lax.while_loop(unsettled, refit, first)
    return found, change <= _ACCEPTED, steps


def _near(search: Search) -> Array:
    """A loose test, which leaves room for rounding. `fit` applies the strict one."""
    return jnp.isfinite(search.best.chi2) & (search.axes.distance < 0.1)


def _unit(problem: Problem) -> Array:
    # The floor keeps the tolerance above rounding for very precise points.
    return lax.stop_gradient(problem.unit_error() + 1e-4 * jnp.abs(problem.value))


def _fitted_mean(problem: Problem, used: Array, values: Array) -> Array:
    mean = problem.mean(values)
    return jnp.where(used[problem.cell] & jnp.isfinite(mean), mean, problem.value)


def axes_at(point: Point) -> Axes:
    """They serve as coordinates, on whose choice no result depends."""
    point = lax.stop_gradient(point)
    local = point.local
    return Axes.of(local, jnp.where(jnp.isfinite(local.chi2), point.sizes, 1.0))


def pinned(curvature: Array, axes: Axes) -> Array:
    """(P, P) a curvature along ``axes.steps``, with 1 for the flat ones, to make it regular."""
    return curvature + jnp.diag(axes.flat.any(axis=0).astype(float))


@jax.custom_jvp
def _implicit(found: Minimum, problem: Problem, form: Form, used: Array) -> Minimum:
    return found


@_implicit.defjvp
def _implicit_tangent(
    primals: tuple[Minimum, Problem, Form, Array], tangents: tuple[Minimum, Problem, Form, Array]
) -> tuple[Minimum, Minimum]:
    """At the minimum, Newton's step and the change of the scale are zero, and they stay zero."""
    found, (_, problem, form, used) = _implicit(*primals), primals
    surface = Surface.of(problem.scaled_to(found.scale), form, used)
    point = surface.at(found.parameters)
    axes, unit, count = axes_at(point), _unit(problem), len(found.parameters)
    inverse = jnp.linalg.inv(pinned(surface.hessian(point, axes.steps), axes))

    def moved(by: Array) -> Minimum:
        return Minimum(axes.steps @ by[:count], unit * by[count:])

    def update(by: Array, problem: Problem, form: Form) -> Array:
        parameters, scale = jax.tree.map(jnp.add, found, moved(by))
        there = Surface.of(problem.scaled_to(scale), form, used).at(parameters)
        descent = there.fit.residuals[:, 0] @ there.absorbed.residuals @ axes.steps
        rescaling = (_fitted_mean(problem, used, there.values) - scale) / unit
        return jnp.concatenate([inverse @ descent, rescaling])

    zero = jnp.zeros(count + len(unit))
    _, push = jax.jvp(partial(update, zero), (problem, form), tangents[1:3])
    if not problem.relative_sources.shape[1]:
        return found, moved(push)._replace(scale=tangents[1].value)
    _, linear = jax.linearize(lambda by: update(by, problem, form), zero)

    def solve(product: Map, right: Array) -> Array:
        return settle(lambda x: product(x) - right, -right, 1e-10 * jnp.abs(right).max())[0]

    return found, moved(lax.custom_linear_solve(linear, -push, solve, transpose_solve=solve))
