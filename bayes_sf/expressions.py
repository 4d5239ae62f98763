"""A form or a prior as the list of arithmetic steps that results of formats 2 and 3 hold.

Opening a result must never run code that came with it, so only these operations are known. A step
is ``[operation, operands, settings]``. An operand is the number of an earlier value, where the
arguments come first, or ``{"constant": ...}``.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypedDict

import jax.numpy as jnp
from jax import Array, lax

from bayes_sf.messages import InputError

Operand: TypeAlias = int | dict[str, Any]
Step: TypeAlias = tuple[str, list[Operand], list[Any]]
"""JSON has no types for the constants and settings."""


class Expression(TypedDict):
    steps: list[Step]
    result: Operand


_SAME_NAME = (
    "abs acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor "
    "lgamma log log1p logistic neg rsqrt sign sin sinh sqrt square stop_gradient tan tanh"
)
_OPERATIONS: dict[str, Callable[..., Array]] = {
    **{name: getattr(lax, name) for name in _SAME_NAME.split()},
    **{"add": jnp.add, "sub": jnp.subtract, "mul": jnp.multiply, "div": jnp.divide},
    **{"pow": jnp.power, "max": jnp.maximum, "min": jnp.minimum, "copy": jnp.asarray},
    **{"lt": jnp.less, "le": jnp.less_equal, "gt": jnp.greater, "ge": jnp.greater_equal},
    **{"eq": jnp.equal, "ne": jnp.not_equal, "select_n": lax.select_n},
    **{"and": jnp.logical_and, "or": jnp.logical_or, "not": jnp.logical_not},
    "take": jnp.take,
    "clamp": lax.clamp,
    "integer_pow": lax.integer_pow,
    "convert_element_type": lax.convert_element_type,
    "broadcast_in_dim": lax.broadcast_in_dim,
    "reshape": lax.reshape,
    "squeeze": lax.squeeze,
    "slice": lax.slice,
    "transpose": lax.transpose,
    "reduce_sum": jnp.sum,
    "dot_general": lax.dot_general,
    "concatenate": lambda *parts: jnp.concatenate(parts[:-1], parts[-1]),
    "stack": lambda *parts: jnp.stack(parts[:-1], parts[-1]),
}


def evaluate(expression: Expression, *arguments: Array) -> Array:
    """In JAX, so that it can be differentiated and mapped."""
    values = list(arguments)

    def value(operand: Operand) -> Array:
        if isinstance(operand, Mapping):
            return jnp.asarray(operand["constant"], operand["type"])
        return values[operand]

    for name, operands, settings in expression["steps"]:
        if name not in _OPERATIONS:
            raise InputError(f"The stored form uses {name!r}, which is unknown. Upgrade bayes_sf.")
        values.append(_OPERATIONS[name](*map(value, operands), *map(_tuples, settings)))
    return value(expression["result"])


def _tuples(setting: object) -> object:
    return tuple(map(_tuples, setting)) if isinstance(setting, list) else setting
