"""The samplers' random keys, and the numbers of their Metropolis steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayes_sf.core import splitmix
from bayes_sf.core.types import Numbers


def key(words: Numbers) -> Array:
    """A JAX key from (..., 2) uint32. As plain words, keys pass through NumPy unchanged."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl=splitmix.GENERATOR)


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
