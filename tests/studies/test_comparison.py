import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_sf as sf
from tests.oracles import dense_projector

GRID = {"x": np.repeat([0.05, 0.15, 0.3, 0.5], 5), "y": np.tile([0.1, 0.3, 0.5, 0.7, 0.9], 4)}


@pytest.mark.thorough
def test_100_000_pseudo_experiments_match_the_analytic_values(tmp_path):
    result = sf.compare(methods="chi2,chi2-a,orthogonal,optimized,bayes:flat", toys=100_000)
    table = result.to_dataframe()
    columns = "method function x Q2 truth bias bias_err sd reported_sd rmse coverage68 coverage95"
    assert list(table)[:12] == columns.split()
    chi2, flat = (table[table["method"] == name] for name in ("chi2", "bayes:flat"))
    assert_allclose(
        flat[["bias", "sd", "reported_sd"]], chi2[["bias", "sd", "reported_sd"]], atol=1e-10
    )
    problem = sf.problem(sf.synthetic(noise=None))
    arrays = {
        key: np.asarray(getattr(problem, key)) for key in ("design", "error", "cell", "sources")
    }
    exact = np.linalg.norm(dense_projector(arrays) * arrays["error"], axis=1)
    assert_allclose(chi2["analytic_sd"], exact.reshape(20, 2).T.ravel())

    rows = table[table["method"] != "bayes:flat"]
    assert_allclose(rows["analytic_bias"], 0, atol=1e-10)
    expected = {"bias": 0, "sd": rows["analytic_sd"], "coverage95": 0.95}
    expected |= {"rmse": rows["analytic_sd"], "coverage68": 2 * stats.norm.cdf(1) - 1}
    for name, value in expected.items():
        pulls = (rows[name] - value) / rows[f"{name}_err"]
        assert pulls.abs().max() < 4.2, name
        assert 0.6 < pulls.std() < 1.4, name
    quality = result.to_dataframe("methods").set_index("method").loc["chi2"]
    assert abs(quality["chi2"] - 160) < 4 * quality["chi2_err"]

    spread = sf.summary(result).loc["g[orthogonal, 0]", "sd"]
    orthogonal = rows.query("method == 'orthogonal' and function == 'g'").iloc[0]
    assert spread == pytest.approx(orthogonal["sd"], rel=4 / np.sqrt(2000))
    result.save(tmp_path)
    assert sf.load(tmp_path).to_dataframe().equals(table)


def test_a_neglected_function_gives_the_analytic_bias():
    data = sf.synthetic(grid=GRID, noise=None, sources={"norm": 0.02})
    options = {"extract": "f", "truth": {"f": 1, "g": 0.1}, "methods": "orthogonal"}
    table = sf.compare(data, **options).to_dataframe()
    y = GRID["y"][:5]
    assert_allclose(table["analytic_bias"], 0.1 * np.sum(y * (2 - y)) / np.sum(1 + (1 - y) ** 2))
    assert ((table["bias"] - table["analytic_bias"]).abs() < 4 * table["bias_err"]).all()
    assert ((table["sd"] - table["analytic_sd"]).abs() < 4 * table["sd_err"]).all()


def test_the_error_of_a_spread_follows_from_the_fourth_moment_of_the_estimates():
    n = 1000
    study = sf.compare(sf.synthetic(grid=GRID), methods="chi2", toys=n)
    estimates = study.to_datatree()["estimates"]["f"].to_numpy().reshape(n, -1)
    rows, sd = study.to_dataframe().query("function == 'f'"), estimates.std(axis=0, ddof=1)
    kurtosis = stats.kurtosis(estimates, fisher=False)
    of_variance = sd**2 * np.sqrt((kurtosis - (n - 3) / (n - 1)) / n)
    assert_allclose(rows["sd"], sd)
    assert_allclose(rows["sd_err"], of_variance / (2 * sd))


@pytest.mark.thorough
def test_errors_from_counts_pull_chi2_down_and_the_poisson_likelihood_does_not():
    """Neyman's χ² loses about one count in every point."""
    data = sf.synthetic({"f": 1}, grid={"x": 0.1, "y": np.full(40, 1.0)}, noise=None)
    options = {"extract": "f", "exposure": 20, "errors": "data", "likelihood": "poisson"}
    study = sf.compare(data, methods="chi2,bayes:flat", toys=400, draws=200, **options)
    chi2, bayes = (row for _, row in study.to_dataframe().iterrows())
    assert 20 * (chi2["bias"] + 3 * chi2["bias_err"]) > -1.2
    assert 20 * (chi2["bias"] - 3 * chi2["bias_err"]) < -0.9
    # With a flat prior the posterior mean is (counts + 1) / exposure.
    assert abs(bayes["bias"] - 1 / 800) < 4 * bayes["bias_err"]


@pytest.mark.thorough
def test_priors_that_connect_the_cells_have_a_lower_rmse():
    study = sf.compare(methods="chi2,bayes:power-law,bayes:smooth", toys=24, draws=100)
    table = study.to_dataframe()
    rmse = (table["rmse"] / table["truth"]).groupby([table["method"], table["function"]]).mean()
    for name in ("bayes:power-law", "bayes:smooth"):
        assert (rmse[name] < rmse["chi2"]).all()
    assert table["coverage68"].between(0, 1).all()


@pytest.mark.parametrize("prior", ["normal", "positive", "power-law", "smooth"])
@pytest.mark.thorough
def test_calibration_passes(prior):
    # The one prior that is far from Gaussian needs more runs to tell a fault from chance.
    toys = 1500 if prior == "power-law" else 200
    result = sf.calibrate(sf.synthetic(grid=GRID, noise=None), prior=prior, draws=200, toys=toys)
    assert result.converged, result


def test_calibration_fails_for_a_wrong_likelihood(tmp_path):
    result = sf.calibrate(sf.synthetic(grid=GRID), noise="student-t", nu=2.2, draws=200)
    assert not result.converged
    assert "FAILS" in str(result)
    result.save(tmp_path)
    assert (tmp_path / "calibrate-ranks.png").stat().st_size > 5000


def test_methods_take_their_names_from_a_dict_or_from_the_text():
    data = sf.synthetic(grid=GRID)
    for methods in ({"plain": "chi2"}, "plain=chi2"):
        assert sf.compare(data, methods=methods, toys=10).info["methods"] == ["plain"]


def test_new_data_compile_nothing(compilations):
    sf.compare(sf.synthetic(grid=GRID), methods="chi2", toys=10)
    other = sf.synthetic(grid=GRID, seed=1)
    with compilations() as compiled:
        sf.compare(other, methods="chi2", toys=5000, seed=7)
    assert not compiled


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": "chi3"}, "Did you mean 'chi2'"),
        ({"methods": "chi2", "prior": "flat"}, "belongs to the method bayes"),
        ({"methods": "chi2", "toys": 1}, "from 2"),
        ({"noise": "poisson"}, "--exposure"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sf.InputError, match=message):
        sf.compare(**options)
