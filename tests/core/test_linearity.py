import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bayes_sf.core.linearity import Dependence, dependence
from bayes_sf.estimators import chi2, orthogonal
from tests.oracles import random_problem

MATRIX = np.tri(3)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda v: jnp.sin(MATRIX), "CONSTANT"),
        (lambda v: jax.jit(lambda u: MATRIX @ u / 2 - u[::-1] + 1)(v), "LINEAR"),
        (lambda v: jnp.where(MATRIX[0] > 0, v, 0).at[1].add(v.sum()), "LINEAR"),
        (lambda v: v * v, "UNKNOWN"),
        (lambda v: 1 / v, "UNKNOWN"),
        (lambda v: jnp.where(v > 1e9, 0, v), "UNKNOWN"),
        (lambda v: v[jnp.argmax(v)], "UNKNOWN"),
        (lambda v: v.astype(int) * 1.0, "UNKNOWN"),
        (lambda v: v.at[np.arange(3)].multiply(v), "UNKNOWN"),
        (lambda v: v + jax.lax.stop_gradient(v), "UNKNOWN"),
        (lambda v: jax.scipy.linalg.solve_triangular(jnp.diag(v), MATRIX), "UNKNOWN"),
    ],
)
def test_only_what_is_linear_everywhere_is_called_so(function, expected):
    assert dependence(lambda v: [function(v)], np.ones(3)) == [Dependence[expected]]


@pytest.mark.parametrize("estimator", [chi2, orthogonal])
def test_the_built_in_estimators_are_seen_to_be_linear(estimator):
    problem = random_problem(0)

    def results(value):
        fit = estimator(type(problem)(**vars(problem) | {"value": value, "finite": True}))
        return fit.values, fit.errors, fit.chi2

    found = dependence(results, problem.value)
    assert found == [Dependence.LINEAR, Dependence.CONSTANT, Dependence.UNKNOWN]
