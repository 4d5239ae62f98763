"""Drawing from a model's posterior: exactly where it is Gaussian, and otherwise by NUTS."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import init_to_feasible

from bayes_sf.bayes import coordinates, nuts
from bayes_sf.bayes.coordinates import Sites
from bayes_sf.bayes.density import Model
from bayes_sf.devices import cores, one_blas_thread
from bayes_sf.errors import InputError, choose

# Chains run in pieces of this length whether or not anyone watches, so draws do not depend on it.
_SEGMENT = 50


class Plan(NamedTuple):
    exact: bool
    warmup: int
    draws: int


def plan(model: Model, sampler: str, warmup: int | None, draws: int | None) -> Plan:
    sampler = choose(sampler, ("auto", "exact", "nuts"), "sampler")
    if sampler == "exact" and not model.gaussian:
        raise InputError(
            "Exact draws need a flat or normal prior, the normal likelihood, and --error-scale "
            "data if a source is multiplicative. Use --sampler nuts."
        )
    if (draws is not None and draws < 4) or (warmup is not None and warmup < 0):
        raise InputError("Give 4 or more draws, and a warm-up of 0 or more.")
    exact, easy = model.gaussian and sampler != "nuts", nuts.nearly_gaussian(model)
    warmup = 0 if exact else (100 if easy else 500) if warmup is None else warmup
    return Plan(exact, warmup, draws or (1000 if exact else 1500))


_whiten = jax.jit(nuts.whiten)
_start = jax.jit(nuts.start, static_argnums=3)
_advance = jax.jit(nuts.advance, static_argnums=(3, 4))
_start_all = jax.jit(jax.vmap(nuts.start, (None, None, 0, None)), static_argnums=3)
_advance_all = jax.jit(jax.vmap(nuts.advance, (None, None, 0, None, None)), static_argnums=(3, 4))


@partial(jax.jit, static_argnums=3)
def _exact(model: Model, whitening: Any, key: Array, shape: tuple[int, int]) -> Sites:
    z = jax.random.normal(key, (*shape, whitening.size))
    return jax.vmap(jax.vmap(coordinates.to_sites(model, whitening)))(z)


def posterior(
    model: Model,
    key: Array,
    how: Plan,
    chains: int,
    progress: Callable[[int], None] = lambda steps: None,
    vectorize: bool | None = None,
) -> tuple[Sites, dict[str, Any]]:
    """The unconstrained sites and the sampler's statistics, each (chain, draw, ...)."""
    whitening = _whiten(model)
    if not all(np.isfinite(array).all() for array in jax.tree.leaves(whitening)):
        raise InputError(
            "The model's density is not finite where the sampler starts. Check the prior; counts "
            "need a positive mean, which --prior positive ensures."
        )
    if how.exact:
        return _exact(model, whitening, key, (chains, how.draws)), {}
    keys, total = jax.random.split(key, chains), how.warmup + how.draws
    vectorize = jax.default_backend() != "cpu" if vectorize is None else vectorize
    start, advance = (_start_all, _advance_all) if vectorize else (_start, _advance)
    states = [start(model, whitening, k, how.warmup) for k in ([keys] if vectorize else keys)]
    join = np.concatenate if vectorize else np.stack

    def run(state: nuts.Chain) -> Any:
        return jax.block_until_ready(advance(model, whitening, state, how.warmup, _SEGMENT))

    # NumPyro's handlers are global, so the model is traced here and not in the threads.
    advance.trace(model, whitening, states[0], how.warmup, _SEGMENT)
    pieces = []
    with one_blas_thread(), ThreadPoolExecutor(min(len(states), cores())) as pool:
        for done in range(0, total, _SEGMENT):
            results = list(pool.map(run, states))
            states, outputs = [r[0] for r in results], [r[1] for r in results]
            pieces.append(jax.tree.map(lambda *chains: join(chains), *outputs))
            progress(min(_SEGMENT, total - done))
    return jax.tree.map(lambda *parts: np.concatenate(parts, 1)[:, how.warmup : total], *pieces)


def single_chain(model: Model, key: Array, how: Plan) -> tuple[Array, Array]:
    """(draws, B, K) the functions, and whether any draw diverged. Pure JAX, for studies."""
    whitening = nuts.whiten(model)
    if how.exact:
        sites = jax.tree.map(lambda site: site[0], _exact(model, whitening, key, (1, how.draws)))
        diverged = jnp.array(False)
    else:
        chain = nuts.start(model, whitening, key, how.warmup)
        _, steps = nuts.advance(model, whitening, chain, how.warmup, how.warmup + how.draws)
        sites, statistics = jax.tree.map(lambda array: array[how.warmup :], steps)
        diverged = statistics["diverging"].any()
    values = jax.vmap(lambda one: coordinates.constrained(model, one, key)["functions"]["value"])
    return values(sites), diverged


def _stored(trace: dict[str, Any]) -> Sites:
    return {
        name: site["value"]
        for name, site in trace.items()
        if site["type"] in ("sample", "deterministic")
        and not name.startswith("_")
        and not site.get("is_observed")
    }


@jax.jit
def expand(model: Model, sites: Sites, key: Array) -> Sites:
    """For draws (chain, draw, ...): the named sites, a predicted ``value`` and each point's
    ``log_likelihood``."""
    shape = next(iter(sites.values())).shape[:2]

    def one(sites: Sites, key: Array) -> Sites:
        stored = _stored(coordinates.constrained(model, sites, key))
        mean, value = stored["mean"], model.problem.value
        return stored | {
            "log_likelihood": model.likelihood.pointwise(mean, value),
            "discrepancy": _discrepancy(model, mean, stored["value"]),
        }

    return lax.map(lambda chain: jax.vmap(one)(*chain), (sites, jax.random.split(key, shape)))


def _discrepancy(model: Model, mean: Array, drawn: Array) -> Array:
    """How much likelier the measured values are than the drawn ones, in the logarithm."""
    distribution = model.likelihood.distribution(mean)
    measured = model.likelihood.observed(model.problem.value)
    return jnp.sum(distribution.log_prob(measured) - distribution.log_prob(drawn))


@partial(jax.jit, static_argnums=2)
def from_prior(model: Model, key: Array, draws: int) -> Sites:
    """(draws, ...) the named sites under the prior."""
    return jax.vmap(lambda k: _stored(coordinates.trace(model, k)))(jax.random.split(key, draws))


def site_dimensions(model: Model) -> dict[str, list[str]]:
    """The plates around each site, where they name all of its axes."""
    found = {}

    def look(model: Model) -> None:
        for name, site in coordinates.trace(model, jax.random.key(0), init_to_feasible).items():
            frames = sorted(site.get("cond_indep_stack", ()), key=lambda frame: frame.dim)
            if site["type"] != "plate" and len(frames) == jnp.ndim(site["value"]):
                found[name] = [frame.name for frame in frames]

    jax.eval_shape(look, model)
    return found


def is_proper(model: Model) -> bool:
    """Whether the prior can be drawn from."""
    try:
        jax.eval_shape(lambda model: _stored(coordinates.trace(model, jax.random.key(0))), model)
    except (NotImplementedError, InputError):
        return False
    return True
