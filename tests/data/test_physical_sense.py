"""Results of no physical size are refused, and the refusal's cure gives the right number."""

import io
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_sf as sf
from bayes_sf.physics.sizes import SIZES, nucleus, proton_f2
from bayes_sf.physics.world_fits import NMC95

M, ALPHA, GEV2_IN_NB = 0.938272, 1 / 137.035999, 0.3893794e6
F2 = np.array([0.31, 0.21])
OF_SIZE = re.compile(r"(?m)^Error: (.*(?:is physical).*)$")


def table(f2=F2, x=(0.2, 0.35), q2=(2.2, 3.4), target="d"):
    """Reduced cross sections of two cells at three y, with FL = F2 / 5."""
    points = pd.DataFrame({"x": np.repeat(x, 3), "Q2": np.repeat(q2, 3), "y": [0.3, 0.5, 0.8] * 2})
    value = np.repeat(f2, 3) * (1 - points["y"] ** 2 / tilde(points) / 5)
    return points.assign(value=value, target=target, current="NC", **{"%stat_u": 1.0})


def tilde(points):
    return 1 + (1 - points["y"]) ** 2 + 2 * (M * points["x"] * points["y"]) ** 2 / points["Q2"]


def raw(points, observable):
    """In nb and GeV."""
    x, q2, y = points["x"], points["Q2"], points["y"]
    per_x_q2 = 2 * np.pi * ALPHA**2 * tilde(points) / (x * q2**2) * GEV2_IN_NB * points["value"]
    energy = q2 / (2 * M * x * y)
    jacobian = {"dx-dQ2": 1, "dx-dy": q2 / y, "dOmega-dE": x * energy * (1 - y) / (np.pi * y)}
    return points.assign(value=per_x_q2 * jacobian[observable])


def times(points, factor):
    return points.assign(value=factor * points["value"])


@pytest.fixture
def fit(cli, tmp_path, monkeypatch):
    """The results of some tables, or else the refusals of their size."""
    monkeypatch.chdir(tmp_path)

    def run(tables, *options, process="nc"):
        for name, content in tables.items():
            content.to_csv(name, index=False)
        status, out, err = cli("fit", *tables, *options, "--process", process, "--format", "csv")
        refusals = OF_SIZE.findall(err)
        assert (status, bool(out)) == ((2, False) if refusals else (0, True)), err
        return None if refusals else pd.read_csv(io.StringIO(out)), refusals

    return run


def cure(refusal):
    """The options that a refusal offers first."""
    return shlex.split(re.search(r"[Gg]ive ((?:--\w+ (?:'[^']*'|[\d.]+\d) ?)+)", refusal)[1])


WRONG = {
    "raw in nb/sr/GeV": raw(table(), "dOmega-dE"),
    "raw in pb/GeV2": times(raw(table(), "dx-dQ2"), 1e3),
    "raw in barn": times(raw(table(), "dx-dy"), 1e-9),
    "raw in cm2/sr/GeV": times(raw(table(), "dOmega-dE"), 1e-33),
    "raw, and by chance near F2": times(raw(table(q2=(0.8, 9.0)), "dx-dQ2"), 1e-3),
    "raw, per iron nucleus": times(raw(table(target="Fe"), "dOmega-dE"), 56),
    "raw, and by chance near A F2": raw(table(target="Fe"), "dOmega-dE"),
    "per deuteron": times(table(), 2),
    "per helium-4": times(table(target="4He"), 4),
    "per gold nucleus": times(table(target="Au"), 197),
    "with its unit, per deuteron": times(raw(table(), "dOmega-dE"), 2).assign(unit="nb/sr/GeV"),
}


@pytest.mark.parametrize("fault", WRONG)
def test_the_cure_gives_the_right_number(fit, fault):
    _, (refusal,) = fit({"run.csv": WRONG[fault]})
    results, refusals = fit({"run.csv": WRONG[fault]}, *cure(refusal))
    assert not refusals
    assert_allclose(results[["F2", "FL"]].T, [F2, F2 / 5], rtol=1e-6)


@pytest.mark.parametrize("fault", ["raw in pb/GeV2", "per deuteron"])
def test_the_cure_touches_only_the_file_at_fault(fit, fault):
    tables = {"good.csv": table(1.1 * F2, target="p"), "bad.csv": WRONG[fault]}
    _, (refusal,) = fit(tables)
    assert refusal.startswith("bad.csv")
    results, refusals = fit(tables, *cure(refusal))
    assert not refusals
    results = results[~results["target"].isin(["n", "n/p"])]
    assert_allclose(results.sort_values(["target", "x"])["F2"], [*F2, *(1.1 * F2)], rtol=1e-6)


def test_a_misstated_unit_is_told_once(fit):
    tables = {"run.csv": raw(table(), "dOmega-dE").assign(unit="pb/sr/GeV")}
    _, (refusal,) = fit(tables)
    assert re.search(r"about (9.*e\+02|1.*e\+03|1000) times too small.*--unit", refusal)
    assert_allclose(fit(tables, "--unit", "nb/sr/GeV")[0]["F2"], F2, rtol=1e-6)


def test_the_other_cures(fit):
    tables = {"run.csv": times(table(), 1e4).drop(columns="target")}
    (refusal,) = fit(tables)[1]
    assert "times too large" in refusal
    assert "--scale" in refusal
    assert_allclose(fit(tables, "--scale", "1e-4")[0]["F2"], F2, rtol=1e-6)

    charm = {"run.csv": times(table(), 3e-3)}
    assert "--set 'target=d (flavour c)'" in fit(charm)[1][0]
    assert not fit(charm, "--set", "target=d (flavour c)")[1]


def test_accepted_values_stand(fit):
    tables = {"run.csv": WRONG["per gold nucleus"]}
    assert "--accept size" in fit(tables)[1][0]
    assert_allclose(fit(tables, "--accept", "size")[0]["F2"], 197 * F2, rtol=1e-6)


@pytest.mark.parametrize("command", [sf.sample, sf.compare, sf.problem, sf.model])
def test_every_command_refuses_before_it_runs(command):
    with pytest.raises(sf.InputError, match="per nucleus"):
        command(sf.read(WRONG["per deuteron"]), process="nc")


def test_a_misprint_in_one_cell(fit):
    tables = {
        "run.csv": times(table(), [1, 1, 1, 1, 100, 1]).assign(**{"%stat_u": [1] * 4 + [0.01, 1]})
    }
    (refusal,) = fit(tables)[1]
    assert "in 1 of 2 cells. At x = 0.35" in refusal
    results, refusals = fit(tables, "--select", "line!=6")
    assert not refusals
    assert_allclose(results["F2"], F2, rtol=1e-6)


def test_the_cures_for_other_processes(fit):
    beams = table(target="fe").drop(columns="current").assign(charge=[1, -1] * 3)
    y, f2 = beams["y"], np.repeat(18 / 5 * F2, 3)
    k = 1.1663787e-5**2 * M / (2 * np.pi * (1 + beams["Q2"] / 80.379**2) ** 2) * GEV2_IN_NB * 1e5
    value = k * f2 * (tilde(beams) - beams["charge"] * y * (2 - y) / 2)
    tables = {"run.csv": beams.assign(value=56 * value)}
    _, (refusal,) = fit(tables, process="neutrino")
    results, refusals = fit(tables, *cure(refusal), process="neutrino")
    assert not refusals
    assert_allclose(results[["F2", "xF3"]].T, [18 / 5 * F2, 9 / 5 * F2], rtol=1e-6)

    spins = table(target="p").drop(columns="current").assign(transverse=[0, 1] * 3)
    of = sf.coefficients("polarized", **{key: spins[key] for key in ("x", "Q2", "y", "transverse")})
    tables = {
        "run.csv": spins.assign(value=np.asarray(0.2 * of["g1"] + 0.03 * of["g2"]) * GEV2_IN_NB)
    }
    _, (refusal,) = fit(tables, process="polarized")
    options = re.search(r"--observable \S+ --unit [^,]+", refusal)[0].split()
    results, refusals = fit(tables, *options, process="polarized")
    assert not refusals
    assert_allclose(results[["g1", "g2"]], [[0.2, 0.03]] * 2, rtol=1e-6)


def test_asymmetries_in_percent(fit):
    tables = {"run.csv": pd.DataFrame({"x": [0.1, 0.3], "Q2": 4.0, "A1": [18, 43], "stat": 2.0})}
    _, (refusal,) = fit(tables, "--assume", "g2=0", process="asymmetry")
    results, refusals = fit(tables, "--assume", "g2=0", *cure(refusal), process="asymmetry")
    assert not refusals
    assert_allclose(results[["g1_F1", "g1_F1_err"]].T, [[0.18, 0.43], [0.02, 0.02]])


SOUND = {
    "the peak of the Δ": table([0.42, 0.25], (0.32, 0.61), (0.3, 1.0), "p"),
    "the quasi-elastic peak": table([1.1, 0.05], (0.98, 1.0), (0.3, 1.5), "d"),
    "past x = 1": table([2e-3, 4e-6], (1.1, 1.6), (3.0, 5.0), "c"),
    "almost real photons": table([0.004, 0.09], (1e-6, 2e-6), (0.003, 0.06), "p"),
    "beauty, with no label": table([0.004, 0.02], (2e-4, 5e-3), (5.0, 200.0), "p"),
    "the highest Q²": table([0.3, 0.02], (0.4, 0.65), (3e4, 3e4), "p"),
    "the neutron": table([0.25, 0.03], (0.2, 0.6), (5.0, 10.0), "n"),
    "poorly measured": table(8 * F2).assign(**{"%stat_u": 60.0}),
}


@pytest.mark.parametrize("case", SOUND)
def test_no_false_alarm(fit, case):
    assert not fit({"run.csv": SOUND[case]})[1]


def test_processes_without_a_scale_are_left_alone(fit):
    assert not fit({"run.csv": times(table(), 1e6)}, process="fg")[1]


def test_a_covariance_is_divided_with_the_values():
    data = sf.read(table(), set="per=nucleus", covariance=np.eye(6))
    assert_allclose([data.value, data.covariance.diagonal()], [table()["value"] / 2, [0.25] * 6])
    with pytest.raises(sf.InputError, match="mass number"):
        sf.read(table(target="wax"), set="per=nucleus")
    assert [nucleus(name).A for name in ("he3", "12c", "d2", "u238", "be")] == [3, 12, 2, 238, 9]


def test_the_scale_agrees_with_another_fit_to_the_worlds_data():
    x, q2 = np.meshgrid(np.geomspace(0.01, 0.5, 8), [4.0, 10.0, 40.0])
    # NMC95 rests on muons of up to 280 GeV.
    x, q2 = (each[q2 < 2 * M * 280 * x] for each in (x, q2))
    assert_allclose(proton_f2(x, q2), NMC95["p"].value(x, q2), rtol=0.1)


@settings(max_examples=50)
@given(st.floats(-7, 0.3), st.floats(-3, 5), st.sampled_from(["", "p", "n", "d", "pb", "wax"]))
def test_every_range_is_finite_and_ordered(log_x, log_q2, target):
    at = {"x": np.array([10**log_x]), "Q2": np.array([10**log_q2]), "target": np.array([target])}
    for sizes in SIZES.values():
        for low, high in sizes(at).ranges.values():
            assert -np.inf < low[0] < high[0] < np.inf
