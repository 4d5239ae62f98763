"""Every kind of curve, in every place that takes one."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given as for_all
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_sf as sf
from bayes_sf.data.numbers import number
from bayes_sf.physics import world_fits
from bayes_sf.physics.curves import assumed, given
from bayes_sf.physics.curves.assumed import KnownOptions, resolve
from bayes_sf.physics.curves.curve import Curve, Range, SharedSource, shifts_of
from bayes_sf.physics.curves.structure_sets import write_set
from bayes_sf.physics.processes import PROCESSES

AT = {"x": np.linspace(0.18, 0.22, 4), "Q2": np.linspace(6, 4, 4), "target": np.full(4, "p")}
MASS_TERM = 4 * 0.938272**2 * AT["x"] ** 2 / AT["Q2"]


def functions(x, Q2):
    """Linear in the logarithms, which tables and grids interpolate exactly."""
    return {"F2": 0.1 - 0.1 * np.log(x) + 0.02 * np.log(Q2), "FL": 0.1 - 0.03 * np.log(Q2) + 0 * x}


@dataclasses.dataclass
class Provider:
    held: dict

    def curves(self, process):
        return self.held


def as_curves():
    def curve(name):
        return Curve("mine", lambda at: functions(at["x"], at["Q2"])[name])

    return {name: curve(name) for name in ("F2", "FL")}


@pytest.fixture(scope="module")
def kinds(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kinds")
    x, q2 = np.geomspace(0.1, 0.4, 4), np.geomspace(2, 10, 3)
    nodes = np.meshgrid(x, q2, indexing="ij")
    values = functions(*nodes)
    table = pd.DataFrame(
        {k: v.ravel() for k, v in ({"x": nodes[0], "Q2": nodes[1]} | values).items()}
    )
    table.to_csv(folder / "table.csv", index=False)
    replicas = {name: np.stack([0.99 * each, 1.01 * each]) for name, each in values.items()}
    write_set(folder / "Set", x, q2, replicas, process="nc", target="p")
    (folder / "code.py").write_text(
        "from numpy import log\ndef F2(x, Q2): return 0.1 - 0.1 * log(x) + 0.02 * log(Q2)"
    )
    return {
        "code": functions,
        "frame": table,
        "columns": table.to_dict("list"),
        "file": folder / "table.csv",
        "set": folder / "Set",
        "member": f"{folder}/Set/0",
        "curves": as_curves(),
        "provider": Provider(as_curves()),
        "saved": folder / "result.saved",
        "mixed text": f"F2={folder}/code.py,FL={folder}/Set",
        "mixed dict": {"f2": folder / "table.csv", "FL": functions},
    }


@pytest.mark.parametrize(
    "kind",
    [
        "code",
        "frame",
        "columns",
        "file",
        "set",
        "member",
        "curves",
        "provider",
        "saved",
        "mixed text",
        "mixed dict",
    ],
)
def test_each_kind_serves_everywhere(kind, kinds, monkeypatch):
    opener = lambda item: Provider(as_curves()) if str(item).endswith(".saved") else None  # noqa: E731
    monkeypatch.setattr("bayes_sf.physics.curves.given.opened", opener)
    curve, true, centre = kinds[kind], functions(AT["x"], AT["Q2"]), functions(0.2, 5.0)
    found = assumed.evaluate(assumed.parse_truth(curve), PROCESSES["nc"], AT)
    assert_allclose(pd.DataFrame(found), pd.DataFrame(true), rtol=1e-7)

    options = KnownOptions(assume={"FL": curve})
    assert_allclose(resolve(options.assume[0], options).values(AT), true["FL"], rtol=1e-7)

    y = np.linspace(0.2, 0.8, 4)
    value = true["F2"] - y**2 * true["FL"] / (1 + (1 - y) ** 2 + MASS_TERM * y**2 / 2)
    data = pd.DataFrame(AT | {"y": y, "value": value, "error": 1e-3})
    cells = {"cells": {"x": [0.2], "Q2": [5.0]}, "window": "x=30%,Q2=50%"}
    row = sf.fit(data, process="nc", reference=curve, **cells).to_dataframe().iloc[0]
    assert_allclose([row.F2, row.FL], [centre["F2"], centre["FL"]], rtol=1e-6)


def curves(curve, *names):
    return given.to_curves(given.parse(curve, "curve"), given.Use("The curve", names), AT)


def test_fl_from_r_shares_the_sources_of_both():
    x, q2 = AT["x"], AT["Q2"]
    f2, df2 = world_fits.NMC95["p"].value(x, q2), world_fits.NMC95["p"].error(x, q2)
    r, dr = world_fits.r1998(x, q2), world_fits.r1998_error(x, q2)
    both = curves("NMC95,R1998", "F2", "FL")
    share, moved = ((1 + MASS_TERM) * each / (1 + each) for each in (r, r + dr))
    assert_allclose(both["FL"].values(AT), f2 * share)
    expected = [[df2, df2 * share], [0 * x, f2 * (moved - share)]]
    assert_allclose(shifts_of(both, AT), np.swapaxes(expected, 1, 2))
    assert both["FL"].valid == Range((0.006, 0.86), (0.5, 75), (4, np.inf))
    assert not both["FL"].fitted


def test_a_source_that_scales_f2_and_fl_leaves_r():
    held = {
        name: curve.replace(sources=(SharedSource("norm", lambda at, c=curve: c.values(at) / 9),))
        for name, curve in as_curves().items()
    }
    r, true = curves(Provider(held), "R")["R"], functions(AT["x"], AT["Q2"])
    assert_allclose(r.values(AT), true["FL"] / ((1 + MASS_TERM) * true["F2"] - true["FL"]))
    assert_allclose(r.shifts(AT), np.zeros((4, 1)), atol=1e-15)


def test_constants_and_power_laws():
    found = assumed.evaluate({"F2": [2, 0.5, 3, 0.1], "R": 0.25}, PROCESSES["nc"], AT)
    f2 = 2 * AT["x"] ** 0.5 * (1 - AT["x"]) ** 3 * AT["Q2"] ** 0.1
    assert_allclose([found["F2"], found["FL"]], [f2, 0.2 * (1 + MASS_TERM) * f2])
    options = KnownOptions(assume={"F2": ([2, 0.5, 3, 0.1], "10%")})
    assert_allclose(resolve(options.assume[0], options).shifts(AT)[:, 0], f2 / 10)


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        ("R1998", "only together with F2"),
        ("NMC95,SMC98", "one function twice"),
        ({"F2": 1, "FL": 0.1, "R": 0.2}, "one function twice"),
        ({"F2": 1, "F9": 0.1}, "Unknown function of nc 'F9'"),
        (lambda x: {"F2": x, "F9": x}, "Unknown function of nc 'F9'"),
        (lambda x: x, "must return a dict"),
        ("0.3", "does not say which function"),
        ({"F2": [1, 2]}, "alpha, beta"),
        ({"x": [0.1, 0.3], "value": [1, 2]}, "has none of F2"),
        ("NMC96", "Did you mean 'NMC95'"),
        ("F2=R1998", "Write R=R1998"),
        (object(), "Give a path"),
    ],
)
def test_a_bad_truth_gets_a_clear_error(curve, message):
    with pytest.raises(sf.InputError, match=message):
        sf.synthetic(curve, process="nc", grid={"x": 0.2, "Q2": 5.0, "y": [0.3, 0.6]})


def test_a_number_with_a_decimal_comma_is_refused():
    with pytest.raises(sf.InputError, match="'0,18' with a decimal point"):
        sf.fit(sf.synthetic(), assume="g=0,18")


def test_a_table_of_cross_sections_is_not_taken_for_an_assumed_function():
    data = pd.DataFrame({"x": 0.1, "Q2": 10.0, "y": [0.2, 0.6], "value": 0.4, "error": 0.01})
    with pytest.raises(sf.InputError, match="needs the columns x and FL"):
        sf.fit(data, process="nc", extract="F2", assume={"FL": data[:1]})


def test_a_table_refuses_and_a_fit_is_extrapolated(kinds):
    table, far = curves(kinds["file"], "F2")["F2"], AT | {"Q2": np.array([5, 5, 5, 500.0])}
    assert_allclose(table.valid[:2], [(0.1, 0.4), (2, 10)])
    with pytest.raises(sf.InputError, match=r"1 of 4 points.*--select 'Q2<=10'"):
        table.values(far)
    assert "'Q2<=75'" in assumed.remarks("NMC95", PROCESSES["nc"], far).notes[0]


def test_a_table_is_not_assumed_in_a_corner_that_it_does_not_fill():
    x, step = (each.ravel() for each in np.meshgrid([1e-3, 1e-2, 0.1], [1, 3, 10]))
    band = pd.DataFrame({"x": x, "Q2": 2000 * x * step, "FL": 0.1})
    data = pd.DataFrame({"x": [1e-2, 2e-3], "Q2": [50, 1000], "y": 0.5, "value": 1, "error": 0.01})
    options = {"process": "nc", "reduction": "massless", "extract": "F2"}
    with pytest.raises(sf.InputError, match=r"1 of 2 points lie outside the data.*x = 0\.002"):
        sf.fit(data, assume={"FL": band}, **options)
    for cure in ({"assume": {"FL": band}, "select": "Q2<100"}, {"assume": {"FL": (band, "30%")}}):
        assert_allclose(sf.fit(data, **cure, **options).to_dataframe()["F2"], 1.02, rtol=1e-4)


@for_all(st.floats(1e-6, 0.4), st.floats(0.1, 1e4))
def test_the_offered_cuts_leave_only_points_inside(x, q2):
    valid = Range((x, 2 * x), (q2, 3 * q2))
    at = {"x": x * np.array([0.5, 1, 2, 2.2]), "Q2": q2 * np.array([4, 1, 3, 0.5])}
    assert valid.holds(at).tolist() == [False, True, True, False]
    limits = [number(cut.partition("=")[2], "") for cut in valid.failed_cuts(at)]
    assert valid.holds({"x": np.array(limits[:2]), "Q2": np.array(limits[2:])}).all()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("NMC95,R1998", "NMC95,R1998"),
        ("F2=table.csv,R=0.2", "F2={}/table.csv,R=0.2"),
        ("code.py:F2", "{}/code.py:F2"),
        ("Set", "{}/Set"),
        ("Set/1", "{}/Set/1"),
        ("Installed/1", "Installed/1"),
        ("WW", "WW"),
        ("absent.csv", "{}/absent.csv"),
    ],
)
def test_paths_in_a_card(text, expected, kinds):
    folder = Path(kinds["set"]).parent
    assert given.in_card(text, folder) == expected.format(folder)


@pytest.mark.parametrize("closure", [False, True])
@pytest.mark.parametrize("transform", [jax.grad, lambda f: jax.jit(jax.grad(f))])
def test_an_assumption_may_be_traced(closure, transform):
    def total(r):
        options = KnownOptions(assume={"R": ((lambda x: r + 0 * x) if closure else r, "10%")})
        curve = resolve(options.assume[0], options)
        return (curve.values(AT) ** 2).sum() + curve.shifts(AT).sum()

    assert transform(total)(0.2) == pytest.approx(4 * (2 * 0.2 + 0.1))
