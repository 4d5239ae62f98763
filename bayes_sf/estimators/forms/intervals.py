"""Profile intervals: where χ², at its lowest over all other parameters, has risen by 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayes_sf.estimators.forms.profile import Surface, descend
from bayes_sf.estimators.forms.trust_region import Local

# What Newton's last step, which is not checked, may leave, in σ.
_TOLERANCE = 1e-4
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
    ends = _ends(surface, best, chi2, covariance, _TOLERANCE)
    return ends.value.reshape(2, -1), ends.lowest.min()


@profile.defjvp
def _profile_tangent(
    primals: tuple[Surface, Array, Array, Array], tangents: tuple[Surface, Array, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """An end moves so that χ² there stays 1 above the minimum."""
    # This takes the slopes at the ends themselves, so the last step must be a short one.
    ends = _ends(*lax.stop_gradient(primals), _TOLERANCE**3)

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
