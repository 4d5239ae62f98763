"""The ways in which experiments head their tables."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf
from tests.samples import HEADER, ROWS, assert_is_sample, lines

CASES = Path(__file__).parents[1] / "cases/experiments"
IN_MEV = [[x, 1e6 * q2, *rest] for x, q2, *rest in ROWS]
NAMES = ["x", "Q2", "y", "value", "stat_u", "lumi_c"]
UNITS = ["", "MeV^2", "", "", "", "%"]


def aligned(rows, side):
    return "".join("".join(f"{cell!s:{side}12}" for cell in row) + "\n" for row in rows)


FORMS = {
    **{f"units, aligned {side}": aligned([NAMES, UNITS, *IN_MEV], side) for side in "<>^"},
    "units in a comment": "#"
    + aligned([NAMES], ">")[1:]
    + "#"
    + aligned([UNITS, *IN_MEV], ">")[1:],
    "units under a rule": aligned([NAMES, ["-" * 9] * 6, UNITS, *IN_MEV], ">"),
    "units in brackets": lines([NAMES, [f"({u or '-'})" for u in UNITS], *IN_MEV], " "),
    "units with ones": lines([NAMES, ["1", "MeV2", "-", "-", "-", "%"], *IN_MEV], " "),
    "units, trailing cells lost": lines([HEADER, UNITS[:2], *IN_MEV]),
    "a line of no units": lines([HEADER, ["-"] * 6, *ROWS]),
    "units between tabs": lines([NAMES, UNITS, *IN_MEV], "\t"),
    "a remark that mentions GeV": lines([HEADER, ["# at 27 MeV"], *ROWS]),
    **{
        f"names after {mark}": f"{mark} Run 7\n{mark}\n{mark} " + lines([HEADER, *ROWS], " ")
        for mark in ("!*", "#*", "!!", "%%", "**", "#!", "# Columns:", "//")
    },
    **{
        f"means as {x}": lines([[x, q2, *HEADER[2:]], *ROWS])
        for x, q2 in [
            ("<x>", "<Q2>"),
            ("⟨x⟩", "⟨Q²⟩ [GeV²]"),
            (r"$\langle x \rangle$", "<Q^2> (GeV^2)"),
            ("x_mean", "avg Q2"),
        ]
    },
    **{
        f"error as {error}": lines([[*HEADER[:3], value, error, HEADER[5]], *ROWS])
        for value, error in [
            ("sigma_r", "sigma_r(stat)"),
            ("sigma", "sigma (stat.)"),
            ("value", "value_stat_err"),
            ("sigma_r", "dsigma_r"),
            ("value", "stat. error"),
            ("value", "δstat"),
        ]
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_headings(write, form):
    assert_is_sample(sf.read(write("table.txt", FORMS[form])))


def test_units_that_stand_under_no_name_are_refused(write):
    text = aligned([NAMES], ">") + "MeV^2 %\n" + aligned(IN_MEV, ">")
    with pytest.raises(sf.InputError, match="line 2: it is unclear which column"):
        sf.read(write("table.txt", text))


def test_a_bin_centre_beside_its_mean_is_the_one_used():
    table = pd.DataFrame(ROWS, columns=HEADER).assign(**{"<x>": 0.3})
    assert_is_sample(sf.read(table))


@pytest.mark.parametrize(
    ("value", "stat", "syst", "kind", "target"),
    [
        ("A1", "A1(stat)", "A1(syst)", 2, None),
        ("A1n", "A1n_stat", "A1n_sys", 2, "n"),
        ("A_2^p", "stat", "syst", 3, "p"),
        ("A_par", "dA_par(stat)", "dA_par(sys)", 0, None),
        ("A∥", "stat(A∥)", "syst(A∥)", 0, None),
        ("Atrans", "Atrans stat err", "Atrans syst err", 1, None),
    ],
)
def test_an_asymmetry_as_the_name_of_a_column(value, stat, syst, kind, target):
    table = {"x": [0.1, 0.2], "Q2": 3.0, "Elab": 27.0, value: [0.2, 0.3], stat: 0.012, syst: 0.005}
    data = sf.read(pd.DataFrame(table | {"g1": 0.4, "g1(stat)": 0.1}))
    assert (data.process, data.target, data.warnings) == ("asymmetry", target, ())
    assert (data.points["asymmetry_kind"] == kind).all()
    assert_allclose([data.value, data.error], [[0.2, 0.3], [0.013, 0.013]])


def test_the_total_of_a_raw_column_is_left_out_only_if_it_is_one():
    table = pd.read_csv(CASES / "raw_total.csv")
    data = sf.read(table)
    assert_allclose(data.error, 0.014 * table["value"])
    assert any("'Uncertainty', which is the total error of Sigma" in note for note in data.notes)
    of_value = table.assign(Uncertainty=np.hypot(0.014, 0.025) * table["value"])
    assert_allclose(sf.read(of_value).error, data.error)
    for other in (1.2 * table["Uncertainty"], 0.014 * table["value"]):
        with pytest.raises(sf.InputError, match="could be the total"):
            sf.read(table.assign(Uncertainty=other))


def test_an_error_that_follows_a_raw_column_may_be_its_own():
    table = pd.read_csv(CASES / "raw_total.csv").drop(columns=["%stat_u", "%syst_c"])
    with pytest.raises(sf.InputError, match="could belong to 'value' or to 'Sigma"):
        sf.read(table)
    assert_allclose(sf.read(table, column="Uncertainty=_u[abs]").error, table["Uncertainty"])
    data = sf.read(table, column="Sigma(nb/sr/GeV)=value")
    assert_allclose(data.error / data.value, np.hypot(0.014, 0.025), rtol=1e-3)
    assert_allclose(data.value, table["value"], rtol=1e-3)


def test_asymmetries_side_by_side():
    table = pd.DataFrame({"x": [0.1, 0.2], "Q2": 3.0, "Elab": 27.0, "%lumi_c": 2.0})
    for name, values, size in [("Apar", [0.1, 0.2], 1), ("Aperp", [0.01, 0.02], 2), ("A1", 0.5, 3)]:
        table[name] = values
        table[f"{name}(stat)"], table[f"{name}(syst)"] = 0.003 * size, 0.004 * size
    data = sf.read(table)
    assert data.points["line"].tolist() == [1, 2, 1, 2]
    assert data.points["asymmetry_kind"].tolist() == [0, 0, 1, 1]
    assert_allclose([data.value, data.error], [[0.1, 0.2, 0.01, 0.02], [0.005] * 2 + [0.01] * 2])
    assert_allclose(data.sources, 0.02)
    assert not data.warnings
    assert_allclose(sf.read(table, column="A1=value").error, 0.015)
    with pytest.raises(sf.InputError, match="both asymmetries"):
        sf.read(table.drop(columns=["Aperp(stat)", "Aperp(syst)"]).assign(stat=0.01))
