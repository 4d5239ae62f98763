"""Noise-free files with a quirk each, from `tests/cases`. A fit must return what made them."""

import io
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hepdata_validator.full_submission_validator import FullSubmissionValidator
from numpy.testing import assert_allclose

import bayes_sf as sf

CASES = Path(__file__).parents[1] / "cases"
FIXED, COLLIDER = {"F2": 0.3, "FL": 0.08}, {"F2": 1.2, "FL": 0.3}
CHARGED = {"W2": 0.8, "xW3": 0.3}
NC = "--process nc"


def errors(f2, fl):
    """Those of dense least squares, for the two cells."""
    return {"F2_err": f2, "FL_err": fl}


RIGHT = {
    f"honesty lumi.csv {NC}": COLLIDER,
    "honesty both_columns.csv": FIXED,
    f"honesty massless.csv {NC} --reduction massless": FIXED,
    f"tables raw.csv {NC}": FIXED | errors([0.0023112, 0.0023314], [0.0085168, 0.010093]),
    f"tables spectrometer.csv {NC} --observable dOmega-dE --unit nb/sr/GeV --cells centres.csv "
    "--centring none": FIXED,
    f"tables dxdq2.csv {NC} --observable dx-dQ2 --unit nb/GeV2": FIXED,
    f"tables epsilon.csv {NC}": FIXED,
    f"tables resonance.csv {NC} --cells centres_W2.csv --window W2=0.02,Q2=15% --centring none": {
        "FL": 0.05
    },
    f"tables muon.csv {NC} --common R:x": {"R": [0.2] * 3 + [0.08] * 3},
    f"tables collider.csv {NC} --common FL:Q2": {"FL": [0.3] * 3 + [0.22] * 2},
    f"tables combined.txt {NC} --percent stat --percent uncor --percent sys* --percent delta* "
    "--treat sys*=multiplicative --treat delta*=multiplicative --column tot*=ignore": COLLIDER
    | errors([0.023681, 0.019745], [0.0788, 0.053688]),
    "tables dsigma.csv": FIXED | errors([0.0046224, 0.0046628], [0.017034, 0.020186]),
    f"tables link_row.csv {NC}": FIXED,
    "tables deuteron.csv": {"F2": 0.05, "FL": 0.02},
    "tables charge_words.csv": {"W2": 0.9, "xW3": 0.25},
    "tables unit_one.csv": FIXED,
    "tables charm.csv": {"F2": 0.25, "FL": 0.04},
    "tables tabs.tsv": FIXED,
    "tables index_last.csv": FIXED,
    f"experiments units_line.txt {NC}": {"F2": [0.33792, 0.25654], "FL": [0.060082, 0.040361]},
    "experiments a1_columns.txt --assume g2=0": {"g1_F1_err": [0.013, 0.025, 0.05]},
    "experiments mean_kinematics.csv --assume R=0.18": {"g2_F1": [-0.014, -0.08, -0.19]},
    f"experiments averaged.dat {NC}": {"F2": [1.1962, 1.1807], "F2_err": [0.024971, 0.024635]},
    "experiments three_experiments.csv --select exp!=e55": {"F2": [0.33792, 0.25654]},
    "experiments raw_total.csv": errors([0.0096124, 0.0092376], [0.011834, 0.015027]),
    f"experiments raw_sigma.csv {NC} --observable dOmega-dE --unit nb/sr/GeV": {
        "F2": [0.33878, 0.32462]
    },
    "experiments heavy_target.csv --set per=nucleus": {"F2": [0.304, 0.2116]},
    "xfitter iron_a.dat iron_b.dat": {"F2": 1.2, "xF3": 0.5},
    "xfitter cc_plus.dat cc_minus.dat": CHARGED,
    "xfitter cc_untyped.dat": CHARGED,
    "xfitter cc_left.dat cc_right.dat": CHARGED,
    "xfitter run1_318.dat run1_252.dat run1_225.dat": COLLIDER
    | errors([0.0333702, 0.0367769], [0.108651, 0.133959]),
    "xfitter scaled.dat": COLLIDER,
    "xfitter sides.dat": COLLIDER | errors([0.055704, 0.0559712], [0.154031, 0.174599]),
    "xfitter unfolded.dat unfolded.corr": COLLIDER
    | errors([0.0470108, 0.0478722], [0.118493, 0.141717]),
    "xfitter averaged.dat": COLLIDER,
    "xfitter wide.dat": COLLIDER | errors([0.0304253, 0.0305712], [0.0841312, 0.0953653]),
    "hepdata downloads": COLLIDER | errors([0.0302189, 0.0302754], [0.0535158, 0.0606794]),
    "hepdata labels_a": COLLIDER | errors([0.0517134, 0.0517478], [0.0545456, 0.0614965]),
    "hepdata labels_b": COLLIDER | errors([0.0498913, 0.0499091], [0.0394919, 0.0443047]),
    "hepdata labels_c": COLLIDER | errors([0.0561014, 0.0563705], [0.15513, 0.175845]),
    "hepdata four_tables": COLLIDER,
    "hepdata cc_periods": CHARGED,
    "hepdata cuts": COLLIDER,
    "hepdata described": COLLIDER,
    "hepdata json_record": COLLIDER,
    "hepdata uneven": COLLIDER | errors([0.0289107, 0.0316633], [0.0754667, 0.135065]),
}
WARNED = {
    f"honesty two_arms.csv {NC}": "calib",
    f"honesty scattered.csv {NC} --cells overlapping.csv --window x=5%,Q2=10% "
    "--centring none": "χ²",
    "hepdata two_errors": "sys",
}
REFUSED = {
    "honesty marked.csv": "absolute",
    f"experiments raw_sigma.csv {NC}": "--observable 'dOmega-dE' --unit 'nb/sr/GeV'",
    "experiments heavy_target.csv": "per nucleus",
    "honesty d_over_p.csv": "ratios of cross sections",
    "honesty muon.dat": "F2.*cross section",
}


@pytest.fixture
def fit(cli, monkeypatch):
    def run(case):
        folder, *arguments = shlex.split(case)
        monkeypatch.chdir(CASES / folder)
        return cli("fit", *arguments, "--format", "csv")

    return run


def name(case):
    return case.split()[1]


@pytest.mark.parametrize("case", RIGHT, ids=name)
def test_the_functions_come_back(fit, case):
    status, out, err = fit(case)
    assert status == 0, err
    cells = pd.read_csv(io.StringIO(out)).query("status == 'ok'")
    assert len(cells) >= 2
    for column, expected in RIGHT[case].items():
        # The files print four or five digits, and FL is a small difference.
        assert_allclose(cells[column], expected, rtol=5e-3 if column == "FL" else 3e-3)


@pytest.mark.parametrize("case", WARNED, ids=name)
def test_doubtful_files_draw_a_warning(fit, case):
    status, _, err = fit(case)
    assert status == 0
    assert re.search(f"(?m)^Warning: .*{WARNED[case]}", err)


@pytest.mark.parametrize("case", REFUSED, ids=name)
def test_what_is_not_what_it_seems_is_refused(fit, case):
    status, out, err = fit(case)
    assert (status, out) == (2, "")
    assert re.search(REFUSED[case], err)


def test_single_precision_columns_lie_where_they_print():
    table = pd.DataFrame({"x": 0.1, "y": [0.2, 0.5, 0.7, 0.8], "value": 1.0, "error": 0.1})
    data = sf.read(table[:2].astype("float32"), table[2:])
    assert len(data.select("x<=0.1")) == 4
    assert sf.fit(data, process="fg").to_dataframe()["n"].tolist() == [4]


@pytest.mark.parametrize("kind", [np.asarray, pd.DataFrame])
def test_a_rounded_covariance_in_memory(kind):
    y = np.linspace(0.1, 0.9, 9)
    exact = np.outer(0.031 * y, 0.031 * y) + 0.027**2
    rounded = np.vectorize(lambda number: float(f"{number:.3e}"))(exact)
    assert np.linalg.eigvalsh(rounded)[0] < 0
    table = pd.DataFrame({"x": 0.1, "y": y, "value": 1.0, "error": 0.02})
    design = np.stack([1 + (1 - y) ** 2, 1 - (1 - y) ** 2], axis=1)
    expected = np.linalg.inv(design.T @ np.linalg.solve(exact + 0.02**2 * np.eye(9), design))
    ours = sf.fit(table, process="fg", covariance=kind(rounded)).covariance()
    assert_allclose(ours, expected, atol=1e-3 * expected.max())  # four digits


def test_a_table_of_values_that_no_unit_explains_is_refused():
    table = pd.read_csv(CASES / "tables/dxdq2.csv")
    with pytest.raises(sf.InputError, match="the unit is probably misstated"):
        sf.fit(table, process="nc", observable="dx-dQ2", unit="mb/GeV2")


@pytest.mark.thorough
def test_a_large_export_passes_the_validator(tmp_path):
    x, y = np.repeat(np.linspace(0.01, 0.7, 230), 2), np.tile([0.2, 0.8], 230)
    table = pd.DataFrame({"x": x, "y": y, "value": 1.0, "error": 0.02, "tilt_c": 0.03 * x * y})
    sf.fit(table, process="fg").to_hepdata(tmp_path)
    validator = FullSubmissionValidator()
    assert validator.validate(directory=str(tmp_path)), validator.get_messages()
