"""χ² as a function of a form's parameters alone: its minimum, and its profile intervals.

At any parameters p, the cells' free numbers and the sources' shifts are at their best values, which
`elimination` gives in closed form. This is variable projection (Golub and Pereyra, SIAM J. Numer.
Anal. 10 (1973) 413). A `Surface` is that χ²(p), and a `Point` is one evaluation of it.

`find` minimizes it by the search of `trust_region`. `intervals` finds where χ², at its lowest over
all other parameters, has risen by 1, as MINOS does. Both can be differentiated by the problem's
arrays. `forms` makes an Estimate of their results.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayes_sf.array_checks import PyTree
from bayes_sf.estimators.elimination import (
    Elimination,
    LinearFit,
    PointNoise,
    eliminate,
    free_columns,
    on_points,
)
from bayes_sf.estimators.linalg import Pair, solve_linearized, times, trusted_if
from bayes_sf.estimators.problem import Problem
from bayes_sf.estimators.trust_region import Axes, Local, TrustRegion, minimize

# The rescaling of multiplicative sources stops when no mean moves by more than `_TOLERANCE` times
# its error, or after `_RESCALINGS` rounds. It has converged if the last move was below `_ACCEPTED`.
_TOLERANCE, _ACCEPTED, _RESCALINGS = 1e-8, 1e-5, 200
# The error, in σ, that the last Newton step towards an interval's end may leave. It is not checked.
_INTERVALS_TOLERANCE = 1e-4
# An interval that extends to this many linearized errors counts as unbounded.
_UNBOUNDED = 1e8
# The most places to try for one end, and the most steps of the other parameters at each place.
_TRIALS, _INNER_STEPS = 80, 200


class FormWithBasis(NamedTuple):
    """θ[b] = known(p)[b] + basis(p)[b] @ u[b]. Its callables are pytrees, such as `Partial`."""

    known: Callable[[Array], Array]
    """From (P,) to (B, K)."""
    basis: Callable[[Array], Array] | Array
    """(B, K, U), or a function that gives it. A column of zeros frees nothing."""

    def directions(self, parameters: Array) -> Array:
        """Evaluate the basis (B, K, U) at these parameters."""
        return self.basis(parameters) if callable(self.basis) else self.basis

    def values(self, parameters: Array, free: Array) -> Array:
        """Compute the functions (B, K) from the parameters (P,) and the free numbers (B, U)."""
        return self.known(parameters) + jnp.sum(self.directions(parameters) * free[:, None], -1)


class Point(NamedTuple):
    """The best fit at some parameters, and how it changes with them."""

    parameters: Array
    elimination: Elimination
    fit: LinearFit
    """The linear fit of the measured values, as one column."""
    values: Array
    """(B, K)"""
    slopes: Array
    """(B, K, P) the derivatives of the values, with the free numbers held."""
    sizes: Array
    """(P,) how many σ a unit of each parameter moves the means, with all else held."""
    absorbed: LinearFit
    """The linear fit of the means' P derivatives. Its residuals are the Jacobian of the search."""

    @property
    def local(self) -> Local:
        return Local.of(self.parameters, self.absorbed.residuals, self.fit.residuals[:, 0])


class Surface(NamedTuple):
    """χ²(p) of one problem and one form. Cells that are not ``used`` count as zero throughout."""

    problem: Problem
    """Its sources are all additive."""
    form: FormWithBasis
    used: Array
    """(B,) the cells that take part."""
    noise: PointNoise
    elimination: Elimination | None
    """Made once, if the basis has no parameters."""

    @classmethod
    def of(cls, problem: Problem, form: FormWithBasis, used: Array) -> "Surface":
        noise = PointNoise.of(problem, used)
        constant = None if callable(form.basis) else eliminate(problem, noise, form.basis)
        return cls(problem, form, used, noise, constant)

    def basis(self, parameters: Array) -> Array:
        return jnp.where(self.used[:, None, None], self.form.directions(parameters), 0.0)

    def values(self, parameters: Array, free: Array) -> Array:
        return jnp.where(self.used[:, None], self.form.values(parameters, free), 0.0)

    @jax.jit
    def at(self, parameters: Array) -> Point:
        """Fit all that is linear at these parameters (P,), and differentiate by them."""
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
        """Estimate the length that rounding alone gives the residuals."""
        size = jnp.abs(self.problem.value) + jnp.abs(self.problem.offset)
        return jnp.finfo(float).eps * jnp.linalg.norm(size * self._balanced_weight())

    def _balanced_weight(self) -> Array:
        """Return weights (N,) that a tiny own error does not magnify, since sources absorb it."""
        return self.used[self.problem.cell] / self.problem.unit_error()

    def hessian(self, point: Point, axes: Array) -> Array:
        """Compute the exact second derivatives (P, P) of χ²/2 along the columns of ``axes``.

        Beside the Gauss-Newton term JᵀJ, the residuals feel the curvature of the form, and the free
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


def solvable(problem: Problem, form: FormWithBasis, start: Array) -> tuple[Array, Array]:
    """Tell whether each cell's points determine its free numbers (B,), and how many it has (B,).

    This is settled before the search, or χ² would fall wherever a cell dropped out. It is judged
    beside the start, which is often a special point such as zero.
    """
    nudge = 1e-3 * jnp.cos(jnp.arange(len(start)) + 0.5) * jnp.where(start == 0, 1.0, start)
    beside = form.directions(start + nudge)
    basis = jnp.where(jnp.isfinite(beside), beside, form.directions(start))
    wanted = (basis != 0).any(axis=1)
    independent = free_columns(problem, basis, 1 / problem.unit_error())[2]
    return (independent == wanted).all(axis=1), wanted.sum(axis=1)


def descend(surface: Surface, start: Array, limit: int, moving: Array | bool = True) -> TrustRegion:
    """Minimize χ² over the parameters that are ``moving``, in at most ``limit`` evaluations."""

    def evaluate(parameters: Array) -> tuple[Local, Array, Array]:
        point = surface.at(parameters)
        return point.local, point.sizes, point.values

    return minimize(evaluate, start, surface.problem.shape, surface.rounding(), limit, moving)


def find(
    problem: Problem, form: FormWithBasis, used: Array, start: Array, limit: int
) -> tuple[Array, Array, Array, Array]:
    """Minimize χ² of the cells ``used`` (B,), with the multiplicative sources scaled to the fit.

    Returns the parameters (P,), the mean (N,) that the sources are scaled to, whether the search
    arrived, and how many evaluations it took. Derivatives come from the conditions that hold at the
    minimum, and not from the search.
    """
    found, settled, steps = _search(*lax.stop_gradient((problem, form, used, start)), limit)
    parameters, scale = _implicit(found, problem, form, used)
    return trusted_if(settled, parameters), scale, settled, steps


def _search(
    problem: Problem, form: FormWithBasis, used: Array, start: Array, limit: int
) -> tuple[Pair, Array, Array]:
    """Fit and rescale in turn. The pair holds the parameters and the scale of the sources."""
    if not problem.relative_sources.shape[1]:
        search = descend(Surface.of(problem, form, used), start, limit)
        return (search.trial, problem.value), _near(search), search.steps

    State = tuple[Pair, Array, Array, Array]

    def refit(state: State) -> State:
        (parameters, old), _, steps, rounds = state
        search = descend(Surface.of(problem.scaled_to(old), form, used), parameters, limit)
        scale = _fitted_mean(problem, used, search.values)
        change = jnp.abs((scale - old) / problem.tolerance_unit()).max()
        change = jnp.where(_near(search), change, jnp.nan)
        return (search.trial, scale), change, steps + search.steps, rounds + 1

    def unsettled(state: State) -> Array:
        _, change, steps, rounds = state
        return (change > _TOLERANCE) & (rounds < _RESCALINGS) & (steps - rounds < 2 * limit)

    first = (start, problem.value), jnp.array(jnp.inf), jnp.array(0), jnp.array(0)
    found, change, steps, _ = lax.while_loop(unsettled, refit, first)
    return found, change <= _ACCEPTED, steps


def _near(search: TrustRegion) -> Array:
    """Test loosely for a minimum, with room for rounding. `forms` applies the strict test."""
    return jnp.isfinite(search.best.chi2) & (search.axes.distance < 0.1)


def _fitted_mean(problem: Problem, used: Array, values: Array) -> Array:
    mean = problem.mean(values)
    return jnp.where(used[problem.cell] & jnp.isfinite(mean), mean, problem.value)


def axes_at(point: Point) -> Axes:
    """Return the principal axes of χ² here. As mere coordinates they need no derivative."""
    point = lax.stop_gradient(point)
    local = point.local
    return Axes.of(local, jnp.where(jnp.isfinite(local.chi2), point.sizes, 1.0))


def pinned(curvature: Array, axes: Axes) -> Array:
    """Make a curvature (P, P) along ``axes.steps`` regular, by giving the flat axes 1."""
    return curvature + jnp.diag(axes.flat.any(axis=0).astype(float))


@jax.custom_jvp
def _implicit(found: Pair, problem: Problem, form: FormWithBasis, used: Array) -> Pair:
    """Return the minimum that was found, with the derivatives of the implicit function theorem."""
    return found


@_implicit.defjvp
def _implicit_tangent(primals: PyTree, tangents: PyTree) -> tuple[Pair, Pair]:
    """At the minimum, Newton's step and the change of the scale are zero, and they stay zero."""
    found, (_, problem, form, used) = _implicit(*primals), primals
    best, best_scale = found
    surface = Surface.of(problem.scaled_to(best_scale), form, used)
    point = surface.at(best)
    axes, unit, count = axes_at(point), problem.tolerance_unit(), len(best)
    inverse = jnp.linalg.inv(pinned(surface.hessian(point, axes.steps), axes))

    def moved(by: Array) -> Pair:
        return axes.steps @ by[:count], unit * by[count:]

    def update(by: Array, problem: Problem, form: FormWithBasis) -> Array:
        parameters, scale = jax.tree.map(jnp.add, found, moved(by))
        there = Surface.of(problem.scaled_to(scale), form, used).at(parameters)
        descent = there.fit.residuals[:, 0] @ there.absorbed.residuals @ axes.steps
        rescaling = (_fitted_mean(problem, used, there.values) - scale) / unit
        return jnp.concatenate([inverse @ descent, rescaling])

    zero = jnp.zeros(count + len(unit))
    _, push = jax.jvp(partial(update, zero), (problem, form), tangents[1:3])
    if not problem.relative_sources.shape[1]:
        return found, (moved(push)[0], tangents[1].value)
    _, linear = jax.linearize(lambda by: update(by, problem, form), zero)
    return found, moved(solve_linearized(linear, -push))


class _Walk(NamedTuple):
    """The search for one end of an interval. Distances from the minimum are in linear errors."""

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
def intervals(surface: Surface, best: Array, chi2: Array, covariance: Array) -> tuple[Array, Array]:
    """Find the lower and upper ends (2, P) of the profile intervals, and the lowest χ² on the way.

    An end is infinite if χ² never rises by 1, and NaN if it could not be found, or if the
    parameter's row of ``covariance`` is zero. Where the form stops being finite first, the interval
    ends there.
    """
    ends, lowest, _, _ = _ends(_INTERVALS_TOLERANCE, surface, best, chi2, covariance)
    return ends.reshape(2, -1), lowest.min()


@intervals.defjvp
def _intervals_tangent(primals: PyTree, tangents: PyTree) -> tuple[Pair, Pair]:
    """An end moves so that χ² there stays 1 above the minimum."""
    # This takes the slopes at the ends themselves, so the last step must be a short one.
    ends, lowest, places, slopes = _ends(_INTERVALS_TOLERANCE**3, *lax.stop_gradient(primals))

    def heights(surface: Surface) -> Array:
        return lax.map(lambda place: jnp.sum(surface.at(place).fit.residuals ** 2), places)

    _, rise = jax.jvp(heights, primals[:1], tangents[:1])
    moves = (tangents[2] - rise) / slopes
    return (ends.reshape(2, -1), lowest.min()), (moves.reshape(2, -1), jnp.zeros(()))


def profile_at(surface: Surface, place: Array) -> Array:
    """Find the lowest χ² (P,) with each parameter in turn held at its value in ``place``."""
    if len(place) == 1:
        return surface.at(place).local.chi2[None]
    others = ~jnp.eye(len(place), dtype=bool)
    return lax.map(lambda moving: descend(surface, place, _INNER_STEPS, moving).best.chi2, others)


def _ends(
    tolerance: float, surface: Surface, best: Array, chi2: Array, covariance: Array
) -> tuple[Array, ...]:
    """Search for the P lower ends and then the P upper ones. Each result is as `_end` gives it."""
    held, sides = jnp.tile(jnp.arange(len(best)), 2), jnp.repeat(jnp.array([-1.0, 1.0]), len(best))
    minimum = Local(best, chi2, jnp.zeros_like(covariance), jnp.zeros(len(best)))
    return lax.map(lambda end: _end(surface, minimum, covariance, tolerance, *end), (held, sides))


def _end(
    surface: Surface, minimum: Local, covariance: Array, tolerance: float, held: Array, side: Array
) -> tuple[Array, ...]:
    """Find one end of the interval of parameter ``held``, by Newton's method within a bracket.

    Returns the end, the lowest χ² met on the way, all parameters (P,) at the end, and the slope of
    χ² there, which is infinite where something else than χ² sets the end.
    """
    best, chi2 = minimum.parameters, minimum.chi2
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
        curvature = (rate - sigmas / walk.distance) / walk.distance
        newton = walk.distance + step
        within = sigmas < 1
        inside = jnp.where(within, walk.distance, walk.inside)
        outside = jnp.where(within, walk.outside, walk.distance)
        farthest = jnp.minimum(outside, inside * jnp.where(inside < 16, 2, 10))
        farthest = jnp.where(inside > 0, farthest, outside)
        fallback = jnp.where(jnp.isinf(outside), farthest, (inside + outside) / 2)
        trusted = (newton > inside) & (newton < farthest)
        share = jnp.abs(step / walk.distance)
        arrived = (jnp.abs(curvature) * step**2 < tolerance) & (share**3 < tolerance)
        arrived &= jnp.abs(1 - sigmas) ** 3 < tolerance
        edge = outside - inside < 1e-9 * inside + 1e-12
        distance = jnp.select(
            [arrived & converged, arrived, edge, inside > _UNBOUNDED, walk.trials >= _TRIALS],
            [newton - curvature * step**2 / rate, jnp.nan, inside, jnp.inf, jnp.nan],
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

    one = jnp.ones(())
    first = _Walk(one, 0 * one, best, jnp.inf * one, chi2, minimum, jnp.array(0), ~(error > 0))
    walk = lax.while_loop(lambda walk: ~walk.done, advance, first)
    end = best[held] + side * error * walk.distance
    crossed = jnp.isfinite(end) & (jnp.abs(walk.last.chi2 - chi2 - 1) < 1e-3)
    place = jnp.where(crossed, walk.last.parameters, best)
    return end, walk.lowest, place, jnp.where(crossed, walk.last.slope[held], jnp.inf)
