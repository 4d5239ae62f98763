"""Whitened coordinates for a model: from unit normals to its unconstrained sites."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_median
from numpyro.infer.util import potential_energy

from bayes_sf.bayes import sites as recorded
from bayes_sf.bayes.density import Model
from bayes_sf.bayes.priors.prior import CELLS
from bayes_sf.bayes.samplers import keys
from bayes_sf.bayes.samplers.laplace import Whitening, approximate
from bayes_sf.bayes.sites import Site, Sites, Substitute, Trace
from bayes_sf.errors import InputError

_PROBES = 16
# The rms by which the log-density may differ from the Gaussian's, over draws from that Gaussian.
_TOLERATED = 2.0


def energy(model: Model, sites: Sites) -> Array:
    return potential_energy(model, (), {}, sites)


def trace(
    model: Model,
    key: Array | None = None,
    substitute: Substitute | None = None,
    observe: bool = True,
) -> Trace:
    """One run of the model, in which ``substitute(site)`` may give a site its value."""
    key = keys.key(keys.seeded(0)[0]) if key is None else key
    return recorded.run(partial(model, observe), key, substitute)


def constrained(model: Model, sites: Sites, key: Array | None = None) -> Trace:
    """The trace at these unconstrained values. With a key, the measured values are drawn anew."""

    def value(site: Site) -> Array | None:
        known = site["type"] == "sample" and site["name"] in sites
        return biject_to(site["fn"].support)(sites[site["name"]]) if known else None

    return trace(model, key, value, observe=key is None)


def _unconstrained(model: Model, substitute: Substitute) -> Sites:
    sites = {
        name: jnp.asarray(biject_to(site["fn"].support).inv(site["value"]), float)
        for name, site in trace(model, None, substitute).items()
        if recorded.is_latent(site)
    }
    if not sites:
        raise InputError("The prior samples nothing. Draw its parameters with numpyro.sample.")
    return sites


@jax.jit
def _origin(model: Model) -> Sites:
    """Zeros in the shape of each unconstrained site. Jitted, so that the model is traced once."""
    return jax.tree.map(jnp.zeros_like, _unconstrained(model, partial(recorded.filled_with, 0.0)))


def start(model: Model) -> Sites:
    """Where the search for the mode begins."""
    sites = _origin(model)
    if model.prior.start is not None:
        return sites | model.prior.start(model.problem, model.constants)
    medians = _unconstrained(model, init_to_median(num_samples=101))
    return medians | {name: sites[name] for name in sites.keys() & {"shifts"}}


class _Layout(NamedTuple):
    local: Array
    shared: Array
    sites: Callable[[Array, Array], Sites]


def _layout(model: Model, sites: Sites) -> _Layout:
    if model.prior.structure == "cells" and model.problem.covariance is None:
        shared, unravel = ravel_pytree({name: v for name, v in sites.items() if name != CELLS})
        return _Layout(sites[CELLS], shared.astype(float), lambda a, b: {CELLS: a, **unravel(b)})
    shared, unravel = ravel_pytree(sites)
    return _Layout(jnp.zeros((0, 0)), shared, lambda a, b: unravel(b))


def whiten(model: Model) -> Whitening:
    """The Gaussian around the mode, unless that is no guide to where the posterior lies."""
    first = _layout(model, start(model))
    basis = model.constants.get("basis") if first.local.size else None
    at_mode = approximate(
        lambda local, shared: energy(model, first.sites(local, shared)),
        first.local,
        first.shared,
        basis,
    )
    if model.prior.built_in or first.local.size:
        return at_mode
    plain = at_mode._replace(shared=first.shared, shared_root=jnp.eye(len(first.shared)))
    collapsed = _in_funnel(model, first, at_mode)
    return jax.tree.map(lambda a, b: jnp.where(collapsed, a, b), plain, at_mode)


def _in_funnel(model: Model, first: _Layout, at_mode: Whitening) -> Array:
    """Whether the mode lies in the neck of a hierarchical prior, where there is almost no mass.

    As a scale shrinks, the density of what it scales grows without limit. Two signs show that the
    search went there: the prior is denser than at its own median, and the Gaussian fits badly.
    """
    z = np.random.default_rng(0).normal(size=(_PROBES, at_mode.size))
    points = jnp.vstack([first.shared, at_mode.shared, at_mode.shared + z @ at_mode.shared_root.T])

    def densities(point: Array) -> tuple[Array, Array]:
        sites = first.sites(first.local, point)
        terms = model.log_prior(constrained(model, sites)).values()
        return energy(model, sites), sum(terms, jnp.zeros(()))

    energies, log_priors = jax.vmap(densities)(points)
    excess = energies[2:] - energies[1] - (z**2).sum(axis=1) / 2
    gaussian = jnp.sqrt(jnp.mean(excess**2)) < _TOLERATED
    # The shifts' own prior falls as they are fitted, which must not hide the rise of the rest.
    shifts = first.sites(first.local, at_mode.shared).get("shifts", jnp.zeros(0))
    denser = ~(log_priors[1] + shifts @ shifts / 2 <= log_priors[0] + 1)
    # Deep in the neck the search overflows, and leaves no mode to judge.
    overflowed = jnp.isfinite(energies[0]) & ~jnp.isfinite(points).all()
    return overflowed | (~gaussian & denser)


def to_sites(model: Model, whitening: Whitening) -> Callable[[Array], Sites]:
    layout = _layout(model, _origin(model))
    return lambda z: layout.sites(*whitening(z))


def gaussian_moments(model: Model, whitening: Whitening) -> tuple[Array, Array]:
    """The mean (B, K) of a Gaussian posterior, and its covariance within cells (B, K, K)."""
    mean = to_sites(model, whitening)(jnp.zeros(whitening.size))[CELLS]
    if whitening.local.size:
        root = jnp.concatenate([whitening.local_root, whitening.coupling], axis=-1)
    else:
        # Sites are laid out in the order of their names, which puts the cells first.
        root = whitening.shared_root[: mean.size].reshape(*mean.shape, -1)
    return mean, jnp.sum(root[:, :, None] * root[:, None], axis=-1)
