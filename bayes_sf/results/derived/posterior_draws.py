"""From a sampler's sites to the draws of every quantity.

Each draw takes its own value of each propagated source, from that source's prior.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from bayes_sf.bayes.priors import overall_scale
from bayes_sf.bayes.priors.gaussian_process import Constants, GaussianProcess
from bayes_sf.bayes.priors.smooth import HYPER, WEIGHTS
from bayes_sf.bayes.samplers.plans import is_curved
from bayes_sf.bayes.sites import Sites
from bayes_sf.core.estimate import Estimate
from bayes_sf.preparation.posterior.inference import Inference
from bayes_sf.preparation.posterior.limits import reflected
from bayes_sf.results.derived import propagation
from bayes_sf.results.derived.derivation import Derivation, Rows
from bayes_sf.results.posterior import AMPLITUDES, NORMALS, SCORE
from bayes_sf.uncertain.base import ASSUMED, PARAMETERS
from bayes_sf.uncertain.draws import Draws, along_draws, by_chain, response_to


class Derived(NamedTuple):
    quantities: Draws
    """In the cells that the result shows, and in its further rows."""
    of_sources: dict[str, np.ndarray]
    """(A, D) what a saved posterior keeps of the propagated sources."""
    sites: Sites
    """Those that the propagated sources have moved."""


def shown_rows(inference: Inference) -> Rows:
    return Derivation.of(inference.setup).rows(inference.centres[inference.status == 0])


def as_sampled(inference: Inference, rows: Rows, sites: Sites) -> Derived:
    """With the assumptions as they were given."""
    return Derived(rows(_functions(inference, sites).take(inference.shown)), {}, {})


def of_posterior(
    inference: Inference, rows: Rows, sites: Sites, joint: Estimate, seed: int
) -> Derived:
    """``joint`` is the χ² fit of the same cells."""
    setup, shared, draws = inference.setup, inference.shared, _functions(inference, sites)
    if not setup.propagated:
        return Derived(rows(draws.take(inference.shown)), {}, {})
    kept = {NORMALS: np.random.default_rng([seed, 3]).normal(size=draws.columns[ASSUMED].shape)}
    if shared is not None or inference.model.prior.gaussian:
        projection = propagation.Projection.of(setup, joint, shared)
        response = propagation.responses(setup, projection, shared)
    else:
        kept[SCORE] = _score(inference, draws, np.asarray(sites["mean"], float))
        response = {name: response_to(draws.columns[name], kept[SCORE]) for name in setup.functions}
        response[ASSUMED] = np.eye(len(setup.propagated))
    moved = {name: each + response[name] @ kept[NORMALS] for name, each in draws.columns.items()}
    couple = propagation.coupling(setup, np.ones(len(setup.centres), bool), response)
    draws = propagation.coupled(draws.with_columns(moved), couple)
    kept[AMPLITUDES], shifted = draws.columns[ASSUMED], {}
    if is_curved(inference.model):
        # Shifted before their map into the bounds, the functions stay inside at every x and Q².
        shifted = _shifted_weights(inference, sites, kept.pop(SCORE), kept[AMPLITUDES])
        inside = [_functions(inference, shifted).columns[name] for name in setup.functions]
    else:
        inside = reflected(inference.model, [draws.columns[name] for name in setup.functions])
    draws = draws.with_columns({**draws.columns, **dict(zip(setup.functions, inside, strict=True))})
    return Derived(rows(draws.take(inference.shown)), kept, shifted)


def _shifted_weights(
    inference: Inference, sites: Sites, score: np.ndarray, amplitudes: np.ndarray
) -> Sites:
    """A Gaussian process's weights and functions, with its coefficients moved to first order."""
    process, constants = inference.model.prior.process, inference.model.constants
    assert process is not None
    deviations = np.asarray(_deviations(process, constants, sites[HYPER]))
    coefficients = along_draws(deviations * np.reshape(sites[WEIGHTS], deviations.shape))
    coefficients = coefficients + response_to(coefficients, score) @ amplitudes
    moved = by_chain(coefficients, len(deviations))
    weights = jax.device_put((moved / deviations).reshape(sites[WEIGHTS].shape))
    functions = _of_coefficients(process, constants, moved, sites.get(overall_scale.NORMALIZATION))
    return {WEIGHTS: weights, "functions": functions}


@partial(jax.jit, static_argnums=0)
def _deviations(process: GaussianProcess, constants: Constants, hyper: jax.Array) -> jax.Array:
    return jax.vmap(jax.vmap(partial(process.deviations, constants)))(hyper)


@partial(jax.jit, static_argnums=0)
def _of_coefficients(
    process: GaussianProcess, at: Constants, draws: jax.Array, normalization: jax.Array | None
) -> jax.Array:
    departures = jax.vmap(jax.vmap(partial(process.departure, at)))(draws)
    found = process.functions(at, departures)
    return overall_scale.divided(process, at, found, normalization)


def _functions(inference: Inference, sites: Sites) -> Draws:
    functions = inference.own_functions(np.asarray(sites["functions"]))
    columns = {
        name: along_draws(functions[..., k]) for k, name in enumerate(inference.setup.functions)
    }
    if inference.shared is not None:
        columns[PARAMETERS] = along_draws(np.asarray(sites["parameters"]))
    columns[ASSUMED] = np.zeros((len(inference.setup.propagated), functions[..., 0, 0].size))
    return Draws(columns)


def _score(inference: Inference, draws: Draws, means: np.ndarray) -> np.ndarray:
    """(A, D) d ln(likelihood) / d(source) at each draw."""
    likelihood, value = inference.model.likelihood, inference.model.problem.value

    def log_likelihood(means: jax.Array) -> jax.Array:
        return likelihood.distribution(means).log_prob(likelihood.observed(value)).sum()

    functions = np.stack([draws.value(name) for name in inference.setup.functions], axis=1)
    shifts = propagation.shifts_of_means(inference.setup, functions)
    return along_draws(np.asarray(jax.jit(jax.grad(log_likelihood))(means)) @ shifts)
