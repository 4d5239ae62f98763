"""Find the modes of a posterior, and the Gaussian around each (Laplace's approximation).

The chains move in whitened coordinates z, in which that Gaussian is a unit normal. `Whitening` maps
z to the model's unconstrained sites. Under a prior that is independent from cell to cell, the cells
meet only in a few shared parameters, such as the sources' shifts, and the map keeps that structure.
The smooth priors have their own approximation, in `linearized`.

R-hat sees a second mode only if a chain starts in it. So for forms and users' priors Newton's
method runs from several places, and the chains are dealt out among the modes that have weight.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_median
from numpyro.infer.util import potential_energy

from bayes_sf.bayes import sites as recorded
from bayes_sf.bayes.density import Model
from bayes_sf.bayes.priors.prior import CELLS
from bayes_sf.bayes.shared_model import FITTED, SharedModel
from bayes_sf.bayes.sites import Site, Sites, Substitute, Trace
from bayes_sf.estimators.linalg import times
from bayes_sf.messages import InputError

Potential = Callable[[Array, Array], Array]
"""Minus the log-density of (B, K) local and (G,) shared parameters. Cells meet only in those."""

# The share of Newton's step at which the line search gives up.
_SHORTEST = 1e-9

NEWTON_STEPS = 200
# The draws from the Gaussian on which it is compared with the true density.
_TEST_DRAWS = 16
# The rms by which the log-density may differ from the Gaussian's, over draws from that Gaussian.
_TOLERATED = 2.0
# A user's prior with more parameters is searched from one start only.
_MOST_PARAMETERS = 64
# Up to this much work in a Hessian (points × parameters and sources²) a search is all but free.
_CHEAP = 1e6
_STEPS_FROM_AFAR = 50
# A mode counts from this share of the heaviest one's weight, and this many σ from the others.
_WEIGHT, _APART = 0.01, 5.0


class Whitening(NamedTuple):
    """The map from B K + G unit normals to a Gaussian. It never forms a (B K)² matrix.

    The mean is ``local`` (B, K) for the cells and ``shared`` (G,) for the rest. The other fields
    are the blocks of a triangular square root of the covariance.
    """

    local: Array
    shared: Array
    local_root: Array
    """(B, K, K)"""
    coupling: Array
    """(B, K, G)"""
    shared_root: Array
    """(G, G)"""

    @property
    def size(self) -> int:
        return self.local.size + self.shared.size

    def offsets(self, z: Array) -> tuple[Array, Array]:
        """Return the local and the shared parameters at z, less their means."""
        own, common = z[: self.local.size].reshape(self.local.shape), z[self.local.size :]
        coupled = self.coupling.reshape(own.size, common.size) @ common
        local = jnp.sum(self.local_root * own[:, None], axis=-1) + coupled.reshape(own.shape)
        return local, self.shared_root @ common

    def __call__(self, z: Array) -> tuple[Array, Array]:
        local, shared = self.offsets(z)
        return self.local + local, self.shared + shared


def laplace(
    potential: Potential, local: Array, shared: Array, basis: Array | None, steps: Array | int
) -> Whitening:
    """Minimize the potential by Newton's method, and return the Gaussian of its Hessian there.

    The search starts at ``local`` (B, K) and ``shared`` (G,), and takes at most ``steps`` steps.
    The cells are eliminated by a Schur complement, so K + G products with the Hessian suffice.
    ``basis`` (B, K, K) holds directions in which each cell is roughly round. It keeps a poor lever
    arm from being squared.
    """
    (count, size), extra = local.shape, len(shared)
    axes = jnp.broadcast_to(jnp.eye(size), (count, size, size)) if basis is None else basis
    tangents = (
        jnp.concatenate([jnp.moveaxis(axes, -1, 0), jnp.zeros((extra, count, size))]),
        jnp.concatenate([jnp.zeros((size, extra)), jnp.eye(extra)]),
    )

    def step(state: tuple[Whitening, Array, Array]) -> tuple[Whitening, Array, Array]:
        at, _, done = state
        evaluate = jax.value_and_grad(potential, (0, 1))
        (value, gradient), linear = jax.linearize(evaluate, at.local, at.shared)
        _, (of_local, of_shared) = jax.vmap(linear)(*tangents)
        of_local = jnp.moveaxis(of_local, 0, -1)
        local_root = times(axes, _inverse_root(times(axes.mT, of_local[..., :size])))
        cross = times(local_root.mT, of_local[..., size:])
        flat = cross.reshape(count * size, extra)
        shared_root = _inverse_root(of_shared[size:] - flat.T @ flat)
        coupling = -times(local_root, (flat @ shared_root).reshape(cross.shape))
        at = Whitening(at.local, at.shared, local_root, coupling, shared_root)
        (slope,) = jax.linear_transpose(at.offsets, jnp.zeros(at.size))(gradient)
        move = at.offsets(-slope)

        def moved(length: Array) -> tuple[Array, Array]:
            return at.local + length * move[0], at.shared + length * move[1]

        def too_far(length: Array) -> Array:
            return (length > _SHORTEST) & ~(potential(*moved(length)) < value)

        length = lax.while_loop(too_far, lambda length: length / 3, jnp.array(1.0))
        length *= length > _SHORTEST
        local, shared = moved(length)
        return at._replace(local=local, shared=shared), (length > 0) * slope @ slope, done + 1

    blank = (jnp.zeros_like(axes), jnp.zeros((count, size, extra)), jnp.zeros((extra, extra)))
    first = (Whitening(local, shared, *blank), jnp.array(jnp.inf), jnp.array(0))
    return lax.while_loop(lambda state: (state[1] > 1e-4) & (state[2] < steps), step, first)[0]


def _inverse_root(hessian: Array) -> Array:
    """Return R with ``R Rᵀ = |H|⁻¹``. The absolute value makes a step descend from a saddle."""
    if not hessian.size:
        return hessian
    diagonal = jnp.abs(jnp.diagonal(hessian, axis1=-1, axis2=-2))
    scale = jnp.where(diagonal > 0, diagonal, 1.0) ** -0.5
    values, vectors = jnp.linalg.eigh(hessian * scale[..., None] * scale[..., None, :])
    # The symmetric root varies smoothly, whatever signs and order the eigenvectors have.
    stretched = vectors / jnp.sqrt(jnp.maximum(jnp.abs(values), 1e-14))[..., None, :]
    return scale[..., None] * (stretched @ vectors.mT)


def energy(model: Model, sites: Sites) -> Array:
    """Return minus the log-density of the unconstrained sites, with the Jacobians of their maps."""
    return potential_energy(model, (), {}, sites)


def trace(
    model: Model,
    key: Array | None = None,
    substitute: Substitute | None = None,
    observe: bool = True,
) -> Trace:
    """Run the model once. ``substitute(site)`` may give a site its value. The rest are drawn."""
    key = jax.random.key(0) if key is None else key
    return recorded.run(partial(model, observe), key, substitute)


def constrained(model: Model, sites: Sites, key: Array | None = None) -> Trace:
    """Run the model at these unconstrained sites. With a key, the measured values are drawn."""

    def value(site: Site) -> Array | None:
        known = site["type"] == "sample" and site["name"] in sites
        return biject_to(site["fn"].support)(sites[site["name"]]) if known else None

    return trace(model, key, value, observe=key is None)


def unconstrained(model: Model, substitute: Substitute, key: Array | None = None) -> Sites:
    """Run the model, and map each latent site from its support to the real numbers."""
    sites = {
        name: jnp.asarray(biject_to(site["fn"].support).inv(site["value"]), float)
        for name, site in trace(model, key, substitute).items()
        if recorded.is_latent(site)
    }
    if not sites:
        raise InputError("The prior samples nothing. Draw its parameters with numpyro.sample.")
    return sites


@jax.jit
def origin(model: Model) -> Sites:
    """Return zeros in the shape of each unconstrained site. Jitted, it traces the model once."""
    return jax.tree.map(jnp.zeros_like, unconstrained(model, partial(recorded.filled_with, 0.0)))


def start(model: Model) -> Sites:
    """Return the unconstrained sites at which the search for the mode begins."""
    sites = origin(model)
    if model.prior.start is not None:
        return sites | model.prior.start(model.problem, model.constants)
    medians = unconstrained(model, init_to_median(num_samples=101))
    return medians | {name: sites[name] for name in sites.keys() & {"shifts"}}


class _SplitSites(NamedTuple):
    """The sites as `laplace` takes them, and the function that puts them together again."""

    local: Array
    shared: Array
    sites: Callable[[Array, Array], Sites]


def _split(model: Model, sites: Sites) -> _SplitSites:
    if model.prior.structure == "cells" and model.problem.covariance is None:
        shared, unravel = ravel_pytree({name: v for name, v in sites.items() if name != CELLS})
        return _SplitSites(
            sites[CELLS], shared.astype(float), lambda a, b: {CELLS: a, **unravel(b)}
        )
    shared, unravel = ravel_pytree(sites)
    return _SplitSites(jnp.zeros((0, 0)), shared, lambda a, b: unravel(b))


class Mode(NamedTuple):
    """Where one search ended, with what tells whether it is a true mode."""

    whitening: Whitening
    energy: Array
    """Minus the log-density there."""
    misfit: Array
    """By how much the log-density differs from the Gaussian's in three of four of its draws."""
    in_funnel: Array
    """If so, the whitening is the identity around the start."""


def whiten(model: Model) -> Whitening:
    """Find the Gaussian around the mode, unless that is no guide to where the posterior lies."""
    if model.prior.built_in:
        return _gaussian(model, _split(model, start(model)), NEWTON_STEPS)
    return mode_from(model, start(model), NEWTON_STEPS).whitening


def _gaussian(model: Model, first: _SplitSites, steps: Array | int) -> Whitening:
    basis = model.constants.get("basis") if first.local.size else None
    return laplace(
        lambda local, shared: energy(model, first.sites(local, shared)),
        first.local,
        first.shared,
        basis,
        steps,
    )


def mode_from(model: Model, sites: Sites, steps: Array | int) -> Mode:
    """Run Newton's method from these sites, and tell whether it fell into a funnel.

    In a hierarchical prior, as a scale shrinks, the density of what it scales grows without limit
    where there is almost no mass (Neal's funnel). Two signs show that the search went there: the
    prior is denser than at its own median, and the Gaussian fits badly.
    """
    first, median = _split(model, sites), _split(model, start(model))
    at_mode = _gaussian(model, first, steps)
    z = np.random.default_rng(0).normal(size=(_TEST_DRAWS, at_mode.size))
    z[:, : first.local.size] = 0
    local, shared = jax.vmap(at_mode.__call__)(jnp.vstack([np.zeros((2, at_mode.size)), z]))

    def densities(local: Array, shared: Array) -> tuple[Array, Array]:
        sites = first.sites(local, shared)
        terms = model.log_prior(constrained(model, sites)).values()
        return energy(model, sites), sum(terms, jnp.zeros(()))

    shared = shared.at[0].set(median.shared)
    energies, log_priors = jax.vmap(densities)(local.at[0].set(median.local), shared)
    excess = jnp.abs(energies[2:] - energies[1] - (z**2).sum(axis=1) / 2)
    misfit = jnp.sort(jnp.where(jnp.isnan(excess), jnp.inf, excess))[3 * _TEST_DRAWS // 4 - 1]
    if model.prior.built_in or first.local.size:
        return Mode(at_mode, energies[1], misfit, jnp.array(False))

    gaussian = jnp.sqrt(jnp.mean(excess**2)) < _TOLERATED
    # The shifts' own prior falls as they are fitted, which must not hide the rise of the rest.
    shifts = first.sites(first.local, at_mode.shared).get("shifts", jnp.zeros(0))
    denser = ~(log_priors[1] + shifts @ shifts / 2 <= log_priors[0] + 1)
    # Deep in the neck of the funnel the search overflows, and leaves no mode to judge.
    overflowed = jnp.isfinite(energies[0]) & ~jnp.isfinite(shared).all()
    in_funnel = overflowed | (~gaussian & denser)
    plain = at_mode._replace(shared=first.shared, shared_root=jnp.eye(len(first.shared)))
    whitening = jax.tree.map(lambda a, b: jnp.where(in_funnel, a, b), plain, at_mode)
    return Mode(whitening, energies[1], misfit, in_funnel)


def to_sites(model: Model, whitening: Whitening) -> Callable[[Array], Sites]:
    """Return the map from the whitened coordinates to the model's unconstrained sites."""
    layout = _split(model, origin(model))
    return lambda z: layout.sites(*whitening(z))


def gaussian_moments(model: Model, whitening: Whitening) -> tuple[Array, Array]:
    """Return the mean (B, K) of a Gaussian posterior, and its covariance in cells (B, K, K)."""
    mean = to_sites(model, whitening)(jnp.zeros(whitening.size))[CELLS]
    if whitening.local.size:
        root = jnp.concatenate([whitening.local_root, whitening.coupling], axis=-1)
    else:
        # Sites are laid out in the order of their names, which puts the cells first.
        root = whitening.shared_root[: mean.size].reshape(*mean.shape, -1)
    return mean, jnp.sum(root[:, :, None] * root[:, None], axis=-1)


def start_count(model: Model) -> int:
    """Choose the number of searches: one if the mode is unique, or the parameters too many."""
    has_forms = isinstance(model, SharedModel) and model.constraints.has_forms
    if model.prior.built_in and not has_forms:
        return 1
    size = jax.eval_shape(lambda model: _split(model, origin(model)).shared, model).size
    if not has_forms and size - model.source_count > _MOST_PARAMETERS:
        return 1
    return 16 if len(model.problem.value) * size**2 <= _CHEAP else 6


def search(model: Model, key: Array, attempt: Array) -> Mode:
    """Search for a mode. Attempt 0 begins at the usual start, and the others at random ones."""
    usual, scattered = start(model), attempt > 0
    far = usual | _far_start(model, key, mirrored=attempt == 1)
    first = jax.tree.map(lambda a, b: jnp.where(scattered, a, b), far, usual)
    if isinstance(model, SharedModel):
        # The prior is centred on one solution, and must not hide another that fits as well.
        wide = model.constants | {"error": 1e6 * model.constants["error"]}
        model = dataclasses.replace(model, constants=wide)
    steps = jnp.where(scattered, _STEPS_FROM_AFAR, NEWTON_STEPS)
    return mode_from(model, first, steps)


def _far_start(model: Model, key: Array, mirrored: Array) -> Sites:
    """Draw a start from the user's prior, or give a form's parameters any sign and size."""
    if not isinstance(model, SharedModel):
        drawn = unconstrained(model, init_to_median(num_samples=1), key)
        return {name: value for name, value in drawn.items() if name != "shifts"}
    best, constraints = model.constants["best"], model.constraints
    sign, size = jax.random.normal(key, (2, len(best)))
    moved = jnp.sign(sign) * jnp.exp(size) * jnp.hypot(best, model.constants["error"])
    moved = jnp.where(mirrored, -best, moved)
    common = constraints.proportional | (constraints.kappa != 0)
    return {FITTED: jnp.where(common, best, moved)}


def distinct(model: Model, found: Iterator[Mode]) -> list[Mode]:
    """Keep each mode that has weight, once. The modes are in NumPy, and the usual one is first."""
    usual = next(found)
    if usual.in_funnel or not _finite(usual):
        return [usual]
    # A search that ran off along a ridge ends where a Gaussian is no guide.
    tolerated = max(10.0, 3 * float(usual.misfit))
    sound = [m for m in found if _finite(m) and not m.in_funnel and m.misfit < tolerated]
    lowest = min([usual, *sound], key=lambda mode: float(mode.energy))

    def log_weight(mode: Mode) -> float:
        """Estimate a mode's log-mass by Laplace's method, capping the gain from its volume."""
        volume = _log_volume(mode) - _log_volume(lowest)
        return float(lowest.energy - mode.energy) + min(volume, 2.0)

    # A form's prior and its χ² fit belong to the usual mode, so that one always stays.
    kept = [usual] if isinstance(model, SharedModel) else []
    for mode in [usual, *sorted(sound, key=log_weight, reverse=True)]:
        if log_weight(mode) > math.log(_WEIGHT) and all(_apart(mode, other) for other in kept):
            kept.append(mode)
    return kept


def _finite(mode: Mode) -> bool:
    return all(np.isfinite(array).all() for array in (*mode.whitening, mode.energy))


def _log_volume(mode: Mode) -> float:
    roots = (mode.whitening.local_root, mode.whitening.shared_root)
    return float(sum(np.linalg.slogdet(root)[1].sum() for root in roots))


def _apart(one: Mode, other: Mode) -> bool:
    a, b = one.whitening, other.whitening
    sigma = np.maximum(*(np.linalg.norm(each.shared_root, axis=1) for each in (a, b)))
    return bool(np.any(np.abs(a.shared - b.shared) > _APART * sigma))
