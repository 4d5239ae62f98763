"""Metropolis steps in the Gaussian process's hyperparameters.

The weights depend strongly on them. But in coordinates z whitened by `linearized.Conditional` the
two are nearly independent, so a step at fixed z is nearly one in the hyperparameters' marginal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayes_sf.bayes.density import Model
from bayes_sf.bayes.samplers import coordinates, linearized
from bayes_sf.bayes.samplers.keys import Noise
from bayes_sf.bayes.samplers.linearized import TAILS, Conditional, Linearized, log_t

_SHARE_NEARBY, _MEMORY = 0.2, 0.7


class Place(NamedTuple):
    """The hyperparameters, with the energy and its gradient at the chain's z."""

    given: Conditional
    energy: Array
    gradient: Array


def potential(model: Model, fit: Linearized, given: Conditional, z: Array) -> Array:
    """Minus the true log-density of the hyperparameters and z."""
    sites = linearized.to_sites(model, fit.likelihood, given, z)
    return coordinates.energy(model, sites) - given.log_volume()


def unvisited(fit: Linearized) -> Place:
    """A place of infinite energy, which the first proposal replaces."""
    waves = fit.likelihood.pull
    given = Conditional(fit.mode, jnp.ones_like(waves), jnp.eye(len(waves)), jnp.zeros_like(waves))
    return Place(given, jnp.array(jnp.inf, float), jnp.zeros(fit.size))


def normals_needed(fit: Linearized) -> int:
    return 2 * len(fit.mode) + TAILS


def update(model: Model, fit: Linearized, old: Place, z: Array, noise: Noise) -> Place:
    """A proposal that would leave a Student's t around the marginal as it is.

    Most proposals are independent draws from that t. The others keep part of the present position,
    and so can move on where the t is a poor guide.
    """
    normal, for_spread = jnp.split(noise.normal, [len(fit.mode)])
    kind, threshold = noise.uniform
    memory = jnp.where(kind < _SHARE_NEARBY, _MEMORY, 0.0)

    here = fit.inverse_root @ (old.given.hyper - fit.mode)
    # A t is a normal of random variance. This draws the variance given the position, or afresh.
    variance = jnp.where(
        memory > 0,
        (TAILS + here @ here) / jnp.sum(for_spread**2),
        TAILS / jnp.sum(for_spread[:TAILS] ** 2),
    )
    there = memory * here + jnp.sqrt((1 - memory**2) * variance) * normal
    given = linearized.condition(model, fit.likelihood, fit.mode + fit.root @ there)
    energy, gradient = jax.value_and_grad(potential, 3)(model, fit, given, z)

    accept = jnp.log(threshold) < old.energy - energy + log_t(here) - log_t(there)
    return jax.tree.map(lambda a, b: jnp.where(accept, a, b), Place(given, energy, gradient), old)
