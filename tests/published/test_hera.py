import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf
from validation import hera as checks
from validation.check import agreement


def nearest(table, x, q2):
    return table.loc[(np.log(table["x"] / x).abs() + np.log(table["Q2"] / q2).abs()).idxmin()]


def test_xf3_is_the_published_one(cli_table, shared, hera):
    ours = cli_table("fit", hera["ep_920"], hera["em"])
    published = pd.read_csv(shared / "data/published/hera_xF3gZ.csv", comment="#")
    assert len(published) == 67
    for point in published.itertuples():
        cell = nearest(ours, point.x, point.Q2)
        assert_allclose([cell["x"], cell["Q2"]], [point.x, point.Q2], rtol=0.02)
        assert abs(cell["xF3gZ"] - point.xF3gZ) < 0.05 * point.xF3gZ_err
        if round(point.xF3gZ, 3) not in (0.009, -0.001, -0.004):
            assert_allclose(cell["xF3gZ_err"], point.xF3gZ_err, rtol=0.03)


@pytest.mark.parametrize("function", ["FL", "xF3"])
def test_errors_as_printed_give_the_reference(cli_table, shared, hera, hera_fl, function):
    files = hera_fl if function == "FL" else [hera["ep_920"], hera["em"]]
    as_there = ("--error-scale", "data", "--extract", f"F2,{function}")
    ours = cli_table("fit", *files, *as_there).query("status == 'ok'")
    reference = pd.read_csv(shared / f"reference/hera_{function}.csv", comment="#")
    ours, reference = (table.sort_values(["Q2", "x"]) for table in (ours, reference))
    assert_allclose(ours[["x", "Q2"]], reference[["x", "Q2"]])
    for name in ("F2", function):
        error = reference[f"{name}_err"].to_numpy()
        assert (np.abs(ours[name].to_numpy() - reference[name].to_numpy()) < 1e-4 * error).all()
        assert_allclose(ours[f"{name}_err"], error, rtol=1e-5)


def test_chi2_of_the_fl_fit(cli, hera_fl):
    as_there = ("--error-scale", "data", "--extract", "F2,FL")
    result = json.loads(cli("fit", *hera_fl, *as_there, "--format", "json")[1])
    assert (round(result["chi2"], 4), result["ndf"]) == (44.6181, 57)


@pytest.mark.parametrize("method", ["chi2-a", "orthogonal", "optimized"])
def test_every_method_runs(hera_fl, method):
    fits = (
        sf.fit(hera_fl, method=name, error_scale="data", extract="F2,FL")
        for name in ("chi2", method)
    )
    joint, ours = (fit.to_dataframe() for fit in fits)
    solved = joint["status"] == "ok"
    assert (ours["status"] == joint["status"]).all()
    # Each is unbiased, so it differs from the best estimator by its own excess noise.
    excess = np.sqrt(ours["FL_err"] ** 2 - joint["FL_err"] ** 2)
    assert ((ours["FL"] - joint["FL"]).abs() < 4 * excess)[solved].all()


def test_nnpdf_agrees_with_xfitter(hera):
    names = [f"nnpdf:HERA_NC_318GEV_{beam}-SIGMARED" for beam in ("EP", "EM")]
    theirs, ours = (
        sf.fit(inputs).to_dataframe().query("status == 'ok'").reset_index()
        for inputs in (names, [hera["ep_920"], hera["em"]])
    )
    assert_allclose(theirs[["x", "Q2"]], ours[["x", "Q2"]], rtol=1e-6)
    assert ((theirs["xF3"] - ours["xF3"]).abs() < 0.05 * ours["xF3_err"]).all()


@pytest.mark.thorough
def test_nuts_with_flat_priors_reproduces_chi2(hera_fl):
    tree = sf.sample(hera_fl, prior="flat", error_scale="data", sampler="nuts")
    result, fit = sf.Result(tree), sf.fit(hera_fl, error_scale="data").to_dataframe()
    table = result.to_dataframe()
    assert (table["status"] == fit["status"]).all()
    assert result.info["diagnostics"]["rhat"] <= 1.01
    assert not tree["sample_stats"]["diverging"].any()
    from bayes_sf.bayes.diagnostics import convergence

    for name in ("F2", "FL"):
        draws = tree["posterior"].to_dataset()[[name]]
        squares = convergence((draws - draws.mean(("chain", "draw"))) ** 2)["bulk"][name]
        rows, exact = table.loc[draws["cell"]], fit.loc[draws["cell"]]
        # 4.5σ of Monte Carlo error: about 0.7 % for the 1,072 comparisons together.
        pull = (rows[name] - exact[name]) / exact[f"{name}_err"] * np.sqrt(rows[f"{name}_ess"])
        ratio = np.log(rows[f"{name}_err"] / exact[f"{name}_err"]) * np.sqrt(2 * squares)
        assert pull.abs().max() < 4.5
        assert ratio.abs().max() < 4.5


@pytest.mark.thorough
def test_the_smooth_prior_meets_h1(shared):
    """H1's data are part of the combination, so the pulls are narrower than a unit normal."""
    n, mean, _, rms, _ = agreement(checks.SMOOTH_FL.run(shared / "data"))
    assert n == 20
    assert abs(mean) < 2 / np.sqrt(n)
    assert rms < 1


def test_sound_fits_give_no_warning(hera, hera_fl):
    for files in (hera_fl, [hera["ep_920"], hera["em"]]):
        assert sf.fit(files).info["warnings"] == []


@pytest.mark.thorough
def test_the_integral_of_f3(shared):
    """A dense calculation gives 1.254 ± 0.078; the diagonal of the covariance would give 0.062."""
    (row,) = checks.INTEGRAL.run(shared / "data").itertuples()
    assert abs(row.ours - 1.254) < 0.03
    assert_allclose(row.ours_err, 0.078, rtol=0.05)
    card = sf.integrate(Path(__file__).parents[2] / "models/hera_f3_integral.toml")
    assert_allclose(card.to_dataframe()[["value", "err"]], [[row.ours, row.ours_err]], rtol=0.01)


@pytest.mark.thorough
def test_the_interval_of_r_covers_in_every_cell(hera_fl):
    toys = 4000
    cells = sf.problem(hera_fl)
    truth = {"F2": [0.3, -0.15, 3], "FL": [0.06, -0.15, 3]}
    study = sf.compare(hera_fl, methods="chi2", toys=toys, truth=truth).to_dataframe("ratios")
    assert len(study) == np.sum(sf.estimators.chi2(cells).solved) == 268
    # Of 268 cells, one would stray by 4σ in a sixtieth of all runs.
    assert (np.abs(study["coverage68"] - 0.6827) < 4 * np.sqrt(0.6827 * 0.3173 / toys)).all()
