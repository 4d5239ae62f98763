"""Minimizing with any Optax optimizer, and differentiating through the minimum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg


class Descent(NamedTuple):
    parameters: Array
    history: Array
    """(steps + 1,) the loss before each step; it repeats its last value once the descent stops."""
    steps: Array
    converged: Array


def minimize(
    loss: Callable[[Array], Array], start: Array, optimizer: Any, steps: int, tolerance: float
) -> Descent:
    """Descend from ``start``; converged means that no slope is above ``tolerance``.

    Derivatives come from the implicit function theorem, not from unrolling the steps.
    """

    def solve(gradient: Callable[[Array], Array], first: Array) -> tuple[Array, tuple[Array, ...]]:
        # Going on past the tolerance makes the result a smooth function of the input.
        parameters, history, count, slope = descend(loss, first, optimizer, steps, tolerance * 1e-3)
        return parameters, (history, count.astype(float), slope)

    def solve_tangent(hessian: Callable[[Array], Array], target: Array) -> Array:
        # Directions that leave the loss flat leave the result alone too; damping pins them.
        return lax.custom_linear_solve(
            lambda v: hessian(v) + 1e-10 * v,
            target,
            lambda product, right: cg(product, right, tol=1e-11, maxiter=200)[0],
            symmetric=True,
        )

    parameters, (history, count, slope) = lax.custom_root(
        jax.grad(loss), start, solve, solve_tangent, has_aux=True
    )
    return Descent(parameters, history, count.astype(int), slope <= tolerance)


def descend(
    loss: Callable[[Array], Array], start: Array, optimizer: Any, steps: int, tolerance: float
) -> tuple[Array, Array, Array, Array]:
    """The last finite parameters, the loss history, the steps taken and the largest slope left."""
    import optax

    # The default's line search has already evaluated the point where it ends.
    if searches := optimizer is None:
        search = optax.scale_by_zoom_linesearch(30, initial_guess_strategy="one")
        optimizer = optax.lbfgs(memory_size=6, linesearch=search)
    optimizer = optax.with_extra_args_support(optimizer)
    evaluate = jax.value_and_grad(loss)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        parameters, state, value, gradient, history, count, _ = carry
        update, state = optimizer.update(
            gradient, state, parameters, value=value, grad=gradient, value_fn=loss
        )
        moved = optax.apply_updates(parameters, update)
        if searches:
            new_value, new_gradient = (optax.tree.get(state, key) for key in ("value", "grad"))
        else:
            new_value, new_gradient = evaluate(moved)
        finite = jnp.isfinite(new_value) & jnp.isfinite(new_gradient).all()
        parameters, value, gradient = jax.tree.map(
            lambda new, old: jnp.where(finite, new, old),
            (moved, new_value, new_gradient),
            (parameters, value, gradient),
        )
        history = jnp.where(jnp.arange(steps + 1) > count, value, history)
        return parameters, state, value, gradient, history, count + 1, finite

    def unfinished(carry: tuple[Any, ...]) -> Array:
        *_, gradient, _, count, finite = carry
        return finite & (count < steps) & (jnp.abs(gradient).max() > tolerance)

    value, gradient = evaluate(start)
    history = jnp.full(steps + 1, value)
    first = (start, optimizer.init(start), value, gradient, history, jnp.array(0), jnp.array(True))
    parameters, _, _, gradient, history, count, _ = lax.while_loop(unfinished, step, first)
    return parameters, history, count, jnp.abs(gradient).max()
