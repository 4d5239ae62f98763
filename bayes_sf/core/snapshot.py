"""Users' functions as compilation keys.

JAX keys compiled code on a function's identity, so it would keep serving the old code after a
change in anything that the function reads: a global, a closure, an attribute, an array. Tracing the
function anew shows what it computes now, and costs milliseconds where compiling costs seconds.
"""

import hashlib
import re
import uuid
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from bayes_sf.core.types import PyTree

T = TypeVar("T")

_RULE = "function"


@dataclass(frozen=True)
class Snapshot(Generic[T]):
    """A static argument that equals another when their keys do."""

    value: T = field(compare=False)
    key: Hashable


def digest(
    function: Callable[..., PyTree],
    *arguments: PyTree,
    portable: bool = False,
    derivatives: int = 0,
) -> str:
    """Identifies the operations and constants of a function, on arguments of these shapes.

    One that closes over a traced array or calls back into Python cannot be identified, and gets a
    new digest each time. A ``portable`` digest is for comparing between runs and machines: it
    rounds constants to single precision, and overlooks what it cannot identify.

    A rule for a derivative may read values that the function itself does not. Such rules count up
    to the order ``derivatives``.
    """
    # The lambda is new to JAX, which therefore cannot answer from its own cache.
    traced = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    result = hashlib.sha256()
    parts = list(_parts(traced))
    if derivatives and any(part is _RULE for part in parts):
        # A derivative that cannot be taken cannot be stale.
        with suppress(TypeError, ValueError, NotImplementedError):
            slope = partial(_with_tangent, function)
            parts.append(digest(slope, *arguments, portable=portable, derivatives=derivatives - 1))
    for part in parts:
        if isinstance(part, str):
            result.update(part.encode())
        elif part is None:
            result.update(b"" if portable else uuid.uuid4().bytes)
        else:
            result.update(f"{part.dtype}{part.shape}".encode())
            result.update(rounded(part) if portable else part.tobytes())
    return result.hexdigest()


def _with_tangent(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    def along(leaf: PyTree) -> PyTree:
        real = jax.dtypes.issubdtype(jax.typeof(leaf).dtype, np.inexact)
        return leaf if real else np.zeros(np.shape(leaf), jax.dtypes.float0)

    return jax.jvp(function, arguments, jax.tree.map(along, arguments))


def rounded(array: np.ndarray) -> bytes:
    """The numbers with single precision's digits, and double precision's range."""
    mantissa, exponent = np.frexp(array.astype(float))
    return mantissa.astype("<f4").tobytes() + exponent.astype("<i4").tobytes()


def _parts(item: object) -> Iterator[str | np.ndarray | None]:
    """Words and arrays that spell out a traced program; None for what cannot be spelt out.

    A program's printed form will not do: it leaves out the constants.
    """
    if isinstance(item, ClosedJaxpr | Jaxpr):
        yield from _parts(list(getattr(item, "consts", ())))
        inner: PyTree = getattr(item, "jaxpr", item)
        yield from _equations(inner)
    elif isinstance(item, tuple | list):
        yield "("
        for element in item:
            yield from _parts(element)
        yield ")"
    elif isinstance(item, jax.core.Tracer):
        yield None
    elif isinstance(item, jax.Array) and jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            data = jax.random.key_data(item)
        yield np.asarray(data)
    elif isinstance(item, float) or (hasattr(item, "__array__") and not isinstance(item, type)):
        yield np.asarray(item)
    elif callable(item) or hasattr(item, "call_wrapped"):
        # Rules for derivatives. They show as equations wherever they are used.
        yield _RULE
    else:
        yield re.sub(r"0x[0-9a-f]+", "", repr(item)) + ","


def _equations(jaxpr: Jaxpr) -> Iterator[str | np.ndarray | None]:
    numbers: dict[object, int] = {}

    def variables(atoms: PyTree) -> Iterator[str | np.ndarray | None]:
        for atom in atoms:
            if isinstance(atom, Literal):
                yield from _parts(atom.val)
            else:
                yield f"v{numbers.setdefault(atom, len(numbers))}"
            yield str(atom.aval)

    yield from variables([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield None if "callback" in equation.primitive.name else equation.primitive.name
        yield from _parts(sorted(equation.params.items()))
        yield from variables([*equation.invars, *equation.outvars])
    yield from variables(jaxpr.outvars)
