"""Every method and layout warns of a doubtful fit, and none of a sound one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf

Y = np.tile(np.linspace(0.1, 0.8, 8), 3)
X = np.repeat([0.0100, 0.0106, 0.0112], 8)
MEAN = 1.2 - 0.3 * Y**2 / (1 + (1 - Y) ** 2)
NOISE = 0.01 * np.random.default_rng(0).normal(size=24)
ARMS = 0.01 * np.tile([1, -1], 12)
TABLE = pd.DataFrame({"x": X, "Q2": 20.0, "y": Y, "error": 0.01, "calib_c": ARMS})
OVERLAPPING = {
    "cells": {"x": [0.0103, 0.0109], "Q2": 20},
    "window": "x=5%,Q2=10%",
    "centring": "none",
}
ROUTES = {
    "chi2": {},
    "chi2-cell": {"method": "chi2-cell"},
    "orthogonal": {"method": "orthogonal"},
    "overlapping": OVERLAPPING,
    "overlapping weights": OVERLAPPING | {"method": "orthogonal"},
    "posterior": {"prior": "flat"},
}


def warnings_of(value, options):
    run = sf.sample if "prior" in options else sf.fit
    return sf.Result(run(TABLE.assign(value=value), process="nc", **options)).info["warnings"]


@pytest.mark.parametrize("options", ROUTES.values(), ids=ROUTES)
def test_each_route(options):
    assert warnings_of(MEAN + NOISE + ARMS, options) == []
    scattered = warnings_of(MEAN + 4 * NOISE, options)
    assert any("χ²/ndf" in line and "Likely causes" in line and "--" in line for line in scattered)
    pulled = warnings_of(MEAN + NOISE + 5.5 * ARMS, options)
    assert any("'calib' by +5." in line and "--treat" in line for line in pulled)


def test_a_tension_within_a_window_shows_though_the_nearest_centres_hide_it():
    # Each x agrees with itself, and goes to a centre of its own; the wide windows join them.
    centres = {"cells": {"x": [0.0100, 0.0106, 0.0112], "Q2": 20}, "window": "x=7%,Q2=10%"}
    (line,) = warnings_of(MEAN + NOISE + 0.1 * (X > 0.011), centres | {"centring": "none"})
    assert "in the cell at x = 0.01" in line


def fixed_target(massless):
    energy, x, q2 = np.array([4.5, 6, 9, 15]), 0.25, 1.5
    y = q2 / (2 * 0.938272 * energy * x)
    plus = 1 + (1 - y) ** 2
    tilde = plus + 2 * 0.938272**2 * x**2 / q2 * y**2
    value = (tilde * 0.3 - y**2 * 0.08) / (plus if massless else tilde)
    return pd.DataFrame({"Elab": energy, "x": x, "Q2": q2, "value": value, "%stat_u": 1.0})


@pytest.mark.parametrize("reduction", ["massive", "massless"])
def test_a_stated_reduction_gives_the_truth_and_no_warning_about_it(reduction):
    result = sf.fit(fixed_target(reduction == "massless"), process="nc", reduction=reduction)
    assert_allclose(result.to_dataframe()[["F2", "FL"]], [[0.3, 0.08]])
    assert not any("reduction" in line for line in result.info["warnings"])


def test_the_errors_hold_a_reduction_that_is_not_stated():
    table = fixed_target(massless=True)
    unstated, massive = (
        sf.fit(table, process="nc", reduction=given).to_dataframe().iloc[0]
        for given in (None, "massive")
    )
    assert unstated["FL"] == pytest.approx(massive["FL"])
    assert abs(massive["FL"] - 0.08) > massive["FL_err"]
    # The source is the step between the two forms, to first order in that step of 3 %.
    added = np.sqrt(unstated["FL_err"] ** 2 - massive["FL_err"] ** 2)
    assert_allclose(added, abs(massive["FL"] - 0.08), rtol=0.06)
    vague = sf.fit(table.assign(**{"%stat_u": 30.0}), process="nc")
    assert not any("--reduction" in line for line in vague.info["notes"])
