"""Published quantities, such as F2 or g1/F1, as data from each reader."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_sf as sf
from bayes_sf.data.reduced import to_differences, to_reduced

X = [0.1, 0.2, 0.4]
F2 = [0.39, 0.33, 0.16]


def table(column="value", values=F2, **more):
    return pd.DataFrame({"x": X, "Q2": 5.0, column: values, "stat": 0.01, **more})


@pytest.mark.parametrize(
    ("name", "obs", "target", "process"),
    [
        ("F2", "F2", None, "nc"),
        ("$F_2^p(x,Q^2)$", "F2", "p", "nc"),
        ("F_L", "FL", None, "nc"),
        ("R", "R", None, "nc"),
        ("xF3", "xF3", None, "nc"),
        ("F2d/F2p", "F2", "d/p", "nc"),
        ("F2(C)/F2(D)", "F2", "c/d", "nc"),
        ("F2cc", "F2", "(flavour c)", "nc"),
        ("g1n", "g1", "n", "asymmetry"),
        ("g2", "g2", None, "asymmetry"),
        ("g1d/F1d", "g1/F1", "d", "asymmetry"),
    ],
)
def test_a_quantity_is_named_by_its_column_by_obs_or_by_an_option(name, obs, target, process):
    ways = [sf.read(table(name)), sf.read(table(obs=name)), sf.read(table(), set=f"obs={name}")]
    for data in [*ways, sf.read(ways[0].to_dataframe())]:
        rows = to_differences(data).to_dataframe()
        assert (data.target, data.process) == (target, process)
        assert (set(rows["obs"]), set(rows["massless"])) == ({obs}, {0})
        assert list(rows["value"]) == F2


@pytest.mark.parametrize("together", [False, True])
def test_only_the_cross_sections_beside_f2_are_converted(together):
    raw = table(values=[30.0, 20.0, 9.0], y=0.5, obs="dx-dy", unit="ub")
    parts = [table(obs="F2"), raw]
    data = to_reduced(sf.read(pd.concat(parts) if together else parts, accept="size"), "nc")
    alone = to_reduced(sf.read(raw, accept="size"), "nc")
    np.testing.assert_allclose(data.value, [*F2, *alone.value])
    assert list(data.points["quantity"]) == [1, 1, 1, 0, 0, 0]
    assert list(data.select("obs==F2").value) == F2
    assert "quantity" not in data.select("obs!=F2").points
    assert list(sf.read(data.to_dataframe()).column("obs")) == ["F2"] * 3 + ["sig_r"] * 3


def test_reduction_leaves_a_quantity_alone():
    data = sf.read(pd.concat([table(obs="F2"), table(y=0.5)]), reduction="massless")
    assert list(data.points["massless"]) == [0, 0, 0, 1, 1, 1]
    assert not data.warnings


def test_g1_stands_beside_asymmetries():
    data = sf.read(pd.concat([table(obs="g1"), table(obs="Apa", Elab=30.0)]))
    again = sf.read(data.to_dataframe())
    assert (again.process, list(again.column("obs"))) == ("asymmetry", ["g1"] * 3 + ["Apa"] * 3)


def test_a_cross_section_goes_before_the_f2_beside_it():
    both = table("sigma_r", y=0.5, F2=0.3, R=0.1)
    assert "quantity" not in sf.read(both).points
    assert set(sf.read(both, column="F2=value").column("obs")) == {"F2"}


def test_the_beam_gives_the_process():
    data = sf.read(table("xF3", beam="nu"))
    assert data.process == sf.read(data.to_dataframe()).process == "neutrino"
    assert sf.read(table("F2", current="cc")).process == "cc"


def test_a_copy_of_f2_counts_once_whatever_its_beam_and_another_value_counts():
    one, other = table("F2", Elab=100.0), table("F2", np.multiply(F2, 1.02))
    assert len(to_reduced(sf.read([one, other]), "nc")) == 6
    assert len(to_reduced(sf.read([one, one.assign(Elab=200.0)]), "nc")) == 3


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        (table("xs", R=0.1), {}, "--column"),
        (table("F2", FL=0.1), {}, "--column 'F2=value'"),
        (table("R", target="Fe/D"), {}, "may not be the structure function"),
        (table("F2", obs="sig_r"), {}, "may not be the structure function"),
        (table(obs=["F2", "", ""], y=0.5), {}, "does not say what it is"),
        (table(obs=["F2", "g1", "F2"]), {}, "polarized and unpolarized"),
        (table(obs="F1"), {}, "none of F2"),
        (table(obs="F2", unit="nb"), {}, "has no unit"),
        (table("F2").drop(columns="Q2"), {}, "needs Q2"),
        (table("F2d/F2p"), {"set": "target=p"}, "ratio of two targets"),
        (table("FL"), {"set": "obs=F2"}, "another obs"),
        (table("F2p", [39.0, 33.0, 16.0]), {}, "too large"),
        (table("R", [20.0, 15.0, 10.0]), {}, "in percent"),
        (table("F2d/F2p", [95.0, 90.0, 80.0]), {}, "in percent"),
        (table("g1/F1", [20.0, 30.0, 50.0]), {}, "in percent"),
    ],
)
def test_what_may_not_be_the_named_quantity_is_refused(rows, options, words):
    with pytest.raises(sf.InputError, match=words):
        to_reduced(data := sf.read(rows, **options), data.process)


def hepdata(*names, reaction="MU+ P --> MU+ X"):
    """A HEPData table in CSV, with a block for each name."""
    rows = "".join(f"{x},5,{value},0.01,-0.01\n" for x, value in zip(X, F2, strict=True))
    qualifiers = f"#: RE,,{reaction}\n#: SQRT(S) [GEV],,5\n"
    blocks = (f"{qualifiers}X,Q**2 [GEV**2],{name},stat +,stat -\n{rows}\n" for name in names)
    return "#: name: Table 1\n" + "".join(blocks)


@pytest.mark.parametrize(
    ("text", "obs", "target", "process"),
    [
        (hepdata("R", "F2"), "F2", "p", "nc"),
        (hepdata("F2(Q=DEUT)/F2(Q=P)"), "F2", "d/p", "nc"),
        (hepdata("F2(C=CHARM)"), "F2", "p (flavour c)", "nc"),
        (hepdata("SIG(C=L)/SIG(C=T)"), "R", "p", "nc"),
        (hepdata("XF3", reaction="NUMU FE --> MU- X"), "xF3", "fe", "neutrino"),
        (hepdata("G1/F1"), "g1/F1", "p", "asymmetry"),
    ],
)
def test_hepdata_gives_one_quantity(tmp_path, text, obs, target, process):
    (tmp_path / "Table1.csv").write_text(text)
    data = sf.read(tmp_path / "Table1.csv")
    assert (list(data.column("obs")), data.target, data.process) == ([obs] * 3, target, process)
    assert list(data.value) == F2


def test_hepdata_leaves_out_a_neutron_that_is_derived(tmp_path):
    (tmp_path / "Table1.csv").write_text(hepdata("G1P", "G1D", "G1N"))
    assert set(sf.read(tmp_path / "Table1.csv").column("target")) == {"p", "d"}


@pytest.mark.parametrize(
    ("header", "obs", "target"),
    [
        ("Reaction = 'NC e+-p F2'", "F2", "p"),
        ("Reaction = 'NC e+-p'\nTermInfo = 'type=FL:flav=c'", "FL", "p (flavour c)"),
        ("Reaction = 'NC e+-p F2'\nCInfo = 'A1','A2','ratio'\nDataInfo = 56,2,1", "F2", "fe/d"),
    ],
)
def test_xfitter_names_a_quantity_in_its_header(tmp_path, header, obs, target):
    (tmp_path / "f.dat").write_text(
        f"&Data\n{header}\nNData = 1\nNColumn = 4\nColumnType = 2*'Bin','Sigma','Error'\n"
        "ColumnName = 'x','Q2','Sigma','stat'\nPercent = False\n&End\n0.1 5 0.39 0.01\n"
    )
    data = sf.read(tmp_path / "f.dat")
    assert (*data.column("obs"), data.target, data.process, *data.value) == (
        obs,
        target,
        "nc",
        0.39,
    )


def test_an_xfitter_column_named_f2_is_f2_once_that_is_confirmed():
    path = Path(__file__).parents[1] / "cases/honesty/muon.dat"
    assert set(sf.read(path, set="obs=F2").column("obs")) == {"F2"}


def test_a_function_beside_a_card_gives_a_source(tmp_path):
    (tmp_path / "errors.py").write_text("def radiative(epsilon):\n    return 1.7 * epsilon - 1.4\n")
    table(epsilon=[0.2, 0.5, 0.9]).to_csv(tmp_path / "slac.csv")
    table("F2").to_csv(tmp_path / "other.csv")
    card = 'version = 1\ninputs = ["slac.csv", "other.csv"]\nsource = ["{}radiative=errors.py"]'
    (tmp_path / "card.toml").write_text(card.format("slac*:"))
    percent = sf.read(tmp_path / "card.toml").to_dataframe()["%radiative_c"]
    np.testing.assert_allclose(percent, [-1.06, -0.55, 0.13, 0, 0, 0])
    (tmp_path / "card.toml").write_text(card.format(""))
    with pytest.raises(sf.InputError, match=r"other\.csv, line 2.*no number"):
        sf.read(tmp_path / "card.toml")
