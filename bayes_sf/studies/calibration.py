"""Simulation-based calibration: a truth drawn from the prior must rank uniformly."""

import dataclasses
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayes_sf.bayes.density import Model
from bayes_sf.bayes.samplers import coordinates, sampling
from bayes_sf.bayes.sites import Sites, values
from bayes_sf.studies.parallel import Schedule, accumulate, digest
from bayes_sf.studies.toys import Experiment
from bayes_sf.uncertain import chi2_survival

BINS = 10
THINNED = 49
"""Ranks are taken among this many draws, spread along the chain so that they are independent."""


@dataclass(frozen=True)
class _Batch:
    plan: sampling.Plan

    def __call__(
        self, constants: tuple[Model, Model, Experiment], toys: Array
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        model, source, experiment = constants

        def one(key: Array) -> dict[str, Array]:
            truth_key, chain_key = jax.random.split(key)
            drawn = coordinates.trace(source, truth_key, observe=False)
            value = drawn["value"]["value"]
            if source.likelihood.name == "poisson":
                value = value / source.likelihood.scale
            measured = dataclasses.replace(model.problem, value=value.astype(float))
            draws, diverged = sampling.single_chain(
                dataclasses.replace(model, problem=measured), chain_key, self.plan
            )
            thinned = draws[np.linspace(0, len(draws) - 1, THINNED).round().astype(int)]
            rank = jnp.sum(thinned < drawn["functions"]["value"], axis=0)
            return {
                "counts": jax.nn.one_hot(rank * BINS // (THINNED + 1), BINS),
                "trouble": diverged,
            }

        results = lax.map(one, experiment.keys(toys, 2))
        return {name: jnp.moveaxis(array, 0, -1) for name, array in results.items()}, {}


def _density_and_draw(model: Model) -> tuple[tuple[Array, Sites], Sites]:
    """All that a calibration asks of a prior: its density with the gradient, and a draw."""
    density = jax.value_and_grad(partial(coordinates.energy, model))(coordinates.origin(model))
    return density, values(coordinates.trace(model))


def calibrate(
    model: Model, source: Model, experiment: Experiment, plan: sampling.Plan, schedule: Schedule
) -> tuple[np.ndarray, np.ndarray, int]:
    """Draw data from ``source`` and infer with ``model``; the prior's widths stay fixed.

    Returns the histograms of ranks (B, K, `BINS`), the p-value (B, K) of each being flat, and how
    many runs had a divergence.
    """
    if schedule.checkpoint is not None and not model.prior.built_in:
        schedule = schedule._replace(code=digest(_density_and_draw, model))
    sums = accumulate(_Batch(plan), (model, source, experiment), 1, schedule)
    expected = schedule.total / BINS
    chi2 = ((sums["counts"] - expected) ** 2).sum(axis=-1) / expected
    p_values = np.vectorize(chi2_survival)(chi2, BINS - 1)
    return sums["counts"].round().astype(int), p_values, round(float(sums["trouble"]))
