import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf
from tests.oracles import full_design, noise_matrix, random_arrays


@pytest.mark.parametrize("dense", [False, True])
def test_chi2_and_its_gradient_are_the_dense_quadratic_form(dense):
    for seed in range(10):
        arrays, rng = random_arrays(seed), np.random.default_rng(seed)
        arrays |= {"covariance": np.cov(rng.normal(0, 0.1, (12, 30)))} if dense else {}
        offset, values = rng.normal(size=12), rng.normal(size=(3, 2))
        problem = sf.Problem.from_arrays(**arrays, offset=offset)
        design = full_design(arrays["design"], arrays["cell"])
        residual = arrays["value"] - offset - design @ values.ravel()
        weighted = np.linalg.solve(noise_matrix(arrays), residual)
        chi2, gradient = jax.value_and_grad(problem.chi2)(values)
        assert_allclose(chi2, residual @ weighted, rtol=1e-10)
        assert_allclose(gradient.ravel(), -2 * weighted @ design, rtol=1e-9)


@pytest.mark.parametrize("error_scale", ["fit", "data"])
def test_the_minimum_is_the_estimators_also_with_multiplicative_sources(error_scale):
    arrays = random_arrays(0, sizes=(3, 7, 1))
    problem = sf.Problem.from_arrays(**arrays, relative_sources=arrays["sources"] / 2)
    estimate = sf.estimators.chi2(problem, error_scale=error_scale)
    both = jax.jit(jax.value_and_grad(lambda v: problem.chi2(v, error_scale=error_scale)))
    chi2, gradient = both(estimate.values)
    assert_allclose(chi2, estimate.chi2, rtol=1e-9)
    assert_allclose(gradient, 0, atol=1e-7)
    assert np.isnan(both(np.full((3, 2), np.nan))[0])


def test_values_of_another_shape_are_refused():
    with pytest.raises(sf.InputError, match=r"must have shape \(3, 2\)"):
        sf.Problem.from_arrays(**random_arrays(0)).chi2(np.zeros(6))
