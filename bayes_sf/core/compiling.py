"""Compiling in the background, while Python traces the next program or imports a library."""

from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import Generic, TypeVar

import jax

from bayes_sf.core.types import PyTree

T = TypeVar("T")

# Unoptimized machine code takes half as long to make, and about three times as long to run.
_UNOPTIMIZED = {"xla_backend_optimization_level": 0}


@dataclass(frozen=True)
class Program(Generic[T]):
    """A function that is being compiled. Calling it waits for that."""

    shapes: T
    """Of its result."""
    compiled: "Future[jax.stages.Compiled]"

    def __call__(self, *arguments: PyTree) -> T:
        return self.compiled.result()(*arguments)


def ahead(
    function: Callable[..., T], *arguments: PyTree, brief: bool = False, **static: Hashable
) -> Program[T]:
    """Start compiling for arguments of these shapes, with the ``static`` ones fixed.

    A ``brief`` program will run for less time than optimizing it would take.
    """
    brief = brief and jax.default_backend() == "cpu"
    # NumPyro's handlers are global, so tracing stays in the caller's thread.
    traced = _jitted(function, tuple(static), brief).trace(*arguments, **static)
    pool = ThreadPoolExecutor(1)
    compiled = pool.submit(traced.lower().compile)
    pool.shutdown(wait=False)
    return Program(traced.out_info, compiled)


@cache
def _jitted(
    function: Callable[..., object], static: tuple[str, ...], brief: bool
) -> jax.stages.Wrapped:
    return jax.jit(function, static_argnames=static, compiler_options=_UNOPTIMIZED if brief else {})
