"""Several results in one figure, and what exports and headlines must not leave out."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose

import bayes_sf as sf
from bayes_sf.report.figures import quantity

GRID = pd.MultiIndex.from_product(
    [[0.05, 0.1, 0.2, 0.4], [5.0, 10, 20], [0.2, 0.5, 0.8]], names=["x", "Q2", "y"]
).to_frame(index=False)


def power(x, a=0.1, b=0.0):
    return a * x**b


@pytest.fixture(scope="module")
def data():
    truth = {"F2": lambda x: 0.5 - 0.5 * x, "FL": lambda x: 0.05 * x**-0.3}
    return sf.synthetic(truth, process="nc", grid=GRID, error=0.01, noise=None)


def legend(figure):
    (only,) = figure.legends
    return [text.get_text() for text in only.get_texts()]


def test_a_form_beside_values_for_each_q2_runs_along_one_stated_line(data):
    figure = sf.plot(
        sf.fit(data, common="FL:Q2"), sf.fit(data, form={"FL": power}), quantities="FL"
    )
    (line,) = (line for line in figure.axes[0].lines if len(line.get_xdata()) > 2)
    assert (np.diff(line.get_xdata()) > 0).all()
    assert_allclose(line.get_xdata()[[0, -1]], [5, 20])
    assert ((line.get_ydata() > 0.05 * 0.4**-0.3) & (line.get_ydata() < 0.05 * 0.05**-0.3)).all()
    assert any("Curves run along x" in text.get_text() for text in figure.texts)
    assert legend(figure) == ["chi2, common FL", "chi2, form of FL"]


def test_a_legend_names_what_differs(data):
    fits = sf.fit(data, select="x<0.3"), sf.fit(data, select="x<0.15")
    assert legend(sf.plot(*fits, quantities="FL")) == ["chi2, select x<0.3", "chi2, select x<0.15"]
    assert legend(sf.plot(*fits, quantities="FL", labels=["a", "b"])) == ["a", "b"]


@pytest.mark.parametrize(("spurious", "layers"), [(False, 2), (True, 1)])
def test_the_more_precise_result_is_never_hidden(spurious, layers):
    rows = pd.DataFrame({"x": [0.1, 0.2, 0.4], "Q2": 5.0, "value": 0.0, "uncorrelated": np.nan})
    wide = rows.assign(label="wide", low=-1.0, high=1.0, informative=True, spurious=False)
    narrow = rows.assign(label="narrow", low=-0.1, high=0.1, informative=False, spurious=spurious)
    shown = quantity.arrange("R", pd.concat([wide, narrow]).assign(continuous=False)).rows
    assert shown["label"].value_counts().tolist() == [3] * layers


def exported(result, folder):
    result.to_hepdata(folder)
    entries = list(yaml.safe_load_all((folder / "submission.yaml").read_text()))[1:]
    return {e["name"]: yaml.safe_load((folder / e["data_file"]).read_text()) for e in entries}


def test_exports_hold_parameters_and_integrals(data, tmp_path):
    fit = sf.fit(data, common="R")
    integral = fit.integrate("F2", Q2=10)
    for result, name, rows in (
        (fit, "Parameters", "parameters"),
        (integral, "Integrals", "results"),
    ):
        values = exported(result, tmp_path / name)[name]["dependent_variables"][0]["values"]
        assert_allclose([v["value"] for v in values], result.to_dataframe(rows)["value"], rtol=1e-4)
    fit.save(tmp_path / "fit.json")
    (row,) = json.loads((tmp_path / "fit.json").read_text())["tables"]["parameters"]
    assert row["value"] == fit.to_dataframe("parameters")["value"].item()


def test_an_r_that_noise_holds_near_minus_one_has_no_pull():
    cell = {"x": 0.1, "Q2": 5.0, "y": [0.01, 0.02], "value": [0.4, 0.39], "error": 0.004}
    fit = sf.fit(pd.DataFrame(cell), process="nc", reduction="massive", published="R=0.2")
    assert fit.to_dataframe()["R_hi"].item() == pytest.approx(-1, abs=0.05)
    assert fit.to_dataframe("published").query("quantity == 'R'")["pull"].isna().all()
