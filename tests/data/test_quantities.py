"""Published quantities, such as F2 or g1/F1, as data from each reader."""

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
