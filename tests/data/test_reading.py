import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose

import bayes_sf as sf
from tests.samples import HEADER, ROWS, TABLE, XFITTER, assert_is_sample, hepdata, lines

FRAME = pd.DataFrame(ROWS, columns=HEADER)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.15", "inf", "line 3, column 'value'.*not a finite number"),
        ("1.15", "one", "line 3, column 'value'"),
        ("0.03", "-0.03", "line 3.*'stat_u' is negative"),
        ("0.03,1.5", "0,0", "line 3.*no uncertainty"),
        ("0.01,12.5,0.5", "1.01,12.5,0.5", "line 3: x is "),
        ("0.8,", "80,", "line 4: y is 80"),
        ("value", "xs", "--column NAME=value"),
        ("x,", "bjx,", "--column NAME=x"),
        ("Q2", "Q2 [furlong]", "unknown unit 'furlong'"),
        ("1.15,", "", "line 3: 5 cells under 6"),
    ],
)
def test_bad_tables_name_the_place(write, old, new, message):
    with pytest.raises(sf.InputError, match=f"table.csv.*{message}"):
        sf.read(write("table.csv", TABLE.replace(old, new)))


def test_a_skipped_row_is_named():
    with pytest.warns(UserWarning, match="skipped 1 rows with no value"):
        sf.read(FRAME.assign(value=[1, np.nan, 1, 1, 1, 1]))


def test_sources_match_by_name_apart_from_norm():
    data = sf.read(*(FRAME[i : i + 3].assign(**{"%norm_c": 2.0}) for i in (0, 3)))
    assert_allclose(data.sources.T * 100, [FRAME["%lumi_c"], [2] * 3 + [0] * 3, [0] * 3 + [2] * 3])


def test_mapping_constants_and_the_way_back():
    odd = FRAME.rename(columns={"value": "xs", "%lumi_c": "L"})
    data = sf.read(odd, column={"xs": "value", "L": "%lumi_c"}, set={"charge": -1})
    assert_is_sample(sf.read(data.to_dataframe()))
    assert (data.points["charge"] == -1).all()
    with pytest.raises(sf.InputError, match="Did you mean 'column'"):
        sf.read(odd, colum="xs=value")


def test_selection_is_parsed_and_never_run(tmp_path):
    data = sf.read(FRAME)
    assert len(data.select("0.15<y<=0.7", "Q2>=20")) == 2
    for cut in ("Q2>1e9", f"open('{tmp_path}/ran', 'w')"):
        with pytest.raises(sf.InputError):
            data.select(cut)
    assert not (tmp_path / "ran").exists()


def test_targets_and_observables_are_named():
    both = sf.read(FRAME.assign(target="proton"), FRAME.assign(target="d"))
    assert both.target is None
    assert both.points["target"].tolist() == ["p"] * 6 + ["d"] * 6
    assert (both.select("target==p").target, len(both.select("target!=p"))) == ("p", 6)
    with pytest.raises(sf.InputError, match="unknown observable 'F1'"):
        sf.read(FRAME.assign(obs="F1"))


def test_matrices_follow_skipped_rows(write):
    correlation = 0.5 ** np.abs(np.subtract.outer(range(6), range(6)))
    path = write("matrix.csv", lines(correlation))
    data = sf.read(FRAME.assign(value=[1, np.nan, 2, 3, 4, 5]), correlation=path)
    expected = correlation * np.outer(FRAME["stat_u"], FRAME["stat_u"])
    assert_allclose(data.covariance, np.delete(np.delete(expected, 1, 0), 1, 1))
    for matrix, message in (
        (np.triu(correlation), "not symmetric"),
        (-correlation, "not positive"),
    ):
        with pytest.raises(sf.InputError, match=message):
            sf.read(FRAME, covariance=write("matrix.csv", lines(matrix)))


def test_the_rest_of_xfitters_grammar(write):
    header = XFITTER[: XFITTER.index("  NData")] + (
        "NData = 2\nNColumn = 12\nColumnType = 'Flag', 3*'Bin', 'Dummy', 'Sigma', 6*'Error'\n"
        "ColumnName = 'on','x','Q2','y','old','s','uncor','total','a:A','m:M','p+','p-'\n"
        "Percent = 6*true\n&End\n"
    )
    row = [0.1, 10, 0.5, 99, 2.0, 1, 50, 3, 4, 6, -2]
    data = sf.read(write("grammar.dat", header + lines([[0, *row], [1, *row]], " ")))
    assert data.source_names == ("a", "m", "p")
    assert data.multiplicative.tolist() == [False, True, True]
    error = 0.02 * np.sqrt(50**2 - 3**2 - 4**2 - 4**2)  # the total without the sources
    assert_allclose([*data.value, *data.error, *data.sources[0]], [2, error, 0.06, 0.04, 0.04])


def neutrino_table(unit, value):
    errors = [
        {"asymerror": {"plus": 0.4 * value, "minus": -0.2 * value}, "label": "sys"},
        {"asymerror": {"plus": "", "minus": "-40%"}, "label": "sys"},
    ]
    qualifiers = {"RE": "NUMUBAR FE --> MU+ X", "E": 50, "X": "0.1 TO 0.3"}
    return {
        "independent_variables": [
            {"header": {"name": "Y"}, "values": [{"low": 0.2, "high": 0.4}, {"value": 0.6}]}
        ],
        "dependent_variables": [
            {
                "header": {"name": "(1/E)*D2(SIG)/DX/DY", "units": unit},
                "qualifiers": [{"name": k, "value": v} for k, v in qualifiers.items()],
                "values": [{"value": value, "errors": errors}, {"value": "-"}],
            }
        ],
    }


def test_a_mixed_hepdata_record(write, tmp_path):
    write("record/Table1.yaml", yaml.safe_dump(hepdata(name="F2")))
    write("record/Table2.yaml", yaml.safe_dump(neutrino_table("FB/GEV", 8.0)))
    data = sf.read(tmp_path / "record")
    assert (data.process, data.target) == ("neutrino", "fe")
    assert_allclose([*data.value, *data.error], [0.8, 0.8 * 0.5])
    expected = [[0.2, 0.3, 2 * 0.938272 * 50 * 0.06, 1]]
    assert_allclose(data.points[["x", "y", "Q2", "charge"]], expected)
    assert "left out 1 of F2" in data.notes[0]
    changed = sf.read(tmp_path / "record", treat={"sys #2": "multiplicative"})
    assert_allclose([*changed.error, *changed.sources[0]], [0.24, 0.4])


def test_a_missing_power_of_ten_asks_for_the_scale(write):
    path = write("Table1.yaml", yaml.safe_dump(neutrino_table("CM**2/GEV", 0.8)))
    with pytest.raises(sf.InputError, match="--scale"):
        sf.read(path)
    assert_allclose(sf.read(path, scale=1).value, 0.8)


def test_yaml_tags_run_nothing(write, tmp_path):
    text = f"dependent_variables: !!python/object/apply:os.mkdir ['{tmp_path}/ran']"
    with pytest.raises(sf.InputError):
        sf.read(write("Table1.yaml", text))
    assert not (tmp_path / "ran").exists()


def test_an_unknown_nnpdf_name_gets_a_suggestion():
    with pytest.raises(sf.InputError, match="Did you mean"):
        sf.read("nnpdf:HERA_NC_318GEV_EP-SIGMARD")


def test_tables_read_one_by_one_keep_their_own_normalizations():
    first = pd.DataFrame({"x": 0.1, "y": [0.2, 0.5], "value": 1.0, "error": 0.1, "%norm_c": 2.0})
    second = first.assign(y=[0.7, 0.8])
    apart = sf.read(sf.read(first), sf.read(second))
    assert apart.sources.tolist() == [[0.02, 0], [0.02, 0], [0, 0.02], [0, 0.02]]
    halves = sf.read(first).select("y<0.3"), sf.read(first).select("y>0.3")
    assert len(sf.read(*halves).source_names) == 1


def test_a_matrix_follows_the_skipped_rows_of_every_input():
    frames = [FRAME[:3].assign(value=[np.nan, 1, 2]), FRAME[3:].assign(value=[3, np.nan, 4])]
    earlier = sf.read(FRAME[:1].assign(y=0.9))
    data = sf.read(frames[0], earlier, frames[1], covariance=np.diag(np.arange(1.0, 8)))
    assert_allclose(data.covariance, np.diag([2, 3, 4, 5, 7]))


def test_a_table_without_x_needs_enough_other_kinematics():
    with pytest.raises(sf.InputError, match="no x, nor enough other kinematics"):
        sf.read(FRAME.drop(columns="x"))
    beam = {"Elab": 10.0, "Eprime": [5.0, 4.0], "theta": 20.0, "charge": -1, "y": [0.5, 0.6]}
    data = sf.read(pd.DataFrame(beam | {"value": [0.1, 0.2], "stat_u": 0.01}))
    q2 = 40 * np.array([5, 4]) * np.sin(np.radians(10)) ** 2
    assert_allclose(data.column("x"), q2 / (2 * 0.938272 * np.array([5, 6])), rtol=1e-6)


@pytest.mark.parametrize("matrix", [np.eye(5), np.full((6, 6), np.nan)], ids=["small", "NaN"])
def test_an_array_that_is_no_covariance_of_the_points_is_refused(matrix):
    with pytest.raises(sf.InputError, match="must be 6 × 6 finite numbers"):
        sf.read(FRAME, covariance=matrix)


def test_a_tiny_percentage_beside_others_is_doubted_only_if_it_grows_with_the_value():
    table = FRAME.assign(**{"%small_u": 0.02 / FRAME["value"]})
    expected = np.hypot(FRAME["stat_u"], 0.0002)
    assert_allclose(sf.read(table).error, expected)
    with pytest.raises(sf.InputError, match="'%small_u' is marked as percent"):
        sf.read(table.assign(**{"%small_u": 0.02 * FRAME["value"]}))


def test_a_hepdata_total_of_the_systematic_errors_is_not_counted_beside_its_parts(write):
    table = hepdata()
    sizes = {"stat": 0.12, "sys,a": 0.03, "sys,b": 0.04, "sys,total": 0.05}
    for row in table["dependent_variables"][0]["values"]:
        row["errors"] = [{"symerror": size, "label": label} for label, size in sizes.items()]
    data = sf.read(write("Table1.yaml", yaml.safe_dump(table)), treat="sys,?=uncorrelated")
    assert_allclose(data.error, 0.13)
