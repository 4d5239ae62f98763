import csv
import io
import re

import jax
import numpy as np
import pandas as pd
import pytest
import yaml
from hepdata_validator.full_submission_validator import FullSubmissionValidator
from numpy.testing import assert_allclose, assert_array_equal

import bayes_sf as sf
from bayes_sf.results.printing import plus_minus
from tests.samples import HEADER, ROWS

FRAME = pd.DataFrame([*ROWS, [0.2, 35, 0.1, 0.5, 0.01, 2]], columns=HEADER)


@pytest.fixture(scope="module")
def result():
    return sf.fit(FRAME, process="nc", seed=5)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.32947, 0.05213, "0.329 ± 0.052"),
        (1.23456, 0.0996, "1.23 ± 0.10"),
        (-0.0001, 0.5, "0.00 ± 0.50"),
        (12345.6, 678, "12350 ± 680"),
        (3.21e-9, 4.5e-11, "(3.210 ± 0.045)e-9"),
    ],
)
def test_values_are_rounded_to_their_errors(value, error, text):
    assert plus_minus(value, error) == text


def test_the_printed_result_explains_itself(result):
    for words in ("χ²/ndf = ", "p = ", "(unc, cor)", "1 too few points", "Assumed xF3 = 0", "lumi"):
        assert words in str(result)


def test_a_saved_result_comes_back_whole(result, tmp_path):
    result.save(tmp_path / "result.nc")
    loaded = sf.load(tmp_path / "result.nc")
    assert loaded.info == result.info
    assert (loaded.info["seed"], len(loaded.info["inputs"][0]["sha256"])) == (5, 64)
    assert_array_equal(loaded.covariance(), result.covariance())
    for name in ("results", "points", "sources", "budget"):
        pd.testing.assert_frame_equal(loaded.to_dataframe(name), result.to_dataframe(name))


def test_damaged_and_newer_files_are_refused(result, write, tmp_path):
    with pytest.raises(sf.InputError, match="damaged"):
        sf.load(write("broken.nc", "text"))
    tree = result.to_datatree()
    tree.attrs["bayes_sf_format"] = 99
    tree.to_netcdf(tmp_path / "new.nc", engine="h5netcdf")
    with pytest.raises(sf.InputError, match="Upgrade"):
        sf.load(tmp_path / "new.nc")


def test_an_interrupted_save_leaves_the_earlier_files(result, write, tmp_path, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    write("fit.csv", "earlier")
    monkeypatch.setattr("xarray.DataTree.to_netcdf", interrupt)
    with pytest.raises(KeyboardInterrupt):
        result.save(tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"fit.csv": "earlier"}


def test_names_stay_text(tmp_path):
    names = ["<script>alert(1)</script>", "=cmd|' /C calc'!A0", r"$\frac{$", "[red]\x1b[2Ja"]
    result = sf.fit(FRAME.assign(**{f"{name}_c": 0.01 for name in names}), process="nc")
    result.save(tmp_path)
    html = (tmp_path / "report.html").read_text()
    assert "<script" not in html
    assert "&lt;script&gt;" in html
    assert not re.search(r'(src|href)="(?!data:|#)', html)
    assert "[red]\\x1b[2Ja" in str(result)
    for path in tmp_path.glob("*.csv"):
        cells = [cell for row in csv.reader(io.StringIO(path.read_text())) for cell in row]
        assert not any(cell.startswith(("=", "@", "+")) for cell in cells)
    assert "'=cmd" in (tmp_path / "fit-sources.csv").read_text()


def test_a_huge_error_does_not_flatten_the_axes():
    data = sf.synthetic().to_dataframe()
    data.loc[:9, "error"] *= 1e4
    low, high = sf.fit(data, process="fg").plot("g").axes[0].get_ylim()
    assert -0.2 < low < 0.1 < 0.3 < high < 1


def test_the_hepdata_submission_is_valid_and_holds_the_correlations(result, tmp_path):
    result.to_hepdata(tmp_path)
    validator = FullSubmissionValidator()
    assert validator.validate(directory=str(tmp_path)), validator.get_messages()
    table = yaml.safe_load((tmp_path / "correlation.yaml").read_text())
    found = [entry["value"] for entry in table["dependent_variables"][0]["values"]]
    covariance = result.covariance()[:4, :4]
    errors = np.sqrt(covariance.diagonal())
    assert_allclose(found, (covariance / np.outer(errors, errors)).ravel(), atol=1e-9)


@pytest.mark.parametrize("target", ["p", "d"])
def test_an_export_names_its_reaction_and_serves_as_published_values(target, tmp_path):
    table = FRAME.assign(target=target, value=0.7 * FRAME["value"])
    sf.fit(table, process="nc").to_hepdata(tmp_path)
    validator = FullSubmissionValidator()
    assert validator.validate(directory=str(tmp_path)), validator.get_messages()
    reaction = f"LEPTON {target.upper()} --> LEPTON X"
    entry = list(yaml.safe_load_all((tmp_path / "submission.yaml").read_text()))[1]
    assert {"name": "reactions", "values": [reaction]} in entry["keywords"]
    values = yaml.safe_load((tmp_path / entry["data_file"]).read_text())["dependent_variables"]
    assert values[0]["qualifiers"] == [{"name": "RE", "value": reaction}]
    pairs = sf.fit(table, process="nc", published=tmp_path).to_dataframe("published")
    assert_allclose(pairs.query("quantity == 'F2'")["pull"].to_numpy(), [0, 0], atol=1e-9)


def test_a_ban_on_broadcasting_changes_nothing_and_stays(result):
    with jax.numpy_rank_promotion("raise"):
        strict = sf.fit(FRAME, process="nc", seed=5)
        assert str(strict) == str(result)
        assert jax.config.jax_numpy_rank_promotion == "raise"
    assert jax.config.jax_numpy_rank_promotion == "allow"


def test_the_screen_ends_with_the_result_and_columns_are_for_the_report(cli, tmp_path):
    sf.synthetic(sources={"norm": 0.01}).to_dataframe().to_csv(data := tmp_path / "d.csv")
    status, out, err = cli("fit", data, "--process=fg", "--common=g", "--out", tmp_path / "out")
    assert status == 0
    assert out.split("\n\n")[-1].startswith("Common values")
    assert "χ²" in out.split("\n\n")[-2]
    assert "Columns of" not in out + err
    assert "Columns of" in (tmp_path / "out/report.html").read_text()
