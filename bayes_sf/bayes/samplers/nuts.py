"""NumPyro's NUTS, as pure functions of its state."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array
from numpyro.infer.hmc import HMCState, hmc

from bayes_sf.bayes.samplers.plans import Plan

State: TypeAlias = HMCState
# A shorter warm-up leaves too few draws to estimate the variances.
_WARMUP_FOR_MASSES = 150


def _kernel(
    potential: Callable[[Array], Array], z: Array, key: Array, plan: Plan, tune_masses: bool
) -> tuple[State, Callable[[State], State]]:
    initialize, advance = hmc(potential, algo="NUTS")
    state = initialize(
        z,
        plan.warmup,
        step_size=z.size**-0.25,
        adapt_mass_matrix=tune_masses and plan.warmup >= _WARMUP_FOR_MASSES,
        target_accept_prob=plan.target_accept,
        max_tree_depth=plan.max_tree_depth,
        trajectory_length=None,
        rng_key=key,
    )
    return state, advance


def start(z: Array, key: Array, plan: Plan, tune_masses: bool) -> State:
    """Its energy and gradient are still to be filled in."""
    return _without_keys(_kernel(jnp.sum, z, key, plan, tune_masses)[0])


def transition(
    potential: Callable[[Array], Array], state: State, key: Array, plan: Plan, tune_masses: bool
) -> tuple[State, dict[str, Array]]:
    """The next state, and the statistics under the names of the kernel's `State`."""
    advance = _kernel(potential, state.z, key, plan, tune_masses)[1]
    state = advance(state._replace(rng_key=key))
    return _without_keys(state), {
        "diverging": state.diverging,
        "energy": state.energy,
        "num_steps": state.num_steps,
        "accept_prob": state.accept_prob,
        "step_size": state.adapt_state.step_size,
    }


def _without_keys(state: State) -> State:
    """Each transition is given its key. The tuning needs none, as it tries no step sizes."""
    return state._replace(rng_key=None, adapt_state=state.adapt_state._replace(rng_key=None))
