import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf
from validation.check import agreement
from validation.fixed_target import E94110, WHITLOW


def test_e140x_with_no_flags(cli_table, shared):
    ours = cli_table("fit", shared / "data/slac/e140x_proton.csv")
    published = pd.read_csv(shared / "data/published/e140x_proton_R.csv")
    assert_allclose(ours[["x", "Q2"]], published[["x", "Q2"]])
    assert_allclose(ours["R"], published["value"], atol=0.005)
    # The table does not say its reduction, which the published errors need not hold.
    ours = cli_table("fit", shared / "data/slac/e140x_proton.csv", "--reduction", "massive")
    assert_allclose(ours["R_err"], np.hypot(published["dST_u"], published["dSY_u"]), rtol=0.05)


@pytest.mark.parametrize("method", ["chi2-a", "orthogonal", "optimized"])
@pytest.mark.thorough
def test_every_method_runs_on_e140x(cli_table, shared, method):
    ours = cli_table("fit", shared / "data/slac/e140x_proton.csv", "--method", method)
    published = pd.read_csv(shared / "data/published/e140x_proton_R.csv")
    assert ((ours["R"] - published["value"]).abs() < ours["R_err"]).all()


def test_whitlow_needs_no_option_for_its_reduction(shared):
    n, mean, _, rms, _ = agreement(WHITLOW.run(shared / "data"))
    assert n == 86
    assert abs(mean) < 0.2
    assert rms < 0.8


@pytest.mark.thorough
def test_the_resonance_region(shared):
    n, mean, _, rms, _ = agreement(E94110.run(shared / "data"))
    assert n >= 155
    assert abs(mean) < 0.25
    assert rms < 0.8


def test_whitlows_workbook_holds_the_same_points(shared):
    text, book = (sf.read(shared / f"data/slac/whitlow_proton.{end}") for end in ("csv", "xlsx"))
    assert len(text) == 661
    assert_allclose(book.value, text.value)
    assert_allclose(book.error, text.error)


def test_chorus_from_hepdata_and_from_nnpdf(shared):
    names = [f"nnpdf:CHORUS_CC_NOTFIXED_PB_{beam}-SIGMARED" for beam in ("NU", "NB")]
    first, second = sf.read(shared / "data/chorus"), sf.read(names)
    assert_allclose(np.sort(first.value), np.sort(second.value), rtol=1e-6)
    result = sf.fit(first, cells={"x": [0.08, 0.175, 0.275, 0.45], "Q2": [3.0, 5.0, 8.0, 12.0]})
    table = result.to_dataframe()
    # xF3 counts valence quarks, and F2 the sea as well.
    assert table["xF3"].between(0, table["F2"] + 2 * table["xF3_err"]).all()


def test_whitlows_raw_column_gives_the_r_of_its_reduced_one(shared):
    file, centres = shared / "data/slac/whitlow_proton.csv", "published/whitlow_proton_R.csv"
    options = {"cells": shared / "data" / centres, "window": "x=0.04,Q2=25%"}
    reduced = sf.fit(file, **options).to_dataframe()
    raw = sf.fit(file, column="sigma=value", **options).to_dataframe()
    assert abs(((raw["R"] - reduced["R"]) / reduced["R_err"]).mean()) < 0.15
