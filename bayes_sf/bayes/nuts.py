"""One chain of NumPyro's NUTS in whitened coordinates, as pure functions of its state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.infer.hmc import hmc

from bayes_sf.bayes import coordinates, hierarchy
from bayes_sf.bayes.coordinates import Sites
from bayes_sf.bayes.density import Model


class Chain(NamedTuple):
    nuts: Any
    given: hierarchy.Conditional | None


def nearly_gaussian(model: Model) -> bool:
    """Whether the whitening leaves nothing to tune but the step size."""
    simple = model.prior.gaussian or model.prior.structure == "hierarchical"
    return simple and model.likelihood.name == "normal"


def whiten(model: Model) -> Any:
    hierarchical = model.prior.structure == "hierarchical"
    return hierarchy.linearize(model) if hierarchical else coordinates.whiten(model)


def _kernel(
    model: Model, potential: Callable[..., Any], given: Any, z: Array, key: Array, warmup: int
) -> tuple[Any, Callable[..., Any]]:
    initialize, transition = hmc(potential_fn_gen=potential, algo="NUTS")
    easy = nearly_gaussian(model)
    state = initialize(
        z,
        warmup,
        step_size=z.size**-0.25,
        adapt_mass_matrix=not easy and warmup >= 150,
        target_accept_prob=0.8 if easy else 0.95,
        trajectory_length=None,
        model_args=(given,),
        rng_key=key,
    )
    return state, transition


def start(model: Model, whitening: Any, key: Array, warmup: int) -> Chain:
    """At a draw from the Gaussian approximation."""
    place_key, hyper_key, chain_key = jax.random.split(key, 3)
    given = None
    if isinstance(whitening, hierarchy.Linearized):
        hyper = whitening.hyper(jax.random.normal(hyper_key, (whitening.hyper.size,)))[1]
        given = hierarchy.condition(model, whitening.gram, whitening.pull, hyper)
    z = jax.random.normal(place_key, (whitening.size,))
    # `advance` evaluates the model, so it need not be compiled here too.
    return Chain(_kernel(model, lambda _: jnp.sum, given, z, chain_key, warmup)[0], given)


def advance(
    model: Model, whitening: Any, chain: Chain, warmup: int, steps: int
) -> tuple[Chain, tuple[Sites, dict[str, Array]]]:
    """The chain after these steps, with each step's sites and statistics."""
    fixed = coordinates.to_sites(model, whitening) if chain.given is None else None

    def sites(given: Any, z: Array) -> Sites:
        return hierarchy.to_sites(model, given, z) if fixed is None else fixed(z)

    def potential(given: Any) -> Callable[[Array], Array]:
        return lambda z: coordinates.energy(model, sites(given, z))

    def refreshed(state: Any, given: Any) -> Any:
        value, gradient = jax.value_and_grad(potential(given))(state.z)
        return state._replace(potential_energy=value, z_grad=gradient)

    def step(chain: Chain, _: None) -> tuple[Chain, tuple[Sites, dict[str, Array]]]:
        state, given = chain
        if given is not None:
            key, own = jax.random.split(state.rng_key)
            given = hierarchy.update(model, whitening, given, state.z, own)
            state = refreshed(state._replace(rng_key=key), given)
        state = transition(state, model_args=(given,))
        statistics = {
            "diverging": state.diverging,
            "energy": state.energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }
        return Chain(state, given), (sites(given, state.z), statistics)

    state = chain.nuts
    transition = _kernel(model, potential, chain.given, state.z, state.rng_key, warmup)[1]
    if model.likelihood.name == "poisson":
        possible = jnp.isfinite(potential(chain.given)(state.z))
        state = state._replace(z=jnp.where(possible, state.z, 0.0))
    if chain.given is None:
        state = refreshed(state, None)
    return lax.scan(step, Chain(state, chain.given), length=steps)
