"""Each gap, dropped x or move in Q² is covered by the stated error or is refused."""

import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import bayes_sf as sf
from bayes_sf.commands.cli import main
from validation import integrals

XS = np.linspace(0.1, 0.5, 17)
UNDER_PEAK = (XS > 0.21) & (XS < 0.39)
PEAK = 0.3 * 0.4 + 0.3 * 0.04 * np.sqrt(2 * np.pi)


def peak(x, Q2=None):
    return 0.3 + 0.3 * np.exp(-(((x - 0.3) / 0.04) ** 2) / 2)


def table(cells, f, error=0.002):
    """Y₊ f + Y₋ 0.1 at two y for each (x, Q²), without noise."""
    x, q2, y = np.transpose([(*cell, y) for cell in cells for y in (0.2, 0.8)])
    value = (1 + (1 - y) ** 2) * f(x, q2) + (1 - (1 - y) ** 2) * 0.1
    return pd.DataFrame({"x": x, "Q2": q2, "y": y, "value": value, "error": error})


def integrated(result, **options):
    return result.integrate("f", **options).to_dataframe().iloc[0]


def valence(x, Q2=None):
    return 2 * x**0.5 * (1 - x) ** 3


def rising(x, Q2):
    return 0.3 * (1 + 0.25 * np.log(Q2 / 10)) + 0 * x


def test_an_x_whose_cells_start_just_above_that_q2_is_kept():
    cells = [
        (x, q2) for x, high in zip(XS, UNDER_PEAK, strict=True) for q2 in (4 + 1.5 * high, 8, 12)
    ]
    row = integrated(sf.fit(table(cells, peak), process="fg"), Q2=5)
    assert row["value"] == pytest.approx(PEAK, rel=1e-3)


@pytest.mark.parametrize(
    "xs",
    [
        [0.02, 0.05, 0.1, 0.2, 0.35, 0.55, 0.75],
        [0.02, 0.03, 0.045, 0.065, 0.09, 0.12, 0.3, 0.45, 0.6, 0.75],
        np.geomspace(0.02, 0.3, 12),
        np.geomspace(0.02, 0.3, 40),
    ],
)
def test_the_error_of_precise_cells_is_what_their_lines_miss(xs):
    fit = sf.fit(table([(x, 10) for x in xs], valence, 1e-6), process="fg")
    row = integrated(fit)
    missed = abs(row["value"] - quad(valence, xs[0], xs[-1])[0])
    assert missed > 100 * row["uncorrelated_err"]
    assert missed / 1.5 < row["err"] < 2 * missed


def test_the_budget_and_the_covariance_hold_the_grid_and_the_move():
    data = table([(x, 4 + 10 * x) for x in (0.05, 0.1, 0.2, 0.35, 0.55)], valence)
    both = [data.assign(target="p"), data.assign(target="d")]
    integral = sf.fit(both, process="fg").integrate("f", Q2=6)
    rows, budget = integral.to_dataframe(), integral.to_dataframe("budget")
    assert_allclose(budget.groupby("integral")["variance"].sum(), rows["err"] ** 2)
    assert_allclose(integral.covariance().diagonal(), rows["err"] ** 2)
    parts = budget.query("kind == 'interpolation'")
    assert (parts["share"] > 0.05).all()
    assert_allclose(parts.groupby("integral")["variance"].sum(), rows["grid_err"] ** 2)
    # The two targets share no point, but their lines cut the same corners.
    missed = rows["value"][0] - quad(valence, 0.05, 0.55)[0]
    assert integral.covariance()[0, 1] == pytest.approx(missed**2, rel=0.5)


@pytest.mark.parametrize("fault", ["far", "failed", "absent"])
def test_a_gap_that_can_hide_a_peak_is_refused_and_each_side_is_not(fault):
    data = table(itertools.product(XS, (4, 8)), peak)
    under = data["x"].isin(XS[UNDER_PEAK])
    data.loc[under, "Q2"] *= 10 if fault == "far" else 1
    data = data[~under | (data["y"] < {"far": 1, "failed": 0.5, "absent": 0}[fault])]
    fit = sf.fit(data, process="fg")
    with pytest.raises(sf.InputError, match=r"gap from x = 0\.2 to 0\.4"):
        fit.integrate("f", Q2=5)
    for side in ((0.1, 0.2), (0.4, 0.5)):
        row = integrated(fit, Q2=5, x=side)
        assert abs(row["value"] - quad(peak, *side)[0]) < 2 * row["err"] < 0.001
    assert integrated(fit, Q2=5, extrapolate=True)["x_max"] == 0.5


def test_clusters_of_x_leave_no_gap():
    xs = np.outer(np.geomspace(0.01, 0.5, 8), [1, 1.01, 1.02, 1.03, 1.04]).ravel()
    row = integrated(sf.fit(table([(x, 10) for x in xs], valence), process="fg"))
    assert abs(row["value"] - quad(valence, xs[0], xs[-1])[0]) < 2 * row["err"] < 0.01


def test_the_error_covers_the_step_of_cells_that_nothing_can_move():
    fit = sf.fit(table([(x, 19) for x in XS], rising), process="fg")
    row = integrated(fit, Q2=10)
    assert row["Q2"] == 10
    assert row["err"] / 2 < abs(row["value"] - 0.4 * 0.3) < 2 * row["err"]
    with pytest.raises(sf.InputError, match="near Q² = 2 GeV²"):
        fit.integrate("f", x=(0.1, 0.5), Q2=2)


def test_the_default_range_is_that_of_the_cells_near_that_q2():
    cells = [(x, 100 * x * step) for x in (0.01, 0.02, 0.04, 0.08, 0.16, 0.32) for step in (1, 2)]
    fit = sf.fit(table(cells, rising), process="fg")
    assert tuple(integrated(fit, Q2=14)[["x_min", "x_max"]]) == (0.04, 0.16)
    row = integrated(fit, Q2=14, x=(0.02, 0.32))
    assert row["value"] == pytest.approx(0.3 * rising(0, 14))
    with pytest.raises(sf.InputError, match=r"moved to Q² = 14 GeV² end at x = 0\.02"):
        fit.integrate("f", Q2=14, x=(0.005, 0.32))


def test_the_error_holds_a_bend_in_q2_and_both_cures_give_the_truth():
    def bent(x, Q2, a=0.3, b=0.05):
        return a + b * jnp.log(Q2 / 10) ** 2 + 0 * x

    data = table(itertools.product(XS[::4], (2, 5, 20, 50)), bent)
    fit = sf.fit(data, process="fg")
    row = integrated(fit, Q2=10)
    assert row["err"] == pytest.approx(row["value"] - 0.4 * 0.3, rel=0.05)
    for result, q2 in ((fit, 20), (sf.fit(data, process="fg", form={"f": bent}), 10)):
        row = integrated(result, Q2=q2)
        assert row["value"] == pytest.approx(0.4 * bent(0.0, q2))
        assert row["err"] < 0.001


@pytest.mark.parametrize(
    "shared", [{"common": "f:x"}, {"common": "f"}, {"form": {"f": lambda x, a=1.0: a + 0 * x}}]
)
def test_values_without_q2_hold_only_near_the_q2_of_their_data(shared):
    data = table(itertools.product(XS[::4], (9, 11)), rising, 0.01)
    fit = sf.fit(data, process="fg", **shared)
    with pytest.raises(sf.InputError, match="from Q² = 9 to 11"):
        fit.integrate("f", Q2=1000)
    inside, outside = (integrated(fit, Q2=q2) for q2 in (10, 20))
    assert inside["err"] < 0.002
    assert 0.002 < abs(outside["value"] - 0.4 * rising(0, 20)) < 2 * outside["err"]


def in_a_band():
    """As at a collider, the lowest x rises with Q²: it is Q² / 10⁴ GeV²."""
    cells = itertools.product(np.geomspace(1e-4, 0.1, 7), (1, 10, 100, 1000))
    return table([(x, q2) for x, q2 in cells if q2 < 1.01e4 * x], rising, 0.005)


def check_the_band(result):
    row = integrated(result, Q2=500)
    assert (row["x_min"], row["x_max"]) == pytest.approx((0.05, 0.1), rel=0.01)
    assert abs(row["value"] - (0.1 - row["x_min"]) * rising(0, 500)) < 2 * row["err"]
    with pytest.raises(sf.InputError, match=r"near Q² = 500 GeV² lie from x = 0\.033"):
        result.integrate("f", x=(1e-4, 0.1), Q2=500)
    assert integrated(result, x=(1e-4, 0.1), Q2=500, extrapolate=True)["x_min"] == 1e-4
    rows = sf.Result(sf.predict(result, x=[1e-4, 0.07], Q2=500)).to_dataframe()
    assert rows["status"].tolist() == ["outside the data", "ok"]
    assert rows["f"].isna().tolist() == [True, False]


def test_the_range_of_a_form_comes_from_the_data_at_that_q2():
    form = {"f": lambda x, Q2, a=1.0, b=0.0: a + b * jnp.log(Q2) + 0 * x}
    check_the_band(sf.fit(in_a_band(), process="fg", form=form))


@pytest.mark.thorough
def test_the_range_of_a_posterior_comes_from_its_data_and_not_from_its_printed_cells():
    printed = {"x": [1e-4, 1e-3, 0.01], "Q2": [1, 3, 60]}
    options = {"prior": "smooth", "chains": 1, "warmup": 200, "draws": 300}
    check_the_band(sf.Result(sf.sample(in_a_band(), process="fg", cells=printed, **options)))


def test_leaving_out_compares_integrals_over_one_range(tmp_path, capsys):
    parts = {"a": (0.02, 0.05, 0.1, 0.15), "b": (0.1, 0.15, 0.2, 0.35)}
    data = pd.concat(table([(x, 8) for x in xs], valence).assign(exp=k) for k, xs in parts.items())
    whole = sf.fit(data, process="fg")
    for given in ({}, {"x": (0.03, 0.3)}):
        result = sf.integrate(data, "f", process="fg", leave_out="exp", **given)
        rows, (low, high) = result.to_dataframe("left_out"), given.get("x", (0.02, 0.35))
        assert_allclose(rows[["x_min", "x_max"]], [[0.1, high], [low, 0.15]])
        assert_allclose(rows["value"], rows["value_of_all"])
        same = [integrated(whole, x=tuple(span)) for span in rows[["x_min", "x_max"]].to_numpy()]
        assert_allclose(rows["err_of_all"], [each["err"] for each in same])
    data.to_csv(tmp_path / "data.csv", index=False)
    flags = ["--process", "fg", "--of", "f", "--leave-out", "exp"]
    assert main(["integrate", str(tmp_path / "data.csv"), *flags]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[3] for line in lines if line.startswith(("a  ", "b  "))] == ["0.00"] * 2


@pytest.mark.parametrize("width", [0.03, 0.0005])
def test_a_form_is_integrated_between_its_cells_with_its_error(width):
    def f(x, Q2, floor=0.3, height=0.3):
        return floor * Q2**0.1 + height * (1 + ((x - 0.3) / width) ** 2) ** -1

    data = table(itertools.product([0.1, 0.24, 0.36, 0.5], (4, 8)), f, 1e-7)
    fit = sf.fit(data, process="fg", form={"f": f})
    slopes = np.array([0.12 * 6**0.1, 0.3 * 2 * width * np.arctan(0.2 / width)])
    errors, between = fit.to_dataframe("parameters")["err"], fit.to_dataframe("correlations")
    variance = slopes**2 @ errors**2 + 2 * slopes.prod() * between["covariance"].item()
    row = integrated(fit, Q2=6, power=1)
    assert_allclose(row[["value", "err"]].astype(float), [slopes.sum() * 0.3, variance**0.5], 1e-4)
    assert row["grid_err"] < row["err"]
    with pytest.raises(sf.InputError, match="near Q² = 30"):
        fit.integrate("f", Q2=30)
    with pytest.raises(sf.InputError, match=r"lie from x = 0\.1 to 0\.5"):
        fit.integrate("f", Q2=6, x=(0.01, 0.5))
    with pytest.raises(sf.InputError, match="2 values at x"):
        fit.integrate("f")


def test_a_form_follows_the_measured_q2_if_none_is_given():
    def f(x, Q2, a=0.3):
        return a * jnp.log(Q2) + 0 * x

    fit = sf.fit(table([(x, 40 * x) for x in XS[::4]], f), process="fg", form={"f": f})
    row = integrated(fit)
    assert row["value"] == pytest.approx(quad(lambda x: 0.3 * np.log(40 * x), 0.1, 0.5)[0], 1e-6)
    assert np.isnan(row["Q2"])


def test_a_bin_is_labelled_where_its_value_holds_for_each_target():
    def f(x, Q2):
        return 0.3 - 0.1 * np.log(x)

    data = table([(x, 10) for x in (0.0011, 0.0013, 0.004, 0.012, 0.013, 0.05)], f)
    data["error"] = np.repeat([1, 2, 5, 1, 3, 2], 2) * 0.01
    both = [data.assign(target="p"), data.assign(target="d", error=data["error"].to_numpy()[::-1])]
    fit = sf.fit(both, process="fg", common="f:x=0.001,0.01,0.1")
    values, differences = fit.to_dataframe("parameters"), fit.to_dataframe("differences")
    assert_allclose(values["value"], f(values["x"], 10))
    assert values["x"].nunique() == 4
    d, p = (values[values["target"] == name].reset_index() for name in "dp")
    assert_allclose(differences["value"], d["value"] - p["value"])
    assert_allclose(differences["err"], np.hypot(d["err"], p["err"]))
    assert_allclose(differences["x"], np.sqrt(d["x"] * p["x"]))
    at_label = sf.predict(sf.fit(data, process="fg", common="f:x=0.001,0.01,0.1"), x=p["x"])
    assert_allclose(at_label.to_dataframe()[["f", "f_err"]], p[["value", "err"]])


def test_a_value_for_each_of_scattered_x_advises_bins_that_share():
    data = table([(x, 10) for x in np.geomspace(0.01, 0.6, 20)], lambda x, Q2: 0.3)
    with pytest.warns(UserWarning, match="almost nothing is shared") as caught:
        sf.fit(data, process="fg", common="g:x")
    cure = next(str(each.message) for each in caught if "shared" in str(each.message))
    fit = sf.fit(data, process="fg", common=cure.rpartition("--common ")[2].rstrip("."))
    assert_allclose(fit.to_dataframe("parameters")["value"], [0.1] * 4)
    assert not any("no bin" in each for each in fit.info["notes"])


@pytest.mark.thorough
def test_integrals_across_gaps_cover_truths_that_depend_on_q2():
    pulls = integrals.study(400)["pull"]
    printed = pulls.dropna().abs()
    assert len(printed) >= max(200, 0.9 * len(pulls))
    assert (printed < 1.96).mean() >= 0.9
    # An error that is twice too large would give a pull of 0.5.
    assert np.sqrt((printed**2).mean()) > 0.7
