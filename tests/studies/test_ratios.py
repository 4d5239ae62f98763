import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import bayes_sf as sf
from bayes_sf.studies import comparison
from bayes_sf.studies.methods import Estimator, Ratios
from bayes_sf.studies.parallel import Schedule
from bayes_sf.studies.toys import Experiment

# R = FL / (F2 − FL), in a cell with a good lever arm and in one with almost none.
RATIO = (np.tile([[0.0, 1.0]], (2, 1, 1)), np.tile([[1.0, -1.0]], (2, 1, 1)))
TRUTH = np.array([[1.2, 0.24]] * 2)
Y = np.array([0.2, 0.5, 0.8, 0.295, 0.3, 0.305])
DESIGN = np.stack([np.ones(6), -(Y**2) / (1 + (1 - Y) ** 2)], axis=1)
PROBLEM = sf.Problem.from_arrays(DESIGN, DESIGN @ TRUTH[0], np.full(6, 0.02), [0, 0, 0, 1, 1, 1])


def study(toys, ratios, checkpoint=None):
    methods = dict.fromkeys(("fixed", "refitted"), Estimator(sf.estimators.chi2))
    extras = [sf.estimators.chi2(PROBLEM), None]
    schedule = Schedule(toys, checkpoint=checkpoint)
    return comparison.compare(
        Experiment.of(PROBLEM, 0), TRUTH, methods, extras, 64, schedule, ratios
    )


def test_fiellers_interval_covers_and_a_checkpoint_without_it_resumes(tmp_path):
    path = str(tmp_path / "study.npz")
    assert "ratios" not in study(1000, None, path)["fixed"]
    found = study(41_000, RATIO, path)
    assert (found["fixed"]["toys"] == 41_000).all()
    ratios = found["fixed"]["ratios"]
    jax.tree.map(assert_allclose, ratios, found["refitted"]["ratios"])
    assert (ratios["toys"] == 40_000).all()
    assert_allclose(ratios["truth"], 0.25)
    for name, level in (("coverage68", 0.682689), ("coverage95", 0.95)):
        assert (np.abs(ratios[name] - level) < 4 * ratios[f"{name}_err"]).all()
    covariance = 0.02**2 * np.linalg.inv(DESIGN[3:].T @ DESIGN[3:])
    significance = 0.96 / np.sqrt(covariance @ [1, -1] @ [1, -1])
    share = stats.norm.cdf(1, significance) - stats.norm.cdf(-1, significance)
    assert_allclose(ratios["unbounded"][:, 0], [0, share], atol=4 * 0.5 / np.sqrt(40_000))


def test_a_gaussian_posterior_has_the_quantiles_of_its_draws():
    rng, count = np.random.default_rng(0), 40_000
    ratios = Ratios(*rng.normal(size=(2, 12, 2, 3)))
    truth, mean, roots = (
        rng.normal(size=(12, 3)),
        rng.normal(size=(12, 3)),
        rng.normal(size=(12, 3, 3)),
    )
    draws = mean + np.einsum("bkl,dbl->dbk", roots, rng.normal(size=(count, 12, 3)))
    above = (ratios.at(draws) > ratios.at(truth)).mean(axis=0)
    exact = jax.jit(Ratios.of_gaussian)(ratios, truth, mean, roots @ roots.mT)
    assert_allclose(stats.norm.cdf(exact.pulls), above, atol=4 * 0.5 / np.sqrt(count))
    drawn = jax.jit(Ratios.of_draws)(ratios, truth, draws)
    assert_allclose(stats.norm.cdf(drawn.pulls), above, atol=1 / count)
