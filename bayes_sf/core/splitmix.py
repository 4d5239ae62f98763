"""Random keys from the SplitMix64 generator, in JAX and in NumPy.

On a CPU each use of JAX's default generator becomes a loop of its own, and together these took two
fifths of the time to compile NUTS. SplitMix64 is a few multiplications, which fuse with their
neighbours. Its n-th number is a hash of ``state + n γ``.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl

from bayes_sf.core.types import Numbers, PyTree

DTYPE = "key<splitmix>"
"""What JAX calls the type of these keys."""
_GAMMA = np.uint64(0x9E3779B97F4A7C15)
# Keeps the keys that `fold_in` gives apart from those that `split` gives.
_FOLDED = np.uint64(2**63)


def _numbers(state: Numbers, places: Numbers) -> PyTree:
    """The uint64 at these places, counted from 1, in the stream of a state."""
    z = state + places * _GAMMA
    z = (z ^ z >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> 27) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> 31


def _state(words: Array) -> Array:
    return lax.bitcast_convert_type(words, jnp.uint64)


def _words(numbers: Array) -> Array:
    return lax.bitcast_convert_type(numbers, jnp.uint32)


def _first(words: Array, shape: tuple[int, ...]) -> Array:
    places = lax.iota(jnp.uint64, math.prod(shape)) + np.uint64(1)
    return _numbers(_state(words), places).reshape(shape)


GENERATOR = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _words(jnp.asarray(seed, jnp.uint64)),
    split=lambda words, shape: _words(_first(words, shape)),
    random_bits=lambda words, bits, shape: _first(words, shape).astype(f"uint{bits}"),
    fold_in=lambda words, n: _words(_numbers(_state(words), jnp.asarray(n, jnp.uint64) + _FOLDED)),
    name="splitmix64",
    tag="splitmix",
)


def in_numpy(name: str, given: PyTree) -> Callable[..., np.ndarray] | None:
    """JAX's operation of this name and these settings, for keys that are each one uint64."""
    match name:
        case "random_wrap":
            return lambda words: np.ascontiguousarray(words).view(np.uint64)[..., 0]
        case "random_unwrap":
            return lambda states: np.ascontiguousarray(states[..., None]).view(np.uint32)
        case "random_fold_in":
            return lambda states, n: _numbers(states, n.astype(np.uint64) + _FOLDED)
        case "random_split" | "random_bits" if given.get("num_streams", 1) == 1:
            shape, dtype = given["shape"], f"uint{given.get('bit_width', 64)}"
            places = np.arange(1, math.prod(shape) + 1, dtype=np.uint64).reshape(shape)
            new_axes = (..., *[None] * len(shape))
            return lambda states: _numbers(states[new_axes], places).astype(dtype)
    return None
