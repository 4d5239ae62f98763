"""What a release stored keeps working. Never rewrite `frozen/`."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf

FROZEN = Path(__file__).parent / "frozen"
MEASURED = ["value", "uncorrelated_err", "correlated_err"]
"""Of an integral. The stored ``err`` lacks the grid error."""


@pytest.fixture(scope="module")
def fresh():
    return sf.fit(FROZEN / "card-1.toml")


def test_a_fit_and_its_card(fresh):
    stored = sf.load(FROZEN / "fit-1.nc")
    for name in ("results", "points", "sources", "budget"):
        old = stored.to_dataframe(name).select_dtypes("number")
        assert_allclose(fresh.to_dataframe(name)[old.columns], old, atol=1e-10)
    assert_allclose(stored.covariance(), fresh.covariance(), atol=1e-12)
    assert stored.info["options"] == fresh.info["options"]
    assert stored.to_dataframe()["status"].tolist() == ["ok", "ok", "too few points"]


def test_a_posterior(fresh):
    tree = sf.load(FROZEN / "sample-1.nc")
    assert tree["posterior"]["FL"].shape == (2, 50, 2)
    table, fit = sf.Result(tree).to_dataframe()[:2], fresh.to_dataframe()[:2]
    assert_allclose(table["FL"], tree["posterior"]["FL"].mean(("chain", "draw")))
    assert (np.abs(table["FL"] - fit["FL"]) < 0.4 * fit["FL_err"]).all()


def test_a_form_of_format_2_predicts_and_integrates():
    stored = sf.load(FROZEN / "fit-2.nc")
    a, b = stored.to_dataframe("parameters")["value"]
    assert_allclose(sf.predict(stored, x=0.03, Q2=20).to_dataframe()["FL"], a * 0.03**b)
    again = stored.integrate("F2", x=(0.01, 0.2), Q2=20).to_dataframe()
    columns = MEASURED
    assert_allclose(sf.load(FROZEN / "integrate-2.nc").to_dataframe()[columns], again[columns])


def test_a_posterior_and_a_study_of_format_2():
    tree = sf.load(FROZEN / "sample-2.nc")
    predicted = sf.predict(tree, x=0.05, Q2=35)["posterior"]["FL"]
    assert_allclose(predicted[..., 0], tree["posterior"]["FL"][..., 1])
    study = sf.load(FROZEN / "compare-2.nc")
    assert study.to_dataframe("parameters")[["name", "toys"]].to_numpy().tolist() == [["R", 20]]


def test_results_of_format_3():
    fit = sf.load(FROZEN / "fit-3.nc")
    a, b = fit.to_dataframe("parameters")["value"]
    assert_allclose(sf.predict(fit, x=0.03, Q2=20).to_dataframe()["FL"], a * 0.03**b)
    cells = fit.to_dataframe()
    assert_allclose(fit.covariance().diagonal() ** 0.5, cells[["F2_err", "FL_err"]].stack())
    again = sf.load(FROZEN / "spin-fit-3.nc").integrate("g1", rule="bjorken", Q2=3).to_dataframe()
    columns = MEASURED
    assert_allclose(sf.load(FROZEN / "integrate-3.nc").to_dataframe()[columns], again[columns])
    tree = sf.load(FROZEN / "sample-3.nc")
    predicted = sf.predict(tree, x=0.05, Q2=35)["posterior"]["FL"]
    assert_allclose(predicted[..., 0], tree["posterior"]["FL"][..., 1])
    assert (sf.load(FROZEN / "compare-3.nc").to_dataframe()["toys"] == 20).all()


def test_forms_of_format_4():
    fit = sf.load(FROZEN / "spin-fit-4.nc")
    size, power = fit.to_dataframe("parameters").query("target == 'p'")["value"]
    rows = sf.predict(fit, x=0.15, Q2=3).to_dataframe().query("target == 'p'")
    assert_allclose(rows["g1_F1"], size * 0.15**power)
    again = fit.integrate("g1", Q2=3).to_dataframe()
    assert_allclose(sf.load(FROZEN / "integrate-4.nc").to_dataframe()[MEASURED], again[MEASURED])
    tree = sf.load(FROZEN / "sample-4.nc")
    predicted = sf.predict(tree, x=0.03, Q2=20)["posterior"]["FL"][..., 0]
    assert_allclose(predicted, tree["posterior"]["parameters"].to_numpy() @ [1, np.log(0.03)])


def test_an_impact_of_format_4(tmp_path):
    stored = sf.load(FROZEN / "impact-4.nc")
    planned = stored.to_dataframe("points").drop(columns=["file", "line"])
    again = sf.impact(FROZEN / "spin-fit-4.nc", planned).to_dataframe()
    columns = ["value", "err", "err_after"]
    assert_allclose(stored.to_dataframe()[columns], again[columns], rtol=1e-6)
    stored.save(tmp_path / "report.html")
    assert "<img" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("version", [3, 4])
def test_a_prior_of_the_user_predicts_also_after_it_is_saved_again(version, tmp_path):
    sf.Result(sf.load(FROZEN / f"own-prior-{version}.nc")).save(tmp_path / "again.nc")
    tree = sf.load(tmp_path / "again.nc")
    predicted, draws = sf.predict(tree, x=0.03, Q2=20)["posterior"], tree["posterior"]
    assert_allclose(predicted["FL"][..., 0], draws["share"] * draws["A"] * 0.03 ** draws["a"])


def test_steps_and_even_grids_of_format_3_survive_in_format_4(tmp_path):
    for name in ("fit-3.nc", "spin-fit-3.nc"):
        sf.load(FROZEN / name).save(tmp_path / name)
    a, b = sf.load(FROZEN / "fit-3.nc").to_dataframe("parameters")["value"]
    predicted = sf.predict(tmp_path / "fit-3.nc", x=0.03, Q2=20)
    assert_allclose(predicted.to_dataframe()["FL"], a * 0.03**b)
    again = sf.load(tmp_path / "spin-fit-3.nc").integrate("g1", rule="bjorken", Q2=3).to_dataframe()
    assert_allclose(sf.load(FROZEN / "integrate-3.nc").to_dataframe()[MEASURED], again[MEASURED])


@pytest.mark.parametrize("kind", ["fit", "sample", "compare", "calibrate", "design"])
def test_every_kind_still_makes_its_report(kind, tmp_path):
    result = sf.Result(sf.load(FROZEN / f"{kind}-1.nc"))
    result.save(tmp_path / "report.html")
    assert result.kind == kind
    assert "<img" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_checkpoint_resumes(tmp_path, version):
    options = {"methods": "chi2", "toys": 50}
    path = shutil.copy(FROZEN / f"checkpoint-{version}.npz", tmp_path)
    resumed = sf.compare(FROZEN / "card-1.toml", checkpoint=path, **options).to_dataframe()
    whole = sf.compare(FROZEN / "card-1.toml", **options).to_dataframe()
    assert_allclose(resumed[["bias", "sd"]], whole[["bias", "sd"]])


SPIN = {"assume": ["R=0.2+-0.05", "F2=NMC95", "g2=WW"]}


def test_a_spin_fit_of_format_2_keeps_its_covariance_and_integrals(tmp_path):
    sf.load(FROZEN / "spin-fit-2.nc").save(tmp_path / "again.nc")
    fresh, stored = sf.fit(FROZEN / "spin-table.csv", **SPIN), sf.load(tmp_path / "again.nc")
    assert_allclose(stored.covariance()[:16, :16], fresh.covariance()[:16, :16], atol=1e-12)
    cells = stored.to_dataframe()
    assert_allclose(
        stored.covariance().diagonal() ** 0.5, cells[["g1_F1_err", "g2_F1_err"]].stack()
    )
    names = stored.info["quantities"]
    assert_allclose(fresh.to_dataframe()[names], cells[names], atol=1e-12)
    then = sf.load(FROZEN / "spin-integrate-2.nc").to_dataframe()[["value", "err"]]
    now, again = (each.integrate("g1", rule="bjorken", Q2=3) for each in (fresh, stored))
    rows = again.to_dataframe()
    measured = np.sqrt(rows["err"] ** 2 - rows["grid_err"] ** 2)
    assert_allclose(np.transpose([rows["value"], measured]), then, rtol=1e-9)
    # Release 0.2 took the effect of R and F2 on g1 before WW's last step, so those two differ.
    # It also interpolated F1 in Q² by cubics.
    others = "name not in ('assumed R', 'assumed F2') and kind != 'interpolation'"
    variances = (each.to_dataframe("budget").query(others)["variance"] for each in (now, again))
    assert_allclose(*variances, rtol=1e-5, atol=1e-16)


def test_a_spin_posterior_of_format_2_predicts_only_what_it_can():
    tree = sf.load(FROZEN / "spin-sample-2.nc")
    with pytest.warns(UserWarning, match="saved without the errors of its assumptions"):
        predicted = sf.Result(sf.predict(tree, x=0.2, Q2=2.8))
    assert predicted.info["quantities"] == ["g1_F1"]
    stored = sf.Result(tree).to_dataframe().query("x == 0.2 and target != 'n'")
    assert_allclose(
        predicted.to_dataframe()["g1_F1"], stored["g1_F1"], atol=0.3 * stored["g1_F1_err"].min()
    )
    fit = sf.load(FROZEN / "spin-integrate-2.nc").to_dataframe()
    integral = sf.integrate(tree, "g1", rule="bjorken", Q2=3).to_dataframe()
    assert (np.abs(integral["value"] - fit["value"]) < fit["err"]).all()


def test_windows_of_format_2_keep_what_they_share():
    """The numbers are those that release 0.2 printed."""
    stored = sf.load(FROZEN / "windows-fit-2.nc")
    assert_allclose(
        stored.covariance(), [[5.2811e-4, 2.4424e-4], [2.4424e-4, 2.2391e-4]], rtol=3e-5
    )
    errors = stored.integrate("F2").to_dataframe()[["uncorrelated_err", "correlated_err"]]
    assert_allclose(errors, [[5.567232429316501e-4, 1.2051069595566024e-3]])


@pytest.mark.thorough
@pytest.mark.compiles_much
def test_checkpoints_of_a_common_value_and_of_spin_resume(tmp_path):
    options = {"methods": "chi2", "toys": 50, "common": "R"}
    path = shutil.copy(FROZEN / "common-checkpoint-2.npz", tmp_path)
    studies = (
        sf.compare(FROZEN / "card-1.toml", **options, **each) for each in ({"checkpoint": path}, {})
    )
    assert_allclose(*(each.to_dataframe("parameters")[["bias", "sd"]] for each in studies))
    path = shutil.copy(FROZEN / "spin-checkpoint-2.npz", tmp_path)
    rows = sf.compare(
        FROZEN / "spin-table.csv", methods="chi2", toys=50, checkpoint=path, **SPIN
    ).to_dataframe()
    # That release studied g1/F1 of the measured targets alone.
    stored = (rows["function"] == "g1_F1") & (rows["target"] != "n")
    assert (rows["toys"] == np.where(stored, 50, 30)).all()
