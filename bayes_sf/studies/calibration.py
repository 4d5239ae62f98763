"""Simulation-based calibration of a prior and a sampler (Talts et al., arXiv:1804.06788).

Each run draws true functions from the prior, draws data around them, and samples their posterior.
If the model and the sampler are right, the rank of the truth among the draws is uniform. The
command ``calibrate`` sums the histograms of those ranks, and tests whether they are flat.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_sf.bayes import likelihoods
from bayes_sf.bayes.density import Model
from bayes_sf.bayes.priors.cells import POSITIVE
from bayes_sf.bayes.samplers import coordinates, sampling
from bayes_sf.bayes.samplers.plans import is_curved
from bayes_sf.messages import InputError
from bayes_sf.studies.methods import Method
from bayes_sf.studies.parallel import Terms, one_by_one
from bayes_sf.studies.toys import Experiment

BINS = 10
THINNED = 49
"""Ranks are taken among this many draws, spread along the chain so that they are independent. The
50 possible ranks fill the bins evenly."""


def simulator(model: Model, noise: str, nu: float, experiment: Experiment) -> Model:
    """Return the model that makes the data: the same prior, with ``noise`` as its likelihood."""
    if not sampling.is_proper(model):
        raise InputError("Calibration draws from the prior, which a flat one cannot give.")
    if noise != "poisson":
        likelihoods.check(model.problem, noise, nu, None)
    elif model.prior != POSITIVE and not is_curved(model):
        raise InputError(
            "Counts need a positive mean in every draw. Use --prior positive or positive-smooth."
        )
    scatter = likelihoods.Likelihood.of(model.problem, noise, nu, experiment.exposure)
    return dataclasses.replace(model, likelihood=scatter)


def rank_batch(
    constants: tuple[Experiment, Model, Model, Method], toys: Array
) -> tuple[Terms, Terms]:
    """Make the runs numbered ``toys`` (T,), with data from the first model and fits by the second.

    The prior's widths stay fixed. The terms to sum are ``counts`` (B, K, `BINS`, T), which marks
    the bin of each rank, and ``trouble`` (T,), which marks a run with a divergence.
    """
    experiment, source, model, method = constants

    def one(key: Array) -> Terms:
        assert method.plan is not None
        truth_key, chain_key = jax.random.split(key)
        drawn = coordinates.trace(source, truth_key, observe=False)
        value = drawn["value"]["value"]
        if source.likelihood.name == "poisson":
            value = value / source.likelihood.scale
        measured = dataclasses.replace(model.problem, value=value.astype(float))
        fitted = dataclasses.replace(model, problem=measured)
        draws, diverged = sampling.single_chain(fitted, chain_key, method.plan)
        thinned = draws[np.linspace(0, len(draws) - 1, THINNED).round().astype(int)]
        rank = jnp.sum(thinned < drawn["functions"]["value"], axis=0)
        return {"counts": jax.nn.one_hot(rank * BINS // (THINNED + 1), BINS), "trouble": diverged}

    return one_by_one(one, experiment.keys(toys, 2)), {}
