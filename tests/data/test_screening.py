"""Input that is recognizably wrong is put right, or refused with options that cure it."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_sf as sf
from tests.samples import XFITTER, lines

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

M = 0.938272
NC = {"process": "nc", "reduction": "massive", "extract": "F2,FL"}


def slope(table):
    y = table["y"]
    return y**2 / (1 + (1 - y) ** 2 + 2 * (M * table["x"] * y) ** 2 / table["Q2"])


POINTS = pd.DataFrame({"x": np.repeat([0.01, 0.02], 3), "Q2": 20.0, "y": [0.2, 0.5, 0.8] * 2})
STAT = np.array([0.0051, 0.0063, 0.0082, 0.0048, 0.0059, 0.0071])
VALUE = (np.repeat([0.62, 0.52], 3) - 0.1 * slope(POINTS)).round(6).to_numpy()
TABLE = POINTS.assign(value=VALUE, stat_u=STAT)
ENERGY = TABLE["Q2"] / (2 * M * TABLE["x"] * TABLE["y"])


def dense_errors(table, error):
    """(2, 2) those of F2 and FL in each cell, by least squares."""
    cells = pd.get_dummies(table["x"]).to_numpy(float)
    design = np.hstack([cells, -cells * slope(table).to_numpy()[:, None]]) / np.c_[error]
    return np.sqrt(np.linalg.inv(design.T @ design).diagonal()).reshape(2, 2)


def errors(*inputs, **options):
    return sf.fit(*inputs, **NC, **options).to_dataframe()[["F2_err", "FL_err"]].T


def offered(*inputs, **options):
    """The options that a refusal offers, each as keywords."""
    with pytest.raises(sf.InputError) as refusal:
        sf.fit(*inputs, **NC, **options)
    found = re.findall(r"--(\w+) ('[^']*'|\w+)", str(refusal.value))
    return [{name: shlex.split(word)[0]} for name, word in found]


@settings(max_examples=10)
@given(st.lists(st.integers(0, 5), min_size=1, max_size=8), st.booleans())
def test_rows_that_are_printed_again_count_once(rows, in_one_table):
    inputs = [TABLE, TABLE.iloc[rows][TABLE.columns[::-1]]]
    problem = sf.problem(*([pd.concat(inputs)] if in_one_table else inputs), **NC)
    assert_allclose([problem.value, problem.error], [VALUE, STAT])


def test_a_file_counts_once_unless_its_repeats_are_accepted(write):
    path = write("run.csv", TABLE.to_csv(index=False))
    assert_allclose(errors(path, path), dense_errors(TABLE, STAT))
    assert_allclose(errors(path, path, accept="repeats"), dense_errors(TABLE, STAT / 2**0.5))
    twice = sf.read(path, path, accept="repeats")
    assert_allclose(errors(twice), dense_errors(TABLE, STAT / 2**0.5))


def test_a_reprint_may_give_other_kinematics_and_larger_errors():
    reprint = TABLE.drop(columns="y").assign(Elab=ENERGY.round(1), stat_u=2 * STAT)
    assert_allclose(errors(TABLE, reprint), dense_errors(TABLE, 2 * STAT), rtol=1e-3)
    planned = [TABLE.assign(exp="a"), TABLE.assign(exp="b", stat_u=2 * STAT)]
    assert_allclose(errors(*planned), dense_errors(TABLE, STAT / 1.25**0.5))


def test_leaving_out_a_file_leaves_its_reprint():
    rows = sf.fit(TABLE, TABLE, leave_out="file", **NC).to_dataframe("left_out")
    assert_allclose(rows["F2_err"], np.tile(dense_errors(TABLE, STAT)[0], 2))


@pytest.mark.parametrize("energies", [False, True])
def test_rounded_values_that_agree_by_chance_all_count(energies):
    rng = np.random.default_rng(1)
    table = pd.concat([TABLE] * 20, ignore_index=True).assign(stat_u=0.02)
    if energies:
        table["y"] = rng.uniform(0.1, 0.9, len(table))
        table["Elab"] = table["Q2"] / (2 * M * table["x"] * table["y"])
    table["value"] = (table["value"] + rng.normal(0, 0.02, len(table))).round(2)
    assert table.duplicated(["x", "value"]).sum() > 50
    assert len(sf.problem(table, **NC).value) == 120


def test_a_point_under_another_beam_energy_is_refused_until_it_is_cut():
    table = TABLE.drop(columns="y").assign(Elab=ENERGY)
    table = pd.concat([table, table[:1].assign(Elab=1200.0)], ignore_index=True)
    cut, accept = offered(table)
    assert_allclose(errors(table, **cut), dense_errors(TABLE, STAT), rtol=1e-6)
    assert len(sf.problem(table, **NC, **accept).value) == 7


@pytest.mark.parametrize(
    "spare",
    [
        {"Elab": 1.3 * ENERGY},
        {"nu": 1e3 * ENERGY * TABLE["y"]},
        {"W2": np.sqrt(M**2 + 20 / TABLE["x"] - 20)},
        {"epsilon": 1 - TABLE["y"] / 10},
    ],
    ids=lambda spare: next(iter(spare)),
)
def test_kinematics_that_disagree_are_refused(spare):
    table = TABLE.assign(**spare)
    for cure in (offered(table)[-1], {"column": f"{next(iter(spare))}=ignore"}):
        assert_allclose(errors(table, **cure), dense_errors(TABLE, STAT))


def test_a_nominal_energy_passes_and_a_misprinted_row_can_be_cut():
    assert_allclose(errors(TABLE.assign(Elab=1.05 * ENERGY)), dense_errors(TABLE, STAT))
    table = TABLE.assign(Elab=ENERGY * [10, 1, 1, 1, 1, 1])
    with pytest.raises(sf.InputError, match=r"line 1: y is 0\.2, but .* give 0\.02"):
        errors(table)
    assert_allclose(errors(table, select="line!=1"), dense_errors(TABLE[1:], STAT[1:]))


@pytest.mark.parametrize(
    ("label", "size"), [("%stat_u", STAT), ("%stat_u", 0.005), ("stat_u", 200 * STAT)]
)
def test_errors_in_a_doubtful_unit_are_refused_until_it_is_stated(label, size):
    table = TABLE.drop(columns="stat_u").assign(**{label: size})
    absolute, percent = offered(table)
    assert_allclose(sf.read(table, **absolute).error, size)
    assert_allclose(sf.read(table, **percent).error, size * VALUE / 100)


def xfitter(write, names, columns, percent="false", info=""):
    header = XFITTER[: XFITTER.index("  NData")] + (
        f"NData = 6\nNColumn = {4 + len(names)}\n"
        f"ColumnType = 3*'Bin', 'Sigma', {len(names)}*'Error'\n"
        f"ColumnName = 'x', 'Q2', 'y', 's', {', '.join(map(repr, names))}\n"
        f"Percent = {len(names)}*{percent}\n{info}\n&End\n"
    )
    return write("run.dat", header + lines(np.column_stack([POINTS, VALUE, *columns]), " "))


def hepdata(write, name="SIGMA_R", tables=(POINTS,), **sizes):
    for number, points in enumerate(tables, 1):
        values = [
            {
                "value": float(VALUE[i]),
                "errors": [{"label": k, "symerror": float(v[i])} for k, v in sizes.items()],
            }
            for i in range(len(points))
        ]
        axes = [
            {"header": {"name": key}, "values": [{"value": each} for each in column]}
            for key, column in points.items()
        ]
        reaction = [{"name": "RE", "value": "E+ P --> E+ X"}]
        variable = {"header": {"name": name}, "qualifiers": reaction, "values": values}
        table = {"independent_variables": axes, "dependent_variables": [variable]}
        path = write(f"record/Table{number}.yaml", yaml.safe_dump(table))
    return path.parent


def test_an_xfitter_file_can_be_told_that_its_percentages_are_absolute(write):
    path = xfitter(write, ["stat"], [STAT], percent="true")
    assert_allclose(sf.read(path, **offered(path)[0]).error, STAT)


SYST = np.array([0.012, 0.011, 0.014, 0.013, 0.016, 0.015])
BOTH = np.hypot(STAT, SYST)
FURTHER = {
    "syst": ({"syst": SYST}, BOTH),
    "syst in percent": ({"%sys": 100 * SYST / VALUE}, BOTH),
    "syst named after the value": ({"value_syst": SYST}, BOTH),
    "syst as large as a normalization": ({"syst": SYST, "norm_c": SYST}, BOTH),
    "syst beyond its part": ({"syst": SYST, "syst_c": 0.6 * SYST}, np.hypot(STAT, 0.8 * SYST)),
    "syst that its parts hold": ({"syst": SYST, "a_c": 0.6 * SYST, "b_c": 0.8 * SYST}, STAT),
    "total": ({"total": BOTH}, BOTH),
    "total by another name": ({"tot. unc.": BOTH}, BOTH),
    "total before syst": ({"total": BOTH, "syst": SYST}, BOTH),
    "total that its parts hold": ({"total": BOTH.round(4), "a_c": SYST}, STAT),
    "total in percent": ({"total": 100 * BOTH / VALUE, "a_c": SYST}, STAT),
    "errors of other columns": ({"F2": 0.6, "dF2_syst": SYST, "x_err": 1e-3}, STAT),
    "no errors": ({"status": 1, "lumi": 120.0, "%polarization": 80.0}, STAT),
}


@pytest.mark.parametrize("case", FURTHER)
def test_every_error_of_a_plain_table_counts_once(case):
    columns, expected = FURTHER[case]
    assert_allclose(sf.read(TABLE.assign(**columns)).error, expected)


@pytest.mark.parametrize("label", ["sys1", "extra_err", "dvalue", "%rad", "norm"])
def test_a_column_that_may_be_an_error_must_be_settled(label):
    size = 100 * SYST / VALUE if "%" in label else SYST
    table = TABLE.assign(**{label: size})
    use, leave = offered(table)
    assert_allclose([sf.read(table, **use).error, sf.read(table, **leave).error], [BOTH, STAT])


def test_a_total_counts_in_every_format(write):
    plain = TABLE.assign(total=BOTH)
    others = xfitter(write, ["stat", "total"], [STAT, BOTH]), hepdata(write, stat=STAT, total=BOTH)
    for source in (plain, *others):
        assert_allclose(sf.read(source).error, BOTH)
        assert_allclose(sf.read(source, column="total=ignore").error, STAT)
    # It does not bring back what an option leaves out, nor what a matrix holds.
    assert_allclose(sf.read(plain.assign(a_u=SYST), treat="a=ignore").error, STAT)
    assert_allclose(sf.read(plain, covariance=np.diag(SYST**2)).error, STAT)


def test_an_absolute_error_of_the_value_is_not_taken_for_the_raw_column():
    table = TABLE.assign(**{"sigma (pb/GeV2)": 700 * VALUE})
    with pytest.raises(sf.InputError, match="'stat_u' could belong to 'sigma"):
        sf.read(table, column="sigma=value")


def test_asymmetries_that_are_binned_twice_are_refused(write):
    points = POINTS[["x", "Q2"]].assign(x=np.geomspace(0.01, 0.3, 6))
    apart = hepdata(write, "A1", [points[:3], points[3:]], stat=STAT)
    assert len(sf.read(apart)) == 6
    again = hepdata(write, "A1", [points, points[1:4] * [1.1, 1]], stat=STAT)
    with pytest.raises(sf.InputError, match=r"Table1 and Table2.*--tables"):
        sf.read(again)
    assert len(sf.read(again, tables="1-2")) == 9


def test_correlations_that_miss_a_point_are_refused(write):
    data = xfitter(write, ["stat"], [STAT], info="Name = 'run'")
    header = (
        "&StatCorr\nName1 = 'run'\nName2 = 'run'\nNIdColumns1 = 2\nNIdColumns2 = 2\n"
        "IdColumns1 = 'x', 'y'\nIdColumns2 = 'x', 'y'\nNCorr = 4\n"
        "MatrixType = 'Statistical correlations'\n&End\n"
    )
    pairs = [[0.01, y, 0.02, y, 0.5] for y in (0.2, 0.5, 0.8, 0.9)]
    whole = sf.read(data, write("run.corr", header + lines(pairs, " ")))
    assert_allclose(whole.covariance.diagonal(3), 0.5 * STAT[:3] * STAT[3:])
    pairs[0][1] = 0.21
    with pytest.raises(sf.InputError, match="would lose its correlations"):
        sf.read(data, write("run.corr", header + lines(pairs, " ")))


def test_a_polarized_beam_brings_a_source_that_covers_its_effect(write):
    """Against the interference term of u quarks and of a sea of u and d quarks."""
    info = "NInfo = 3\nCInfo = 'e charge', 'reduced', 'e polarity'\nDataInfo = -1., 1., 0.3"
    data = sf.read(xfitter(write, ["stat"], [STAT], info=info))
    sin2 = 0.2312
    kappa = 20 / (20 + 91.1876**2) / (4 * sin2 * (1 - sin2))
    charges, vector = np.array([2, -1]) / 3, np.array([0.5 - 4 / 3 * sin2, -0.5 + 2 / 3 * sin2])
    for quarks in ([1, 0], [1, 1]):
        effect = -0.3 * 0.5 * kappa * (2 * charges * vector @ quarks) / (charges**2 @ quarks)
        assert (effect / data.sources > 0.5).all()
        assert (effect / data.sources < 1).all()


def quadratic(x, w0=0.2, w1=0.0, w2=0.0):
    return w0 + w1 * x + w2 * x**2


def test_a_parameter_named_like_a_variable_is_fitted(tmp_path):
    table = pd.DataFrame({"x": np.repeat([0.1, 0.2, 0.3, 0.4], 2), "Q2": 8.0, "y": [0.2, 0.8] * 4})
    value = 0.3 - slope(table) * quadratic(table["x"], 0.1, -0.3, 0.4)
    fit = sf.fit(table.assign(value=value, stat_u=0.002), form={"FL": quadratic}, **NC)
    assert_allclose(fit.to_dataframe("parameters")["value"], [0.1, -0.3, 0.4], rtol=1e-5)
    fit.save(tmp_path / "fit.nc")
    assert_allclose(sf.predict(tmp_path / "fit.nc", 0.25, 8).to_dataframe()["FL"], 0.05, rtol=1e-5)
    with pytest.raises(sf.InputError, match="'q2' with a default"):
        sf.fit(TABLE, form={"FL": lambda x, a=0.1, q2=1.0: a * x**q2}, **NC)


@pytest.mark.parametrize(
    "truth",
    [
        lambda x, q1=0.0, q2=0.5: q1 + q2 + 0 * x,
        lambda x, Q2, q2=0.5: q2 + 0 * x,
        lambda x, Q2=1.0: Q2 / 40 + 0 * x,
        lambda x, q2: q2 / 40 + 0 * x,
    ],
)
def test_other_functions_keep_their_parameters_and_get_their_variables(truth):
    data = sf.synthetic({"F2": truth, "FL": lambda x: 0 * x}, process="nc", grid=POINTS, noise=None)
    assert_allclose(data.value, 0.5)
