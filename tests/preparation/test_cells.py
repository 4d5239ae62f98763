"""Cells in W², beyond x = 1, and on several targets."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf
from bayes_sf.preparation.prepare import PreparationOptions, prepare

MASS = 0.938272


def reduced(x, q2, y, f2, fl):
    return f2 - fl * y**2 / (1 + (1 - y) ** 2 + 2 * MASS**2 * x**2 / q2 * y**2)


def resonant(w2, q2):
    """A narrow peak at fixed W², falling with Q²."""
    return (0.1 + 0.25 / (1 + ((w2 - 1.52) / 0.12) ** 2)) / (1 + q2) ** 2


@pytest.fixture(scope="module")
def resonances():
    rng = np.random.default_rng(0)
    w2, q2 = np.repeat([1.425, 1.525, 1.625], 40), np.tile(np.geomspace(0.6, 2.5, 40), 3)
    x, y = q2 / (w2 - MASS**2 + q2), rng.permuted(np.linspace(0.1, 0.7, 120))
    value = reduced(x, q2, y, resonant(w2, q2), 0.2 * resonant(w2, q2))
    return pd.DataFrame({"x": x, "Q2": q2, "y": y, "value": value, "%stat_u": 1.0})


@pytest.mark.parametrize(
    "layout",
    [
        {"cells": {"W2": [1.425, 1.525, 1.625], "Q2": 1.2}, "window": "W2=0.02,Q2=30%"},
        {"cells": "auto", "window": "W2=0.02,Q2=30%"},
        {"bins": ["Q2=0.9,1.6", "W2=1.376,1.476,1.576,1.676"]},
    ],
    ids=["centres", "clusters", "bins"],
)
def test_centring_follows_a_resonance(resonances, layout):
    rows = sf.fit(resonances, process="nc", reduction="massive", **layout).to_dataframe().dropna()
    assert len(rows) >= 3
    assert_allclose(rows["x"], rows["Q2"] / (rows["W2"] - MASS**2 + rows["Q2"]))
    truth = resonant(rows["W2"], rows["Q2"])
    assert ((rows["F2"] - truth).abs() < 0.3 * rows["F2_err"]).all()
    assert ((rows["FL"] - 0.2 * truth).abs() < 0.3 * rows["FL_err"]).all()


def test_cells_lie_in_x_or_in_w2(resonances):
    with pytest.raises(sf.InputError, match="in x or in W2"):
        sf.fit(resonances, process="nc", window="x=10%,W2=0.02")


def test_centring_works_beyond_x_of_one():
    rng = np.random.default_rng(1)
    x, y = np.linspace(0.8, 1.3, 60), rng.permuted(np.linspace(0.1, 0.6, 60))
    value = reduced(x, 4.0, y, np.exp(-5 * x), 0.2 * np.exp(-5 * x))
    table = pd.DataFrame({"x": x, "Q2": 4.0, "y": y, "value": value, "%stat_u": 1.0, "target": "d"})
    layout = {"cells": {"x": [0.9, 1.15], "Q2": 4}, "window": "x=0.08"}
    rows = sf.fit(table, process="nc", reduction="massive", **layout).to_dataframe()
    assert ((rows["F2"] - np.exp(-5 * rows["x"])).abs() < 0.3 * rows["F2_err"]).all()


@pytest.fixture(scope="module")
def targets():
    x, y = np.repeat([0.1, 0.3], 3), np.tile([0.2, 0.5, 0.8], 2)
    design = np.stack([1 + (1 - y) ** 2, 1 - (1 - y) ** 2], axis=1)
    common = {"x": x, "y": y, "error": 0.01, "angle_c": 0.05 * y**2}
    return design, [
        pd.DataFrame({**common, "value": design @ truth, "target": name})
        for name, truth in (("p", [0.5, 0.3]), ("d", [0.4, 0.1]))
    ]


def test_targets_keep_their_own_cells_and_share_their_sources(targets):
    design, tables = targets
    result = sf.fit(tables, process="fg")
    rows = result.to_dataframe()
    assert rows.columns[-1] == "target"
    assert_allclose(rows["g"], rows["target"].map({"p": 0.3, "d": 0.1}))
    whole, source = np.kron(np.eye(4), design[:3]), np.tile(tables[0]["angle_c"], 2)
    noise = 0.01**2 * np.eye(12) + np.outer(source, source)
    covariance = np.linalg.inv(whole.T @ np.linalg.solve(noise, whole))
    assert_allclose(result.covariance(), covariance, atol=1e-12)
    integrals = result.integrate("g")
    weights = np.kron(np.eye(2), [0.2 / np.log(3) - 0.1, 0.3 - 0.2 / np.log(3)])
    of_grid = np.diag(integrals.to_dataframe()["grid_err"] ** 2)
    assert_allclose(integrals.covariance(), weights @ covariance[1::2, 1::2] @ weights.T + of_grid)


def test_each_target_is_centred_along_its_own_reference():
    rng = np.random.default_rng(2)
    x, y = np.tile(np.linspace(0.2, 0.4, 30), 2), rng.permuted(np.linspace(0.1, 0.9, 60))
    power = np.repeat([1, 4], 30)
    table = pd.DataFrame({"x": x, "y": y, "value": 2 * (1 - x) ** power, "%stat_u": 1.0})
    table["target"] = np.where(power == 1, "p", "d")
    rows = sf.fit(table, process="fg", cells={"x": [0.25]}, window="x=0.1").to_dataframe()
    truth = 0.75 ** rows["target"].map({"p": 1, "d": 4})
    assert ((rows["f"] - truth).abs() < 0.3 * rows["f_err"]).all()


@pytest.mark.thorough
def test_a_prior_that_connects_cells_does_not_join_targets(targets):
    tree = sf.sample(targets[1], process="fg", prior="power-law", chains=1, draws=300)
    rows = sf.Result(tree).to_dataframe()
    assert ((rows["f"] - rows["target"].map({"p": 0.5, "d": 0.4})).abs() < rows["f_err"]).all()


def test_cells_that_share_a_point_are_correlated_by_its_error():
    error = np.array([0.1, 0.2, 0.3])
    table = pd.DataFrame({"x": [0.2, 0.3, 0.4], "coef_f": 1.0, "value": 1.0, "error": error})
    options = {"cells": {"x": [0.25, 0.35]}, "window": "x=0.06", "centring": "none"}
    weights = np.array([[1, 1, 0], [0, 1, 1]]) / error**2
    weights /= weights.sum(axis=1, keepdims=True)
    expected = weights * error**2 @ weights.T
    assert_allclose(sf.fit(table, **options).covariance(), expected)
    # An estimator learns of the shared point from the Problem, which sf.problem never makes so.
    problem = prepare(sf.read(table), PreparationOptions(**options), share=True).problem
    assert_allclose(np.reshape(sf.estimators.chi2(problem).covariance(), (2, 2)), expected)
