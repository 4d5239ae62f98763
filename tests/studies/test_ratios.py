from functools import partial

import jax
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

import bayes_sf as sf
from bayes_sf.studies.truth import Truth

# R = FL / (F2 − FL) = 0.25 at small x, in a cell with a good lever arm and in one with almost none.
Y = np.array([0.2, 0.5, 0.8, 0.295, 0.3, 0.305])
DESIGN = np.stack([np.ones(6), -(Y**2) / (1 + (1 - Y) ** 2)], axis=1)
TABLE = pd.DataFrame(
    {"x": np.repeat([1e-4, 2e-4], 3), "Q2": 10.0, "y": Y, "value": DESIGN @ [1.2, 0.24]}
).assign(error=0.02)


def test_fiellers_interval_covers_and_a_checkpoint_without_it_resumes(tmp_path):
    # The built-in chi2 keeps its weights for all pseudo-experiments. A function is run on each.
    methods = {"fixed": "chi2", "refitted": lambda problem: sf.estimators.chi2(problem)}
    path = tmp_path / "study.npz"
    study = partial(
        sf.compare, TABLE, process="nc", extract="F2,FL", methods=methods, checkpoint=path
    )
    study(toys=1000)
    np.savez(path, **{key: sums for key, sums in np.load(path).items() if "ratio" not in key})
    found = study(toys=41_000)
    assert (found.to_dataframe()["toys"] == 41_000).all()
    rows = found.to_dataframe("ratios")
    ratios, refitted = (each.select_dtypes("number") for _, each in rows.groupby("method"))
    assert_allclose(ratios, refitted)
    assert (ratios["toys"] == 40_000).all()
    assert_allclose(ratios["truth"], 0.25)
    for name, level in (("coverage68", 0.682689), ("coverage95", 0.95)):
        assert (np.abs(ratios[name] - level) < 4 * ratios[f"{name}_err"]).all()
    covariance = 0.02**2 * np.linalg.inv(DESIGN[3:].T @ DESIGN[3:])
    significance = 0.96 / np.sqrt(covariance @ [1, -1] @ [1, -1])
    share = stats.norm.cdf(1, significance) - stats.norm.cdf(-1, significance)
    assert_allclose(ratios["unbounded"], [0, share], atol=4 * 0.5 / np.sqrt(40_000))


def test_a_gaussian_posterior_has_the_quantiles_of_its_draws():
    rng, count = np.random.default_rng(0), 40_000
    sides = rng.normal(size=(2, 12, 2, 3))
    truth, mean, roots = (
        rng.normal(size=(12, 3)),
        rng.normal(size=(12, 3)),
        rng.normal(size=(12, 3, 3)),
    )
    draws = mean + np.einsum("bkl,dbl->dbk", roots, rng.normal(size=(count, 12, 3)))
    known = Truth(truth, *sides, None, np.zeros(0), np.zeros(0), True)
    above = (known.ratios(draws) > known.ratios(truth)).mean(axis=0)
    exact = jax.jit(partial(Truth.of_gaussian, draw=None))(known, mean, roots @ roots.mT)
    assert_allclose(stats.norm.cdf(exact["ratio_pulls"]), above, atol=4 * 0.5 / np.sqrt(count))
    drawn = jax.jit(Truth.of_draws)(known, draws)
    assert_allclose(stats.norm.cdf(drawn["ratio_pulls"]), above, atol=1 / count)
