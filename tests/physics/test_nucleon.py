"""Published quantities as data, and the neutron, on invented functions whose answers are known."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import least_squares

import bayes_sf as sf

M, X = 0.938272, np.array([0.1, 0.2, 0.4])
START = np.array([1.0, 0.3, 3.0])


def shape(x, size, rise, fall):
    return size * x**rise * (1 - x) ** fall


def form(x, size=1.0, rise=0.3, fall=3.0):
    return shape(x, size, rise, fall)


def f2(x, target):
    p, d = shape(x, 0.9, 0.25, 3.0), shape(x, 0.85, 0.24, 3.3)
    return {"p": p, "d": d, "n": 2 * d - p, "d/p": d / p, "n/p": 2 * d / p - 1}[target]


def table(obs, target, xs=X, q2s=(5.0,), error=0.01, truth=None, seed=None):
    x, q2 = np.transpose(list(itertools.product(xs, q2s)))
    value = f2(x, target) if truth is None else truth(x, q2)
    sigma = error * np.abs(value)
    noise = 0 if seed is None else np.random.default_rng(seed).normal(0, sigma)
    columns = {"x": x, "Q2": q2, "obs": obs, "target": target}
    return pd.DataFrame(columns | {"value": value + noise, "error": sigma})


def of_fl(x, q2, y):
    return -(y**2) / (1 + (1 - y) ** 2 + 2 * M**2 * x**2 * y**2 / q2)


def cross_sections(y, r=0.25, xs=X, q2=5.0):
    share = (1 + 4 * M**2 * xs**2 / q2) * r / (1 + r)
    value = f2(xs, "p") * (1 + of_fl(xs, q2, y) * share)
    return pd.DataFrame({"x": xs, "Q2": q2, "y": y, "target": "p", "value": value, "error": 0.002})


@pytest.mark.parametrize("obs", ["F2", "FL", "R", "xF3", "g1", "g2", "g1/F1"])
def test_tables_of_one_quantity_give_their_average_with_the_sources_fitted(obs):
    def truth(x, q2):
        return (1.0 if obs == "F2" else 0.1) * f2(x, "p")

    one = table(obs, "p", truth=truth, seed=1).assign(shift_c=0.001)
    two = table(obs, "p", error=0.02, truth=truth, seed=2)
    rows, name = sf.fit([one, two]).to_dataframe(), obs.replace("/", "_")
    both, design = pd.concat([one, two]).fillna(0), np.vstack([np.eye(3)] * 2)
    weight = np.linalg.inv(np.diag(both["error"] ** 2) + np.outer(*[both["shift_c"]] * 2))
    covariance = np.linalg.inv(design.T @ weight @ design)
    assert_allclose(rows[name], covariance @ design.T @ weight @ both["value"])
    assert_allclose(rows[f"{name}_err"], covariance.diagonal() ** 0.5)


def test_f2_beside_cross_sections_at_one_y_gives_fl():
    published, measured = table("F2", "p"), cross_sections(0.8)
    rows = sf.fit([published, measured], process="nc", reduction="massive").to_dataframe()
    assert_allclose(rows["R"], 0.25)
    assert_allclose(rows["FL_err"], np.hypot(published["error"], 0.002) / -of_fl(X, 5.0, 0.8))


def test_g1_beside_its_ratio_to_f1_is_averaged_through_the_assumed_f1():
    def f1(x, q2):
        return (1 + 4 * M**2 * x**2 / q2) * 0.3 / (2 * x * 1.2)

    ratio = table("g1/F1", "p", truth=lambda x, q2: x, seed=1)
    g1 = table("g1", "p", truth=lambda x, q2: x * f1(x, q2), seed=2)
    rows = sf.fit([ratio, g1], assume={"F2": 0.3, "R": 0.2, "g2": 0}).to_dataframe()
    assert_allclose(rows["g1_F1"], (ratio["value"] + g1["value"] / f1(X, 5.0)) / 2)
    assert_allclose(rows["g1_err"], g1["error"] / 2**0.5)
    with pytest.raises(sf.InputError, match="--assume"):
        sf.fit([ratio, g1])


def test_the_neutron_and_its_ratio_in_which_a_common_luminosity_cancels(tmp_path):
    p, d = table("F2", "p"), table("F2", "d")
    sf.fit(pd.concat([p, d]).assign(**{"%lumi_c": 2.0})).save(tmp_path / "fit.nc")
    rows = sf.load(tmp_path / "fit.nc").to_dataframe().set_index("target")
    assert_allclose(rows.loc["n", "F2"], f2(X, "n"))
    variance = 4 * d["error"] ** 2 + p["error"] ** 2 + (0.02 * f2(X, "n")) ** 2
    assert_allclose(rows.loc["n", "F2_err"], variance**0.5)
    assert_allclose(rows.loc["n/p", "F2"], f2(X, "n/p"))
    assert_allclose(rows.loc["n/p", "F2_err"], 2 * f2(X, "d/p") * 0.01 * 2**0.5)


def test_cross_sections_give_the_neutrons_r_and_only_f2_of_the_ratio():
    protons = pd.concat([cross_sections(0.3), cross_sections(0.8)])
    deuterons = protons.assign(target="d", value=0.9 * protons["value"])
    fit = sf.fit([protons, deuterons], process="nc", reduction="massive")
    rows = fit.to_dataframe().set_index("target")
    assert_allclose(rows.loc["n", "R"], 0.25)
    assert_allclose(rows.loc["n/p", "F2"], 0.8)
    assert rows.loc["n/p", ["FL", "FL_err", "R", "R_lo"]].isna().all(axis=None)
    assert fit.integrate("FL").to_dataframe()["target"].tolist() == ["d", "p", "n"]


def test_forms_take_the_neutron_and_ratios_as_dense_least_squares_does(tmp_path):
    xs = np.geomspace(0.02, 0.7, 8)
    targets = ("p", "d/p", "n", "n/p")
    tables = [table("F2", t, xs * (1 - 0.03 * i), seed=i) for i, t in enumerate(targets)]

    def pulls(parameters):
        for each in tables:
            p, d = (shape(each["x"], *own) for own in np.split(parameters, 2)[::-1])
            mean = {"p": p, "d/p": d / p, "n": 2 * d - p, "n/p": 2 * d / p - 1}
            yield from (mean[each["target"][0]] - each["value"]) / each["error"]

    dense = least_squares(lambda v: list(pulls(v)), np.tile(START, 2), "3-point", xtol=1e-14)
    sf.fit(tables, form={"F2": form}).save(tmp_path / "fit.nc")
    fit = sf.load(tmp_path / "fit.nc")
    assert_allclose(fit.to_dataframe("parameters")["value"], dense.x, rtol=1e-6)
    assert fit.info["chi2"] == pytest.approx(2 * dense.cost)

    rows = sf.predict(fit, x=0.3, Q2=5).to_dataframe().set_index("target")
    d, p = np.split(dense.x, 2)
    assert rows.loc["n/p", "F2"] == pytest.approx(2 * shape(0.3, *d) / shape(0.3, *p) - 1, rel=1e-5)
    gottfried = fit.integrate(rule="gottfried", x=(0.03, 0.6), Q2=5).to_dataframe()["value"]
    exact = quad(lambda x: 2 * (shape(x, *p) - shape(x, *d)) / x, 0.03, 0.6)[0]
    assert_allclose(gottfried, exact, rtol=1e-4)


def with_r():
    xs = np.geomspace(0.05, 0.6, 7)
    r = table("R", "p", 0.97 * xs, error=0.1, truth=lambda x, q2: 0.25 + 0 * x, seed=3)
    return xs, r, cross_sections(0.7, xs=xs)


def test_a_form_takes_r_beside_cross_sections_as_dense_least_squares_does():
    xs, r, measured = with_r()

    def pulls(v):
        ratio = (
            v[3] * (1 - r["x"]) ** 3 / ((1 + 4 * M**2 * r["x"] ** 2 / 5) * shape(r["x"], *v[:3]))
        )
        mean = shape(xs, *v[:3]) + of_fl(xs, 5.0, 0.7) * v[3] * (1 - xs) ** 3
        return [
            *(ratio / (1 - ratio) - r["value"]) / r["error"],
            *(mean - measured["value"]) / 0.002,
        ]

    dense = least_squares(pulls, [*START, 0.1], "3-point", xtol=1e-14, ftol=1e-14)
    forms = {"F2": form, "FL": lambda x, level=0.1: level * (1 - x) ** 3}
    fit = sf.fit([r, measured], process="nc", reduction="massive", form=forms)
    assert_allclose(fit.to_dataframe("parameters")["value"], dense.x, rtol=1e-5)
    assert fit.info["chi2"] == pytest.approx(2 * dense.cost)


@pytest.mark.parametrize("command", [sf.fit, sf.sample, sf.compare, sf.calibrate])
def test_free_cells_refuse_what_is_not_linear(command):
    with pytest.raises(sf.InputError, match=r"R is not linear.*--form"):
        command(with_r()[1:], process="nc")
    with pytest.raises(sf.InputError, match=r"d/p is not linear.*positive-smooth"):
        command([table("F2", "p"), table("F2", "d/p")])


@pytest.mark.thorough
@pytest.mark.parametrize("prior", ["smooth", "positive-smooth", "power-law"])
def test_a_continuous_prior_finds_the_deuteron_from_a_ratio(prior, tmp_path):
    p = table("F2", "p", np.linspace(0.05, 0.6, 12), (4.0, 7.0, 10.0))
    ratio = table("F2", "d/p", np.linspace(0.06, 0.58, 10), (5.0, 7.0, 9.0), error=0.004)
    result = sf.Result(sf.sample([p, ratio], prior=prior))
    assert result.converged
    result.save(tmp_path / "sample.nc")
    predicted = sf.Result(sf.predict(tmp_path / "sample.nc", x=[0.15, 0.3, 0.45], Q2=7))
    for rows in (result.to_dataframe().query("0.1 < x < 0.5"), predicted.to_dataframe()):
        assert set(rows["target"]) == {"p", "d", "n", "n/p"}
        for target, own in rows.groupby("target"):
            assert (np.abs(own["F2"] - f2(own["x"], target)) < 2 * own["F2_err"]).all(), target
    # At a measured Q², the errors are about those of the data, and not the prior's.
    assert (rows["F2_err"] < 0.03 * rows["F2"]).all()
    row = result.integrate(rule="gottfried", x=(0.07, 0.55), Q2=7).to_dataframe().iloc[0]
    exact = quad(lambda x: (f2(x, "p") - f2(x, "n")) / x, 0.07, 0.55)[0]
    assert abs(row["value"] - exact) < 2 * row["err"] < 0.1 * exact


@pytest.mark.thorough
def test_a_continuous_prior_takes_r_beside_cross_sections():
    _, r, measured = with_r()
    options = {"process": "nc", "reduction": "massive", "prior": "positive-smooth"}
    result = sf.Result(sf.sample([r, measured], **options))
    rows = result.to_dataframe()
    assert result.converged
    assert (np.abs(rows["R"] - 0.25) < 3 * rows["R_err"]).all()
    # One beam energy says nothing of R, so only the published points can make it this precise.
    assert (rows["R_err"] < 0.03).all()
    assert (np.abs(rows["F2"] - f2(rows["x"], "p")) < 3 * rows["F2_err"]).all()


def test_a_saved_result_keeps_r1998_across_the_step_in_its_error():
    g1 = table(
        "g1", "p", np.geomspace(0.005, 0.45, 12), (2.0, 10.0), truth=lambda x, q2: 0.3 + 0 * x
    )
    options = {"assume": {"F2": "SMC98", "R": "R1998", "g2": 0}}
    fit = sf.fit(g1, form={"g1": lambda x, level=0.2: level + 0 * x}, **options)
    rows = sf.predict(fit, x=np.linspace(0.095, 0.105, 200), Q2=3).to_dataframe()
    assert_allclose(rows["g1"], 0.3, rtol=1e-6)


def test_the_errors_of_p_and_d_do_not_cancel_in_the_neutrons_published_f2():
    p, d, n = (
        sf.predict("SMC98", x=np.linspace(0.4, 0.48, 9), Q2=3, set=f"target={t}").to_dataframe()
        for t in "pdn"
    )
    assert_allclose(n["F2_err"], np.hypot(p["F2_err"], 2 * d["F2_err"]))
