"""Compiling JAX programs so that a command spends little time waiting for the compiler.

Most programs of a command take seconds to compile and milliseconds to run. `run_once` compiles
those without XLA's optimizations, in about half the time. `ahead` compiles a program in a thread
while the caller goes on. JAX's persistent cache, which `devices` turns on, then serves later runs.
"""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Generic, TypeVar

import jax
import numpy as np

from bayes_sf.array_checks import PyTree, is_concrete

T = TypeVar("T")

_LARGE = 5_000_000
"""If the arguments hold this many numbers, XLA's optimizations pay off even for a single run."""
# Unoptimized machine code takes half as long to make, and about three times as long to run.
_UNOPTIMIZED = {"xla_backend_optimization_level": 0}
# XLA's older generator of loops compiles our many small ones in a third of the time.
# Newer versions offer CPU_OPT_PRESET_FAST_COMPILE, which gives wrong numbers in jaxlib 0.12.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
# These two passes move constants out of nested loops and back in, one at a time. For a Markov chain
# that takes longer than all the rest of the compilation, and gains next to nothing.
_WITHOUT_LOOP_PASSES = {
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,while-loop-constant-sinking"
}
# These kernels keep their scratch memory until the program ends, and gain nothing for vectors.
_WITHOUT_YNNPACK = {"xla_cpu_experimental_ynn_fusion_type": ""}


def run_once(function: Callable[..., T], *arguments: PyTree, **static: Hashable) -> T:
    """Compile and call the function, and return NumPy arrays. Static arguments go by keyword.

    With traced arguments the function is just called, so that derivatives pass through it.
    """
    if not is_concrete(*jax.tree.leaves(arguments)):
        return function(*arguments, **static)
    brief = sum(map(np.size, jax.tree.leaves(arguments))) < _LARGE
    return jax.device_get(_jitted(function, tuple(static), brief, False)(*arguments, **static))


@dataclass(frozen=True)
class Program(Generic[T]):
    """A function that may still be compiling. Calling it waits for that."""

    shapes: T
    """The shapes of the function's result."""
    compiled: Callable[[], jax.stages.Compiled]

    def __call__(self, *arguments: PyTree) -> T:
        return self.compiled()(*arguments)


def ahead(
    function: Callable[..., T],
    *arguments: PyTree,
    brief: bool = False,
    long_vectors: bool = False,
    **static: Hashable,
) -> Program[T]:
    """Start compiling for arguments of these shapes, with the ``static`` ones fixed.

    A ``brief`` program runs for less time than optimizing it would take. One of ``long_vectors``
    loops many times over products with them.
    """
    # NumPyro's handlers are global, so tracing stays in the caller's thread.
    traced = _jitted(function, tuple(static), brief, long_vectors).trace(*arguments, **static)
    pool = ThreadPoolExecutor(1)
    compiled = pool.submit(traced.lower().compile)
    pool.shutdown(wait=False)
    return Program(traced.out_info, compiled.result)


@cache
def _if_known(option: tuple[str, int | str]) -> dict[str, int | str]:
    """Return the compiler's option, or none if this version of XLA refuses it."""
    with suppress(jax.errors.JaxRuntimeError):
        jax.jit(lambda: 0, compiler_options=dict([option])).lower().compile()
        return dict([option])
    return {}


@cache
def _jitted(
    function: Callable[..., object], static: tuple[str, ...], brief: bool, long_vectors: bool
) -> jax.stages.Wrapped:
    options: dict[str, int | str] = {}
    if jax.default_backend() == "cpu":
        wanted = _OLDER_EMITTERS | _WITHOUT_LOOP_PASSES | (_WITHOUT_YNNPACK if long_vectors else {})
        for option in wanted.items():
            options |= _if_known(option)
        options |= _UNOPTIMIZED if brief else {}
    return jax.jit(function, static_argnames=static, compiler_options=options)
