"""One chain in whitened coordinates, as pure functions of its state."""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayes_sf.bayes.density import Model
from bayes_sf.bayes.samplers import coordinates, hierarchy, hmc, keys, linearized, nuts
from bayes_sf.bayes.samplers.keys import Noise
from bayes_sf.bayes.samplers.laplace import Whitening
from bayes_sf.bayes.samplers.linearized import Conditional, Linearized
from bayes_sf.bayes.samplers.plans import Plan, nearly_gaussian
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
        given, energy, gradient = hierarchy.unvisited(approximation)
        if model.likelihood.name == "poisson":
            # A draw may well have a negative mean somewhere, and so no density.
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
        step = partial(_hierarchical_step, model, approximation, plan)
        noise_key, nuts_key = jax.random.split(own_key)
        sizes = (hierarchy.normals_needed(approximation), approximation.size)
        noises = keys.noises(noise_key, steps, *sizes)
        return lax.scan(step, chain, (*noises, jax.random.split(nuts_key, steps)))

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


def _hierarchical_step(
    model: Model, fit: Linearized, plan: Plan, chain: Chain, random: tuple[Noise, Noise, Array]
) -> tuple[Chain, Steps]:
    """The hyperparameters at fixed z, then z at fixed hyperparameters."""
    words, state, given = chain
    assert state is not None
    assert given is not None
    for_hyper, for_hmc, nuts_key = random
    place = hierarchy.Place(given, state.potential_energy, state.z_grad)
    given, energy, gradient = hierarchy.update(model, fit, place, state.z, for_hyper)
    state = state._replace(potential_energy=energy, z_grad=gradient)

    potential = partial(hierarchy.potential, model, fit, given)
    if plan.sampler == "hmc":
        state, statistics = hmc.transition(potential, state, for_hmc, plan)
    else:
        state, statistics = nuts.transition(
            potential, state, nuts_key, plan, not nearly_gaussian(model)
        )
    sites = linearized.to_sites(model, fit.likelihood, given, state.z)
    return Chain(words, state, given), (sites, statistics)
