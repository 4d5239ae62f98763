"""The samplers' random keys, from the SplitMix64 generator.

On a CPU each use of JAX's default generator becomes a loop of its own, and together these took two
fifths of the time to compile NUTS. SplitMix64 is a few multiplications, which fuse with their
neighbours. Its n-th number is a hash of ``state + n γ``.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl

from bayes_sf.core.types import Numbers

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
# Keeps the keys that `fold_in` gives apart from those that `split` gives.
_FOLDED = np.uint64(2**63)


def _numbers(words: Array, places: Numbers) -> Array:
    """The uint64 at these places, counted from 1, in the stream of a key's two words."""
    z = lax.bitcast_convert_type(words, jnp.uint64) + places * _GAMMA
    z = (z ^ z >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> 27) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> 31


def _first(words: Array, shape: tuple[int, ...]) -> Array:
    return _numbers(words, lax.iota(jnp.uint64, math.prod(shape)) + np.uint64(1)).reshape(shape)


def _words(numbers: Array) -> Array:
    return lax.bitcast_convert_type(numbers, jnp.uint32)


_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _words(jnp.asarray(seed, jnp.uint64)),
    split=lambda words, shape: _words(_first(words, shape)),
    random_bits=lambda words, bits, shape: _first(words, shape).astype(f"uint{bits}"),
    fold_in=lambda words, data: _words(_numbers(words, jnp.asarray(data, jnp.uint64) + _FOLDED)),
    name="splitmix64",
    tag="splitmix",
)


def key(words: Numbers) -> Array:
    """A JAX key from (..., 2) uint32. As plain words, keys pass through NumPy unchanged."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl=_SPLITMIX)


class Noise(NamedTuple):
    """The random numbers of one Metropolis step."""

    normal: Array
    uniform: Array
    """(2,)"""


def noises(key: Array, steps: int, *normals: int) -> list[Noise]:
    """For each count of normals, (steps, ...) noise. Drawn together, they compile once."""
    normal_key, uniform_key = jax.random.split(key)
    normal = jax.random.normal(normal_key, (steps, sum(normals)))
    uniform = jax.random.uniform(uniform_key, (len(normals), steps, 2))
    normal, uniform = lax.optimization_barrier((normal, uniform))
    parts = jnp.split(normal, np.cumsum(normals)[:-1], axis=1)
    return list(map(Noise, parts, uniform))


def seeded(seed: int, *purpose: int, count: int = 1) -> np.ndarray:
    """(count, 2) the words of unrelated keys, for a seed and some numbers that name their use."""
    sequence = np.random.SeedSequence(seed, spawn_key=purpose)
    return sequence.generate_state(2 * count).reshape(count, 2)
