import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_sf as sf
from bayes_sf.uncertain import fieller


def holds(low, high, r):
    above, below = r >= low, r <= high
    return np.where(low > high, above | below, above & below)


@given(
    st.floats(-3, 3), st.floats(-3, 3), st.floats(0.1, 2), st.floats(0.1, 2), st.floats(-0.99, 0.99)
)
def test_the_ends_bound_the_set_that_defines_them(a, b, error_a, error_b, correlation):
    variances = np.array([error_a**2, correlation * error_a * error_b, error_b**2])
    r = np.tan(np.linspace(-1.57, 1.57, 2001))
    margin = variances[0] - 2 * r * variances[1] + r**2 * variances[2] - (a - r * b) ** 2
    clear = np.abs(margin) > 1e-6 * (1 + r**2)
    inside = holds(*fieller(np.array(a), np.array(b), *variances), r)
    assert (inside == (margin > 0))[clear].all()


def table_of(y, cells, seed):
    y = np.tile(y, cells)
    mean = 1.2 * (1 - y**2 / (1 + (1 - y) ** 2) * 0.25 / 1.25)
    value = mean + 0.02 * np.random.default_rng(seed).normal(size=len(y))
    x = np.repeat(np.geomspace(1e-4, 1e-3, cells), 3)
    return pd.DataFrame({"x": x, "Q2": 20.0, "y": y, "value": value, "error": 0.02})


def test_r_is_covered_where_its_linear_error_fails():
    cells = 2000
    result = sf.fit(table_of([0.295, 0.3, 0.305], cells, seed=0), process="nc")
    rows, noise = result.to_dataframe(), (0.6827 * 0.3173 / cells) ** 0.5
    assert abs(holds(rows["R_lo"], rows["R_hi"], 0.25).mean() - 0.6827) < 3.5 * noise
    assert ((rows["R"] - 0.25).abs() <= rows["R_err"]).mean() < 0.45
    unbounded = ~np.isfinite(rows["R_lo"]) | (rows["R_lo"] > rows["R_hi"])
    assert str(result).count("unmeasured") >= unbounded.sum() > 100


def test_a_posterior_has_quantiles_which_meet_fieller_where_both_are_exact():
    table = table_of([0.2, 0.5, 0.8], 2, seed=1)
    tree = sf.sample(table, process="nc", prior="flat")
    ours, fit = sf.Result(tree).to_dataframe(), sf.fit(table, process="nc").to_dataframe()
    ends = np.quantile(tree["posterior"]["R"], [0.158655, 0.841345], axis=(0, 1)).T
    assert_allclose(ours[["R_lo", "R_hi"]], ends, rtol=1e-4)
    # The ±1σ quantile of 4,000 draws is known to 0.024σ.
    assert (np.abs(ends - fit[["R_lo", "R_hi"]]).max(axis=1) < 4 * 0.024 * 1.2 * fit["R_err"]).all()


@pytest.mark.parametrize("method", ["chi2", "orthogonal"])
def test_new_columns_follow_the_released_ones(method):
    columns = list(
        sf.fit(table_of([0.2, 0.5, 0.8], 2, 1), process="nc", method=method).to_dataframe()
    )
    assert columns[:11] == [
        "x",
        "Q2",
        "n",
        "F2",
        "F2_err",
        "FL",
        "FL_err",
        "R",
        "R_err",
        "chi2",
        "status",
    ]
    assert columns[-2:] == ["R_lo", "R_hi"]
