"""With their defaults, posteriors cover the truth: in R, in fine structure, with normalizations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf
from tests.bayes.test_hidden_faults import fg_table
from validation import smooth_priors

FROZEN = Path(__file__).parents[1] / "frozen"
SMOOTH = ["smooth", "positive-smooth"]
NOISE_FREE = pytest.mark.filterwarnings("ignore:.*errors may be too large")


def assert_ratio_is_its_median(tree):
    rows = sf.Result(tree).to_dataframe().query("status == 'ok'")
    levels = [0.158655, 0.5, 0.841345]
    low, median, high = tree["posterior"]["R"].quantile(levels, ("chain", "draw")).to_numpy()
    assert_allclose(rows["R"], median)
    assert_allclose(rows["R_err"], (high - low) / 2, rtol=1e-3)


def test_a_ratio_without_a_mean_is_given_by_its_median_also_in_a_slice():
    y = np.array([0.2, 0.3, 0.4])
    value = 1.2 - 0.3 * y**2 / (1 + (1 - y) ** 2) + [0.03, -0.04, 0.02]
    table = pd.DataFrame({"x": 0.01, "Q2": 20.0, "y": y, "value": value, "error": 0.04})
    tree = sf.sample(table, process="nc", reduction="massive", extract="F2,FL")
    assert_ratio_is_its_median(tree)
    assert_ratio_is_its_median(tree.isel(draw=slice(300)))


def test_a_saved_posterior_and_its_prediction_give_the_median_too():
    tree = sf.load(FROZEN / "sample-3.nc")
    assert_ratio_is_its_median(tree)
    assert_ratio_is_its_median(sf.predict(tree, x=0.05, Q2=35))


@NOISE_FREE
@pytest.mark.thorough
@pytest.mark.parametrize(("prior", "mean"), [("smooth", 0.0), ("positive-smooth", 0.2)])
def test_one_beam_energy_or_two_close_ones_return_the_priors_mean_and_cover_another_r(prior, mean):
    for energies in ([200.0], [200.0, 220.0]):
        assert smooth_priors.largest_pull(prior, energies, mean) < 0.5
    assert smooth_priors.largest_pull(prior, [200.0], 0.5, curved=True) < 1


def bump(x):
    return 0.8 - x + 0.05 * np.exp(-(((x - 0.4) / 0.03) ** 2) / 2)


@pytest.mark.thorough
def test_the_basis_grows_until_it_forms_a_bump_and_predicts_it():
    xs = np.r_[np.geomspace(0.002, 0.15, 14), np.linspace(0.18, 0.6, 29)]
    tree = sf.sample(fg_table(xs, bump, lambda x: 0.2, 0.004), process="fg", prior="smooth")
    assert any("finer basis" in note for note in sf.Result(tree).info["notes"])
    for result in (tree, sf.predict(tree, x=np.linspace(0.3, 0.5, 12))):
        rows = sf.Result(result).to_dataframe()
        assert (abs(rows["f"] - bump(rows["x"])) < 4 * rows["f_err"]).all()
        assert rows["f_err"].max() < 0.01


def test_smooth_data_and_a_given_basis_keep_their_basis():
    def weights(f, **options):
        table = fg_table(np.geomspace(0.002, 0.6, 150), f, lambda x: 0.2, 0.004)
        model = sf.model(table, process="fg", prior="smooth", **options)
        return model.__wrapped__.__self__.prior.process.orders

    assert weights(lambda x: 0.8 - x) == weights(bump, hyper="basis_x=24") == (24,)
    assert weights(bump) > (24,)


@pytest.mark.thorough
def test_structure_that_no_basis_can_hold_is_refused_and_free_cells_give_it():
    def wave(x):
        return 0.8 + sum(0.3 / k * np.sin(k * np.log(x)) for k in 1.5 ** np.arange(3, 18))

    table = fg_table(np.geomspace(0.002, 0.6, 1200), wave, lambda x: 0.2, 1e-5)
    with pytest.raises(sf.InputError, match=r"finer structure.*--prior normal"):
        sf.sample(table, process="fg", prior="smooth")
    rows = sf.Result(sf.sample(table, process="fg", chains=1, draws=200)).to_dataframe()
    assert (abs(rows["f"] - wave(rows["x"])) < 5 * rows["f_err"]).all()


def asymmetries():
    """A2 comes within a sixth of its limit √R, and the normalization is 50 times the errors."""
    axes = {"x": np.geomspace(0.02, 0.8, 12), "Q2": [3.0, 10.0, 40.0], "y": [0.5]}
    axes |= {"obs": ["Apa", "Ape"]}
    return sf.synthetic(
        {"g1_F1": lambda x: 0.6 * x**0.7, "g2_F1": lambda x: 0.06 - 0.18 * x},
        process="asymmetry",
        grid=pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False),
        error=lambda x: 0.002 + 0 * x,
        sources={"norm": 0.1},
        assume="R=0.2",
    )


@pytest.mark.thorough
@pytest.mark.parametrize("prior", SMOOTH)
def test_a_normalization_that_the_data_do_not_measure_keeps_its_prior(prior):
    tree = sf.sample(asymmetries(), process="asymmetry", assume="R=0.2", prior=prior)
    assert sf.Result(tree).converged
    drawn = tree["posterior"].to_dataset().stack(each=("chain", "draw"))
    shifts = drawn["shifts"].to_numpy()[0]
    # Convergence means at least 400 effective draws.
    assert abs(shifts.mean()) < 4 / np.sqrt(400)
    assert abs(shifts.std() - 1) < 4 / np.sqrt(2 * 400)
    # The data fix the product of the two, and a prediction holds the same draws.
    cell = sf.Result(tree).to_dataframe().iloc[19]
    seen = drawn["g1_F1"].to_numpy()[19] * (1 + 0.1 * shifts)
    assert seen.std() < 0.01 < cell["g1_F1_err"]
    predicted = sf.predict(tree, x=cell["x"], Q2=cell["Q2"])["posterior"]["g1_F1"]
    assert_allclose(predicted[..., 0], tree["posterior"]["g1_F1"][..., 19], rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("prior", SMOOTH)
def test_two_experiments_with_large_normalizations_and_small_errors_converge(prior):
    data, options = smooth_priors.measurements(25)
    result = sf.Result(sf.sample(data, prior=prior, **options))
    assert result.converged
    assert result.info["draws"] <= 1500


def test_a_propagated_source_takes_no_draw_beyond_the_positive_bounds():
    """The unstated reduction moves FL by more than its distance from zero."""
    table = pd.DataFrame({"x": 0.5, "Q2": 2.0, "y": [0.2, 0.4, 0.6], "value": 0.1, "error": 3e-4})
    tree = sf.sample(table, process="nc", prior="positive", draws=200, chains=1, warmup=100)
    assert "reduction" in tree["posterior"]["assumption"]
    assert tree["posterior"]["FL"].min() >= 0


@pytest.mark.thorough
def test_an_assumed_g2_is_not_called_a_measurement(shared):
    assume = {"R": "R1998", "F2": "NMC95", "g2": "WW"}
    file = shared / "data/spin/hermes_proton_Apar.xlsx"
    result = sf.Result(sf.sample(file, select="Q2>1", assume=assume, draws=200, chains=1))
    table = result.to_dataframe("sensitivity")
    # A2 is the assumed curve itself, which no draw of the sampler moves, and so it has no row.
    assert ((table["diagnosis"] == "assumed") == table["quantity"].isin(["g2_F1", "g2"])).all()
    assert "A2" not in {*table["quantity"]}
    assert result.sections()[0].table["quantity"] == ["g1_F1", "A1", "g1"]
    assert "Not measured, but assumed" in str(result)
