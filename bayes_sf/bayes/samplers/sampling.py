"""Run the `Kernel` through NumPyro's ``MCMC``: several chains for `sample`, or one in a study.

``MCMC`` is called within `jax.jit`, with the model as an argument, so that neither other data nor a
longer run compile anything. Its own parallel chains need a JAX device each, which cannot be added
once JAX has started. So on a CPU each chain is an ``MCMC`` run in a thread.
"""

import dataclasses
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import cached_property
from itertools import count
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import MCMC
from numpyro.util import identity

from bayes_sf.array_checks import PyTree
from bayes_sf.bayes import sites
from bayes_sf.bayes.density import Model
from bayes_sf.bayes.samplers import coordinates
from bayes_sf.bayes.samplers.kernel import Approximation, ChainState, Kernel, approximate
from bayes_sf.bayes.samplers.plans import Plan, plan
from bayes_sf.bayes.sites import Sites
from bayes_sf.compiling import Program, ahead
from bayes_sf.devices import one_blas_thread, return_freed_memory
from bayes_sf.messages import InputError

__all__ = ["Chains", "Plan", "Sampler", "is_proper", "kernel_for", "plan", "single_chain"]

Fields = tuple[Sites, Sites]
"""The draws as the kernel makes them: the unconstrained sites, and the statistics."""

# The draws from the prior, and how many of them are made at once.
_PRIOR_DRAWS, _AT_ONCE = 500, 50
# Chains run in segments of this length with or without a progress bar, so that the bar does not
# change the draws.
_SEGMENT = 50
# Up to this many points, all but the chains themselves takes less time to run than to compile.
_FEW_POINTS = 2000
# Above `_MANY_POINTS` the chains are compiled for long vectors. Above `_VERY_MANY_POINTS` memory is
# short.
_MANY_POINTS, _VERY_MANY_POINTS = 4000, 10_000
# Each use of random numbers has its own stream.
_CHAINS, _PREDICTIONS, _PRIOR, _STARTS = range(4)
# ArviZ's names for the fields of the kernel's state that describe a Hamiltonian step.
_ARVIZ_NAMES = {"num_steps": "n_steps", "accept_prob": "acceptance_rate"}


class Chains(NamedTuple):
    """All that is kept of each draw, in arrays (chain, draw, ...)."""

    sites: Sites
    """The latent sites, and the deterministic ones, such as ``functions`` and ``mean``."""
    predicted: Array
    """(..., N) the measured values, drawn anew from the likelihood."""
    log_likelihood: Array
    """(..., N) of each point, given the others."""
    log_prior: Sites
    """The term of each latent site."""
    discrepancy: Array
    """The log-likelihood of the measured values, less that of the predicted ones."""
    statistics: Sites
    """The sampler's, under the names of ArviZ's group ``sample_stats``."""


class Sampler:
    """Several chains. Their programs start to compile at once, and the caller may do other work.

    On a CPU each chain has a thread. Elsewhere, or with ``vectorize``, they form one batch.
    """

    def __init__(
        self, model: Model, plan: Plan, chain_count: int, seed: int, vectorize: bool | None = None
    ) -> None:
        self.model, self.plan, self.seed = model, plan, seed
        vectorize = jax.default_backend() != "cpu" if vectorize is None else vectorize
        size, points = chain_count if vectorize else 1, len(model.problem.value)
        self._batches = [slice(first, first + size) for first in range(0, chain_count, size)]

        # The number of draws must not be a reason to compile again.
        tuning = plan._replace(draws=0, stops_early=False)
        shapes, self._modes = _search_modes(model, seed)
        batch = jax.tree.map(lambda one: one.update(shape=(size, *one.shape)), shapes)
        keys = _keys(seed, _CHAINS, part=self._batches[0])
        self._start = ahead(_start, model, batch, keys, brief=True, plan=tuning)
        many, few = points > _MANY_POINTS, points <= _FEW_POINTS
        state = self._start.shapes
        self._advance = ahead(_advance, model, batch, state, long_vectors=many, plan=tuning)
        drawn, rounded = (
            self._advance.shapes[1],
            points > _VERY_MANY_POINTS and can_be_rounded(model),
        )
        self._expand = ahead(_expand, model, drawn, keys, brief=few, rounded=rounded)

    @cached_property
    def _from_prior(self) -> Program[Sites] | None:
        """The program that draws from the prior. It is first asked for once the chains run."""
        # This is NumPyro's way of saying that a prior is improper.
        with suppress(NotImplementedError):
            return ahead(_from_prior, self.model, _keys(0, part=0), brief=True)
        return None

    @property
    def mode_count(self) -> int:
        """How many separate modes were found. The chains start in each of them in turn."""
        return len(self._modes.result())

    def prior(self) -> Sites | None:
        """Draw (1, draws, ...) the sites and ``value`` from the prior; None if it is improper."""
        if self._from_prior is None:
            return None
        drawn = self._from_prior(self.model, _keys(self.seed, _PRIOR, part=0))
        return jax.tree.map(lambda array: np.asarray(array)[None], drawn)

    def run(
        self,
        progress: Callable[[int], None] = lambda steps: None,
        meanwhile: Callable[[], object] = lambda: None,
    ) -> Iterator[Chains]:
        """Yield all draws so far, in NumPy, at each of the plan's stops, until the caller leaves.

        ``meanwhile`` is called whenever the chains have set out, since they leave Python idle.
        """
        # The chains write into these arrays, since joining segments would hold each draw twice.
        shapes, structure = jax.tree.flatten(self._expand.shapes)
        kept = [np.empty((self._batches[-1].stop, 0, *a.shape[2:]), a.dtype) for a in shapes]
        runs = [self._segments(self._modes.result(), batch, kept) for batch in self._batches]
        return_freed_memory()
        warmup, done, most = self.plan.warmup, 0, self.plan.warmup + self.plan.draws
        for stop in self.plan.stops():
            starts = range(done, warmup + stop, _SEGMENT)
            done += len(starts) * _SEGMENT
            for i, old in enumerate(kept):
                kept[i] = np.empty((len(old), min(done, most) - warmup, *old.shape[2:]), old.dtype)
                kept[i][:, : old.shape[1]] = old
            # A chain has a thread of its own, so it keeps its order and waits for no other.
            with one_blas_thread(), ExitStack() as stack:
                threads = [(ThreadPoolExecutor(1), run) for run in runs]
                for pool, _ in threads:
                    stack.callback(pool.shutdown, cancel_futures=True)
                pending = [[pool.submit(next, run) for pool, run in threads] for _ in starts]
                _ = self._from_prior, meanwhile()
                for start, segments in zip(starts, pending, strict=True):
                    for segment in segments:
                        segment.result()
                    progress(min(_SEGMENT, most - start))
            return_freed_memory()
            yield jax.tree.unflatten(structure, [array[:, :stop] for array in kept])

    def _segments(
        self, modes: list[Approximation], batch: slice, kept: list[np.ndarray]
    ) -> Iterator[None]:
        """Advance a batch of chains by a segment at each ``next``, and write into ``kept``."""
        own = _stacked([modes[i % len(modes)] for i in range(batch.start, batch.stop)])
        state = self._start(self.model, own, _keys(self.seed, _CHAINS, part=batch))
        for segment in count():
            state, drawn = jax.block_until_ready(self._advance(self.model, own, state))
            # The number of the segment's first draw is negative within the warm-up.
            if (first := segment * _SEGMENT - self.plan.warmup) > -_SEGMENT:
                keys = _keys(self.seed, _PREDICTIONS, segment, part=batch)
                low, high = max(first, 0), min(first + _SEGMENT, kept[0].shape[1])
                for i, part in enumerate(jax.tree.leaves(self._expand(self.model, drawn, keys))):
                    kept[i][batch, low:high] = np.asarray(part)[:, low - first : high - first]
            yield


def kernel_for(model: Model, plan: Plan, seed: int) -> Kernel:
    """Make the kernel for a user's own ``MCMC``, whose chains start in any of the modes."""
    model = dataclasses.replace(model, prior=model.prior.as_of_now())
    return Kernel(model, plan, _stacked(_search_modes(model, seed)[1].result()))


def single_chain(model: Model, key: Array, how: Plan) -> tuple[Array, Array]:
    """Run one chain in pure JAX, for a study.

    Returns the functions (draws, B, K), and whether any draw diverged.
    """
    sites, diverged = single_chain_sites(model, key, how)
    return sites["functions"], diverged


def single_chain_sites(model: Model, key: Array, how: Plan) -> tuple[Sites, Array]:
    """Run one chain as `single_chain` does, and return (draws, ...) all sites."""
    kernel = _kernel(model, how, approximate(model, thorough=False))
    mcmc = MCMC(
        kernel,
        num_warmup=how.warmup,
        num_samples=how.draws,
        postprocess_fn=identity,
        progress_bar=False,
    )
    mcmc.run(key)
    # All draws at once take one product of matrices, where each alone would take its own.
    drawn = jax.vmap(kernel.postprocess_fn((), {}))(mcmc.get_samples())
    return drawn, mcmc.get_extra_fields()["diverging"].any()


def is_proper(model: Model) -> bool:
    """Tell whether the prior can be drawn from."""
    try:
        jax.eval_shape(lambda model: sites.values(coordinates.trace(model)), model)
    except (NotImplementedError, InputError):
        return False
    return True


def can_be_rounded(model: Model) -> bool:
    """Tell whether single precision holds each point's mean to a thousandth of its error."""
    value, error = np.abs(model.problem.value), np.asarray(model.problem.error)
    in_range = error.min() > 1e-30 and (value + error).max() < 1e30
    return bool(in_range and (error > 1e-4 * value).all()) and model.likelihood.name != "poisson"


def _search_modes(model: Model, seed: int) -> tuple[Approximation, Future[list[Approximation]]]:
    """Start to search for the modes in a thread.

    Returns the shapes of one Gaussian approximation, and the approximations to come, in NumPy.
    """
    starts, brief = coordinates.start_count(model), len(model.problem.value) <= _FEW_POINTS
    attempts = [(_keys(seed, _STARTS, part=i), np.int64(i)) for i in range(starts)]
    if starts > 1:
        search = ahead(coordinates.search, model, *attempts[0], brief=brief)
    else:
        # A linearization's time goes into a few large matrices, which optimizing cannot help.
        single = ahead(approximate, model, brief=brief or model.prior.process is not None)

    def find() -> list[Approximation]:
        if starts > 1:
            modes = (jax.device_get(search(model, *attempt)) for attempt in attempts)
            found: list[Approximation] = [m.whitening for m in coordinates.distinct(model, modes)]
        else:
            found = [jax.device_get(single(model))]
        if not all(np.isfinite(array).all() for array in jax.tree.leaves(found)):
            raise InputError(
                "The model's density is not finite where the sampler starts. Check the prior; "
                "counts need a positive mean, which --prior positive ensures."
            )
        return found

    pool = ThreadPoolExecutor(1)
    future = pool.submit(find)
    pool.shutdown(wait=False)
    return search.shapes.whitening if starts > 1 else single.shapes, future


def _keys(seed: int, *purpose: int, part: slice | int) -> Array:
    """Return a part of the endless list of random keys that belongs to a seed and a purpose."""
    length = part.stop if isinstance(part, slice) else part + 1
    words = np.random.SeedSequence(seed, spawn_key=purpose).generate_state(2 * length)
    chosen = jax.device_put(words.reshape(length, 2)[part])
    return jax.random.wrap_key_data(chosen, impl="threefry2x32")


def _stacked(approximations: list[Approximation]) -> Approximation:
    """Stack the approximations along a new first axis, on the device."""
    return jax.device_put(jax.tree.map(lambda *each: np.stack(each), *approximations))


def _kernel(model: Model, plan: Plan, approximation: Approximation) -> Kernel:
    return Kernel(model, plan, jax.tree.map(lambda array: array[None], approximation))


def _over_batch(function: Callable[..., PyTree], *batch: PyTree) -> PyTree:
    """Map over the chains as `jax.vmap` does, but spare one chain the masks in every loop."""
    if len(jax.tree.leaves(batch)[0]) > 1:
        return jax.vmap(function)(*batch)
    result = function(*jax.tree.map(lambda array: array[0], batch))
    return jax.tree.map(lambda array: jnp.asarray(array)[None], result)


def _start(model: Model, approximations: Approximation, keys: Array, plan: Plan) -> ChainState:
    """Start a batch of chains, each with its own approximation and key."""

    def one(approximation: Approximation, key: Array) -> ChainState:
        return _kernel(model, plan, approximation).init(key, plan.warmup)

    return _over_batch(one, approximations, keys)


def _advance(
    model: Model, approximations: Approximation, batch: ChainState, plan: Plan
) -> tuple[ChainState, Fields]:
    """Run one segment of a batch of chains. Returns the last state, and the draws."""
    fields = () if plan.exact else ("energy", "num_steps", "accept_prob", "step_size")

    def one(approximation: Approximation, state: ChainState) -> tuple[ChainState, Fields]:
        kernel = _kernel(model, plan, approximation)
        mcmc = MCMC(
            kernel, num_warmup=0, num_samples=_SEGMENT, postprocess_fn=identity, progress_bar=False
        )
        first = state._replace(rng_key=None)
        mcmc.run(state.rng_key, init_params=first, extra_fields=("potential_energy", *fields))
        found = {_ARVIZ_NAMES.get(name, name): v for name, v in mcmc.get_extra_fields().items()}
        found["lp"] = -found.pop("potential_energy")
        if plan.sampler == "nuts":
            found["tree_depth"] = jnp.frexp(found["n_steps"].astype(float))[1]
        return mcmc.last_state, (mcmc.get_samples(), found)

    return _over_batch(one, approximations, batch)


def _expand(model: Model, drawn: Fields, keys: Array, rounded: bool) -> Chains:
    """Compute all that is kept of a segment's draws. Each chain has a key for its predictions.

    If ``rounded``, the three numbers of each point take half the memory. The functions stay exact.
    """
    likelihood, value = model.likelihood, model.problem.value

    def one(draw: Fields, key: Array) -> Chains:
        unconstrained, statistics = draw
        trace = coordinates.constrained(model, unconstrained, key)
        values = sites.values(trace)
        predicted, distribution = values.pop("value"), likelihood.distribution(values["mean"])
        gain = distribution.log_prob(likelihood.observed(value)) - distribution.log_prob(predicted)
        by_point = (values["mean"], predicted, likelihood.pointwise(values["mean"], value))
        values["mean"], predicted, logs = (a.astype(np.float32) if rounded else a for a in by_point)
        return Chains(values, predicted, logs, model.log_prior(trace), jnp.sum(gain), statistics)

    return _over_batch(
        lambda drawn, key: jax.vmap(one)(drawn, jax.random.split(key, _SEGMENT)), drawn, keys
    )


def _from_prior(model: Model, key: Array) -> Sites:
    """Draw (draws, ...) from the prior the sites that a result shows, and the measured values."""

    def one(key: Array) -> Sites:
        values = sites.values(coordinates.trace(model, key, observe=False))
        return {name: v for name, v in values.items() if name != "mean" and name[:1] != "_"}

    return lax.map(one, jax.random.split(key, _PRIOR_DRAWS), batch_size=_AT_ONCE)
