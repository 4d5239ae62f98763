"""Each gap, dropped x or move in Q² is covered by the stated error or draws a warning."""

import itertools
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import bayes_sf as sf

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
    """The row, and the warnings that the integral adds."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        row = result.integrate("f", **options).to_dataframe().iloc[0]
    return row, " ".join(str(each.message) for each in caught if each.category is UserWarning)


def test_an_x_whose_cells_start_just_above_that_q2_is_kept():
    cells = [
        (x, q2) for x, high in zip(XS, UNDER_PEAK, strict=True) for q2 in (4 + 1.5 * high, 8, 12)
    ]
    row, said = integrated(sf.fit(table(cells, peak), process="fg"), Q2=5)
    assert row["value"] == pytest.approx(PEAK, rel=1e-3)
    assert not said


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("far", "7 values of x, from 0.225 to 0.375, f has no cell near that Q²"),
        ("failed", "7 values of x, from 0.225 to 0.375, f has no solved cell"),
        ("absent", "gap from x = 0.2 to 0.4"),
    ],
)
def test_a_line_across_a_gap_warns(fault, words):
    data = table(itertools.product(XS, (4, 8)), peak)
    under = data["x"].isin(XS[UNDER_PEAK])
    data.loc[under, "Q2"] *= 10 if fault == "far" else 1
    data = data[~under | (data["y"] < {"far": 1, "failed": 0.5, "absent": 0}[fault])]
    assert words in integrated(sf.fit(data, process="fg"), Q2=5)[1]


def test_the_row_gives_the_q2_at_which_unmoved_cells_hold():
    fit = sf.fit(table([(x, 19) for x in XS], peak), process="fg")
    row, said = integrated(fit, Q2=10)
    assert (row["Q2"], "nothing can move to Q² = 10" in said) == (19, True)
    assert not integrated(fit, Q2=19)[1]


def test_a_bend_in_q2_warns_and_both_cures_give_the_truth():
    def bent(x, Q2, a=0.3, b=0.05):
        return a + b * jnp.log(Q2 / 10) ** 2 + 0 * x

    data = table(itertools.product(XS[::4], (2, 5, 20, 50)), bent)
    fit = sf.fit(data, process="fg")
    assert "parabolas would move" in integrated(fit, Q2=10)[1]
    for result, q2 in ((fit, 20), (sf.fit(data, process="fg", form={"f": bent}), 10)):
        row, said = integrated(result, Q2=q2)
        assert row["value"] == pytest.approx(0.4 * bent(0.0, q2))
        assert not said


def test_common_values_say_nothing_of_a_far_q2():
    fit = sf.fit(table(itertools.product(XS[::4], (8, 12.5)), peak), process="fg", common="f:x")
    row, said = integrated(fit, Q2=1000)
    assert row["Q2"] == pytest.approx(10)
    assert "from 8 to 12.5 GeV², and no error covers the step to 1000" in said
    assert not integrated(fit, Q2=11)[1]


@pytest.mark.parametrize("width", [0.03, 0.0005])
def test_a_form_is_integrated_between_its_cells_with_its_error(width):
    def f(x, Q2, floor=0.3, height=0.3):
        return floor * Q2**0.1 + height * (1 + ((x - 0.3) / width) ** 2) ** -1

    data = table(itertools.product([0.1, 0.24, 0.36, 0.5], (4, 8)), f, 1e-7)
    fit = sf.fit(data, process="fg", form={"f": f})
    slopes = np.array([0.12 * 6**0.1, 0.3 * 2 * width * np.arctan(0.2 / width)])
    errors, between = fit.to_dataframe("parameters")["err"], fit.to_dataframe("correlations")
    variance = slopes**2 @ errors**2 + 2 * slopes.prod() * between["covariance"].item()
    row, said = integrated(fit, Q2=6, power=1)
    assert_allclose(row[["value", "err"]].astype(float), [slopes.sum() * 0.3, variance**0.5], 1e-4)
    assert row["grid_err"] < row["err"]
    assert not said
    assert "no error covers the step to 30" in integrated(fit, Q2=30)[1]
    assert "Past them the form" in integrated(fit, Q2=6, x=(0.01, 0.5))[1]
    with pytest.raises(sf.InputError, match="2 values at x"):
        fit.integrate("f")


def test_a_form_follows_the_measured_q2_if_none_is_given():
    def f(x, Q2, a=0.3):
        return a * jnp.log(Q2) + 0 * x

    fit = sf.fit(table([(x, 40 * x) for x in XS[::4]], f), process="fg", form={"f": f})
    row, said = integrated(fit)
    assert row["value"] == pytest.approx(quad(lambda x: 0.3 * np.log(40 * x), 0.1, 0.5)[0], 1e-6)
    assert "along the measured Q²" in said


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
def test_correct_pseudo_experiments_draw_no_warning():
    """Each x has its own three Q², and f follows ln Q², so that moving the cells is exact."""
    cells = [(x, q2 * (1 + x)) for x in XS for q2 in (2.5, 5, 9)]
    data = table(cells, lambda x, q2: (1 - x) ** 3 * (1 + (0.2 - x) * np.log(q2)), error=0.01)
    rng, warned = np.random.default_rng(0), 0
    for _ in range(500):
        fit = sf.fit(data.assign(value=rng.normal(data["value"], 0.01)), process="fg")
        warned += bool(integrated(fit, Q2=5)[1])
    print(f"{warned} of 500 warned")
    # One in a hundred. Chance gives a bend of 3σ in 1.35 of them.
    assert warned <= 5
