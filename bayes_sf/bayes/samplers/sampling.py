"""Drawing from a model's posterior: several chains for a user, or one inside a study."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import cached_property, partial
from itertools import count
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_sf.bayes import sites as recorded
from bayes_sf.bayes.density import Model
from bayes_sf.bayes.samplers import chains, coordinates, draws, keys, modes
from bayes_sf.bayes.samplers.chains import Approximation, Chain, Steps
from bayes_sf.bayes.samplers.coordinates import Mode
from bayes_sf.bayes.samplers.draws import DrawValues, can_be_rounded, is_proper
from bayes_sf.bayes.samplers.plans import Plan, plan
from bayes_sf.bayes.samplers.store import Store
from bayes_sf.bayes.sites import Sites
from bayes_sf.core.compiling import Program, ahead, run_once
from bayes_sf.core.types import PyTree
from bayes_sf.devices import one_blas_thread, return_freed_memory
from bayes_sf.errors import InputError

__all__ = ["Draws", "Plan", "Sampler", "is_proper", "plan", "single_chain"]

# Chains run in pieces of this length whether or not anyone watches, so draws do not depend on it.
_SEGMENT = 50
_USUAL_SEGMENTS = 60
"""Of all chains together."""
# Up to this many points, all but the chains themselves takes less time to run than to compile.
_FEW_POINTS = 2000
_MANY_POINTS, _VERY_MANY_POINTS = 4000, 10_000
_CHAINS, _PREDICTIONS, _PRIOR, _STARTS = range(4)


class Draws(NamedTuple):
    """NumPy arrays (chain, draw, ...)."""

    values: DrawValues
    statistics: dict[str, np.ndarray]
    """The sampler's; none for exact draws."""

    @property
    def length(self) -> int:
        """Of each chain."""
        return self.values.discrepancy.shape[1]


_approximate = jax.jit(chains.approximate)


def _start(model: Model, approximations: Approximation, words: Array, plan: Plan) -> Chain:
    return _over_batch(partial(chains.start, model, plan=plan), approximations, words)


def _advance(
    model: Model, approximations: Approximation, batch: Chain, plan: Plan
) -> tuple[Chain, Steps]:
    """A batch of chains, each with its own approximation, by one segment."""
    segment = partial(chains.advance, model, plan=plan, steps=_SEGMENT)
    return _over_batch(segment, approximations, batch)


def _expand(model: Model, unconstrained: Sites, words: Array) -> DrawValues:
    return _over_batch(partial(draws.expand, model), unconstrained, words)


def _over_batch(function: Callable[..., PyTree], *batch: PyTree) -> PyTree:
    """vmap, but for one chain without the masks that it puts into every loop."""
    if len(jax.tree.leaves(batch)[0]) > 1:
        return jax.vmap(function)(*batch)
    result = function(*jax.tree.map(lambda array: array[0], batch))
    return jax.tree.map(lambda array: jnp.asarray(array)[None], result)


class Sampler:
    """Several chains. Their programs start to compile at once, and the caller may do other work.

    On a CPU each chain has a thread. Elsewhere, or with ``vectorize``, they form one batch.
    """

    def __init__(
        self, model: Model, plan: Plan, chain_count: int, seed: int, vectorize: bool | None = None
    ) -> None:
        self._model, self._plan, self._seed = model, plan, seed
        self._words = keys.seeded(seed, _CHAINS, count=chain_count)
        vectorize = jax.default_backend() != "cpu" if vectorize is None else vectorize
        size = chain_count if vectorize else 1
        self._batches = [slice(first, first + size) for first in range(0, chain_count, size)]

        # The number of draws must not be a reason to compile again.
        tuning = plan._replace(draws=0, stops_early=False)
        brief = len(model.problem.value) <= _FEW_POINTS
        self._starts = keys.seeded(seed, _STARTS, count=modes.start_count(model))
        self._search: Callable[..., Mode | Approximation]
        if len(self._starts) > 1:
            first = self._starts[0], np.int64(0)
            search = ahead(modes.search, model, *first, brief=brief, calls=10 * len(self._starts))
            self._search, shapes = search, cast(Approximation, search.shapes.whitening)
        elif model.prior.structure == "hierarchical":
            # Its time goes into a few large matrices, which NumPy works as fast as XLA.
            self._search, shapes = partial(run_once, _approximate), _approximate.eval_shape(model)
        else:
            single = ahead(chains.approximate, model, brief=brief)
            self._search, shapes = single, single.shapes
        batch = jax.tree.map(lambda one: one.update(shape=(size, *one.shape)), shapes)
        self._start = ahead(_start, model, batch, self._words[:size], brief=True, plan=tuning)
        many = len(model.problem.value) > _MANY_POINTS
        self._advance = ahead(
            _advance, model, batch, self._start.shapes, long_vectors=many, plan=tuning
        )
        self._rounded = len(model.problem.value) > _VERY_MANY_POINTS and can_be_rounded(model)
        _, (unconstrained, _) = self._advance.shapes
        self._expand = ahead(
            _expand, model, unconstrained, self._words[:size], brief=brief, calls=_USUAL_SEGMENTS
        )
        self._from_prior: Program[Sites] | None = None
        # NumPyro's way of saying that a prior is improper.
        with suppress(NotImplementedError):
            self._from_prior = ahead(draws.from_prior, model, self._words[0], brief=True)

    @cached_property
    def _approximations(self) -> list[Approximation]:
        """One for each mode."""
        if len(self._starts) == 1:
            return [cast(Approximation, jax.device_get(self._search(self._model)))]
        found: list[Mode] = []
        for attempt, words in enumerate(self._starts):
            mode = self._search(self._model, words, np.int64(attempt))
            found.append(cast(Mode, jax.device_get(mode)))
            if found[0].in_funnel:
                break
        return [mode.whitening for mode in modes.distinct(self._model, found)]

    @property
    def mode_count(self) -> int:
        """How many separate modes were found. The chains start in each of them in turn."""
        return len(self._approximations)

    def prior(self) -> Sites | None:
        """(1, draws, ...) NumPy arrays, with the predicted ``value``; None if it is improper."""
        if self._from_prior is None:
            return None
        sites = self._from_prior(self._model, keys.seeded(self._seed, _PRIOR)[0])
        return jax.tree.map(lambda array: np.asarray(array)[None], sites)

    def run(
        self,
        progress: Callable[[int], None] = lambda steps: None,
        meanwhile: Callable[[], object] = lambda: None,
    ) -> Iterator[Draws]:
        """All draws so far, at each of the plan's stops. The caller leaves when it has enough.

        ``meanwhile`` is called whenever the chains have set out, which leave Python idle.
        """
        runs = [self._segments(batch) for batch in self._batches]
        if not all(np.isfinite(array).all() for array in jax.tree.leaves(self._approximations)):
            raise InputError(
                "The model's density is not finite where the sampler starts. Check the prior; "
                "counts need a positive mean, which --prior positive ensures."
            )
        return_freed_memory()
        store = Store(len(self._words))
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

    def _segments(self, batch: slice) -> Iterator[Draws | None]:
        """The draws of one batch of chains, a segment at a time; None for a segment of warm-up."""
        own = [self._approximations[i % self.mode_count] for i in range(batch.start, batch.stop)]
        stacked = jax.device_put(jax.tree.map(lambda *each: np.stack(each), *own))
        state = self._start(self._model, stacked, self._words[batch])
        for segment in count():
            state, (unconstrained, statistics) = self._advance(self._model, stacked, state)
            if (segment + 1) * _SEGMENT <= self._plan.warmup:
                jax.block_until_ready(state)
                yield None
                continue
            words = keys.seeded(self._seed, _PREDICTIONS, segment, count=len(self._words))
            expanded = self._expand(self._model, unconstrained, words[batch])
            values, statistics = jax.device_get((expanded, statistics))
            yield Draws(values.in_single_precision() if self._rounded else values, statistics)


def _part(tree: PyTree, index: slice | tuple[slice, ...]) -> PyTree:
    return jax.tree.map(lambda array: array[index], tree)


def single_chain(model: Model, key: Array, how: Plan) -> tuple[Array, Array]:
    """(draws, B, K) the functions, and whether any draw diverged. Pure JAX, for studies."""
    sites, diverged = single_chain_sites(model, key, how)
    return sites["functions"], diverged


def single_chain_sites(model: Model, key: Array, how: Plan) -> tuple[Sites, Array]:
    """The same, with (draws, ...) every latent and deterministic site."""
    approximation = chains.approximate(model)
    chain = chains.start(model, approximation, jax.random.key_data(key), how)
    _, steps = chains.advance(model, approximation, chain, how, how.warmup + how.draws)
    unconstrained, statistics = _part(steps, slice(how.warmup, None))
    sites = jax.vmap(partial(_values, model))(unconstrained)
    return sites, jnp.any(statistics.get("diverging", False))


def _values(model: Model, unconstrained: Sites) -> Sites:
    return recorded.values(coordinates.constrained(model, unconstrained))
