"""A form written down as a list of arithmetic steps, so that a saved result can evaluate it.

The user's source is not stored: opening a result must never run code that came with it. A step is
``[operation, operands, settings]``. An operand is the number of an earlier value, where the
arguments come first, or ``{"constant": ...}``.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from bayes_sf.errors import InputError

Program: TypeAlias = Any
"""A jaxpr with its constants, whose class differs between versions of JAX."""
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
_SETTINGS = {
    "integer_pow": ("y",),
    "convert_element_type": ("new_dtype",),
    "broadcast_in_dim": ("shape", "broadcast_dimensions"),
    "reshape": ("new_sizes", "dimensions"),
    "squeeze": ("dimensions",),
    "slice": ("start_indices", "limit_indices", "strides"),
    "transpose": ("permutation",),
    "reduce_sum": ("axes",),
    "dot_general": ("dimension_numbers",),
    "concatenate": ("dimension",),
    "stack": ("axis",),
}
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call")


class Unwritable(Exception):
    """The function does something that the steps cannot say. The message names it."""


def write_down(function: Callable[..., Array], *examples: np.ndarray) -> Expression:
    """The steps of a function of arrays with the shapes of these examples."""
    steps: list[Step] = []

    def follow(closed: Program, arguments: Sequence[Operand]) -> list[Operand]:
        program: Program = getattr(closed, "jaxpr", closed)
        known = dict(zip(program.invars, arguments, strict=True))
        known |= zip(program.constvars, map(_constant, getattr(closed, "consts", ())), strict=True)

        def operands(atoms: Sequence[object]) -> list[Operand]:
            return [_constant(a.val) if isinstance(a, Literal) else known[a] for a in atoms]

        for equation in program.eqns:
            name, given = equation.primitive.name, equation.params
            if name in _CALLS:
                inner = given["jaxpr"] if "jaxpr" in given else given["call_jaxpr"]
                results = follow(inner, operands(equation.invars))
            elif name == "unstack":
                results = [len(examples) + len(steps) + i for i in range(len(equation.outvars))]
                whole = operands(equation.invars)
                steps.extend(("take", whole, [i, given["axis"]]) for i in range(len(results)))
            elif name in _OPERATIONS:
                settings = [_plain(given[key]) for key in _SETTINGS.get(name, ())]
                results = [len(examples) + len(steps)]
                steps.append((name, operands(equation.invars), settings))
            else:
                raise Unwritable(f"it uses the operation {name!r}")
            known |= zip(equation.outvars, results, strict=True)
        return operands(program.outvars)

    (result,) = follow(jax.make_jaxpr(function)(*examples), range(len(examples)))
    return {"steps": steps, "result": result}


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


def _constant(value: object) -> Operand:
    array = np.asarray(value)
    return {"constant": array.tolist(), "type": array.dtype.name}


def _plain(setting: object) -> object:
    if isinstance(setting, tuple | list):
        return list(map(_plain, setting))
    if isinstance(setting, np.dtype):
        return setting.name
    return int(setting) if isinstance(setting, np.integer) else setting


def _tuples(setting: object) -> object:
    return tuple(map(_tuples, setting)) if isinstance(setting, list) else setting
