import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf
from tests.oracles import central_difference, dense_fit
from tests.samples import HEADER, ROWS

FRAME = pd.DataFrame(ROWS, columns=HEADER).assign(tilt_c=[0.01, 0.02, 0.04, -0.01, 0, 0.03])
GAMMA2 = 4 * 0.938272**2 * FRAME["x"] ** 2 / FRAME["Q2"]
SLOPE = FRAME["y"] ** 2 / (1 + (1 - FRAME["y"]) ** 2 + GAMMA2 * FRAME["y"] ** 2 / 2)
ARRAYS = {
    "design": np.stack([np.ones(6), -SLOPE], axis=1),
    "value": FRAME["value"].to_numpy(),
    "error": FRAME["stat_u"].to_numpy(),
    "cell": np.repeat([0, 1], 3),
    "sources": np.stack([FRAME["%lumi_c"] / 100 * FRAME["value"], FRAME["tilt_c"]], axis=1),
}


def fit(*inputs, **options):
    return sf.fit(*inputs or [FRAME], process="nc", error_scale="data", **options)


def test_values_covariance_and_the_error_on_r():
    result, (values, covariance, chi2) = fit(), dense_fit(ARRAYS)
    table = result.to_dataframe()
    assert " ".join(table) == "x Q2 n F2 F2_err FL FL_err R R_err chi2 status R_lo R_hi"
    assert_allclose(table[["F2", "FL"]].to_numpy().ravel(), values)
    assert_allclose(result.covariance(), covariance)
    assert result.info["chi2"] == pytest.approx(chi2)

    def ratio(v):
        return v[1] / ((1 + GAMMA2[0]) * v[0] - v[1])

    slope = np.array([central_difference(ratio, values, axis) for axis in np.eye(4)])
    assert table["R_err"][0] == pytest.approx(np.sqrt(slope @ covariance @ slope))


@pytest.mark.parametrize("method", ["chi2", "orthogonal"])
@pytest.mark.parametrize("dense", [False, True])
def test_the_budget_adds_up_to_the_variance(write, method, dense):
    matrix = "\n".join(" ".join(map(str, row)) for row in 1e-4 * (np.eye(6) + 1))
    options = {"covariance": write("matrix.txt", matrix)} if dense else {}
    result = fit(FRAME[::2], FRAME[1::2], method=method, **options)
    table, budget = result.to_dataframe(), result.to_dataframe("budget")
    assert budget["name"].nunique() == 4 + dense
    total = budget.groupby(["quantity", "cell"])["variance"].sum()
    for name in ("F2", "FL", "R"):
        assert_allclose(total[name], table[f"{name}_err"] ** 2, rtol=1e-10)


def test_a_sources_part_is_the_square_of_its_shift():
    moved = FRAME.assign(value=FRAME["value"] + FRAME["tilt_c"])
    first, second = (fit(data, method="orthogonal") for data in (FRAME, moved))
    part = first.to_dataframe("budget").query("name == 'tilt' and quantity == 'FL'")
    assert_allclose(
        part["variance"], (second.to_dataframe()["FL"] - first.to_dataframe()["FL"]) ** 2
    )


@pytest.mark.parametrize("form", ["text", "table", "function"])
def test_an_assumed_function_and_its_uncertainty(form):
    grid = pd.DataFrame({"x": [0.001, 0.1, 0.001, 0.1], "Q2": [1, 1, 99, 99]})
    assume = {
        "text": "FL=0.2+-0.05",
        "table": {"FL": grid.assign(FL=0.2, FL_err=0.05)},
        "function": {"FL": (lambda x: 0.2 + 0 * x, "25%")},
    }[form]
    table = fit(assume=assume).to_dataframe()
    known = {"design": np.ones((6, 1)), "value": ARRAYS["value"] + 0.2 * SLOPE.to_numpy()}
    known["sources"] = np.column_stack([ARRAYS["sources"], 0.05 * SLOPE])
    values, covariance, _ = dense_fit(ARRAYS | known)
    assert_allclose(table[["F2", "F2_err"]].T, [values, np.sqrt(covariance.diagonal())])


def test_an_uncertain_r_moves_f2_as_its_slope_says():
    def f2(assume):
        return fit(FRAME[2:3], assume=assume).to_dataframe().iloc[0]

    slope = (f2("R=0.1801")["F2"] - f2("R=0.1799")["F2"]) / 0.0002
    extra = f2("R=0.18+-0.05")["F2_err"] ** 2 - f2("R=0.18")["F2_err"] ** 2
    assert extra == pytest.approx((0.05 * slope) ** 2, rel=1e-6)


@pytest.mark.parametrize(("scale", "cause"), [(0.01, "too small"), (1e4, "too large")])
def test_an_absurd_chi2_is_flagged(scale, cause):
    with pytest.warns(UserWarning, match=cause):
        fit(FRAME.assign(stat_u=FRAME["stat_u"] * scale), column="stat_u=_u[abs]")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "one of: fg, fg-q2, nc"),
        ({"process": "neutrno"}, "Did you mean 'neutrino'"),
        ({"process": "nc", "extract": "F2,F3"}, "Did you mean 'xF3'"),
        ({"process": "nc", "extract": "F2,xF3"}, "needs charge"),
        ({"process": "nc", "degree": 3}, "belongs to the method optimized"),
        ({"process": "nc", "extract": "F2,FL", "assume": "R=0.1"}, "both extracted and assumed"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sf.InputError, match=message):
        sf.fit(FRAME, **options)
