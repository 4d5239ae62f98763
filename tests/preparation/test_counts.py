"""A table of counts is fitted at the maximum of its Poisson likelihood."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import bayes_sf as sf

X, Y = np.repeat(np.linspace(0.1, 0.5, 12), 5), np.tile(np.linspace(0.1, 0.9, 5), 12)
DESIGN = np.column_stack([1 + (1 - Y) ** 2, 1 - (1 - Y) ** 2])
COUNTS = np.random.default_rng(0).poisson(20 * DESIGN @ [0.5, 0.2])
TABLE = pd.DataFrame({"x": X, "y": Y, "counts": COUNTS, "exposure": 20.0})


def poisson_maximum(design, counts):
    def cost(values):
        mean = 20 * design @ values
        return np.sum(mean - counts * np.log(mean))

    best = minimize(cost, [0.5, 0.2], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12})
    return best.x, np.linalg.inv(20 * design.T / (design @ best.x) @ design)


@pytest.mark.parametrize("scale", [1, 3])
def test_one_cell(scale):
    fit = sf.fit(TABLE.assign(x=0.3), process="fg", scale=scale)
    values, covariance = poisson_maximum(DESIGN, COUNTS)
    assert_allclose(fit.to_dataframe()[["f", "g"]], [scale * values], rtol=1e-5)
    assert_allclose(fit.covariance(), scale**2 * covariance, rtol=1e-5)


def test_common_values_where_no_cell_can_be_fitted_alone():
    scattered = TABLE.assign(x=np.linspace(0.1, 0.5, len(X)))
    fit = sf.fit(scattered, process="fg", common=["f", "g"])
    values, covariance = poisson_maximum(DESIGN, COUNTS)
    found = fit.to_dataframe("parameters")
    assert_allclose(found["value"], values, rtol=1e-5)
    assert_allclose(found["err"], np.sqrt(covariance.diagonal()), rtol=1e-5)


def test_stated_errors_stay():
    error = np.sqrt(COUNTS) / 20
    table = pd.DataFrame({"x": 0.3, "y": Y, "value": COUNTS / 20, "error": error})
    expected = np.linalg.lstsq(DESIGN / error[:, None], COUNTS / 20 / error)[0]
    assert_allclose(sf.fit(table, process="fg").to_dataframe()[["f", "g"]], [expected])


@pytest.mark.thorough
def test_a_prior_that_joins_scattered_counts_takes_their_likelihood():
    def prior(x):
        return {name: numpyro.sample(f"{name}0", dist.Uniform(0, 2)) for name in "fg"}

    scattered = TABLE.assign(x=np.linspace(0.1, 0.5, len(X)))
    found = sf.Result(sf.sample(scattered, process="fg", prior=prior)).to_dataframe().iloc[0]
    values, covariance = poisson_maximum(DESIGN, COUNTS)
    # With 400 effective draws a mean is known to 0.05σ. Errors of √counts would move f by 1σ.
    assert (abs(found[["f", "g"]] - values) < 0.25 * np.sqrt(covariance.diagonal())).all()
