import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose

import bayes_sf as sf


def test_e140x_with_no_flags(cli_table, shared):
    ours = cli_table("fit", shared / "data/slac/e140x_proton.csv")
    published = pd.read_csv(shared / "data/published/e140x_proton_R.csv")
    assert_allclose(ours[["x", "Q2"]], published[["x", "Q2"]])
    assert_allclose(ours["R"], published["value"], atol=0.005)
    assert_allclose(ours["R_err"], np.hypot(published["dST_u"], published["dSY_u"]), rtol=0.05)


@pytest.mark.parametrize("method", ["chi2-a", "orthogonal", "optimized"])
def test_every_method_runs_on_e140x(cli_table, shared, method):
    ours = cli_table("fit", shared / "data/slac/e140x_proton.csv", "--method", method)
    published = pd.read_csv(shared / "data/published/e140x_proton_R.csv")
    assert ((ours["R"] - published["value"]).abs() < ours["R_err"]).all()


def test_whitlow_at_the_published_centres(cli_table, shared):
    centres = shared / "data/published/whitlow_proton_R.csv"
    published = pd.read_csv(centres)
    window = ("--cells", centres, "--window", "x=0.04,Q2=25%")

    def agreement(*flags):
        ours = cli_table("fit", shared / "data/slac/whitlow_proton.csv", *window, *flags)
        pull = (ours["R"] - published["value"]) / np.hypot(published["stat_u"], published["syst_u"])
        return pull[ours["status"] == "ok"].abs() < 2

    centred = agreement()
    assert len(centred) >= 80
    assert centred.mean() >= 0.9 > agreement("--centring", "none").mean()


def test_whitlows_workbook_holds_the_same_points(shared):
    text, book = (sf.read(shared / f"data/slac/whitlow_proton.{end}") for end in ("csv", "xlsx"))
    assert len(text) == 661
    assert_allclose(book.value, text.value)
    assert_allclose(book.error, text.error)


def nutev_table(folder, numbers):
    rows = []
    for number in numbers:
        table = yaml.safe_load((folder / f"Table{number}.yaml").read_text())
        (axis,), column = table["independent_variables"], table["dependent_variables"][0]
        x = next(float(q["value"]) for q in column["qualifiers"] if q["name"] == "X")
        rows += [
            (x, float(q2["value"]), float(cell["value"]))
            for q2, cell in zip(axis["values"], column["values"], strict=True)
        ]
    return pd.DataFrame(rows, columns=["x", "Q2", "published"])


def test_nutev_is_close_to_its_published_functions(cli_table, shared, tmp_path):
    folder = shared / "data/nutev"
    published = {"F2": nutev_table(folder, range(1, 13)), "xF3": nutev_table(folder, range(13, 25))}
    for name, table in published.items():
        table[["x", "Q2"]].to_csv(tmp_path / "cells.csv", index=False)
        ours = cli_table("fit", folder, "--process", "neutrino", "--cells", tmp_path / "cells.csv")
        ratio = (ours[name] / table["published"]).dropna()
        assert len(ratio) > 0.9 * len(table)
        assert abs(ratio.median() - 1) < 0.06


def test_chorus_from_hepdata_and_from_nnpdf(shared):
    names = [f"nnpdf:CHORUS_CC_NOTFIXED_PB_{beam}-SIGMARED" for beam in ("NU", "NB")]
    first, second = sf.read(shared / "data/chorus"), sf.read(names)
    assert_allclose(np.sort(first.value), np.sort(second.value), rtol=1e-6)
    result = sf.fit(first, cells={"x": [0.08, 0.175, 0.275, 0.45], "Q2": [3.0, 5.0, 8.0, 12.0]})
    table = result.to_dataframe()
    # xF3 counts valence quarks, and F2 the sea as well.
    assert table["xF3"].between(0, table["F2"] + 2 * table["xF3_err"]).all()
