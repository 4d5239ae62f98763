import dataclasses

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import Predictive
from scipy import stats

import bayes_sf as sf
from bayes_sf.bayes.samplers import coordinates, sampling
from tests.oracles import full_design

GRID = {"x": np.repeat([0.05, 0.1, 0.2, 0.4], 5), "y": np.tile([0.1, 0.3, 0.5, 0.7, 0.9], 4)}
DATA = sf.synthetic(grid=GRID, sources={"norm": 0.1, "tilt": lambda y: 0.03 * y})
GROUPS = {"posterior", "sample_stats", "observed_data", "log_likelihood", "posterior_predictive"}


def within_monte_carlo_error(table, name, mean, sd):
    ess = table[f"{name}_ess"]
    assert ((table[name] - mean).abs() < 4 * sd / np.sqrt(ess)).all()
    # Squares mix more slowly than the draws: allow them a third of the effective size.
    assert ((table[f"{name}_err"] / sd - 1).abs() < 4 / np.sqrt(2 * ess / 3)).all()


@pytest.mark.parametrize("dense", [False, True])
def test_exact_draws_are_the_chi2_result(dense):
    data = dataclasses.replace(DATA, covariance=1e-4 * (np.eye(20) + 1)) if dense else DATA
    options = {"prior": "flat", "error_scale": "data"}
    tree, fit = sf.sample(data, **options), sf.fit(data, error_scale="data").to_dataframe()
    assert set(tree.children) >= GROUPS
    assert "prior" not in tree.children
    assert tree["posterior"]["f"].dims == ("chain", "draw", "cell")
    for name in "fg":
        within_monte_carlo_error(
            sf.Result(tree).to_dataframe(), name, fit[name], fit[f"{name}_err"]
        )
    model = sf.model(data, **options).__wrapped__.__self__
    mean, blocks = jax.jit(lambda m: coordinates.gaussian_moments(m, coordinates.whiten(m)))(model)
    moments = [mean, np.sqrt(np.diagonal(blocks, axis1=1, axis2=2))]
    assert_allclose(moments, [fit[["f", "g"]], fit[["f_err", "g_err"]]], rtol=1e-8)


@pytest.fixture(scope="module")
def tree():
    return sf.sample(DATA, seed=3)


def test_a_normalization_multiplies_and_does_not_drift(tree):
    assert sf.Result(tree).converged
    shift = tree["posterior"]["shifts"].sel(source="norm")
    # Priors on the 8 functions themselves would pull it down by 8 × 0.1 σ.
    assert abs(shift.mean()) < 0.25
    assert (
        np.corrcoef(shift.values.ravel(), tree["posterior"]["f"][..., 0].values.ravel())[0, 1]
        < -0.9
    )


def test_seeds_progress_and_compilations(tree, compilations):
    with compilations() as compiled:
        again = sf.sample(DATA, seed=3, progress=True)
        other = sf.sample(dataclasses.replace(DATA, value=DATA.value * 1.1), seed=4)
    assert not compiled
    xr.testing.assert_equal(again, tree)
    assert not np.allclose(other["posterior"]["shifts"], tree["posterior"]["shifts"])


def test_what_saves_memory_in_a_large_run_changes_no_result(tree, monkeypatch, tmp_path):
    monkeypatch.setattr(sampling, "_MANY_POINTS", 0)
    monkeypatch.setattr(sampling, "_VERY_MANY_POINTS", 0)
    monkeypatch.setattr("bayes_sf.bayes.diagnostics._SENSITIVITY_BLOCK", 3000)
    sf.Result(sf.sample(DATA, seed=3)).save(tmp_path / "large.nc")
    large, usual = sf.Result(sf.load(tmp_path / "large.nc")), sf.Result(tree)
    for name in ("results", "points", "sensitivity"):
        ours, theirs = (each.to_dataframe(name) for each in (large, usual))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4, atol=1e-4)
    assert sf.load(tmp_path / "large.nc")["log_likelihood"]["value"].dtype == np.float32
    precise = sf.model(dataclasses.replace(DATA, error=DATA.value * 1e-5)).__wrapped__.__self__
    assert not sampling.can_be_rounded(precise)


def test_each_draw_keeps_its_place_as_the_chains_go_on(monkeypatch):
    """Neither the warm-up nor the stops fall on the end of a segment."""
    whole = sf.sample(DATA, seed=3, warmup=70, draws=140)
    monkeypatch.setattr("bayes_sf.bayes.samplers.plans._STOPS", (10, 45))
    monkeypatch.setattr("bayes_sf.bayes.samplers.plans._USUAL_MOST", 140)
    in_parts = sf.sample(DATA, seed=3, warmup=70)
    for group in ("posterior", "sample_stats", "posterior_predictive"):
        xr.testing.assert_equal(in_parts[group], whole[group])
    # A gap or a repeated segment would leave equal draws far apart.
    lp = whole["sample_stats"]["lp"].to_numpy()
    assert len(np.unique(lp)) == 4 + np.count_nonzero(np.diff(lp))


def test_the_saved_file_opens_whole_and_in_arviz(tree, tmp_path):
    import arviz as az

    sf.Result(tree).save(tmp_path)
    loaded = sf.load(tmp_path)
    xr.testing.assert_identical(loaded, tree)
    assert {*GROUPS, "prior"} <= set(loaded.children)
    opened = az.from_netcdf(tmp_path / "sample.nc")
    assert "shifts[norm]" in az.summary(opened).index
    if hasattr(opened, "to_dataframe"):
        column = opened.to_dataframe()[("posterior", "g[0]", 0)]
    else:
        column = opened["posterior"].to_dataset().to_dataframe()["g"].xs(0, level="cell")
    assert column.mean() == pytest.approx(float(tree["posterior"]["g"][..., 0].mean()), rel=0.01)
    assert_allclose(opened["constant_data"]["x"], [0.05, 0.1, 0.2, 0.4])
    assert_allclose(
        az.summary(opened, var_names=["g"], round_to="none")["mean"].astype(float),
        tree["posterior"]["g"].mean(("chain", "draw")),
    )
    assert {"sample-rank.png", "sample-energy.png"} <= {path.name for path in tmp_path.iterdir()}
    summary, draws = sf.summary(tree), tree["posterior"]["g"][..., 0]
    assert summary.loc["g[0]", "upper68"] == pytest.approx(np.quantile(draws, 0.841345))


def test_loo_is_the_closed_form_and_prefers_the_true_prior(write):
    data = sf.synthetic()
    flat = sf.sample(data, prior="flat")
    problem = sf.problem(data)
    design = full_design(np.asarray(problem.design), np.asarray(problem.cell)) / data.error[:, None]
    hat = design @ np.linalg.pinv(design)
    residual, free = data.value / data.error - hat @ (data.value / data.error), 1 - hat.diagonal()
    exact = stats.norm.logpdf(residual / free * data.error, 0, data.error / np.sqrt(free))
    points = sf.Result(flat).to_dataframe("points")
    # Below a leverage of 1/4 the importance weights have four moments, and this relative variance.
    reliable = hat.diagonal() < 0.25
    h, r = hat.diagonal()[reliable], residual[reliable]
    variance = (1 - h) / np.sqrt(1 - 2 * h) * np.exp(r**2 / (1 - 2 * h) - r**2 / (1 - h)) - 1
    assert reliable.sum() > 100
    assert (np.abs(points["elpd"] - exact)[reliable] < 4 * np.sqrt(variance / 4000)).all()

    path = write(
        "prior.py",
        "import numpyro, numpyro.distributions as dist\n"
        "def prior(x):\n"
        "    f, g = (numpyro.sample(name, dist.LogNormal()) for name in 'fg')\n"
        "    return {'f': f * x**-0.2 * (1 - x) ** 3, 'g': g * x**0.5 * (1 - x) ** 3.5}\n",
    )
    own = sf.sample(data, prior=path)
    assert abs(own["posterior"]["prior_g"].mean() - 1.5) < 4 * own["posterior"]["prior_g"].std()
    figure = sf.plot(sf.compare(methods="chi2", toys=100), own, labels=["", "mine"])
    assert {"chi2", "mine"} <= {text.get_text() for text in figure.findobj(Text)}
    assert figure.axes[-1].get_xlim()[0] < -1
    assert sf.loo({"flat": flat, "own": own}).index.tolist() == ["own", "flat"]


def test_the_smooth_sampler_gives_the_marginal_of_a_dense_gaussian_process():
    """With normal noise the weights integrate out, and importance sampling does the rest."""
    data = sf.synthetic(grid=GRID)
    options = {"prior": "smooth", "cells": {"x": [0.07, 0.3]}}
    tree = sf.sample(data, **options)
    model = sf.model(data, **options).__wrapped__.__self__
    problem, process = model.problem, model.prior.process
    basis = np.einsum("bk,bj->bkj", model.constants["scale"], model.constants["basis"])
    rows = (np.asarray(problem.design)[..., None] * basis[problem.cell]).reshape(20, -1)
    hyper = np.random.default_rng(0).normal(size=(20_000, 2, 2))
    variances = np.asarray(jax.vmap(lambda h: process.deviations(model.constants, h))(hyper)) ** 2
    variances = variances.reshape(len(hyper), 1, -1)
    wanted = np.hstack([0 * basis[-2:, 0], basis[-2:, 1]])
    noise = (rows * variances) @ rows.T + np.diag(data.error**2)
    inverse, cross = np.linalg.inv(noise), (wanted * variances) @ rows.T
    logs = -(inverse @ data.value @ data.value + np.linalg.slogdet(noise)[1]) / 2
    means = cross @ inverse @ data.value
    spread = (wanted**2 * variances).sum(-1) - (cross @ inverse * cross).sum(-1)
    weights = np.exp(logs - logs.max())
    # The mixture has heavy tails, so compare its distribution and not its moments.
    for level in (0.16, 0.5, 0.84):
        quantile = tree["posterior"]["g"].quantile(level, ("chain", "draw")).values
        below = np.average(stats.norm.cdf(quantile, means, np.sqrt(spread)), 0, weights)
        error = np.sqrt(level * (1 - level) / sf.Result(tree).info["diagnostics"]["ess_tail"])
        assert_allclose(below, level, atol=4 * error)


@pytest.mark.thorough
@pytest.mark.compiles_much
def test_vectorized_chains_are_the_threaded_ones():
    model, plan = sf.model(DATA).__wrapped__.__self__, sampling.Plan("nuts", warmup=0, draws=5)
    first, second = (next(sampling.Sampler(model, plan, 2, 0, v).run()) for v in (True, False))
    assert_allclose(first.sites["shifts"], second.sites["shifts"], rtol=1e-6)
    assert_allclose(first.predicted, second.predicted, rtol=1e-6)


def test_unsolvable_cells_keep_their_rows_and_r_comes_per_draw(cli_table, tmp_path):
    grid = pd.DataFrame({"x": [0.1, 0.2, 0.2, 0.2], "Q2": 9, "y": [0.5, 0.2, 0.5, 0.8]})
    data = sf.synthetic({"F2": 1, "FL": 0.2}, process="nc", grid=grid)
    data.to_dataframe().to_csv(tmp_path / "data.csv")
    table = cli_table("sample", tmp_path / "data.csv", "--process", "nc", "--prior", "flat")
    columns = "x Q2 n F2 F2_err FL FL_err R R_err chi2 status F2_rhat F2_ess FL_rhat FL_ess"
    assert list(table) == [*columns.split(), "R_lo", "R_hi", "R_median"]
    assert table["status"].tolist() == ["too few points", "ok"]
    posterior = sf.sample(data, prior="flat")["posterior"]
    assert_array_equal(posterior["cell"], [1])
    transverse = (1 + 4 * 0.938272**2 * 0.04 / 9) * posterior["F2"] - posterior["FL"]
    assert_allclose(posterior["R"], posterior["FL"] / transverse)


def test_too_short_a_run_exits_with_1_after_writing(cli, tmp_path):
    DATA.to_dataframe().to_csv(tmp_path / "data.csv")
    flags = ("--process", "fg", "--draws", 20, "--chains", 1, "--out", tmp_path)
    status, out, err = cli("sample", tmp_path / "data.csv", *flags)
    assert status == 1
    assert not sf.Result(sf.load(tmp_path)).converged
    assert "NUTS did not converge" in out
    assert "raise --draws" in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "smoth"}, "Did you mean 'smooth'"),
        ({"sampler": "exact"}, "--error-scale data"),
        ({"likelihood": "poisson"}, "exposure"),
        ({"likelihood": "student-t", "nu": 2}, "above 2"),
        ({"prior": lambda x: {"f": x}}, "holds g"),
        ({"chains": 0}, "1 or more chains"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sf.InputError, match=message):
        sf.sample(DATA, **options)


def own_prior(x):
    scale = numpyro.sample("scale", dist.HalfNormal(1.0))
    with numpyro.plate("centre", len(x)):
        return {name: numpyro.sample(name, dist.Normal(0.0, scale)) for name in "fg"}


def test_a_centred_hierarchy_its_log_prior_and_the_tuning_options():
    y, error = np.tile([0.2, 0.8], 12), 0.8
    design = np.stack([1 + (1 - y) ** 2, 1 - (1 - y) ** 2], axis=1)
    value = design @ [0.7, 0.3] + np.random.default_rng(0).normal(0, error, 24)
    table = pd.DataFrame({"x": np.arange(24) // 2 / 20 + 0.1, "y": y, "value": value})
    options = {"chains": 2, "draws": 1000, "target_accept": 0.97, "max_tree_depth": 5}
    tree = sf.sample(table.assign(error=error), process="fg", prior=own_prior, **options)

    scales = np.linspace(0.005, 4, 800)
    marginals = (s**2 * design[:2] @ design[:2].T + error**2 * np.eye(2) for s in scales)
    logs = [stats.multivariate_normal.logpdf(value.reshape(12, 2), cov=c).sum() for c in marginals]
    mean = np.average(scales, weights=np.exp(logs) * stats.halfnorm.pdf(scales))
    drawn = tree["posterior"]["scale"]
    assert abs(drawn.mean() - mean) < 4 * sf.summary(tree).loc["scale", "mcse_mean"]
    assert_allclose(tree["log_prior"]["scale"], stats.halfnorm.logpdf(drawn))
    assert tree["sample_stats"]["n_steps"].max() <= 31
    assert tree["sample_stats"]["acceptance_rate"].mean() > 0.93


def first_chain(tree, *groups):
    draws = xr.merge(tree[group].to_dataset() for group in groups)
    return {name: array.to_numpy()[0] for name, array in draws.data_vars.items()}


def test_predictive_follows_the_draws():
    tree = sf.sample(DATA, chains=1, draws=50)
    for groups in (["posterior"], ["posterior", "unconstrained_posterior"]):
        given = first_chain(tree, *groups)
        again = Predictive(sf.model(DATA), given, return_sites=["functions"])(jax.random.key(0))
        assert_allclose(again["functions"][..., 1], given["g"])
    with pytest.raises(sf.InputError, match="unconstrained_posterior"):
        Predictive(sf.model(DATA), {"g": given["g"]})(jax.random.key(0))


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"prior": "smooth"}, {"prior": "power-law"}, {"common": "R"}])
@pytest.mark.compiles_much
def test_predictive_needs_only_the_group_posterior(options):
    truth = {"F2": [0.5, 0.0, 2.0], "FL": [0.1, 0.0, 2.0]}
    grid = pd.MultiIndex.from_product([[0.1, 0.2, 0.4], [10.0], [0.2, 0.5, 0.8]])
    grid = grid.to_frame(index=False, name=["x", "Q2", "y"])
    options = options | {"process": "nc", "reduction": "massive"}
    data = sf.synthetic(truth, process="nc", grid=grid, sources={"norm": 0.02})
    tree, model = sf.sample(data, chains=1, draws=50, **options), sf.model(data, **options)
    shown, whole = (
        Predictive(model, first_chain(tree, *groups), return_sites=["mean"])(jax.random.key(0))
        for groups in (["posterior"], ["posterior", "unconstrained_posterior"])
    )
    assert_allclose(shown["mean"], whole["mean"], rtol=1e-9)


@pytest.mark.thorough
@pytest.mark.compiles_much
def test_a_run_that_diverged_is_made_again_unless_the_acceptance_was_given(monkeypatch):
    options = {"prior": "normal", "sampler": "nuts", "chains": 2, "draws": 300}
    given = sf.sample(DATA, target_accept=0.01, **options)
    assert given["sample_stats"]["diverging"].any()
    assert not any("ran again" in note for note in sf.Result(given).info["notes"])

    plan = sampling.plan
    monkeypatch.setattr(sampling, "plan", lambda *args: plan(*args)._replace(target_accept=0.01))
    default = sf.sample(DATA, **options)
    assert not default["sample_stats"]["diverging"].any()
    assert any("ran again" in note for note in sf.Result(default).info["notes"])


def test_a_large_posterior_is_rounded_far_below_its_spread(tree, monkeypatch, tmp_path):
    monkeypatch.setattr("bayes_sf.results.from_draws._MANY_POINTS", 0)
    monkeypatch.setattr("bayes_sf.results.storage._WORTH_COMPRESSING", 0)
    sf.Result(rounded := sf.sample(DATA, seed=3)).save(tmp_path / "rounded.nc")
    saved = sf.load(tmp_path / "rounded.nc")
    for group in ("log_likelihood", "posterior_predictive", "prior_predictive"):
        ours, exact = (each[group]["value"].to_numpy() for each in (saved, tree))
        assert_array_equal(ours, rounded[group]["value"])
        assert 0 < ((ours - exact).var(axis=(0, 1)) / exact.var(axis=(0, 1))).max() < 1e-3
    xr.testing.assert_equal(saved["posterior"].to_dataset(), tree["posterior"].to_dataset())
    elpd = [sf.Result(each).info["loo"] for each in (saved, tree)]
    assert elpd[0]["elpd"] == pytest.approx(elpd[1]["elpd"], abs=0.01 * elpd[1]["se"])
