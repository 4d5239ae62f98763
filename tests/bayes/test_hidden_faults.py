"""Faults that a global check passes: a second mode, and a local run of residuals."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import bayes_sf as sf
from bayes_sf.bayes.diagnostics import residual_runs


def fg_table(xs, f, g, error, ys=(0.2, 0.8)):
    x, y = (each.ravel() for each in np.meshgrid(xs, ys, indexing="ij"))
    mean = (1 + (1 - y) ** 2) * f(x) + (1 - (1 - y) ** 2) * g(x)
    value = mean + np.random.default_rng(0).normal(0, error, len(x))
    return pd.DataFrame({"x": x, "y": y, "value": value, "error": error})


LINES = fg_table([0.1, 0.2, 0.3, 0.4], lambda x: 0.8 * (1 - x), lambda x: 0.25 * (1 - x), 0.02)


def test_chains_start_in_both_modes_of_a_prior():
    def prior(x):
        a, m = (numpyro.sample(name, dist.Normal(0.1, 1.0)) for name in "am")
        return {"f": a * (1 - x), "g": m**2 * (1 - x)}

    tree = sf.sample(LINES, process="fg", prior=prior, draws=100)
    assert not sf.Result(tree).converged
    assert sorted(np.sign(tree["posterior"]["m"]).mean("draw").values) == [-1, -1, 1, 1]


def test_a_run_is_found_where_it_is_and_in_the_function_that_has_it():
    rng = np.random.default_rng(0)
    x, other = np.repeat(np.arange(100.0), 4), rng.uniform(size=400)
    weights = np.stack([np.ones(400), np.tile([1.0, -1.0], 200)], axis=1)
    scores = rng.normal(size=400) - 2.5 * weights[:, 1] * ((x >= 40) & (x <= 44))
    (run,) = residual_runs.scan(scores, weights, {"other": other, "x": x})
    assert (run.variable, run.low, run.high, run.function) == ("x", 40, 44, 1)
    assert run.sigmas == pytest.approx(scores[160:180] @ weights[160:180, 1] / np.sqrt(20))


@pytest.mark.parametrize("shared", [0.0, 0.5])
def test_noise_alone_shows_a_run_no_more_often_than_stated(shared):
    rng, trials = np.random.default_rng(1), 300
    x, weights = np.arange(30.0), np.exp(rng.normal(size=(30, 2)))
    correlation = shared + (1 - shared) * np.eye(30)
    noises = rng.multivariate_normal(np.zeros(30), correlation, trials)
    given = correlation if shared else None
    alarms = sum(bool(residual_runs.scan(noise, weights, {"x": x}, given)) for noise in noises)
    assert alarms <= stats.binom.isf(1e-3, trials, residual_runs.FALSE_ALARMS)
