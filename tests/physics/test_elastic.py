"""Rosenbluth's separation, on cross sections that are computed here from E and θ."""

import itertools

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.collections import PathCollection

import bayes_sf as sf

M, MU, ALPHA, NB = 0.938272, 2.792847, 1 / 137.035999, 0.3893794e6
Q2 = np.array([1.0, 2.0, 4.0])
KINEMATICS = ["Elab", "theta", "Q2", "epsilon"]


def dipole(q2):
    return (1 + q2 / 0.71) ** -2


def ge2(q2):
    return (dipole(q2) * (1 - 0.1 * q2)) ** 2


def gm2(q2):
    return (1.03 * MU * dipole(q2)) ** 2


def scattered(energy, theta, electric=ge2):
    """The textbook's form, which has no ε. ``value`` is in nb/sr, with errors of 1 %."""
    half = np.radians(theta) / 2
    out = energy / (1 + 2 * energy * np.sin(half) ** 2 / M)
    q2 = 4 * energy * out * np.sin(half) ** 2
    tau = q2 / (4 * M**2)
    mott = (ALPHA * np.cos(half) / (2 * energy * np.sin(half) ** 2)) ** 2 * out / energy
    bracket = (electric(q2) + tau * gm2(q2)) / (1 + tau) + 2 * tau * gm2(q2) * np.tan(half) ** 2
    epsilon = 1 / (1 + 2 * (1 + tau) * np.tan(half) ** 2)
    columns = {"Elab": energy, "theta": theta, "Q2": q2, "epsilon": epsilon}
    return pd.DataFrame(columns | {"value": NB * mott * bracket, "%stat": 1.0})


def table(q2=Q2, electric=ge2):
    q2, theta = np.repeat(q2, 4), np.tile([15.0, 35.0, 70.0, 140.0], len(q2))
    nu = q2 / (2 * M)
    energy = (nu + np.sqrt(nu**2 + q2 / np.sin(np.radians(theta) / 2) ** 2)) / 2
    return scattered(energy, theta, electric)


def reduced(rows, electric=ge2):
    q2 = rows["Q2"]
    return rows.assign(value=rows["epsilon"] * electric(q2) + q2 / (4 * M**2) * gm2(q2))


def fit(rows, **options):
    return sf.fit(rows, **{"unit": "nb/sr"} | options)


@pytest.mark.parametrize("pair", list(itertools.combinations(KINEMATICS, 2)), ids="-".join)
def test_closure_from_any_two_variables(pair):
    found = fit(table()[[*pair, "value", "%stat"]]).to_dataframe()
    assert found["x"].isna().all()
    np.testing.assert_allclose(found["Q2"], Q2, rtol=1e-8)
    np.testing.assert_allclose(found["GE2"], ge2(Q2), rtol=1e-7)
    np.testing.assert_allclose(found["GM"], np.sqrt(gm2(Q2)), rtol=1e-7)
    np.testing.assert_allclose(found["ratio"], (1 - 0.1 * Q2) / 1.03, rtol=1e-7)


@settings(max_examples=20)
@given(st.floats(0.3, 20), st.floats(3, 179.9))
def test_conversion_at_any_energy_and_angle(energy, theta):
    rows = scattered(np.array([energy]), np.array([theta]))
    data = sf.read(rows[["Elab", "theta", "value", "%stat"]], unit="nb/sr")
    np.testing.assert_allclose(data.value, reduced(rows)["value"], rtol=1e-7)
    np.testing.assert_allclose(data.error, 0.01 * data.value)


def test_reduced_values_need_the_process():
    rows = reduced(table())[["Q2", "epsilon", "value", "%stat"]]
    with pytest.raises(sf.InputError, match="--process elastic"):
        sf.fit(rows)
    found = sf.fit(rows, process="elastic")
    np.testing.assert_allclose(found.to_dataframe()["GE2"], ge2(Q2), rtol=1e-8)
    assert any("Two-photon" in each for each in found.info["notes"])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_forgotten_unit_and_another_reduction_are_refused():
    rows = table()
    for wrong in (rows, reduced(rows).eval("value = value * (1 + Q2 / 0.71) ** 4")):
        with pytest.raises(sf.InputError, match="no physical size"):
            sf.fit(wrong, process="elastic")
    np.testing.assert_allclose(fit(rows).to_dataframe()["GE2"], ge2(Q2), rtol=1e-7)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_q2_and_epsilon_come_before_the_beam():
    rows = table().eval("Elab = 1.03 * Elab")
    with pytest.raises(sf.InputError, match="ε from Elab"):
        fit(rows)
    found = fit(rows, accept="kinematics")
    np.testing.assert_allclose(found.to_dataframe()["GE2"], ge2(Q2), rtol=1e-7)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_final_thickness_is_no_factor():
    rows = table().assign(t_i=1.5, t_f=2.0)
    plain = sf.read(table(), unit="nb/sr").value
    data = sf.read(rows, unit="nb/sr")
    np.testing.assert_array_equal(data.value, plain)
    assert "--column 't_f=factor'" in data.notes[0]
    np.testing.assert_allclose(sf.read(rows, unit="nb/sr", column="t_f=factor").value, 2 * plain)


@pytest.mark.parametrize("sigmas", [-2.0, -0.5, 0.5, 3.0])
def test_intervals_are_roots_of_those_of_the_squares(sigmas):
    """Against the normal equations, and a scan of Fieller's inequality."""
    rows = table(Q2[2:]).drop(columns=["Elab", "theta", "%stat"])
    design = np.column_stack([rows["epsilon"], rows["Q2"] / (4 * M**2)])
    covariance = np.linalg.inv(design.T @ design) * 5e-5**2
    error, magnetic = covariance[0, 0] ** 0.5, gm2(4.0)
    rows = rows.assign(value=design @ [sigmas * error, magnetic], stat=5e-5)
    found = sf.fit(rows, process="elastic").to_dataframe().iloc[0]

    def root(square):
        return np.sign(square) * np.abs(square) ** 0.5

    expected = root(error * (sigmas + np.array([0, -1, 1])))
    np.testing.assert_allclose(found[["GE", "GE_lo", "GE_hi"]].to_numpy(float), expected, 1e-7)
    np.testing.assert_allclose(found["GE_err"], error / 2 / abs(expected[0]), 1e-7)
    r = np.linspace(-6, 6, 600_001) * error / magnetic
    variance = covariance[0, 0] - 2 * r * covariance[0, 1] + r**2 * covariance[1, 1]
    inside = r[(sigmas * error - r * magnetic) ** 2 <= variance][[0, -1]]
    ends = found[["ratio_lo", "ratio_hi"]].to_numpy(float)
    np.testing.assert_allclose(ends, MU * root(inside), 1e-4)


@pytest.mark.thorough
def test_coverage_where_the_electric_square_is_one_sigma_from_zero():
    rows, toys = table(), 4000
    # Without GE and noise, the reduced cross sections at one Q² are equal, as copies would be.
    flat = fit(table(electric=lambda q2: 0 * q2), accept="repeats")
    errors = flat.to_dataframe()["GE2_err"].to_numpy()
    rows = table(electric=lambda q2: np.repeat(errors, 4))
    study = sf.compare(rows, unit="nb/sr", methods="chi2", toys=toys).to_dataframe("ratios")
    truth = study.set_index("function")["truth"]
    np.testing.assert_allclose(truth["ratio"], MU * np.sqrt(errors / gm2(Q2)), 1e-6)
    np.testing.assert_allclose(truth["GE"], np.sqrt(errors), 1e-6)
    for key, nominal in (("coverage68", 0.6827), ("coverage95", 0.9545)):
        assert np.abs(study[key] - nominal).max() < 4 * np.sqrt(nominal * (1 - nominal) / toys)


@pytest.mark.thorough
def test_a_form_of_the_ratio_is_of_the_root_and_predicts(tmp_path):
    def ratio(Q2, top=1.0, slope=0.0):
        return top - slope * Q2

    def magnetic(Q2, size=1.0):
        return size * MU * dipole(Q2)

    found = fit(table(), form={"ratio": ratio, "GM": magnetic})
    values = found.to_dataframe("parameters").set_index("name")["value"]
    np.testing.assert_allclose(values[["top", "slope", "size"]], [1 / 1.03, 0.1 / 1.03, 1.03], 1e-6)
    found.save(tmp_path / "fit.nc")
    between = sf.predict(tmp_path / "fit.nc", Q2=[1.5, 3.0]).to_dataframe()
    assert between["x"].isna().all()
    np.testing.assert_allclose(between["GE2"], ge2(np.array([1.5, 3.0])), 1e-6)
    with pytest.raises(sf.InputError, match="Q2 alone"):
        sf.predict(found, x=0.3, Q2=2)


def test_scattered_points_are_centred():
    """Cells of ±6 % in Q², across which the cross section changes by half."""
    centres = np.array([1.0, 1.5, 2.0, 3.0, 4.0])
    parts = (table(centres * step).iloc[i::4] for i, step in enumerate((1.06, 0.97, 1.02, 0.94)))
    found = fit(pd.concat(parts), cells=pd.DataFrame({"Q2": centres}), window="Q2=7%")
    found = found.to_dataframe()
    for name, truth in (("GE2", ge2), ("GM2", gm2)):
        assert (np.abs(found[name] - truth(centres)) < 0.3 * found[f"{name}_err"]).all()
        assert (np.abs(found[f"{name}_centring"]) > 2 * found[f"{name}_err"]).any()


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"target": "d"}, {}, "proton's mass"),
        ({"x": 0.5}, {}, "x = 1"),
        ({"W": 1.232}, {}, "W = 0.938"),
        ({"epsilon": -0.2}, {}, "0 ≤ ε < 1"),
        ({"epsilon": 1.2}, {}, "0 ≤ ε < 1"),
        ({}, {"column": "epsilon=ignore"}, "two of"),
        ({}, {"process": "nc"}, "elastic cross sections"),
        ({}, {"process": "elastic", "unit": "nb/sr/GeV"}, "an elastic value"),
        ({}, {"bins": "x=0.5,1.5"}, "Q2 alone"),
        ({}, {"cells": pd.DataFrame({"x": [0.3], "Q2": [2.0]})}, "Q2 alone"),
    ],
)
def test_refusals(change, options, words):
    with pytest.raises(sf.InputError, match=words):
        fit(table().drop(columns=["Elab", "theta"]).assign(**change), **options)


def test_there_is_no_integral_over_x():
    with pytest.raises(sf.InputError, match="no integral"):
        sf.integrate(fit(table()), of="GM2")


def test_other_processes_still_need_x():
    data = sf.synthetic(grid="xq2", process="fg-q2")
    with pytest.raises(sf.InputError, match="no column x"):
        sf.fit(data, cells=pd.DataFrame({"Q2": [10.0]}))


def test_hepdata(write):
    rows = table()
    independent = [
        {"header": {"name": name, "units": unit}, "values": [{"value": v} for v in rows[key]]}
        for name, unit, key in (("Q**2", "GEV**2", "Q2"), ("THETA", "DEG", "theta"))
    ]
    dependent = {
        "header": {"name": "D(SIG)/DOMEGA", "units": "NB/SR"},
        "qualifiers": [{"name": "RE", "value": "E- P --> E- P"}],
        "values": [
            {"value": v, "errors": [{"symerror": "1%", "label": "stat"}]} for v in rows["value"]
        ],
    }
    record = {"independent_variables": independent, "dependent_variables": [dependent]}
    found = sf.fit(write("table.yaml", yaml.safe_dump(record))).to_dataframe()
    np.testing.assert_allclose(found["GE2"], ge2(Q2), rtol=1e-7)


def test_the_dipole_is_a_curve():
    rows = table(electric=lambda q2: dipole(q2) ** 2)
    found = fit(rows, assume="GE2=dipole").to_dataframe()
    np.testing.assert_allclose(found["GM2"], gm2(Q2), rtol=1e-9)
    made = sf.synthetic("dipole", process="elastic", grid=rows[["Q2", "epsilon"]], noise=None)
    np.testing.assert_allclose(sf.fit(made).to_dataframe()["ratio"], 1, rtol=1e-9)


def test_the_figures_show_the_rosenbluth_line_and_the_form_factors_over_the_dipole():
    rows = table()
    result = fit(rows)
    band = result.plot(separation="Q2=2").axes[0]
    line = max(band.get_lines(), key=lambda each: len(each.get_xdata()))
    expected = (line.get_xdata() * ge2(2.0) + gm2(2.0) / (2 * M**2)) / dipole(2.0) ** 2
    np.testing.assert_allclose(line.get_ydata(), expected, rtol=1e-6)
    drawn = sf.plot(result, quantities="GM").axes[0]
    assert "G_D" in drawn.get_ylabel()
    marked = [each.get_offsets()[:, 1] for each in drawn.findobj(PathCollection)]
    np.testing.assert_allclose(np.concatenate(marked).astype(float), np.full(3, 1.03), rtol=1e-6)
