"""SLAC's elastic cross sections and its deuteron over proton, beside independent answers."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_sf as sf
from validation import separations
from validation.check import agreement

MODELS = Path(__file__).parents[2] / "models"
X_EDGES = [n / 20 for n in (*range(1, 18), 19)]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_form_factors_agree_with_a_plain_calculation(shared):
    expected = pd.read_csv(shared / "reference/elastic.csv").sort_values("Q2")
    found = separations.rosenbluth(shared / "data")
    dipole = (1 + found["Q2"] / 0.71) ** -2
    for ours, theirs, unit in (
        ("GE2", "GE2", 1),
        ("GM2", "GM2", 1),
        ("GE", "GE_GD", dipole),
        ("GM", "GM_muGD", separations.MOMENT * dipole),
        ("ratio", "muGE_GM", 1),
    ):
        error = expected[f"{theirs}_err"].to_numpy()
        pulls = ((found[ours] / unit).to_numpy() - expected[theirs].to_numpy()) / error
        assert np.abs(pulls).max() < 0.01
        np.testing.assert_allclose(found[f"{ours}_err"] / unit, error, rtol=1e-4)


def test_form_factors_beside_the_published_ones(shared):
    expected = [(4, -0.47, 0.54), (4, 0.32, 0.40), (7, -0.21, 0.25), (7, 0.16, 0.19)]
    for check, figures in zip(separations.CHECKS, expected, strict=True):
        found = agreement(check.run(shared / "data"))
        assert (found.n, found.mean_pull, found.rms_pull) == pytest.approx(figures, abs=0.006)


@pytest.mark.thorough
def test_the_fit_of_nine_parameters(shared):
    forms = runpy.run_path(MODELS / "form_factors.py")
    fit = sf.fit(
        shared / "data/elastic/slac_proton_reanalysed.csv",
        unit="nb/sr",
        column=["estat=%stat_u", "esyst=%syst_u"],
        normalization="set=%enorm",
        form={name: forms[name] for name in ("GE2", "GM2")},
    )
    published = pd.read_csv(shared / "data/published/elastic_fit.csv")
    errors = pd.Series(np.sqrt(np.diag(published[1:])), published.columns)
    found = fit.to_dataframe("parameters").set_index("name")["value"]
    pulls = ((found - published.iloc[0]) / errors).dropna()
    assert len(pulls) == 6
    assert pulls.abs().max() < 0.25
    assert fit.info["chi2"] == pytest.approx(25.6, abs=0.05)
    assert not fit.info["warnings"]


def test_normalizations_take_their_sizes_from_a_column(shared):
    path = shared / "data/elastic/slac_proton_reanalysed.csv"
    options = {"unit": "nb/sr", "column": ["estat=%stat_u", "esyst=%syst_u"]}
    data, table = sf.read(path, normalization="set=%enorm", **options), pd.read_csv(path)
    expected = pd.get_dummies(table["set"]).mul(table["enorm"] / 100, axis=0)
    np.testing.assert_allclose(data.sources, expected)
    with pytest.raises(sf.InputError, match="percentage"):
        sf.read(path, normalization=["set=%enorm", "set=%d_MTj"], **options)


def deuteron_over_proton(shared, **bins):
    path = shared / "data/ratio/slac_d_over_p.csv"
    return sf.fit(path, assume="R=0.2", bins={"x": X_EDGES, **bins}, centring="none", common="dR")


def test_one_difference_of_r(shared):
    fit = deuteron_over_proton(shared, Q2=[0.5, 1, 2, 4, 8, 16, 32])
    expected = pd.read_csv(shared / "reference/ratio.csv").sort_values(["x_low", "Q2_low"])
    found = fit.to_dataframe().query("n > 1").sort_values(["x", "Q2"])
    for name in ("rho", "dR", "F2_ratio"):
        error = expected[f"{name}_err"].to_numpy()
        assert np.abs((found[name].to_numpy() - expected[name].to_numpy()) / error).max() < 0.05
        np.testing.assert_allclose(found[f"{name}_err"], error, rtol=0.01)
    assert not any("correlated with Q²" in each for each in fit.info["warnings"])


@pytest.mark.thorough
def test_bins_in_x_alone_fake_a_difference(shared):
    fit = deuteron_over_proton(shared)
    assert fit.to_dataframe()["dR"][0] == pytest.approx(0.032, abs=0.0005)
    assert any("correlated with Q²" in each for each in fit.info["warnings"])
