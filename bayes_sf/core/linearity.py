"""Proving from its traced operations that a function is linear. A test at some points cannot."""

from collections.abc import Callable, Sequence
from enum import IntEnum

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from bayes_sf.core.types import PyTree

# Linear in all their real arguments together. An index or a condition that depends on the argument
# has come from an operation that is not.
_SUMS = frozenset({
    "add", "add_any", "broadcast_in_dim", "concatenate", "copy", "cumsum", "dynamic_slice",
    "dynamic_update_slice", "gather", "neg", "pad", "reduce_sum", "reshape", "rev", "scatter",
    "scatter-add", "select_n", "slice", "split", "squeeze", "stack", "sub", "tile", "transpose",
    "unstack",
})  # fmt: skip
# Linear in one of these arguments at a time.
_PRODUCTS = {"mul": (0, 1), "dot_general": (0, 1), "div": (0,), "triangular_solve": (1,)}


class Dependence(IntEnum):
    CONSTANT = 0
    LINEAR = 1
    """Up to a constant."""
    UNKNOWN = 2


def dependence(function: Callable[[Array], Sequence[Array]], example: Array) -> list[Dependence]:
    """How each result depends on the argument, whatever its values are."""
    return _follow(jax.make_jaxpr(function)(example), [Dependence.LINEAR])


def _follow(traced: PyTree, inputs: Sequence[Dependence]) -> list[Dependence]:
    jaxpr: PyTree = getattr(traced, "jaxpr", traced)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: object) -> Dependence:
        constant = Dependence.CONSTANT
        return constant if isinstance(atom, Literal) else known.get(atom, constant)

    for equation in jaxpr.eqns:
        results = _through(equation, list(map(read, equation.invars)))
        known |= zip(equation.outvars, results, strict=True)
    return list(map(read, jaxpr.outvars))


def _through(equation: JaxprEqn, given: list[Dependence]) -> list[Dependence]:
    name, varying = equation.primitive.name, [i for i, each in enumerate(given) if each]
    if name in ("jit", "pjit"):
        return _follow(equation.params["jaxpr"], given)
    if name == "optimization_barrier":
        return given
    keeps = name in _SUMS or (len(varying) == 1 and varying[0] in _PRODUCTS.get(name, ()))
    keeps |= name == "convert_element_type" and equation.params["new_dtype"] == np.float64
    # A callback may answer otherwise each time.
    fixed = not varying and "callback" not in name
    level = max(given, default=Dependence.CONSTANT) if keeps or fixed else Dependence.UNKNOWN
    return [level] * len(equation.outvars)
