"""Compiling in the background, while Python traces the next program or imports a library."""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Generic, TypeVar

import jax

from bayes_sf.core.interpreting import InNumpy, in_numpy
from bayes_sf.core.types import PyTree

T = TypeVar("T")

# Unoptimized machine code takes half as long to make, and about three times as long to run.
_UNOPTIMIZED = {"xla_backend_optimization_level": 0}
# These kernels keep their scratch memory until the program ends, and gain nothing for vectors.
_WITHOUT_YNNPACK = {"xla_cpu_experimental_ynn_fusion_type": ""}


@dataclass(frozen=True)
class Program(Generic[T]):
    """A function that may still be compiling. Calling it waits for that."""

    shapes: T
    """Of its result."""
    compiled: Callable[[], jax.stages.Compiled]
    interpreted: InNumpy | None = None

    def __call__(self, *arguments: PyTree) -> T:
        found = self.interpreted.run(jax.tree.leaves(arguments)) if self.interpreted else None
        if found is None:
            return self.compiled()(*arguments)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), found)


def ahead(
    function: Callable[..., T],
    *arguments: PyTree,
    brief: bool = False,
    calls: int = 1,
    long_vectors: bool = False,
    **static: Hashable,
) -> Program[T]:
    """Start compiling for arguments of these shapes, with the ``static`` ones fixed.

    A ``brief`` program will run for less time than optimizing it would take, and is not compiled at
    all if NumPy makes its ``calls`` sooner. One of ``long_vectors`` loops many times over products
    with them.
    """
    on_cpu = jax.default_backend() == "cpu"
    # NumPyro's handlers are global, so tracing stays in the caller's thread.
    jitted = _jitted(function, tuple(static), brief and on_cpu, long_vectors and on_cpu)
    traced = jitted.trace(*arguments, **static)
    if brief and on_cpu and (interpreted := in_numpy(traced.jaxpr, calls)).pays:
        return Program(traced.out_info, cache(lambda: traced.lower().compile()), interpreted)
    pool = ThreadPoolExecutor(1)
    compiled = pool.submit(traced.lower().compile)
    pool.shutdown(wait=False)
    return Program(traced.out_info, compiled.result)


@cache
def _jitted(
    function: Callable[..., object], static: tuple[str, ...], brief: bool, long_vectors: bool
) -> jax.stages.Wrapped:
    options: dict[str, int | str] = dict(_UNOPTIMIZED) if brief else {}
    if long_vectors:
        # The option is experimental, so a later XLA may refuse it.
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0, compiler_options=_WITHOUT_YNNPACK)()
            options |= _WITHOUT_YNNPACK
    return jax.jit(function, static_argnames=static, compiler_options=options)
