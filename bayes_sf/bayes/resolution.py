"""How many basis functions a smooth prior needs for the data at hand.

The sines of a box are a truncated series. Where the data decide even the last of them, or leave a
run of residuals, the series may end too soon. It is then lengthened for as long as that raises the
marginal likelihood, which Laplace's method gives at the mode of the hyperparameters.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from bayes_sf.bayes.density import Model
from bayes_sf.bayes.diagnostics.residual_runs import find_runs, normal_scores
from bayes_sf.bayes.priors.gaussian_process import GaussianProcess
from bayes_sf.bayes.priors.smooth import HYPER, WEIGHTS
from bayes_sf.bayes.samplers import coordinates, linearized
from bayes_sf.compiling import run_once
from bayes_sf.messages import InputError

# A step of the sampler takes the cube of the number of weights.
_MOST_WEIGHTS = 1600
# The series may be too short if the data decide the equal of one weight in its last quarter.
_LAST_PART, _DECIDED = 0.75, 1.0
# In the logarithm of the marginal likelihood.
_WORTHWHILE = 2.0
# χ² for each point, above which a basis that is still improving has not caught up with the data.
_POOR_FIT = 1.5
_AXES_OF_RUN = {"x": [0], "Q2": [1], "W2": [0, 1]}


class _Mode(NamedTuple):
    evidence: Array
    """The logarithm of the marginal likelihood, up to a constant that no basis changes."""
    decided: Array
    """(W,) the share of each weight's prior variance that the data remove."""
    mean: Array
    """(N,) the points' means, with the shifts."""


@jax.jit
def _mode(model: Model) -> _Mode:
    process = model.prior.process
    assert process is not None
    search = linearized.search_mode(model)
    likelihood, hyper = search.likelihood, search.hyper.reshape(len(process.links), -1)
    given = linearized.condition(model, likelihood, hyper)
    inverse = solve_triangular(given.lower, jnp.eye(len(given.lower)), lower=True)
    weights = given.centre @ inverse
    sites = {HYPER: hyper, WEIGHTS: weights.reshape(process.weights_shape)}
    if model.source_count:
        sites["shifts"] = likelihood.shifts - likelihood.response @ (given.scales * weights)
    volume = given.log_volume() + len(weights) * math.log(2 * math.pi) / 2
    return _Mode(
        volume - coordinates.energy(model, sites),
        1 - jnp.sum(inverse**2, axis=0),
        coordinates.constrained(model, sites)["mean"]["value"],
    )


def fine_enough(
    model_with: Callable[[GaussianProcess], Model],
    process: GaussianProcess,
    open_axes: np.ndarray,
    variables: Mapping[str, np.ndarray],
) -> Model:
    """The model with the shortest series, from this process's on, that no longer one improves.

    Args:
        model_with: Builds the model for a process.
        process: The first to try.
        open_axes: (D,) whether the number of sines on each axis may grow.
        variables: (N,) those along which to look for runs of residuals.
    """
    best = model = model_with(process)
    if not open_axes.any():
        return best
    mode = of_best = run_once(_mode, model)
    while True:
        # Where a series is very much too short, the search for its mode can overflow.
        failed = not np.isfinite(mode.evidence)
        # A longer series that brought nothing ends the search, unless a run is left.
        short = (mode.decided @ _is_last(process) > _DECIDED) & (model is best) | failed
        for run in find_runs(model, np.asarray(mode.mean), variables):
            short |= np.isin(np.arange(len(short)), _AXES_OF_RUN[run.variable])
        if not (short := short & open_axes).any():
            return best
        factors = np.where(short, 2.0 if short.sum() == 1 else 1.5, 1.0)
        orders = tuple(math.ceil(order) for order in factors * process.orders)
        process = dataclasses.replace(process, orders=orders)
        if sum(process.counts) > _MOST_WEIGHTS:
            if model is best or failed:
                _refuse_a_poor_fit(best, np.asarray(of_best.mean))
            return best
        model = model_with(process)
        mode = run_once(_mode, model)
        if mode.evidence > np.nan_to_num(of_best.evidence, nan=-np.inf) + _WORTHWHILE:
            best, of_best = model, mode


def _is_last(process: GaussianProcess) -> np.ndarray:
    """(W, D) whether a weight is in the last part of the series on each axis."""
    last = process.indices > _LAST_PART * np.array(process.orders)
    last = np.pad(last, ((len(process.trend), 0), (0, 0)))
    return np.concatenate([last[:count] for count in process.counts])


def _refuse_a_poor_fit(model: Model, mean: np.ndarray) -> None:
    chi2 = np.sum(normal_scores(model, mean) ** 2)
    if chi2 > _POOR_FIT * len(mean):
        raise InputError(
            "The data ask for finer structure than the smooth prior's basis can hold: with the "
            f"best basis that can be sampled, χ² is {chi2:.0f} for {len(mean)} points. Let "
            "each cell have its own value (--prior normal), or keep to a narrower range with "
            "--select."
        )
