import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import bayes_sf as sf
from validation import shared_values
from validation.check import agreement


@pytest.fixture(scope="module")
def reference(shared):
    return json.loads((shared / "reference/hera_common.json").read_text())


def as_printed(files, extract="F2,FL", **options):
    """The reference takes the third function as zero."""
    result = sf.fit(files, error_scale="data", extract=extract, **options)
    assert result.converged
    return result, result.to_dataframe("parameters")


def same_chi2(result, expected):
    assert abs(result.info["chi2"] - expected["chi2"]) < 1e-4
    assert result.info["ndf"] == expected["ndf"]


@pytest.mark.parametrize("case", [0, pytest.param(1, marks=pytest.mark.thorough)])
def test_one_r(hera_fl, reference, case):
    expected = reference["R"][case]
    result, table = as_printed(hera_fl, common="R", select="{}<=Q2<={}".format(*expected["Q2"]))
    ends = [expected[key] for key in ("R", "R_lo", "R_hi")]
    tolerance = 1e-3 * (ends[2] - ends[1]) / 2
    assert_allclose(table[["value", "lo", "hi"]].iloc[0], ends, atol=tolerance, rtol=0)
    cells = result.to_dataframe()
    assert np.abs(cells[["R", "R_lo", "R_hi"]].to_numpy() - ends).max() < tolerance
    assert_allclose(cells["R_err"], table["err"][0])
    same_chi2(result, expected)


@pytest.mark.thorough
def test_fl_for_each_q2(hera_fl, reference):
    expected = reference["FL:Q2"]
    result, table = as_printed(hera_fl, common="FL:Q2", select="1.5<=Q2<=800")
    table = table.query("status == 'ok'")
    assert_allclose(table["Q2"], expected["Q2"])
    assert np.abs((table["value"] - expected["FL"]) / expected["FL_err"]).max() < 1e-3
    assert_allclose(table["hi"] - table["value"], expected["FL_err"], rtol=1e-3)
    same_chi2(result, expected)


@pytest.mark.thorough
def test_xf3_in_bins(hera, reference):
    expected = reference["xF3gZ:x"]
    common = "xF3gZ:x=" + ",".join(map(str, expected["edges"]))
    result, table = as_printed(
        [hera["ep_920"], hera["em"]], "F2,xF3", common=common, select="Q2>=1000"
    )
    assert np.abs((table["value"] - expected["xF3gZ"]) / expected["xF3gZ_err"]).max() < 1e-3
    assert_allclose(table["err"], expected["xF3gZ_err"], rtol=1e-3)
    same_chi2(result, expected)


@pytest.mark.thorough
def test_one_r_with_the_sources_scaled_to_the_fit(hera_fl):
    """The default differs from errors as printed by 0.6σ, so it has a dense check of its own."""
    options = {"select": "1.5<=Q2<=800"}
    problem = sf.problem(hera_fl, **options)
    points = sf.fit(hera_fl, **options).to_dataframe("points")
    value, cell = np.asarray(problem.value), np.asarray(problem.cell)
    gamma2 = 4 * 0.938272**2 * points["x"].to_numpy() ** 2 / points["Q2"].to_numpy()

    def profiled(r, whiten):
        design = np.zeros((len(cell), cell.max() + 1))
        of_f2, of_fl = np.asarray(problem.design).T
        factor = of_f2 + of_fl * (1 + gamma2) * r / (1 + r)
        design[np.arange(len(cell)), cell] = factor
        white = whiten @ design
        mean = design @ np.linalg.solve(white.T @ white, white.T @ whiten @ value)
        return np.sum((whiten @ (value - mean)) ** 2), mean

    mean = value
    for _ in range(5):
        sources = np.hstack([problem.sources, problem.relative_sources * mean[:, None]])
        noise = np.diag(np.asarray(problem.error) ** 2) + sources @ sources.T
        whiten = np.linalg.inv(np.linalg.cholesky(noise))
        best = minimize_scalar(lambda r, w=whiten: profiled(r, w)[0], (0.2, 0.3), tol=1e-5)
        mean = profiled(best.x, whiten)[1]
    ours = shared_values.HERA_R.run(hera_fl[0].parents[1])
    assert abs(ours["ours"][0] - best.x) < 1e-3 * ours["ours_err"][0]


@pytest.mark.thorough
def test_xf3_is_the_published_one_where_that_was_not_evolved(shared):
    table = shared_values.HERA_XF3.run(shared / "data")
    assert table["pull"][table["x"] <= 0.08].abs().max() < 0.1


@pytest.mark.thorough
def test_bcdms(shared):
    n, mean, _, rms, _ = agreement(shared_values.BCDMS.run(shared / "data"))
    assert n == 10
    assert abs(mean) < 0.4
    assert rms < 1


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("card", "check"), [("hera_r", "HERA_R"), ("hera_fl_per_q2", "HERA_FL")], ids=["R", "FL"]
)
def test_the_hera_cards_meet_h1(shared, card, check):
    """The cards read NNPDF's copy of the data."""
    table = getattr(shared_values, check).run(shared / "data")
    assert agreement(table).rms_pull < 1
    ours = sf.fit(shared_values.MODELS / f"{card}.toml").to_dataframe("parameters")
    both = table.merge(ours, on="Q2")
    assert len(both) == len(table)
    assert ((both["value"] - both["ours"]).abs() < 0.05 * both["ours_err"]).all()


@pytest.mark.thorough
def test_the_form_for_slac_describes_the_published_r(shared):
    n, mean, mean_err, rms, _ = agreement(shared_values.SLAC_FORM.run(shared / "data"))
    assert n == 88
    assert abs(mean) < 3 * mean_err
    assert rms < 1 + 3 / np.sqrt(2 * n)
