"""Every process, with every way to tie its cells, through every command that takes a result.

The data are synthetic and free of noise. Each combination gives the truth, or is refused.
"""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf
from bayes_sf.physics.processes import PROCESSES

X, Q2, BETWEEN = np.array([0.1, 0.2, 0.3, 0.4]), 4.0, np.array([0.15, 0.33])
SIGNS, TOYS = [1, -1, 1, -1], 100
# For each process: the two functions, the columns of a cell's four points, and further options.
SETUPS = {
    "fg": (("f", "g"), {}, {}),
    "fg-q2": (("f", "g"), {}, {}),
    "nc": (("F2", "FL"), {}, {"derive": "F1"}),
    "cc": (("W2", "xW3"), {"charge": [1] * 4}, {}),
    "neutrino": (("F2", "xF3"), {"charge": SIGNS}, {}),
    "polarized": (("g1", "g2"), {"transverse": [0, 1, 0, 1]}, {}),
    "polarized-ew": (("g1", "g5"), {"helicity": SIGNS}, {}),
    "asymmetry": (
        ("g1_F1", "g2_F1"),
        {"obs": ["Apa", "Ape"] * 2},
        {"assume": {"R": 0.2, "F2": 0.3}},
    ),
    "ratio": (("rho", "rho_dR"), {}, {"assume": {"R": 0.2}}),
    "elastic": (("GM2", "GE2"), {}, {}),
}
WAYS = {"free": sf.fit, "common": sf.fit, "form": sf.fit}
WAYS |= {f"{way} posterior": sf.sample for way in ("free", "common", "form", "smooth")}
# Posteriors without a continuous prior are crossed with one process of each kind of derivation.
CASES = [
    (process, way)
    for process, way in itertools.product(SETUPS, WAYS)
    if WAYS[way] is sf.fit or "smooth" in way or process in ("nc", "asymmetry", "elastic")
]
LONG = (pytest.mark.thorough, pytest.mark.compiles_much)
QUICK = {CASES[i] for i in np.random.default_rng(0).choice(len(CASES), 2, replace=False)}
_TOO_WIDE = "between four cells, the smooth prior gives g2 an error of 0.05 to 0.1, above the bound"
KNOWN_FAULTS = {
    ("polarized", "smooth posterior"): (pytest.mark.xfail(reason=_TOO_WIDE, raises=AssertionError),)
}


@pytest.fixture(autouse=True)
def quick_compilation():
    """These tests compile much, and compute little."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def first(x, a=0.5, b=0.0):
    return a + b * x


def second(x, c=0.2):
    return c + 0 * x


def first_in_q2(Q2, a=0.5, b=0.0):
    return a + b * Q2


def second_in_q2(Q2, c=0.2):
    return c + 0 * Q2


def variable(process):
    """Form factors are functions of Q² alone, which then takes the values of X."""
    return "Q2" if process == "elastic" else "x"


def truth(process, x):
    """The two functions, and what the process derives from them by formulas of this file's own."""
    (one, two), a, b = SETUPS[process][0], 0.6 - 0.5 * x, 0.1 + 0 * x
    gamma2, known = 4 * 0.938272**2 * x**2 / Q2, {one: a, two: b}
    if process == "nc":
        known |= {"R": b / ((1 + gamma2) * a - b), "F1": ((1 + gamma2) * a - b) / (2 * x)}
    if process == "asymmetry":
        f1 = (1 + gamma2) * 0.3 / (2 * x * 1.2)
        known |= {"A1": a - gamma2 * b, "A2": gamma2**0.5 * (a + b), "g1": a * f1, "g2": b * f1}
    if process == "ratio":
        known |= {"dR": b / a, "F2_ratio": a + b / 1.2}
    if process == "elastic":
        known |= {"GM": a**0.5, "GE": b**0.5, "ratio": 2.792847 * (b / a) ** 0.5}
    return known


def analysis(process, way):
    (one, two), columns, options = SETUPS[process]
    cell = pd.DataFrame({"y": [0.2, 0.4, 0.6, 0.8], **columns})
    grid = pd.DataFrame({"x": X, "Q2": Q2}).merge(cell, how="cross")
    functions = {one: lambda x: 0.6 - 0.5 * x, two: 0.1}
    assume, forms = options.get("assume"), {one: first, two: second}
    if process == "elastic":
        grid = pd.DataFrame({"Q2": grid["x"], "epsilon": grid["y"]})
        functions[one], forms = lambda Q2: 0.6 - 0.5 * Q2, {one: first_in_q2, two: second_in_q2}
    data = sf.synthetic(
        functions, process=process, grid=grid, error=1e-3, noise=None, assume=assume
    )
    shared = {"common": {"common": two}, "form": {"form": forms}}
    options = options | {"extract": [one, two]} | shared.get(way.split()[0], {})
    return data, functions, options


def is_true(rows, process, names, sigmas):
    for name in names:
        true = truth(process, rows[variable(process)].to_numpy())[name]
        assert (np.abs(rows[name] - true) <= sigmas * rows[f"{name}_err"]).all(), name
        width = rows[f"{name}_err"]
        if f"{name}_median" in rows:
            # A ratio's draws have no finite variance, so their deviation does not settle.
            width = (rows[f"{name}_hi"] - rows[f"{name}_lo"]) / 2
        assert (width < 0.1 * np.maximum(true, 0.5)).all(), name


def test_every_process_is_here():
    assert set(SETUPS) == set(PROCESSES)


@pytest.mark.parametrize(
    ("process", "way"),
    [
        pytest.param(*case, marks=(() if case in QUICK else LONG) + KNOWN_FAULTS.get(case, ()))
        for case in CASES
    ],
)
def test_a_combination_gives_the_truth_or_a_reason(process, way, tmp_path):
    data, functions, options = analysis(process, way)
    (one, two), kind, sampled = functions, way.split()[0], WAYS[way] is sf.sample
    prior = {"prior": "smooth" if kind == "smooth" else "flat", "draws": 300, "warmup": 200}
    sf.Result(WAYS[way](data, **options, **(prior | {"chains": 1}) if sampled else {})).save(
        tmp_path / "r.nc"
    )
    saved = sf.load(tmp_path / "r.nc")
    result, names = sf.Result(saved), list(truth(process, X))
    # The mean of 100 or more effective draws, and a prior that may pull by a part of the error.
    sigmas = 1.0 if kind == "smooth" else 0.4 if sampled else 1e-5
    assert set(result.info["quantities"]) == set(names)
    is_true(result.to_dataframe(), process, names, sigmas)

    places = {"Q2": Q2, variable(process): [*BETWEEN, X[1]]}
    if kind == "free":
        with pytest.raises(sf.InputError, match="says nothing between"):
            sf.predict(saved, **places)
    else:
        predicted = sf.Result(sf.predict(saved, **places))
        given, rows = predicted.info["quantities"], predicted.to_dataframe()
        of_second = {two, "g2", "GE"} & set(names)
        assert set(given) == (of_second if kind == "common" else set(names))
        is_true(rows, process, given, sigmas)
        columns = [key for key in rows if key.split("_err")[0].removesuffix("_lo") in given]
        assert_allclose(rows[columns].iloc[-1], result.to_dataframe()[columns].iloc[1], rtol=1e-6)

    exact, integrated = 0.6 * 0.3 - 0.25 * (0.4**2 - 0.1**2), {"of": one}
    if process == "elastic":
        with pytest.raises(sf.InputError, match="x"):
            result.integrate(integrated.pop("of"))
    else:
        row = result.integrate(one).to_dataframe().iloc[0]
        assert abs(row["value"] - exact) <= sigmas * row["err"] + 1.5 * row["grid_err"]
        assert (row["grid_err"] < 1e-9) == (kind in ("form", "smooth"))

    method = (
        {"methods": f"bayes:{prior['prior']}", "draws": 100} if sampled else {"methods": "chi2"}
    )
    toys = 12 if sampled else TOYS
    study = sf.compare(data, truth=functions, toys=toys, **integrated, **method, **options)
    rows = study.to_dataframe()
    assert set(rows["function"]) == set(names) - set(result.info["ratios"])
    cells = zip(rows["function"], rows[variable(process)], strict=True)
    wanted = [truth(process, x)[name] for name, x in cells]
    assert_allclose(rows["truth"], wanted)
    if integrated:
        assert study.to_dataframe("integrals")["truth"].iloc[0] == pytest.approx(exact)
    limit = 4.5 / toys**0.5 + (kind == "smooth")
    assert (np.abs(rows["bias"]) < limit * rows["reported_sd"]).all()
    assert_allclose(
        rows["reported_sd"].mean(),
        result.to_dataframe()[[f"{n}_err" for n in rows["function"].unique()]].to_numpy().mean(),
        rtol=0.3 if sampled else 0.01,
    )
