"""Minimizing with any Optax optimizer, and differentiating through the minimum."""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from bayes_sf.array_checks import PyTree
from bayes_sf.estimators.linalg import Map, trusted_if

if TYPE_CHECKING:
    import optax

    Optimizer: TypeAlias = optax.GradientTransformation
else:
    # Optax's pair of functions. Importing Optax for its name would slow every fit.
    Optimizer = tuple

# However loose the tolerance, a point with a larger slope is too far from the minimum to use
# the minimum's derivatives.
_STATIONARY = 1e-3
_MEMORY = 4
"""The steps that L-BFGS remembers. A cell has few parameters, and each step costs time."""


class Descent(NamedTuple):
    parameters: Array
    history: Array
    """(steps + 1,) the loss before each step; it repeats its last value once the descent stops."""
    steps: Array
    converged: Array


def minimize(
    loss: Map, start: Array, optimizer: Optimizer | None, steps: int, tolerance: float
) -> Descent:
    """Descend from ``start``; converged means that no slope is above ``tolerance``.

    Without an ``optimizer`` this is Optax's L-BFGS.

    Derivatives come from the implicit function theorem, not from unrolling the steps. They are NaN
    where the descent stopped short.
    """
    if not steps:
        value, gradient = jax.value_and_grad(loss)(start)
        return Descent(start, value[None], jnp.array(0), jnp.abs(gradient).max() <= tolerance)

    def solve(gradient: Map, first: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        # Going on past the tolerance makes the result a smooth function of the input.
        goal = tolerance * 1e-3
        parameters, history, count, slope = _descend(loss, first, optimizer, steps, goal)
        return parameters, (history, count.astype(float), slope)

    def solve_tangent(hessian: Map, target: Array) -> Array:
        # Directions that leave the loss flat leave the result alone too; damping pins them.
        return lax.custom_linear_solve(
            lambda v: hessian(v) + 1e-10 * v, target, _conjugate_gradients, symmetric=True
        )

    parameters, (history, count, slope) = lax.custom_root(
        jax.grad(loss), start, solve, solve_tangent, has_aux=True
    )
    parameters = trusted_if(slope <= min(tolerance, _STATIONARY), parameters)
    return Descent(parameters, history, count.astype(int), slope <= tolerance)


def _conjugate_gradients(product: Map, right: Array) -> Array:
    solution = cg(product, right, tol=1e-11, maxiter=200)[0]
    # For a right side with NaN, cg returns zeros.
    return jnp.where(jnp.isfinite(right).all(), solution, jnp.nan)


class _State(NamedTuple):
    parameters: Array
    value: Array
    gradient: Array
    memory: PyTree
    """The optimizer's own state."""
    history: Array
    steps: Array
    finite: Array


def _descend(
    loss: Map, start: Array, optimizer: Optimizer | None, steps: int, tolerance: float
) -> tuple[Array, Array, Array, Array]:
    """The last finite parameters, the loss history, the steps taken and the largest slope left."""
    import optax

    evaluate = jax.value_and_grad(loss)
    optimizer = optax.with_extra_args_support(optimizer or optax.lbfgs(memory_size=_MEMORY))

    def step(old: _State) -> _State:
        update, memory = optimizer.update(
            old.gradient,
            old.memory,
            old.parameters,
            value=old.value,
            grad=old.gradient,
            value_fn=loss,
        )
        moved = optax.apply_updates(old.parameters, update)
        value, gradient = evaluate(moved)
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        value = jnp.where(finite, value, old.value)
        return _State(
            parameters=jnp.where(finite, moved, old.parameters),
            value=value,
            gradient=jnp.where(finite, gradient, old.gradient),
            memory=memory,
            history=jnp.where(jnp.arange(steps + 1) > old.steps, value, old.history),
            steps=old.steps + 1,
            finite=finite,
        )

    def unfinished(state: _State) -> Array:
        return state.finite & (state.steps < steps) & (jnp.abs(state.gradient).max() > tolerance)

    value, gradient = evaluate(start)
    memory, history = optimizer.init(start), jnp.full(steps + 1, value)
    first = _State(start, value, gradient, memory, history, jnp.array(0), jnp.array(True))
    last = lax.while_loop(unfinished, step, first)
    return last.parameters, last.history, last.steps, jnp.abs(last.gradient).max()
