"""χ² as a function of the parameters alone, with all that is linear at its best.

The best parameters, with multiplicative sources scaled to the fit, and their derivatives.

Profile intervals: where χ², at its lowest over all other parameters, has risen by 1.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayes_sf.estimators.elimination import (
    Elimination,
    Noise,
    Solution,
    eliminate,
    free_columns,
    on_points,
)
from bayes_sf.estimators.linalg import Map, settle, times, trusted_if
from bayes_sf.estimators.problem import Problem
from bayes_sf.estimators.trust_region import Axes, Local, Search, minimize


class Form(NamedTuple):
    """θ[b] = known(p)[b] + basis(p)[b] @ u[b]. Its callables are pytrees, such as `Partial`."""

    known: Callable[[Array], Array]
    """From (P,) to (B, K)."""
    basis: Callable[[Array], Array] | Array
    """(B, K, U), or a function that gives it. A column of zeros frees nothing."""

    def directions(self, parameters: Array) -> Array:
        return self.basis(parameters) if callable(self.basis) else self.basis

    def values(self, parameters: Array, free: Array) -> Array:
        """(B, K) for the parameters (P,) and the free numbers (B, U)."""
        return self.known(parameters) + jnp.sum(self.directions(parameters) * free[:, None], -1)


class Point(NamedTuple):
    """The best fit at some parameters, and how it changes with them."""

    parameters: Array
    elimination: Elimination
    fit: Solution
    """Of the measured values: M = 1."""
    values: Array
    """(B, K)"""
    slopes: Array
    """(B, K, P) the derivatives of the values, with the free numbers held."""
    sizes: Array
    """(P,) how many σ a unit of each parameter moves the means, with all else held."""
    absorbed: Solution
    """Of the means' derivatives: M = P. Its residuals are the Jacobian of variable projection."""

    @property
    def local(self) -> Local:
        return Local.of(self.parameters, self.absorbed.residuals, self.fit.residuals[:, 0])


class Surface(NamedTuple):
    problem: Problem
    """With additive sources only."""
    form: Form
    used: Array
    """(B,) the cells that take part."""
    noise: Noise
    elimination: Elimination | None
    """Made once, if the basis has no parameters."""

    @classmethod
    def of(cls, problem: Problem, form: Form, used: Array) -> "Surface":
        noise = Noise.of(problem, used)
        constant = None if callable(form.basis) else eliminate(problem, noise, form.basis)
        return cls(problem, form, used, noise, constant)

    def basis(self, parameters: Array) -> Array:
        return jnp.where(self.used[:, None, None], self.form.directions(parameters), 0.0)

    def values(self, parameters: Array, free: Array) -> Array:
        return jnp.where(self.used[:, None], self.form.values(parameters, free), 0.0)

    @jax.jit
    def at(self, parameters: Array) -> Point:
        problem, noise = self.problem, self.noise
        basis = self.basis(parameters)
        elimination = self.elimination or eliminate(problem, noise, basis)
        known = self.values(parameters, jnp.zeros_like(basis[:, 0]))
        unexplained = problem.value - problem.mean(known)
        fit = elimination.solve(problem, noise.whiten(unexplained[:, None]))
        free = fit.free[..., 0]
        slopes = jax.jacfwd(self.values)(parameters, free)
        changes = on_points(problem, slopes)
        moved = noise.whiten(changes)
        balanced = changes * self._balanced_weight()[:, None] if problem.stiff else moved
        sizes = jnp.linalg.norm(jax.lax.stop_gradient(balanced), axis=0)
        values = known + times(basis, fit.free)[..., 0]
        absorbed = elimination.solve(problem, moved)
        return Point(parameters, elimination, fit, values, slopes, sizes, absorbed)

    def rounding(self) -> Array:
        """The length that rounding alone gives the residuals."""
        size = jnp.abs(self.problem.value) + jnp.abs(self.problem.offset)
        return jnp.finfo(float).eps * jnp.linalg.norm(size * self._balanced_weight())

    def _balanced_weight(self) -> Array:
        """(N,) the sources absorb what a token error would magnify."""
        return self.used[self.problem.cell] / self.problem.unit_error()

    def hessian(self, point: Point, axes: Array) -> Array:
        """(P, P) the exact second derivatives of χ²/2 along the columns of ``axes``.

        Beside Gauss and Newton's JᵀJ, the residuals feel the curvature of the form, and the free
        numbers follow the turning basis. Neither takes another factorization.
        """
        problem, elimination = self.problem, point.elimination
        pull = problem.cells.project(problem.design, self.noise.weigh(point.fit.left)[:, 0])
        follow = -point.absorbed.free @ axes

        def work(step: Array) -> Array:
            free = point.fit.free[..., 0] + follow @ step
            return jnp.sum(pull * self.values(point.parameters + axes @ step, free))

        def force(step: Array) -> Array:
            return times(pull[:, None], self.basis(point.parameters + axes @ step))[:, 0]

        zero, jacobian = jnp.zeros(len(axes)), point.absorbed.residuals @ axes
        hessian = jacobian.T @ jacobian - jax.hessian(work)(zero)
        if callable(self.form.basis):
            turning = jax.jacfwd(force)(zero)
            own = times(elimination.own_root().mT, turning).reshape(-1, len(axes))
            shared = jnp.tensordot(turning, elimination.gain(), ((0, 1), (0, 1)))
            hessian -= own.T @ own + shared @ shared.T
        return hessian


def solvable(problem: Problem, form: Form, start: Array) -> tuple[Array, Array]:
    """(B,) whether each cell's points determine its free numbers, and (B,) how many those are.

    This is settled before the search, or χ² would fall wherever a cell dropped out. It is judged
    beside the start, which is often a special point such as zero.
    """
    nudge = 1e-3 * jnp.cos(jnp.arange(len(start)) + 0.5) * jnp.where(start == 0, 1.0, start)
    beside = form.directions(start + nudge)
    basis = jnp.where(jnp.isfinite(beside), beside, form.directions(start))
    wanted = (basis != 0).any(axis=1)
    independent = free_columns(problem, basis, 1 / problem.unit_error())[2]
    return (independent == wanted).all(axis=1), wanted.sum(axis=1)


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


# What Newton's last step, which is not checked, may leave, in σ.
_INTERVALS_TOLERANCE = 1e-4
_UNBOUNDED = 1e8
"""An interval that reaches this many linear errors has no end."""
_TRIALS = 80
_INNER_STEPS = 200


class _End(NamedTuple):
    value: Array
    place: Array
    """(P,) the parameters that were tried last."""
    slope: Array
    """Of χ² there; infinite where χ² does not set the end."""
    lowest: Array
    """The lowest χ² met on the way."""


class _Walk(NamedTuple):
    """From the minimum along one parameter. Distances are in units of its linear error."""

    distance: Array
    """The next to try or, at the end, the result."""
    inside: Array
    """The farthest distance known to lie within the interval."""
    anchor: Array
    """(P,) the best parameters there."""
    outside: Array
    """The nearest distance known to lie beyond it."""
    lowest: Array
    last: Local
    trials: Array
    done: Array


@jax.custom_jvp
def profile(surface: Surface, best: Array, chi2: Array, covariance: Array) -> tuple[Array, Array]:
    """(2, P) the lower and upper ends, and the lowest χ² that the search met.

    An end is infinite if χ² never rises by 1, and NaN if it could not be found, or if the
    parameter's row of ``covariance`` is zero. Where the form stops being finite first, the interval
    ends there.
    """
    ends = _ends(surface, best, chi2, covariance, _INTERVALS_TOLERANCE)
    return ends.value.reshape(2, -1), ends.lowest.min()


@profile.defjvp
def _profile_tangent(
    primals: tuple[Surface, Array, Array, Array], tangents: tuple[Surface, Array, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """An end moves so that χ² there stays 1 above the minimum."""
    # This takes the slopes at the ends themselves, so the last step must be a short one.
    ends = _ends(*lax.stop_gradient(primals), _INTERVALS_TOLERANCE**3)

    def heights(surface: Surface) -> Array:
        return lax.map(lambda place: jnp.sum(surface.at(place).fit.residuals ** 2), ends.place)

    _, rise = jax.jvp(heights, primals[:1], tangents[:1])
    moves = (tangents[2] - rise) / ends.slope
    return (ends.value.reshape(2, -1), ends.lowest.min()), (moves.reshape(2, -1), jnp.zeros(()))


def profile_at(surface: Surface, place: Array) -> Array:
    """(P,) the lowest χ² with each parameter in turn held at its value in ``place``."""
    if len(place) == 1:
        return surface.at(place).local.chi2[None]
    others = ~jnp.eye(len(place), dtype=bool)
    return lax.map(lambda moving: descend(surface, place, _INNER_STEPS, moving).best.chi2, others)


def _ends(surface: Surface, best: Array, chi2: Array, covariance: Array, tolerance: float) -> _End:
    held, sides = jnp.tile(jnp.arange(len(best)), 2), jnp.repeat(jnp.array([-1.0, 1.0]), len(best))
    return lax.map(
        lambda end: _end(surface, best, chi2, covariance, tolerance, *end), (held, sides)
    )


def _end(
    surface: Surface,
    best: Array,
    chi2: Array,
    covariance: Array,
    tolerance: float,
    held: Array,
    side: Array,
) -> _End:
    count, error = len(best), jnp.sqrt(covariance[held, held])
    others = jnp.arange(count) != held
    valley = side * covariance[held] / error

    def lowest_at(walk: _Walk) -> tuple[Local, Array]:
        # Near the minimum the others follow their correlations. Far from it that would mislead.
        guess = walk.anchor + valley * (walk.distance - walk.inside) * (walk.distance < 2)
        guess = jnp.where(others, guess, best + valley * walk.distance)
        if count == 1:
            return surface.at(guess).local, jnp.array(True)
        search = descend(surface, guess, _INNER_STEPS, others)
        return search.best, search.axes.distance < 1e-3

    def advance(walk: _Walk) -> _Walk:
        local, converged = lowest_at(walk)
        # The root of the rise is nearly linear in the parameter, which suits Newton's method.
        sigmas = jnp.sqrt(jnp.maximum(local.chi2 - chi2, 0))
        rate = local.slope[held] * valley[held] / (2 * sigmas)
        step = (1 - sigmas) / rate
        bend = (rate - sigmas / walk.distance) / walk.distance
        newton = walk.distance + step
        within = sigmas < 1
        inside = jnp.where(within, walk.distance, walk.inside)
        outside = jnp.where(within, walk.outside, walk.distance)
        farthest = jnp.minimum(outside, inside * jnp.where(inside < 16, 2, 10))
        farthest = jnp.where(inside > 0, farthest, outside)
        fallback = jnp.where(jnp.isinf(outside), farthest, (inside + outside) / 2)
        trusted = (newton > inside) & (newton < farthest)
        share = jnp.abs(step / walk.distance)
        arrived = (jnp.abs(bend) * step**2 < tolerance) & (share**3 < tolerance)
        arrived &= jnp.abs(1 - sigmas) ** 3 < tolerance
        edge = outside - inside < 1e-9 * inside + 1e-12
        distance = jnp.select(
            [arrived & converged, arrived, edge, inside > _UNBOUNDED, walk.trials >= _TRIALS],
            [newton - bend * step**2 / rate, jnp.nan, inside, jnp.inf, jnp.nan],
            jnp.where(trusted, newton, fallback),
        )
        return _Walk(
            distance=distance,
            inside=inside,
            anchor=jnp.where(within, local.parameters, walk.anchor),
            outside=outside,
            lowest=jnp.minimum(walk.lowest, local.chi2),
            last=local,
            trials=walk.trials + 1,
            done=arrived | edge | ~jnp.isfinite(distance),
        )

    one, blank = jnp.ones(()), Local(best, chi2, jnp.zeros_like(covariance), jnp.zeros(count))
    first = _Walk(one, 0 * one, best, jnp.inf * one, chi2, blank, jnp.array(0), ~(error > 0))
    walk = lax.while_loop(lambda walk: ~walk.done, advance, first)
    end = best[held] + side * error * walk.distance
    crossed = jnp.isfinite(end) & (jnp.abs(walk.last.chi2 - chi2 - 1) < 1e-3)
    place = jnp.where(crossed, walk.last.parameters, best)
    return _End(end, place, jnp.where(crossed, walk.last.slope[held], jnp.inf), walk.lowest)
