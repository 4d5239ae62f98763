"""Several experiments at once: cuts on text, options for some files, and sources for each."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_sf as sf
from tests.samples import HEADER, ROWS, XFITTER

CASES = Path(__file__).parents[1] / "cases/experiments"
EXP = ["e49a", "e49a", "e49b", "e140", "e140", "E87 "]
FRAME = pd.DataFrame(ROWS, columns=HEADER).assign(exp=EXP, arm=[1, 2] * 3)


@pytest.fixture
def files(write):
    """Two files in a folder whose name fits the glob of one, and a third in a folder of its own."""
    tables = {
        "run2024/run1.csv": FRAME[:2],
        "run2024/run2.csv": FRAME[2:4],
        "muons/proton.csv": FRAME[4:].drop(columns="exp"),
    }
    return [write(name, table.to_csv(index=False)) for name, table in tables.items()]


def sources(data):
    return dict(zip(data.source_names, np.round(100 * data.sources.T, 9).tolist(), strict=True))


@pytest.mark.parametrize(
    ("cut", "rows"),
    [
        ("exp!=e140", [0, 1, 2, 5]),
        ("EXP == 'E140'", [3, 4]),
        ("exp==e87", [5]),
        ("exp==e49*", [0, 1, 2]),
        ("exp!=e49b,e140", [0, 1, 5]),
        ("arm==2", [1, 3, 5]),
    ],
)
def test_cuts_on_text(cut, rows):
    data = sf.read(FRAME).select(cut)
    assert_allclose(data.value, FRAME["value"][rows])
    assert data.labels("exp").tolist() == [EXP[row].strip() for row in rows]


@pytest.mark.parametrize(
    ("cut", "message"),
    [
        ("exp!=e141", "no row has the exp 'e141'. Did you mean 'e140'"),
        ("exp<e140", "holds text"),
        ("expp==e140", "Did you mean 'exp'"),
        ("arm==left", "Cannot read the cut"),
        ("nmc*:arm==1", "no input is 'nmc"),
    ],
)
def test_bad_cuts(cut, message):
    with pytest.raises(sf.InputError, match=message):
        sf.read(FRAME).select(cut)


def test_a_cut_for_some_files(files):
    data = sf.read(*files)
    assert data.select("run2*:line!=2").value.tolist() == [1.21, 1.15, 0.81, 0.79, 0.72]
    assert data.select("muons*:0.5<y<0.9", "run1:arm==2").value.tolist() == [1.15, 1.04, 0.81, 0.72]
    assert data.select("file!=run*").value.tolist() == [0.79, 0.72]
    with pytest.raises(sf.InputError, match=r"proton\.csv lacks.*'run1\.csv:'"):
        data.select("exp!=e49a")
    assert len(data.select("run1.csv:exp!=e49a")) == 4


def test_options_for_some_files(files):
    data = sf.read(
        *files,
        join="lumi",
        column="run1*:lumi=ignore",
        treat="run2*:lumi=uncorrelated",
        percent="muons*:stat*",
    )
    assert sources(data) == {"lumi": [0, 0, 0, 0, 2.5, 2.5]}
    lumi = np.hypot([0.05, 0.01], [0.015 * 1.04, 0.025 * 0.81])
    assert_allclose(data.error, [0.02, 0.03, *lumi, 0.79 * 0.02e-2, 0.72 * 0.04e-2])


def test_headers_for_some_files(write):
    first = write("a.txt", FRAME[HEADER][:3].to_csv(index=False, header=False))
    second = write("b.txt", FRAME[HEADER[::-1]][3:].to_csv(index=False, header=False))
    header = ["a*:" + ",".join(HEADER), "b*:" + ",".join(HEADER[::-1])]
    data = sf.read(first, second, header=header, reduction="b*:massless")
    assert_allclose(data.value, FRAME["value"])
    assert_allclose(data.points["massless"], [np.nan] * 3 + [1] * 3)


@pytest.mark.parametrize(
    "option",
    [
        {"column": "nmc*:arm=ignore"},
        {"treat": "nmc*:lumi=ignore"},
        {"percent": "nmc*:stat"},
        {"per_file": "nmc*:lumi"},
        {"normalization": "nmc*:file=2%"},
        {"set": "nmc*:charge=1"},
        {"unit": "nmc*:nb"},
        {"reduction": "nmc*:massless"},
    ],
    ids=lambda option: next(iter(option)),
)
def test_a_glob_that_matches_nothing(files, option):
    with pytest.raises(sf.InputError, match=r"no input is 'nmc\*'"):
        sf.read(*files, **option)


def test_a_name_that_the_chosen_files_lack(files):
    with pytest.raises(sf.InputError, match=r"no column in muons\* is named 'exp'"):
        sf.read(*files, column="muons*:exp=ignore")
    with pytest.raises(sf.InputError, match="no correlated source is 'stat'"):
        sf.read(*files, per_file="stat")


def test_a_colon_may_belong_to_the_label(write):
    path = write("a.dat", XFITTER.replace("'lumi'", "'lumi:A'"))
    assert sf.read(path, treat="*:A=ignore").source_names == ()


def test_a_normalization_for_each_value():
    data = sf.read(
        FRAME, normalization={"exp": "2%"}, treat="normalization (e49*=propagated", join="lumi"
    )
    assert sources(data) == {
        "lumi": FRAME["%lumi_c"].tolist(),
        "normalization (e49a)": [2, 2, 0, 0, 0, 0],
        "normalization (e49b)": [0, 0, 2, 0, 0, 0],
        "normalization (e140)": [0, 0, 0, 2, 2, 0],
        "normalization (E87)": [0, 0, 0, 0, 0, 2],
    }
    assert data.multiplicative.all()
    assert data.propagated == ("normalization (e49a)", "normalization (e49b)")
    assert data.points["experiment"].tolist() == [name.strip() for name in EXP]
    assert sources(sf.read(data.to_dataframe())) == sources(data)


def test_a_normalization_for_each_file(files):
    data = sf.read(sf.read(*files, join="lumi"), normalization=["file=2%", "muons*:file=3%"])
    assert "experiment" not in data.points
    for file, shifts in zip(files, np.repeat(np.diag([2, 2, 3]), 2, axis=1), strict=True):
        assert sources(data)[f"normalization ({file})"] == shifts.tolist()


def test_a_normalization_may_replace_that_of_the_file():
    table = FRAME.drop(columns="%lumi_c").assign(**{"%norm_c": 5.0})
    assert "--treat norm=ignore" in sf.read(table, normalization="file=2%").notes[-1]
    data = sf.read(table, normalization="file=2%", treat="norm=ignore")
    assert sources(data) == {"normalization (DataFrame 1)": [2] * 6}


def test_equal_values_under_two_rules_are_two_normalizations(files):
    data = sf.read(*files, normalization=["run1*:arm=1%", "run2*:arm=2%"], join="lumi")
    assert_allclose(100 * data.sources[:, 1:], np.diag([1, 1, 2, 2, 0, 0])[:, :4])
    assert data.points["experiment"][[0, 5]].tolist() == ["run1*:arm=1", str(files[2])]


@pytest.mark.parametrize("size", ["2", "-1%", "0%", "many"])
def test_a_normalization_is_a_percentage(size):
    with pytest.raises(sf.InputError, match="--normalization exp"):
        sf.read(FRAME, normalization={"exp": size})


@settings(max_examples=15)
@given(st.lists(st.sampled_from("abcA"), min_size=6, max_size=6))
def test_normalizations_correlate_just_the_points_of_one_value(exp):
    data = sf.read(FRAME.drop(columns="%lumi_c").assign(exp=exp), normalization="exp=10%")
    same = np.char.lower(exp)[:, None] == np.char.lower(exp)
    assert_allclose(data.sources @ data.sources.T, 0.01 * same)


PATHS = [CASES / "east.csv", CASES / "west.csv"]
TWO_EXPERIMENTS = {
    "two files": lambda: PATHS,
    "one table": lambda: [pd.concat(map(pd.read_csv, PATHS))],
    "read one by one": lambda: list(map(sf.read, PATHS)),
}


@pytest.mark.parametrize("join", [None, "syst"])
@pytest.mark.parametrize("layout", TWO_EXPERIMENTS)
def test_each_experiment_has_its_own_source_unless_it_is_joined(layout, join):
    fit = sf.fit(*TWO_EXPERIMENTS[layout](), join=join, reduction="massive", error_scale="data")
    table = pd.concat(map(pd.read_csv, PATHS))
    y = table["Q2"] / (2 * 0.938272 * table["Elab"] * table["x"])
    tilde = 1 + (1 - y) ** 2 + 2 * (0.938272 * table["x"] * y) ** 2 / table["Q2"]
    cells = pd.get_dummies(table["x"]).to_numpy(float)
    design = np.hstack([cells, -cells * (y**2 / tilde).to_numpy()[:, None]])
    shifts = 0.03 * pd.get_dummies(table["exp"]).mul(table["value"], axis=0).to_numpy(float)
    shifts = shifts.sum(axis=1, keepdims=True) if join else shifts
    noise = np.diag((0.01 * table["value"]) ** 2) + shifts @ shifts.T
    errors = np.sqrt(np.linalg.inv(design.T @ np.linalg.solve(noise, design)).diagonal())
    assert_allclose(fit.to_dataframe()[["F2_err", "FL_err"]].T, errors.reshape(2, 2), rtol=1e-6)


@settings(max_examples=20)
@given(st.lists(st.sampled_from("abcA"), min_size=6, max_size=6), st.integers(1, 5), st.booleans())
def test_a_source_correlates_just_the_points_of_one_experiment(exp, split, one_by_one):
    table = FRAME.assign(exp=exp)
    parts = [table[:split], table[split:]]
    data = sf.read(*(map(sf.read, parts) if one_by_one else parts))
    same, size = np.char.lower(exp)[:, None] == np.char.lower(exp), FRAME["%lumi_c"] / 100
    assert_allclose(data.sources @ data.sources.T, np.outer(size, size) * same)


def test_what_names_no_other_experiment():
    assert sf.read(FRAME.assign(exp=FRAME["y"])).source_names == ("lumi",)
    assert sf.read(FRAME.assign(exp=["NMC", "nmc.", "ＮＭＣ"] * 2)).source_names == ("lumi",)
    blocks = sf.read(FRAME.assign(exp=["a", None, None, "b", None, None]))
    assert (blocks.sources != 0).T.tolist() == [[1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]]
    misprinted = pd.concat([FRAME] * 10).assign(exp=["slac"] * 59 + ["f"])
    assert sf.read(misprinted).source_names == ("lumi",)


def test_a_normalization_in_absolute_units_is_each_experiments_own_fraction():
    fraction = np.repeat([0.02, 0.03], 3)
    table = FRAME.drop(columns="%lumi_c").assign(exp=[*"aaabbb"], norm_c=fraction * FRAME["value"])
    data = sf.read(table)
    assert data.multiplicative.tolist() == [True, True]
    assert_allclose(data.sources.sum(axis=1), fraction)


def test_what_cannot_be_joined():
    with pytest.raises(sf.InputError, match="no correlated source is 'lumy'"):
        sf.read(FRAME, join="lumy")
    with pytest.raises(sf.InputError, match="Give join to read"):
        sf.read(sf.read(FRAME), join="lumi")


def test_propagated_sources_are_carried(files):
    data = sf.read(*files, per_file="lumi", join="lumi", treat=["run*:lumi=propagated"])
    expected = tuple(f"lumi ({file})" for file in files[:2])
    assert (
        data.propagated == data.select("y>0.3").propagated == sf.read(data).propagated == expected
    )
    again = sf.read(data.to_dataframe())
    assert (again.propagated, sources(again)) == (expected, sources(data))
    assert again.multiplicative.all()
    with pytest.raises(sf.InputError, match=r"propagated in .*run1.*--per-file 'lumi'"):
        sf.read(*files, join="lumi", treat="run1*:lumi=propagated")


def test_an_uncorrelated_error_that_is_propagated_becomes_a_source():
    data = sf.read(FRAME.assign(energy_u=0.004 * FRAME["y"]), treat="energy=propagated", join="*")
    assert data.propagated == ("energy",)
    assert_allclose([data.error, data.sources[:, 1]], [FRAME["stat_u"], 0.004 * FRAME["y"]])


def test_they_are_keys_of_a_card(files, write):
    card = """inputs = ["run2024/run1.csv", "run2024/run2.csv"]
per-file = ["lumi"]
join = ["lumi"]
normalization = {exp = "2%"}
treat = {"run2*:lumi" = "propagated"}
"""
    data = sf.read(write("card.toml", card))
    assert (len(data.source_names), data.propagated) == (5, (f"lumi ({files[1]})",))


def test_the_worlds_proton_data_need_no_editing(shared, hera_fl):
    tables = ["slac/whitlow_proton", "slac/e140x_proton", "bcdms/proton"]
    tables += ["world/nmc_proton", "world/hermes_proton"]
    paths = [*hera_fl, *(shared / f"data/{name}.csv" for name in tables)]
    data = sf.read(*paths)
    assert not data.warnings
    assert [name for name in data.source_names if "dRC" in name] == ["dRC (slac)", "dRC (nmc)"]
    # One row of Whitlow's table has the experiment "f".
    assert "dSY" in data.source_names
    with pytest.raises(sf.InputError, match=r"--select 'proton\.csv:line!=198'"):
        sf.problem(data, reduction="massive")
    kept = data.select("1<=Q2<=800", "W2>=4", "bcdms*:line!=198", "bcdms*:line!=278")
    counts = kept.points.groupby("file", sort=False).size().tolist()
    assert [sum(counts[:4]), *counts[4:]] == [884, 550, 12, 351, 289, 68]
