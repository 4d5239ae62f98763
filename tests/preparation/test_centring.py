import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_sf as sf
from tests.oracles import full_design
from validation import coverage

RNG = np.random.default_rng(0)
CENTRES = pd.DataFrame({"x": [0.15, 0.3, 0.45, 0.15, 0.3, 0.45], "Q2": [4.0] * 3 + [12.0] * 3})
WINDOW = {"cells": CENTRES, "window": "x=0.06,Q2=30%"}
GRID = CENTRES.loc[CENTRES.index.repeat(16)].reset_index(drop=True)
# x and Q² drift with y, as they do in a fixed-target spectrometer.
GRID["y"] = RNG.uniform(0.1, 0.9, len(GRID))
GRID["x"] += 0.03 * (RNG.uniform(-1, 1, len(GRID)) + 2 * (GRID["y"] - 0.5))
GRID["Q2"] *= np.exp(0.15 * (RNG.uniform(-1, 1, len(GRID)) + 2 * (GRID["y"] - 0.5)))


def truth(x, Q2):
    return {"F2": x**-0.3 * (1 - x) ** 3 * Q2**0.3, "FL": 0.4 * (1 - x) ** 5 * Q2**-0.4}


DATA = sf.synthetic(truth, process="nc", grid=GRID, error=0.01, noise=None)
TRUE = pd.DataFrame(truth(CENTRES["x"], CENTRES["Q2"])).to_numpy()


def pulls(data, **options):
    table = sf.fit(data, **WINDOW, **options).to_dataframe()
    return (table[["F2", "FL"]].to_numpy() - TRUE) / table[["F2_err", "FL_err"]].to_numpy()


def test_without_centring_there_is_a_bias_and_the_true_reference_removes_it():
    assert np.abs(pulls(DATA, centring="none")).max() > 5
    assert_allclose(pulls(DATA, reference=truth), 0, atol=1e-9)


@pytest.mark.parametrize("wrong_slopes", [False, True])
@pytest.mark.thorough
def test_closure(wrong_slopes):
    """Over 400 draws a cell's bias is known to 0.05σ, and the coverage to about 0.01."""
    rng, found = np.random.default_rng(1), []
    for _ in range(400):
        slopes = rng.normal(0, [0.1, 0.05], (2, 2))

        def tilted(x, Q2, slopes=slopes):
            pairs = zip(truth(x, Q2).items(), slopes, strict=True)
            return {name: f * x**a * Q2**b for (name, f), (a, b) in pairs}

        options = {"reference": tilted, "reference_error": "x=0.1,Q2=0.05"} if wrong_slopes else {}
        data = dataclasses.replace(DATA, value=rng.normal(DATA.value, DATA.error))
        fit = sf.estimators.chi2(sf.problem(data, **WINDOW, **options))
        found.append((np.asarray(fit.values) - TRUE) / np.asarray(fit.errors))
    assert np.abs(np.mean(found, axis=0)).max() < 0.2
    assert 0.65 < np.mean(np.abs(found) < 1) < 0.75


@pytest.mark.parametrize("centring", ["taylor", "taylor-plain"])
def test_the_papers_taylor_steps_and_kernel(centring):
    x, y = np.array([0.28, 0.33, 0.27, 0.31]), np.array([0.2, 0.2, 0.7, 0.7])
    value, error = np.array([1.0, 0.8, 0.7, 0.6]), np.array([0.01, 0.02, 0.03, 0.04])
    data = pd.DataFrame({"x": x, "y": y, "value": value, "error": error})
    options = {"process": "fg", "cells": {"x": [0.3]}, "window": "x=0.05", "centring": centring}
    options["reference"] = lambda x: {"f": (1 - x) ** 3, "g": 0 * x}
    ratio = 1 - 3 * (0.3 - x) / (1 - x)
    step = (ratio - 1) * (1 + (1 - y) ** 2) * (1 - x) ** 3
    moved, spread = (
        (value * ratio, error * ratio) if centring == "taylor" else (value + step, error)
    )
    problem = sf.problem(data, **options)
    assert_allclose([problem.value - problem.offset, problem.error], [moved, spread])

    kernel = np.exp(-2 * ((x - 0.3) / 0.05) ** 2).reshape(2, 2)
    kernel /= kernel.sum(axis=1, keepdims=True)
    averaged = sf.problem(data, kernel="gaussian", **options)
    assert_allclose(averaged.value - averaged.offset, (kernel * moved.reshape(2, 2)).sum(axis=1))
    assert_allclose(averaged.error, np.linalg.norm(kernel * spread.reshape(2, 2), axis=1))


def test_a_taylor_step_in_q2_and_the_factor_delta():
    shapes = {"f": lambda x, Q2: 0.5 * (1 + 0.01 * Q2) + 0 * x, "g": lambda Q2: 0.2 + 0.002 * Q2}
    grid = {"x": 0.3, "Q2": [10.0, 20, 30, 40], "Elab": 100}
    data = sf.synthetic(shapes, process="fg-q2", grid=grid, noise=None)
    table = sf.fit(data, q2_factor=lambda Q2: 1 + 0.01 * Q2).to_dataframe()
    assert_allclose(table[["f", "g"]], [[0.5, 0.2]])
    options = {"cells": {"x": [0.3], "Q2": [25]}, "window": "Q2=20", "reference": shapes}
    table = sf.fit(data, centring="taylor", **options).to_dataframe()
    assert_allclose(table[["f", "g"]], [[0.625, 0.25]])
    assert abs(table["g_centring"][0]) > 0.01


def test_cells_that_share_points_are_correlated():
    x, y = np.array([0.1, 0.1, 0.2, 0.2, 0.3, 0.3]), np.tile([0.2, 0.8], 3)
    data = pd.DataFrame({"x": x, "y": y, "value": 1.0, "error": 0.1})
    result = sf.fit(data, process="fg", cells={"x": [0.15, 0.25]}, window="x=0.06", centring="none")
    rows = np.array([0, 1, 2, 3, 2, 3, 4, 5])
    design = np.stack([1 + (1 - y) ** 2, 1 - (1 - y) ** 2], axis=1)[rows]
    projector = np.linalg.pinv(full_design(design, np.repeat([0, 1], 4))) @ np.eye(6)[rows]
    assert_allclose(result.covariance(), 0.01 * projector @ projector.T)


def test_bins_and_clusters_count_their_points():
    binned = sf.fit(DATA, bins={"x": [0.05, 0.225, 0.375], "Q2": [2, 7, 20]}, reference=truth)
    table = binned.to_dataframe()
    assert table["n"].tolist() == [16] * 4
    assert_allclose(table["F2"], truth(table["x"], table["Q2"])["F2"])
    assert "32 of 96 points fall in no cell" in str(binned)
    clustered = sf.fit(DATA, cells="auto", window="x=0.07,Q2=50%", reference=truth).to_dataframe()
    assert clustered["n"].sum() == 96
    solved = clustered.dropna()
    assert_allclose(solved["FL"], truth(solved["x"], solved["Q2"])["FL"])


def noise_free_pulls(truth, grid):
    data = sf.synthetic(truth, process="nc", grid=grid, error=0.01, noise=None)
    rows = sf.fit(data, cells="auto").to_dataframe().query("status == 'ok'")
    true = truth(rows["x"].to_numpy(), rows["Q2"].to_numpy())
    assert len(rows)
    return np.hstack([(rows[name] - true[name]) / rows[f"{name}_err"] for name in true])


@settings(max_examples=12)
@given(
    st.sampled_from([coverage.scaling_violation, coverage.higher_twist, truth]),
    st.floats(10, 200),
    st.floats(0.2, 0.6),
)
def test_one_beam_does_not_take_a_slope_in_q2_for_fl(shape, beam, lowest):
    x, y = np.repeat([0.15, 0.25, 0.35], 8), np.tile(np.geomspace(lowest, 0.8, 8), 3)
    grid = {"x": x, "Q2": 2 * 0.938272 * beam * x * y, "Elab": beam}
    assert np.abs(noise_free_pulls(shape, grid)).max() < 1


@pytest.mark.parametrize("step", [0.03, 0.2])
def test_windows_in_x_among_the_resonances(step):
    """With the longer step the points do not resolve the peaks, and the errors must say so."""

    def peaked(x, Q2):
        w = np.sqrt(0.938272**2 + Q2 * (1 / x - 1))
        peaks = ((1.232, 0.12), (1.52, 0.1), (1.69, 0.08))
        f2 = 0.25 * (1 - x) ** 1.5 + sum(h / (1 + ((w - m) / 0.06) ** 2) for m, h in peaks)
        return {"F2": f2, "FL": 0.25 * f2}

    w2 = np.arange(1.3, 3.2, step)
    x = 1 / (np.concatenate([w2, w2 + step / 3, w2 + step / 2]) - 0.938272**2 + 1)
    grid = {"x": x, "Q2": 1.0, "Elab": np.repeat([2.4, 3.1, 5.5], len(w2))}
    assert np.abs(noise_free_pulls(peaked, grid)).max() < 2


def test_a_given_reference_has_uncertain_slopes_unless_the_user_says_otherwise():
    def tilted(x, Q2):
        return {name: each * Q2**-0.1 for name, each in truth(x, Q2).items()}

    assert np.abs(pulls(DATA, reference=tilted)).max() < 0.5
    assert np.abs(pulls(DATA, reference=tilted, reference_error="x=0,Q2=0")).max() > 2


def test_a_normalization_does_not_pull_the_reference_down():
    """One source common to all points cannot be measured, so its shift stays at zero."""
    grid = pd.concat([GRID.assign(y=GRID["y"] * (1 - i / 100)) for i in range(12)])
    data = sf.synthetic(truth, process="nc", grid=grid, error=0.03, sources={"norm": 0.05})
    norm = sf.fit(data, **WINDOW).to_dataframe("sources").set_index("name").loc["norm"]
    assert abs(norm["shift"]) < 0.1
    assert norm["error"] > 0.97
