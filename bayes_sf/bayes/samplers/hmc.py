"""Hamiltonian Monte Carlo for a density that is close to a unit Gaussian.

The Gaussian's own motion is a rotation of position and momentum, which is done exactly; only the
rest of the force is integrated in steps. A quarter turn gives an independent draw, and one or two
steps suffice where leapfrog would need fifteen. Metropolis's test uses the true density.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from bayes_sf.bayes.samplers.plans import Plan

_QUARTER_TURN = math.pi / 2
# As in NumPyro and Stan.
_DIVERGENCE = 1000.0


class Noise(NamedTuple):
    """The random numbers of one Metropolis step."""

    normal: Array
    uniform: Array
    """(2,)"""


def noises(key: Array, *counts: int) -> list[Noise]:
    """One `Noise` for each count of normals. Each call of the generator would compile anew."""
    ends = np.cumsum([count + 2 for count in counts])
    normals = lax.optimization_barrier(jax.random.normal(key, (int(ends[-1]),)))
    return [Noise(part[2:], ndtr(part[:2])) for part in jnp.split(normals, ends[:-1])]


class State(NamedTuple):
    """The names are those of NumPyro's state."""

    z: Array
    potential_energy: Array
    z_grad: Array
    step_size: Array
    i: Array
    """The transitions so far."""


def start(z: Array) -> State:
    """Its energy and gradient are still to be filled in."""
    return State(z, jnp.zeros(()), jnp.zeros_like(z), jnp.array(0.5, float), jnp.zeros((), int))


def transition(
    potential: Callable[[Array], Array], state: State, noise: Noise, plan: Plan
) -> tuple[State, dict[str, Array]]:
    """The next state, and the statistics under the names of the kernel's `State`."""
    momentum, (jitter, threshold) = noise
    # A length that varies cannot resonate with the force.
    length = _QUARTER_TURN * (0.85 + 0.3 * jitter)
    steps = jnp.minimum(jnp.ceil(_QUARTER_TURN / state.step_size), 2**plan.max_tree_depth - 1)
    angle = jnp.minimum(length / steps, 1.15 * state.step_size)

    def step(_: Array, at: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        z, momentum, _, gradient = at
        momentum -= angle / 2 * (gradient - z)
        cosine, sine = jnp.cos(angle), jnp.sin(angle)
        z, momentum = cosine * z + sine * momentum, cosine * momentum - sine * z
        energy, gradient = jax.value_and_grad(potential)(z)
        return z, momentum - angle / 2 * (gradient - z), energy, gradient

    first = (state.z, momentum, state.potential_energy, state.z_grad)
    z, last_momentum, energy, gradient = lax.fori_loop(0, steps.astype(int), step, first)
    before = state.potential_energy + momentum @ momentum / 2
    after = energy + last_momentum @ last_momentum / 2
    rise = jnp.where(jnp.isnan(after - before), jnp.inf, after - before)
    chance = jnp.minimum(jnp.exp(-rise), 1.0)
    accept = threshold < chance

    # Robbins and Monro's rule, during the warm-up only.
    gain = (state.i < plan.warmup) * 2 / (state.i + 4) ** 0.6
    step_size = state.step_size * jnp.exp(gain * (chance - plan.target_accept))
    # A short warm-up rarely meets the tails, so a cautious target also limits the step outright.
    longest = _QUARTER_TURN * min(1.0, (5 * (1 - plan.target_accept)) ** 0.75 + 1e-9)
    state = State(
        jnp.where(accept, z, state.z),
        jnp.where(accept, energy, state.potential_energy),
        jnp.where(accept, gradient, state.z_grad),
        jnp.minimum(step_size, longest),
        state.i + 1,
    )
    return state, {
        "diverging": rise > _DIVERGENCE,
        "energy": jnp.where(accept, after, before),
        "num_steps": steps.astype(int),
        "accept_prob": chance,
        "step_size": angle,
    }
