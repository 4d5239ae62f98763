"""Gradient descent with any Optax optimizer, and derivatives through the minimum that it finds.

`optimized` runs one descent for each cell, under ``vmap``. Optax is imported only then.
"""

from functools import partial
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
    # An Optax optimizer is a pair of functions, init and update. Importing Optax for its name would
    # slow every fit.
    Optimizer = tuple

# However loose the tolerance, a point with a larger slope is too far from the minimum to use
# the minimum's derivatives.
_STATIONARY = 1e-3
_MEMORY = 4
"""The steps that L-BFGS remembers. A cell has few parameters, and each step costs time."""


def minimize(
    loss: Map, start: Array, optimizer: Optimizer | None, steps: int, tolerance: float
) -> tuple[Array, Array, Array, Array]:
    """Descend from ``start`` with the ``optimizer``, which is Optax's L-BFGS by default.

    Returns the parameters, the loss before each step (steps + 1,), the number of steps taken, and
    whether no slope is left above ``tolerance``. Once the descent stops, the loss repeats its last
    value.

    Derivatives come from the implicit function theorem, not from unrolling the steps. They are NaN
    where the descent stopped short.
    """
    if not steps:
        value, gradient = jax.value_and_grad(loss)(start)
        return start, value[None], jnp.array(0), jnp.abs(gradient).max() <= tolerance

    def solve(gradient: Map, first: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        # Going on past the tolerance makes the result a smooth function of the input.
        last = _descend(loss, first, optimizer, steps, tolerance * 1e-3)
        slope = jnp.abs(last.gradient).max()
        return last.parameters, (last.history, last.steps.astype(float), slope)

    def solve_tangent(hessian: Map, target: Array) -> Array:
        # Directions that leave the loss flat leave the result alone too; damping pins them.
        return lax.custom_linear_solve(
            lambda v: hessian(v) + 1e-10 * v, target, _conjugate_gradients, symmetric=True
        )

    parameters, (history, count, slope) = lax.custom_root(
        jax.grad(loss), start, solve, solve_tangent, has_aux=True
    )
    parameters = trusted_if(slope <= min(tolerance, _STATIONARY), parameters)
    return parameters, history, count.astype(int), slope <= tolerance


def _conjugate_gradients(product: Map, right: Array) -> Array:
    solution = cg(product, right, tol=1e-11, maxiter=200)[0]
    # For a right side with NaN, cg returns zeros.
    return jnp.where(jnp.isfinite(right).all(), solution, jnp.nan)


class _Iterate(NamedTuple):
    """The state of a descent, at the last parameters at which the loss was finite."""

    parameters: Array
    gradient: Array
    history: Array
    """(steps + 1,) the loss before each step. The entries still to come hold the present loss."""
    memory: PyTree
    """The optimizer's own state."""
    steps: Array
    finite: Array


def _descend(
    loss: Map, start: Array, optimizer: Optimizer | None, steps: int, tolerance: float
) -> _Iterate:
    """Take steps until no slope exceeds ``tolerance``, or the loss is no longer finite."""
    import optax

    evaluate = jax.value_and_grad(loss)
    optimizer = optax.with_extra_args_support(optimizer or optax.lbfgs(memory_size=_MEMORY))

    def step(old: _Iterate) -> _Iterate:
        for_line_search = {"value": old.history[-1], "grad": old.gradient, "value_fn": loss}
        move, memory = optimizer.update(old.gradient, old.memory, old.parameters, **for_line_search)
        moved = optax.apply_updates(old.parameters, move)
        value, gradient = evaluate(moved)
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        new = moved, gradient, jnp.where(jnp.arange(steps + 1) > old.steps, value, old.history)
        moved, gradient, history = jax.tree.map(partial(jnp.where, finite), new, old[:3])
        return _Iterate(moved, gradient, history, memory, old.steps + 1, finite)

    def unfinished(state: _Iterate) -> Array:
        return state.finite & (state.steps < steps) & (jnp.abs(state.gradient).max() > tolerance)

    value, gradient = evaluate(start)
    history, memory = jnp.full(steps + 1, value), optimizer.init(start)
    first = _Iterate(start, gradient, history, memory, jnp.array(0), jnp.array(True))
    return lax.while_loop(unfinished, step, first)
