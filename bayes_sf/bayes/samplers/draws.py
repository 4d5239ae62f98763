"""From a sampler's coordinates to everything that is kept of each draw.

Where the chains' draws are collected. Joining their segments would hold each draw twice.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayes_sf.array_checks import PyTree
from bayes_sf.bayes import sites as recorded
from bayes_sf.bayes.density import Model
from bayes_sf.bayes.samplers import coordinates
from bayes_sf.bayes.sites import Sites
from bayes_sf.messages import InputError

PRIOR_DRAWS, _AT_ONCE = 500, 50


class DrawValues(NamedTuple):
    """Arrays whose leading axes run over the draws."""

    sites: Sites
    """The latent ones, ``functions`` and ``mean``."""
    predicted: Array
    """(..., N) values drawn anew."""
    log_likelihood: Array
    """(..., N) of each point, given the others."""
    log_prior: Sites
    """Of each site."""
    discrepancy: Array
    """How much likelier the measured values are than the predicted ones, in the logarithm."""

    def in_single_precision(self) -> "DrawValues":
        """With the three numbers of each point in half the memory. The functions stay exact."""
        return self._replace(
            sites=self.sites | {"mean": self.sites["mean"].astype(np.float32)},
            predicted=self.predicted.astype(np.float32),
            log_likelihood=self.log_likelihood.astype(np.float32),
        )


def can_be_rounded(model: Model) -> bool:
    """Whether single precision holds each point's mean to a thousandth of its own error."""
    value, error = np.abs(model.problem.value), np.asarray(model.problem.error)
    in_range = error.min() > 1e-30 and (value + error).max() < 1e30
    return bool(in_range and (error > 1e-4 * value).all()) and model.likelihood.name != "poisson"


def expand(model: Model, unconstrained: Sites, key: Array) -> DrawValues:
    """For draws (D, ...), and a key for the predictions."""
    likelihood, value = model.likelihood, model.problem.value

    def one(unconstrained: Sites, key: Array) -> DrawValues:
        trace = coordinates.constrained(model, unconstrained, key)
        sites = recorded.values(trace)
        predicted, distribution = sites.pop("value"), likelihood.distribution(sites["mean"])
        gain = distribution.log_prob(likelihood.observed(value)) - distribution.log_prob(predicted)
        pointwise = likelihood.pointwise(sites["mean"], value)
        return DrawValues(sites, predicted, pointwise, model.log_prior(trace), jnp.sum(gain))

    count = len(next(iter(unconstrained.values())))
    return jax.vmap(one)(unconstrained, jax.random.split(key, count))


def from_prior(model: Model, key: Array) -> Sites:
    """(`PRIOR_DRAWS`, ...) the sites under the prior, with ``value``, but no internal ones."""

    def one(key: Array) -> Sites:
        sites = recorded.values(coordinates.trace(model, key, observe=False))
        return {name: v for name, v in sites.items() if name != "mean" and name[:1] != "_"}

    each = jax.random.split(key, PRIOR_DRAWS)
    return lax.map(one, each, batch_size=_AT_ONCE)


def site_dimensions(model: Model) -> dict[str, list[str]]:
    """The plates around each site, where they name all of its axes."""
    found = {}

    def look(model: Model) -> None:
        trace = coordinates.trace(model, None, lambda site: recorded.filled_with(0.0, site))
        for name, value in recorded.values(trace).items():
            if len(plates := recorded.plates(trace[name])) == jnp.ndim(value):
                found[name] = plates

    jax.eval_shape(look, model)
    return found


def is_proper(model: Model) -> bool:
    """Whether the prior can be drawn from."""
    try:
        jax.eval_shape(lambda model: recorded.values(coordinates.trace(model)), model)
    except (NotImplementedError, InputError):
        return False
    return True


class Store:
    """Arrays (chain, draw, ...) without spare room, so that reshaping them copies nothing."""

    def __init__(self, chains: int) -> None:
        self._chains, self._length = chains, 0
        self._arrays: list[np.ndarray] = []
        self._structure: PyTree = None

    def make_room(self, length: int) -> None:
        """For this many draws in each chain."""
        for i, old in enumerate(self._arrays):
            self._arrays[i] = np.empty((self._chains, length, *old.shape[2:]), old.dtype)
            self._arrays[i][:, : self._length] = old
        self._length = length

    def write(self, segment: PyTree, chains: slice, first: int) -> None:
        """``first`` is the number of its first draw, which is negative within the warm-up."""
        parts, self._structure = jax.tree.flatten(segment)
        size = (self._chains, self._length)
        self._arrays = self._arrays or [np.empty(size + p.shape[2:], p.dtype) for p in parts]
        low, high = max(first, 0), min(first + parts[0].shape[1], self._length)
        for whole, part in zip(self._arrays, parts, strict=True):
            whole[chains, low:high] = part[:, low - first : high - first]

    def draws(self) -> PyTree:
        return jax.tree.unflatten(self._structure, self._arrays)
