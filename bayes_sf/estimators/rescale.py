"""Multiplicative sources without D'Agostini's bias.

A source scaled to the measured values gives low points small errors, which pulls a fit down.
Scaled to the fitted mean it does not; that mean is the fixed point of the fit.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayes_sf.core.estimate import Estimate, Status
from bayes_sf.core.problem import Problem
from bayes_sf.errors import choose

Solver = Callable[[Problem], Estimate]

_TOLERANCE = 1e-10
_ACCEPTED = 1e-6
_ITERATIONS = 200


def with_rescaling(solve: Solver, guide: Solver, problem: Problem, error_scale: str) -> Estimate:
    """Call ``solve`` with the multiplicative sources scaled to the data, or to ``guide``'s fit."""
    as_printed = choose(error_scale, ("fit", "data"), "error scale") == "data"
    if as_printed or not problem.relative_sources.shape[1]:
        return solve(problem.scaled_to(problem.value))
    mean, converged = _fitted_mean(guide, problem)
    estimate = solve(problem.scaled_to(mean))
    unsettled = (estimate.status == Status.OK) & ~converged
    status = jnp.where(unsettled, Status.NOT_CONVERGED, estimate.status)
    return dataclasses.replace(estimate, status=status, source_scale=mean)


def _fitted_mean(guide: Solver, problem: Problem) -> tuple[Array, Array]:
    # The floor keeps the tolerance above rounding for very precise points.
    unit = lax.stop_gradient(problem.own_error() + 1e-4 * jnp.abs(problem.value))

    def change(scaled: Array) -> Array:
        estimate = guide(problem.scaled_to(scaled * unit))
        return (
            jnp.where(estimate.solved[problem.cell], estimate.mean, problem.value) / unit - scaled
        )

    def solve_tangent(linear: Callable[[Array], Array], target: Array) -> Array:
        def solve(product: Callable[[Array], Array], right: Array) -> Array:
            size = jnp.abs(right).max()
            return _settle(lambda x: product(x) - right, -right, _TOLERANCE * size)[0]

        return lax.custom_linear_solve(linear, target, solve, transpose_solve=solve)

    scaled, last_step = lax.custom_root(
        change,
        problem.value / unit,
        lambda step, start: _settle(step, start, _TOLERANCE),
        solve_tangent,
        has_aux=True,
    )
    return scaled * unit, last_step <= _ACCEPTED


def _settle(
    change: Callable[[Array], Array], start: Array, tolerance: Array | float
) -> tuple[Array, Array]:
    """Iterate ``x += change(x)``; return x and the size of the last step."""

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, _, count = state
        move = change(point)
        return point + move, jnp.abs(move).max(), count + 1

    point, last_step, _ = jax.lax.while_loop(
        lambda state: (state[1] > tolerance) & (state[2] < _ITERATIONS),
        step,
        (start, jnp.array(jnp.inf), jnp.array(0)),
    )
    return point, last_step
