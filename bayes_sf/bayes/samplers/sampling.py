"""Running the `Kernel` through NumPyro's ``MCMC``: for a user, or inside a study.

``MCMC`` is called within `jax.jit`, with the model as an argument, so that neither other data nor a
longer run compile anything. Its own parallel chains need a JAX device each, which cannot be added
once JAX has started. So on a CPU each chain is an ``MCMC`` run in a thread.

From a sampler's coordinates to everything that is kept of each draw.

Where the chains' draws are collected. Joining their segments would hold each draw twice.
"""

import dataclasses
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from itertools import count
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import MCMC
from numpyro.util import identity

from bayes_sf.array_checks import PyTree
from bayes_sf.bayes import sites as recorded
from bayes_sf.bayes.density import Model
from bayes_sf.bayes.samplers import coordinates
from bayes_sf.bayes.samplers.coordinates import Mode
from bayes_sf.bayes.samplers.kernel import Approximation, Kernel, State, approximate
from bayes_sf.bayes.samplers.plans import Plan, plan
from bayes_sf.bayes.sites import Sites
from bayes_sf.compiling import Program, ahead
from bayes_sf.devices import one_blas_thread, return_freed_memory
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


__all__ = ["Chains", "Plan", "Sampler", "is_proper", "kernel_for", "plan", "single_chain"]

# Chains run in pieces of this length whether or not anyone watches, so draws do not depend on it.
_SEGMENT = 50
# Up to this many points, all but the chains themselves takes less time to run than to compile.
_FEW_POINTS = 2000
_MANY_POINTS, _VERY_MANY_POINTS = 4000, 10_000
_CHAINS, _PREDICTIONS, _PRIOR, _STARTS = range(4)
# ArviZ's names for the fields of the kernel's state that describe a Hamiltonian step.
_OF_STEPS = {
    "energy": "energy",
    "n_steps": "num_steps",
    "acceptance_rate": "accept_prob",
    "step_size": "step_size",
}


class Chains(NamedTuple):
    """NumPy arrays (chain, draw, ...)."""

    values: DrawValues
    statistics: dict[str, np.ndarray]
    """The sampler's, under the names of ArviZ's group ``sample_stats``."""

    @property
    def length(self) -> int:
        """Of each chain."""
        return self.values.discrepancy.shape[1]


def _keys(seed: int, *purpose: int, part: slice | int) -> Array:
    """A part of the endless list of random keys for a seed and some numbers that name their use."""
    length = part.stop if isinstance(part, slice) else part + 1
    words = np.random.SeedSequence(seed, spawn_key=purpose).generate_state(2 * length)
    chosen = jax.device_put(words.reshape(length, 2)[part])
    return jax.random.wrap_key_data(chosen, impl="threefry2x32")


def _kernel(model: Model, plan: Plan, approximation: Approximation) -> Kernel:
    return Kernel(model, plan, jax.tree.map(lambda array: array[None], approximation))


def _start(model: Model, approximations: Approximation, keys: Array, plan: Plan) -> State:
    def one(approximation: Approximation, key: Array) -> State:
        return _kernel(model, plan, approximation).init(key, plan.warmup)

    return _over_batch(one, approximations, keys)


def _advance(
    model: Model, approximations: Approximation, batch: State, plan: Plan
) -> tuple[State, Sites, dict[str, Array]]:
    """One segment for a batch of chains: the last state, the unconstrained sites and statistics."""
    of_steps = {} if plan.exact else _OF_STEPS

    def one(approximation: Approximation, state: State) -> tuple[State, Sites, dict[str, Array]]:
        kernel = _kernel(model, plan, approximation)
        mcmc = MCMC(
            kernel, num_warmup=0, num_samples=_SEGMENT, postprocess_fn=identity, progress_bar=False
        )
        fields = ("potential_energy", *of_steps.values())
        mcmc.run(state.rng_key, init_params=state._replace(rng_key=None), extra_fields=fields)
        found = mcmc.get_extra_fields()
        statistics = {"lp": -found["potential_energy"], "diverging": found["diverging"]}
        statistics |= {name: found[field] for name, field in of_steps.items()}
        if plan.sampler == "nuts":
            statistics["tree_depth"] = jnp.frexp(found["num_steps"].astype(float))[1]
        return mcmc.last_state, mcmc.get_samples(), statistics

    return _over_batch(one, approximations, batch)


def _expand(model: Model, unconstrained: Sites, keys: Array) -> DrawValues:
    return _over_batch(partial(expand, model), unconstrained, keys)


def _over_batch(function: Callable[..., PyTree], *batch: PyTree) -> PyTree:
    """vmap, but for one chain without the masks that it puts into every loop."""
    if len(jax.tree.leaves(batch)[0]) > 1:
        return jax.vmap(function)(*batch)
    result = function(*jax.tree.map(lambda array: array[0], batch))
    return jax.tree.map(lambda array: jnp.asarray(array)[None], result)


class ModeSearch:
    """The Gaussian approximation around each mode. The search runs while the caller goes on."""

    def __init__(self, model: Model, seed: int) -> None:
        self._model, self._seed, self._starts = model, seed, coordinates.start_count(model)
        brief = len(model.problem.value) <= _FEW_POINTS
        self._search: Callable[..., Mode | Approximation]
        if self._starts > 1:
            first = _keys(seed, _STARTS, part=0), np.int64(0)
            search = ahead(coordinates.search, model, *first, brief=brief)
            self._search, self.shapes = search, cast(Approximation, search.shapes.whitening)
        else:
            # A linearization's time goes into a few large matrices, which optimizing cannot help.
            single = ahead(approximate, model, brief=brief or model.prior.process is not None)
            self._search, self.shapes = single, single.shapes
        pool = ThreadPoolExecutor(1)
        self._found = pool.submit(self._run)
        pool.shutdown(wait=False)

    @property
    def approximations(self) -> list[Approximation]:
        """One for each mode, in NumPy arrays. This waits for the search to end."""
        return self._found.result()

    def _run(self) -> list[Approximation]:
        if self._starts == 1:
            found = [cast(Approximation, jax.device_get(self._search(self._model)))]
        else:
            found = [
                mode.whitening for mode in coordinates.distinct(self._model, self._from_afar())
            ]
        if not all(np.isfinite(array).all() for array in jax.tree.leaves(found)):
            raise InputError(
                "The model's density is not finite where the sampler starts. Check the prior; "
                "counts need a positive mean, which --prior positive ensures."
            )
        return found

    def _from_afar(self) -> list[Mode]:
        found: list[Mode] = []
        for attempt in range(self._starts):
            key = _keys(self._seed, _STARTS, part=attempt)
            found.append(
                cast(Mode, jax.device_get(self._search(self._model, key, np.int64(attempt))))
            )
            if found[0].in_funnel:
                break
        return found


def kernel_for(model: Model, plan: Plan, seed: int) -> Kernel:
    """The kernel for a user's own ``MCMC``, whose chains start in any of the modes."""
    model = dataclasses.replace(model, prior=model.prior.as_of_now())
    return Kernel(model, plan, _stacked(ModeSearch(model, seed).approximations))


def _stacked(approximations: list[Approximation]) -> Approximation:
    """The approximations as one, on the device, with a first axis that runs over them."""
    return jax.device_put(jax.tree.map(lambda *each: np.stack(each), *approximations))


class Sampler:
    """Several chains. Their programs start to compile at once, and the caller may do other work.

    On a CPU each chain has a thread. Elsewhere, or with ``vectorize``, they form one batch.
    """

    def __init__(
        self, model: Model, plan: Plan, chain_count: int, seed: int, vectorize: bool | None = None
    ) -> None:
        self._model, self._plan, self._seed = model, plan, seed
        self._chain_count = chain_count
        vectorize = jax.default_backend() != "cpu" if vectorize is None else vectorize
        size = chain_count if vectorize else 1
        self._batches = [slice(first, first + size) for first in range(0, chain_count, size)]

        # The number of draws must not be a reason to compile again.
        tuning = plan._replace(draws=0, stops_early=False)
        brief = len(model.problem.value) <= _FEW_POINTS
        self._search, keys = ModeSearch(model, seed), _keys(seed, _CHAINS, part=self._batches[0])
        batch = jax.tree.map(lambda one: one.update(shape=(size, *one.shape)), self._search.shapes)
        self._start = ahead(_start, model, batch, keys, brief=True, plan=tuning)
        many = len(model.problem.value) > _MANY_POINTS
        self._advance = ahead(
            _advance, model, batch, self._start.shapes, long_vectors=many, plan=tuning
        )
        self._rounded = len(model.problem.value) > _VERY_MANY_POINTS and can_be_rounded(model)
        self._expand = ahead(_expand, model, self._advance.shapes[1], keys, brief=brief)
        self._from_prior: Program[Sites] | None = None
        # NumPyro's way of saying that a prior is improper.
        with suppress(NotImplementedError):
            self._from_prior = ahead(from_prior, model, _keys(0, part=0), brief=True)

    @property
    def mode_count(self) -> int:
        """How many separate modes were found. The chains start in each of them in turn."""
        return len(self._search.approximations)

    def prior(self) -> Sites | None:
        """(1, draws, ...) NumPy arrays, with the predicted ``value``; None if it is improper."""
        if self._from_prior is None:
            return None
        sites = self._from_prior(self._model, _keys(self._seed, _PRIOR, part=0))
        return jax.tree.map(lambda array: np.asarray(array)[None], sites)

    def run(
        self,
        progress: Callable[[int], None] = lambda steps: None,
        meanwhile: Callable[[], object] = lambda: None,
    ) -> Iterator[Chains]:
        """All draws so far, at each of the plan's stops. The caller leaves when it has enough.

        ``meanwhile`` is called whenever the chains have set out, which leave Python idle.
        """
        approximations = self._search.approximations
        runs = [self._segments(approximations, batch) for batch in self._batches]
        return_freed_memory()
        store = Store(self._chain_count)
        warmup, done, most = self._plan.warmup, 0, self._plan.warmup + self._plan.draws
        for stop in self._plan.stops():
            starts = range(done, warmup + stop, _SEGMENT)
            done += len(starts) * _SEGMENT
            store.make_room(min(done, most) - warmup)
            # A chain has a thread of its own, so it keeps its order and waits for no other.
            with one_blas_thread(), ExitStack() as stack:
                pools = [ThreadPoolExecutor(1) for _ in runs]
                for pool in pools:
                    stack.callback(pool.shutdown, cancel_futures=True)
                pairs = list(zip(pools, runs, strict=True))
                pending = deque(pool.submit(next, run) for _ in starts for pool, run in pairs)
                meanwhile()
                for start in starts:
                    for batch in self._batches:
                        if (piece := pending.popleft().result()) is not None:
                            store.write(piece, batch, start - warmup)
                    progress(min(_SEGMENT, most - start))
            return_freed_memory()
            yield _part(store.draws(), (slice(None), slice(stop)))

    def _segments(self, of_modes: list[Approximation], batch: slice) -> Iterator[Chains | None]:
        """The draws of one batch of chains, a segment at a time; None for a segment of warm-up."""
        own = _stacked([of_modes[i % len(of_modes)] for i in range(batch.start, batch.stop)])
        state = self._start(self._model, own, _keys(self._seed, _CHAINS, part=batch))
        for segment in count():
            state, unconstrained, statistics = self._advance(self._model, own, state)
            if (segment + 1) * _SEGMENT <= self._plan.warmup:
                jax.block_until_ready(state)
                yield None
                continue
            keys = _keys(self._seed, _PREDICTIONS, segment, part=batch)
            expanded = self._expand(self._model, unconstrained, keys)
            values, statistics = jax.device_get((expanded, statistics))
            yield Chains(values.in_single_precision() if self._rounded else values, statistics)


def _part(tree: PyTree, index: slice | tuple[slice, ...]) -> PyTree:
    return jax.tree.map(lambda array: array[index], tree)


def single_chain(model: Model, key: Array, how: Plan) -> tuple[Array, Array]:
    """(draws, B, K) the functions, and whether any draw diverged. Pure JAX, for studies."""
    sites, diverged = single_chain_sites(model, key, how)
    return sites["functions"], diverged


def single_chain_sites(model: Model, key: Array, how: Plan) -> tuple[Sites, Array]:
    """The same, with (draws, ...) every latent and deterministic site."""
    kernel = _kernel(model, how, approximate(model))
    mcmc = MCMC(
        kernel,
        num_warmup=how.warmup,
        num_samples=how.draws,
        postprocess_fn=identity,
        progress_bar=False,
    )
    mcmc.run(key)
    # All draws at once take one product of matrices, where each alone would take its own.
    sites = jax.vmap(kernel.postprocess_fn((), {}))(mcmc.get_samples())
    return sites, mcmc.get_extra_fields()["diverging"].any()
