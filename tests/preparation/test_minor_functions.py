"""A function that the defaults do not extract is fitted, or assumed with an error."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_sf as sf
from validation import coverage

M = 0.938272


def collider(energies, charges, f2=0.42, fl=0.03, xf3=0.08, x=0.13, q2=5000.0):
    sqrts, charge = np.transpose(list(itertools.product(energies, charges)))
    y = q2 / (x * sqrts**2)
    tilde = 1 + (1 - y) ** 2 + 2 * M**2 * x**2 / q2 * y**2
    value = f2 - (y**2 * fl + charge * (1 - (1 - y) ** 2) * xf3) / tilde
    table = {"x": x, "Q2": q2, "y": y, "charge": charge, "value": value, "error": 0.002}
    return pd.DataFrame(table)


def charged_current(*ys):
    y = np.array(ys)
    value = ((1 + (1 - y) ** 2) * 1.1 - y**2 * 0.17 + (1 - (1 - y) ** 2) * 0.25) / 2
    return pd.DataFrame(
        {"x": 0.013, "Q2": 300.0, "y": y, "charge": -1, "value": value, "error": 0.002}
    )


def row(table, process="nc", **options):
    return sf.fit(table, process=process, **options).to_dataframe().iloc[0]


def test_what_the_data_separate_is_extracted_after_the_usual_functions():
    fit = sf.fit(collider((318, 251, 225), (1, -1)), process="nc")
    assert fit.info["functions"] == ["F2", "xF3", "FL"]
    assert_allclose(fit.to_dataframe()[["F2", "xF3", "FL"]], [[0.42, 0.08, 0.03]])
    found = row(charged_current(0.2, 0.5, 0.8), "cc")
    assert_allclose(found[["W2", "xW3", "WL"]].astype(float), [1.1, 0.25, 0.17])


def test_no_cell_is_lost_to_a_minor_function():
    table = pd.concat([collider((318, 251, 225), (1, -1)), collider((318,), (1, -1), x=0.2)])
    rows = sf.fit(table, process="nc").to_dataframe()
    assert "FL" not in rows
    assert (rows["status"] == "ok").all()


def test_the_rounding_of_y_is_no_lever_arm():
    assert "WL" not in row(charged_current(0.2, 0.8, 0.8001), "cc")


def test_an_assumed_xf3_and_its_error_in_closed_form():
    table = collider((318, 251, 225), (1,))
    y, x, q2 = table["y"].to_numpy(), 0.13, 5000.0
    tilde = 1 + (1 - y) ** 2 + 2 * M**2 * x**2 / q2 * y**2
    kappa = q2 / (q2 + 91.1876**2) / (4 * 0.23127 * (1 - 0.23127))
    share = -(1 - (1 - y) ** 2) / tilde * kappa / 2 * 1.5 * x / (x + 0.06)
    projector = np.linalg.pinv(np.column_stack([1 + share, -(y**2) / tilde]))
    values = projector @ table["value"]
    shift = projector @ (share / 2 * values[0])
    fit = sf.fit(table, process="nc", reduction="massive")
    assert_allclose(fit.to_dataframe()[["F2", "FL"]], [values])
    expected = 0.002**2 * projector @ projector.T + np.outer(shift, shift)
    assert_allclose(fit.covariance(), expected)
    assert "assumed xF3" in set(fit.to_dataframe("budget")["name"])


@settings(max_examples=15)
@given(st.floats(0, 0.25), st.floats(225, 318))
def test_the_error_spans_every_physical_r(r, sqrts):
    found = row(collider((sqrts,), (1, -1), fl=0.42 * r / (1 + r)))
    assert abs(found["F2"] - 0.42) < 1.1 * found["F2_err"]
    assert_allclose(found["xF3"], 0.08)


def test_an_unknown_charge_widens_the_error_and_moves_nothing():
    for charge in (1, -1):
        table = collider((318, 251, 225), (charge,)).drop(columns="charge")
        found = row(table)
        assert_allclose(found["FL"], row(table, extract="F2,FL")["FL"])
        assert abs(found["FL"] - 0.03) < found["FL_err"]
        assert_allclose(row(table, assume="xF3=0")["FL_err"], row(table, extract="F2,FL")["FL_err"])


def test_what_the_user_states_stands():
    table = collider((225,), (1, -1), fl=0.0)
    for options in ({"extract": "F2,xF3"}, {"assume": "FL=0"}):
        found = row(table, **options)
        assert_allclose([found["F2"], found["F2_err"]], [0.42, 0.002 / np.sqrt(2)])


def test_three_dots_allow_for_what_is_not_named():
    one_point = collider((225,), (1,))
    found = row(one_point, extract="F2,...")
    assert abs(found["F2"] - 0.42) < found["F2_err"] < 0.42 / 3
    assert row(one_point, extract="F2")["F2"] == pytest.approx(one_point["value"][0])


def test_leaving_out_keeps_the_assumption():
    table = pd.concat(collider((225,), (1, -1), x=x).assign(exp=str(x)) for x in (0.13, 0.2))
    fit = sf.fit(table, process="nc", leave_out="exp")
    left, whole = (fit.to_dataframe(name).sort_values("x") for name in ("left_out", "results"))
    assert_allclose(left[["F2", "F2_err"]], whole[["F2", "F2_err"]])


def test_a_negligible_function_changes_nothing():
    table = collider((318, 251, 225), (1,), x=0.001, q2=30.0, xf3=0.0)
    pd.testing.assert_series_equal(row(table), row(table, extract="F2,FL"))


def test_the_other_commands_allow_for_it_too(tmp_path):
    table = pd.concat([collider((225,), (1, -1), x=x) for x in (0.13, 0.16, 0.2)])
    fit = sf.fit(table, process="nc")
    posterior = sf.Result(sf.sample(table, process="nc", prior="flat")).to_dataframe()
    # 4,000 independent draws give a deviation to 1.1 %.
    assert_allclose(posterior["F2_err"], fit.to_dataframe()["F2_err"], rtol=0.05)
    fit.save(tmp_path / "fit.nc")
    assert "assumed FL" in set(
        sf.load(tmp_path / "fit.nc").integrate("F2").to_dataframe("budget")["name"]
    )
    study = sf.compare(
        table, process="nc", methods="chi2", toys=10, truth=lambda x: {"F2": 0.4 + 0 * x, "xF3": x}
    )
    assert_allclose(study.to_dataframe()["analytic_bias"], 0, atol=1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize("name", coverage.STUDIES)
def test_every_printed_cell_covers(name):
    """A cell that covers in 95 % of 300 runs falls below 90 % with a chance of 0.01 %."""
    pulls = coverage.pulls(coverage.STUDIES[name], 300)
    assert pulls.shape[1] >= 10
    assert (np.abs(pulls) < 1.96).mean(axis=0).min() >= 0.9
