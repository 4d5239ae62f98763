"""Printed means of bins, ratios of two targets, and the options that the readers advise."""

import re
import shlex

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf

RE = "#: RE,,MU+ P --> MU+ X\n"
BINS = ["X,X LOW,X HIGH", "0.2,0.1,0.3", "0.5,0.3,0.7"]
A1 = ["A1,stat +,stat -", "0.25,0.01,-0.01", "0.5,0.01,-0.01"]
Q2 = ["Q**2 [GEV**2]", "6", "11"]
POINTS = ["X,Q**2", "0.25,6", "0.45,11"]


def block(*columns, qualifiers=RE):
    return qualifiers + "".join(",".join(row) + "\n" for row in zip(*columns, strict=True)) + "\n"


def record(write, *blocks):
    return write("Table1.csv", "#: name: Table 1\n#: data_file: Table1.yaml\n" + "".join(blocks))


def ratios(name, qualifiers):
    values = [f"{name},stat +,stat -", "0.97,0.01,-0.01", "0.93,0.01,-0.01"]
    return block(POINTS, values, qualifiers=qualifiers)


def xfitter(write, keys, values, column="Sigma"):
    return write(
        "ratio.dat",
        f"&Data\nReaction = 'NC e+-p'\nCInfo = {keys}\nDataInfo = {values}\nNData = 2\n"
        "NColumn = 4\nColumnType = 2*'Bin','Sigma','Error'\nPercent = False\n"
        f"ColumnName = 'x','Q2','{column}','stat'\n&End\n0.25 6 0.97 0.01\n0.45 11 0.93 0.01\n",
    )


def advised(message):
    """The first --column and the first --set of a message, as keywords."""
    found = re.findall(r"--(column|set) ('[^']+'|[^\s)]+)", str(message))
    return {option: shlex.split(text)[0] for option, text in found[::-1]}


def assert_is_ratio(data, target):
    assert (data.process, data.target, list(data.value)) == ("ratio", target, [0.97, 0.93])


@pytest.mark.parametrize(
    "name", ["MEAN(NAME=X)", "MEAN(X)", "<x>", r"$\left\langle x_{Bj}\right\rangle$", r"$\bar{x}$"]
)
@pytest.mark.parametrize("position", ["independent", "dependent", "unqualified"])
def test_means_go_before_middles(write, name, position):
    mean = [name, "0.16", "0.41"]
    blocks = {
        "independent": [block(BINS, mean, Q2, A1)],
        "dependent": [block(BINS, Q2, mean), block(BINS, Q2, A1)],
        "unqualified": [block(BINS, Q2, A1), block(BINS, Q2, mean, qualifiers="")],
    }
    assert_allclose(sf.read(record(write, *blocks[position])).column("x"), [0.16, 0.41])


def test_a_row_without_its_mean_keeps_its_middle(write):
    path = record(write, block(BINS, ["<x>", "-", "0.41"], Q2, A1))
    assert_allclose(sf.read(path).column("x"), [0.2, 0.41])


def test_the_mean_of_a_table_replaces_its_range_but_not_the_bins_of_its_rows(write):
    stated = RE + "#: Q**2,,1 TO 60\n#: MEAN(NAME=Q**2),,7\n#: MEAN(NAME=X),,0.3\n"
    data = sf.read(record(write, block(BINS, A1, qualifiers=stated)))
    assert_allclose([data.column("x"), data.column("Q2")], [[0.2, 0.5], [7, 7]])


def test_each_target_has_its_own_means(write):
    deuteron = RE.replace(" P ", " DEUT ")
    blocks = [
        block(BINS, column, qualifiers=reaction)
        for reaction, means in ((RE, "67"), (deuteron, "89"))
        for column in (["MEAN(NAME=Q**2)", *means], A1)
    ]
    assert_allclose(sf.read(record(write, *blocks)).column("Q2"), [6, 7, 8, 9])


def test_a_quoted_value_stays_until_it_is_ignored(write):
    path = record(write, block(BINS, Q2, ["MEAN(NAME=Q**2)", "5", "9"], A1))
    assert_allclose((data := sf.read(path)).column("Q2"), [6, 11])
    assert_allclose(sf.read(path, **advised(data.notes[0])).column("Q2"), [5, 9])


def test_two_means_of_one_variable_need_a_choice(write):
    other = block(BINS, ["MEAN(NAME=Q**2)", "5", "9"])
    path = record(write, block(BINS, ["<Q2>", "6", "7"]), other, block(BINS, A1))
    with pytest.raises(sf.InputError, match="two means") as caught:
        sf.read(path)
    assert_allclose(sf.read(path, **advised(caught.value)).column("Q2"), [6, 7])


@pytest.mark.parametrize(
    ("name", "labels"), [("SIG(Q=2)/SIG(Q=1)", ("(Q=1)", "(Q=2)")), ("SIG(FE)/SIG(D)", ("", ""))]
)
def test_hepdata_names_both_targets_of_a_ratio(write, name, labels):
    stated = "#: RE{},,E- DEUT --> E- X\n#: RE{},,E- FE --> E- X\n".format(*labels)
    assert_is_ratio(sf.read(record(write, ratios(name, stated))), "fe/d")


def test_a_ratio_of_two_beams_is_not_one_of_targets(write):
    stated = "#: RE(Q=P),,E+ P --> E+ X\n#: RE(Q=N),,E- P --> E- X\n"
    with pytest.raises(sf.InputError, match="unknown observable"):
        sf.read(record(write, ratios("SIG(Q=P)/SIG(Q=N)", stated)))


@pytest.mark.parametrize(
    ("nuclei", "target"), [("40,20,2,1", "ca/d"), ("3,1,3,2", "t/he3"), ("1,0,1,1", "n/p")]
)
def test_xfitter_names_both_targets_of_a_ratio(write, nuclei, target):
    path = xfitter(write, "'A1','Z1','A2','Z2','ratio','reduced'", f"{nuclei},1,0")
    assert_is_ratio(sf.read(path), target)


@pytest.mark.parametrize("kind", ["hepdata", "flag", "column", "obs"])
def test_the_advice_for_a_ratio_of_unnamed_targets_works(write, kind):
    source = {
        "hepdata": lambda: record(write, ratios("RATIO", RE)),
        "flag": lambda: xfitter(write, "'ratio'", "1"),
        "column": lambda: xfitter(write, "'reduced'", "1", "ratio"),
        "obs": lambda: write("t.csv", "x,Q2,obs,value,stat\n.2,6,A/D,.97,.01\n.4,9,A/D,.93,.01\n"),
    }[kind]()
    with pytest.raises(sf.InputError, match="ratios of cross sections") as caught:
        sf.read(source)
    cure = advised(caught.value)
    assert_is_ratio(sf.read(source, **cure), "fe/d")
    data = sf.read(source, **cure | {"set": [cure["set"], "obs=F2"]})
    assert (data.target, set(data.column("obs"))) == ("fe/d", {"F2"})


@pytest.mark.parametrize("name", ["stat[%]", "stat (%)", "%stat_u", "stat [percent]"])
def test_the_advice_for_tiny_percentages_works(name):
    table = pd.DataFrame({"x": 0.01, "Q2": 20.0, "y": 0.5, "value": [1.2, 1.1], name: [0.02, 0.03]})
    with pytest.raises(sf.InputError, match="marked as percent") as caught:
        sf.read(table)
    assert_allclose(sf.read(table, **advised(caught.value)).error, [0.02, 0.03])
    assert_allclose(sf.read(table, percent=name).error, [0.00024, 0.00033])


def test_the_advice_for_a_factor_that_seems_final_works():
    table = pd.DataFrame({"x": [0.1], "Q2": 9, "value": 0.4, "stat": 0.01, "t_i": 1, "t_f": 1.1})
    assert_allclose(sf.read(table, **advised(sf.read(table).notes[0])).value, 0.44)
