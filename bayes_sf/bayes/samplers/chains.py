"""One chain in whitened coordinates, as pure functions of its state."""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayes_sf.bayes.density import Model
from bayes_sf.bayes.samplers import coordinates, hmc, keys, linearized, nuts, proposal
from bayes_sf.bayes.samplers.keys import Noise
from bayes_sf.bayes.samplers.laplace import Whitening
from bayes_sf.bayes.samplers.linearized import Conditional, Linearized
from bayes_sf.bayes.samplers.plans import Plan, is_curved, nearly_gaussian
from bayes_sf.bayes.sites import Sites

Approximation: TypeAlias = Whitening | Linearized
Steps: TypeAlias = tuple[Sites, dict[str, Array]]
"""The unconstrained sites and the sampler's statistics, each (steps, ...)."""


class Chain(NamedTuple):
    words: Array
    """(2,) its random key."""
    state: hmc.State | nuts.State | None
    """None for exact draws."""
    given: Conditional | None
    """The hyperparameters of a Gaussian process."""


def approximate(model: Model) -> Approximation:
    hierarchical = model.prior.structure == "hierarchical"
    return linearized.linearize(model) if hierarchical else coordinates.whiten(model)


def start(model: Model, approximation: Approximation, words: Array, plan: Plan) -> Chain:
    """At a draw from the Gaussian approximation, for the words (2,) of a key."""
    if plan.exact:
        return Chain(words, None, None)
    place_key, chain_key = jax.random.split(keys.key(words))
    z = jax.random.normal(place_key, (approximation.size,))
    if isinstance(approximation, Linearized):
        # The energy is infinite, so the first proposal replaces these hyperparameters.
        ones, hyper = (
            jnp.ones_like(approximation.likelihood.pull),
            approximation.proposal.mixture.mean[:, 0],
        )
        given = Conditional(hyper, ones, jnp.diag(ones), 0 * ones)
        energy, gradient = jnp.array(jnp.inf, float), jnp.zeros_like(z)
        if not nearly_gaussian(model) or is_curved(model):
            # A draw may well have a negative mean somewhere, or lie far up an exponential.
            z = jnp.zeros_like(z)
    else:
        given, to_sites = None, coordinates.to_sites(model, approximation)
        evaluate = jax.value_and_grad(lambda z: coordinates.energy(model, to_sites(z)))
        if model.likelihood.name == "poisson":
            z = jnp.where(jnp.isfinite(evaluate(z)[0]), z, 0.0)
        energy, gradient = evaluate(z)
    if plan.sampler == "hmc":
        state = hmc.start(z)
    else:
        state = nuts.start(z, place_key, plan, not nearly_gaussian(model))
    state = state._replace(potential_energy=energy, z_grad=gradient)
    return Chain(jax.random.key_data(chain_key), state, given)


def advance(
    model: Model, approximation: Approximation, chain: Chain, plan: Plan, steps: int
) -> tuple[Chain, Steps]:
    next_key, own_key = jax.random.split(keys.key(chain.words))
    chain = chain._replace(words=jax.random.key_data(next_key))
    if isinstance(approximation, Linearized):
        every, tuning = plan.thinning, plan._replace(warmup=plan.warmup * plan.thinning)
        step = partial(_hierarchical_step, model, approximation, tuning)
        noise_key, nuts_key = jax.random.split(own_key)
        sizes = (proposal.normals_needed(approximation.proposal), approximation.size)
        noises = keys.noises(noise_key, steps * every, *sizes)
        chain, made = lax.scan(step, chain, (*noises, jax.random.split(nuts_key, steps * every)))
        sites, kept = jax.tree.map(lambda array: array[every - 1 :: every], made)
        diverging = made[1]["diverging"].reshape(steps, every).any(axis=1)
        return chain, (sites, kept | {"diverging": diverging})

    to_sites = coordinates.to_sites(model, approximation)
    statistics: dict[str, Array] = {}
    if plan.exact:
        z = jax.random.normal(own_key, (steps, approximation.size))
    else:

        def potential(z: Array) -> Array:
            return coordinates.energy(model, to_sites(z))

        def move(state: nuts.State, key: Array) -> tuple[nuts.State, tuple[Array, Sites]]:
            state, found = nuts.transition(potential, state, key, plan, not nearly_gaussian(model))
            return state, (state.z, found)

        state, (z, statistics) = lax.scan(move, chain.state, jax.random.split(own_key, steps))
        chain = chain._replace(state=state)
    return chain, (jax.vmap(to_sites)(z), statistics)


def _potential(model: Model, fit: Linearized, given: Conditional, z: Array) -> Array:
    """Minus the true log-density of the hyperparameters and z."""
    sites = linearized.to_sites(model, fit, given, z)
    return coordinates.energy(model, sites) - given.log_volume()


def _hierarchical_step(
    model: Model, fit: Linearized, plan: Plan, chain: Chain, random: tuple[Noise, Noise, Array]
) -> tuple[Chain, Steps]:
    """A Metropolis step in the hyperparameters at fixed z, then z at fixed hyperparameters."""
    words, state, given = chain
    assert state is not None
    assert given is not None
    for_hyper, for_hmc, nuts_key = random
    old_energy = state.potential_energy
    hyper, log_ratio = fit.proposal.propose(given.hyper, for_hyper, anew=jnp.isinf(old_energy))
    proposed = linearized.condition(model, fit.likelihood, hyper)
    energy, gradient = jax.value_and_grad(_potential, 3)(model, fit, proposed, state.z)
    accept = jnp.log(for_hyper.uniform[1]) < old_energy - energy + log_ratio
    given, energy, gradient = jax.tree.map(
        partial(jnp.where, accept), (proposed, energy, gradient), (given, old_energy, state.z_grad)
    )
    state = state._replace(potential_energy=energy, z_grad=gradient)

    potential = partial(_potential, model, fit, given)
    if plan.sampler == "hmc":
        state, statistics = hmc.transition(potential, state, for_hmc, plan)
    else:
        state, statistics = nuts.transition(
            potential, state, nuts_key, plan, not nearly_gaussian(model)
        )
    sites = linearized.to_sites(model, fit, given, state.z)
    return Chain(words, state, given), (sites, statistics)
