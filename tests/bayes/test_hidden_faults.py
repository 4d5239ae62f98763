"""Faults that a global check passes: a second mode, and a local run of residuals."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import bayes_sf as sf
from bayes_sf.bayes import resolution


def fg_table(xs, f, g, error, ys=(0.2, 0.8)):
    x, y = (each.ravel() for each in np.meshgrid(xs, ys, indexing="ij"))
    mean = (1 + (1 - y) ** 2) * f(x) + (1 - (1 - y) ** 2) * g(x)
    value = mean + np.random.default_rng(0).normal(0, error, len(x))
    return pd.DataFrame({"x": x, "y": y, "value": value, "error": error})


LINES = fg_table([0.1, 0.2, 0.3, 0.4], lambda x: 0.8 * (1 - x), lambda x: 0.25 * (1 - x), 0.02)


@pytest.mark.thorough
def test_a_form_with_two_modes_says_so_and_its_cure_converges():
    form = {"f": lambda x, a=1.0: a * (1 - x), "g": lambda x, m=0.4: m**2 * (1 - x)}
    with pytest.warns(UserWarning, match="2 separate modes.*make m² the parameter"):
        assert not sf.Result(sf.sample(LINES, process="fg", form=form)).converged
    form["g"] = lambda x, square=0.4: square * (1 - x)
    cured = sf.Result(sf.sample(LINES, process="fg", form=form))
    square = cured.to_dataframe("parameters").set_index("name").loc["square"]
    assert cured.converged
    assert abs(square["value"] - 0.25) < 3 * square["err"]


@pytest.mark.thorough
def test_a_flattened_peak_is_refused_where_it_is_and_both_cures_give_the_truth():
    def f(x):
        return 0.8 - x + 0.06 * np.exp(-(((x - 0.3) / 0.004) ** 2) / 2)

    def pulls(**options):
        result = sf.Result(sf.sample(table, process="fg", **options))
        assert not result.info["warnings"]
        rows = result.to_dataframe()
        return (rows["f"] - f(rows["x"])) / rows["f_err"]

    table = fg_table(np.linspace(0.02, 0.6, 146), f, lambda x: 0.2, 0.02, (0.2, 0.4, 0.6, 0.8))
    told = r"points at 0.296 ≤ x ≤ 0.3 ask for more f.*--prior normal.*--select 'x<0.286'"
    with pytest.raises(sf.InputError, match=told):
        sf.sample(table, process="fg", prior="smooth")
    with pytest.warns(UserWarning, match=told):
        sf.sample(table, process="fg", prior="smooth", hyper="basis_x=24")
    assert pulls(prior="normal").abs().max() < 4
    assert pulls(prior="smooth", select="x<0.286").abs().max() < 4


def test_chains_start_in_both_modes_of_a_prior():
    def prior(x):
        a, m = (numpyro.sample(name, dist.Normal(0.1, 1.0)) for name in "am")
        return {"f": a * (1 - x), "g": m**2 * (1 - x)}

    tree = sf.sample(LINES, process="fg", prior=prior, draws=100)
    assert "2 separate modes" in sf.Result(tree).info["warnings"][0]
    assert sorted(np.sign(tree["posterior"]["m"]).mean("draw").values) == [-1, -1, 1, 1]


def test_a_run_is_found_where_it_is_and_in_the_function_that_has_it():
    rng = np.random.default_rng(0)
    x, other = np.repeat(np.arange(100.0), 4), rng.uniform(size=400)
    weights = np.stack([np.ones(400), np.tile([1.0, -1.0], 200)], axis=1)
    scores = rng.normal(size=400) - 2.5 * weights[:, 1] * ((x >= 40) & (x <= 44))
    (run,) = resolution.scan(scores, weights, {"other": other, "x": x})
    assert (run.variable, run.low, run.high, run.function) == ("x", 40, 44, 1)
    assert run.sigmas == pytest.approx(scores[160:180] @ weights[160:180, 1] / np.sqrt(20))


@pytest.mark.parametrize("shared", [0.0, 0.5])
def test_noise_alone_shows_a_run_no_more_often_than_stated(shared):
    rng, trials = np.random.default_rng(1), 300
    x, weights = np.arange(30.0), np.exp(rng.normal(size=(30, 2)))
    correlation = shared + (1 - shared) * np.eye(30)
    noises = rng.multivariate_normal(np.zeros(30), correlation, trials)
    given = correlation if shared else None
    alarms = sum(bool(resolution.scan(noise, weights, {"x": x}, given)) for noise in noises)
    assert alarms <= stats.binom.isf(1e-3, trials, resolution.FALSE_ALARMS)


@pytest.mark.thorough
def test_a_token_error_is_refused_and_zero_in_its_place_gives_the_dense_result():
    y = np.linspace(0.1, 0.9, 6)
    design = np.stack([1 + (1 - y) ** 2, 1 - (1 - y) ** 2], axis=1)
    sources = np.linalg.cholesky(0.02**2 * 0.5 ** np.abs(np.subtract.outer(range(6), range(6))))
    table = pd.DataFrame({"x": 0.1, "y": y, "value": design @ [0.5, 0.3]})
    table = table.assign(**{f"s{k}_c": column for k, column in enumerate(sources.T)})
    options = {"process": "fg", "prior": "flat", "error_scale": "data"}
    with pytest.raises(sf.InputError, match="write 0 in its place"):
        sf.sample(table.assign(stat_u=1e-10), **options)
    found = sf.Result(sf.sample(table.assign(stat_u=0.0), **options)).to_dataframe()
    whitened = np.linalg.solve(sources, design)
    errors = np.sqrt(np.linalg.inv(whitened.T @ whitened).diagonal())
    assert found[["f_err", "g_err"]].to_numpy()[0] == pytest.approx(errors, rel=4 / np.sqrt(8000))
