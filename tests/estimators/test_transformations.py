from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_sf import Problem
from bayes_sf.estimators import chi2, chi2_a, optimized, orthogonal
from tests.oracles import central_difference, random_arrays

# The third cell cannot be solved, and must not reach any derivative.
ARRAYS = random_arrays(0, sizes=(3, 7, 1))
NAMES = ("value", "error", "design", "abscissa", "sources")
ESTIMATORS = {
    "chi2": chi2,
    "orthogonal": orthogonal,
    "chi2-a": chi2_a,
    "optimized": optimized,
    "power": partial(optimized, family="power"),
}


@pytest.mark.parametrize(
    "name",
    [
        *("chi2", "orthogonal"),
        *(
            pytest.param(name, marks=(pytest.mark.thorough, pytest.mark.compiles_much))
            for name in ("chi2-a", "optimized", "multiplicative", "power")
        ),
    ],
)
def test_grad_jvp_and_vmap_under_jit_match_finite_differences(name):
    estimator = ESTIMATORS.get(name, chi2)
    extra = {} if name in ESTIMATORS else {"relative_sources": ARRAYS["sources"]}
    problem = Problem.from_arrays(**ARRAYS, **extra)
    rng = np.random.default_rng(1)
    directions = {key: ARRAYS[key] * rng.normal(size=ARRAYS[key].shape) for key in NAMES}
    mixture = rng.normal(size=9)

    def output(steps):
        moved = {key: ARRAYS[key] + steps[i] * directions[key] for i, key in enumerate(NAMES)}
        estimate = estimator(problem.replace(**moved))
        parts = [estimate.values[:2].ravel(), estimate.errors[:2].ravel(), estimate.chi2[None] / 99]
        return mixture @ jnp.concatenate(parts)

    zero, axes = np.zeros(5), np.eye(5)
    both = jax.jit(jax.value_and_grad(output))
    expected = [central_difference(lambda at: both(at)[0], zero, axis, 1e-4) for axis in axes]
    forward = jax.jit(jax.vmap(lambda axis: jax.jvp(output, (zero,), (axis,))[1]))(axes)
    assert_allclose(both(zero)[1], expected, rtol=1e-5, atol=1e-5)
    assert_allclose(forward, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["chi2", "orthogonal", "chi2-a", "optimized"])
def test_vmap_cuda_export_and_no_second_compilation(name, compilations):
    estimator, problem = ESTIMATORS[name], Problem.from_arrays(**ARRAYS)
    other = Problem.from_arrays(**random_arrays(1, sizes=(7, 1, 3)))
    first = estimator(problem)
    with compilations() as compiled:
        second = estimator(other)
    assert not compiled

    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), problem, other)
    batch = jax.jit(jax.vmap(lambda problem: estimator(problem).values))(stacked)
    assert_allclose(batch, [first.values, second.values], rtol=1e-7)

    function = jax.jit(lambda error: estimator(problem.replace(error=error)).errors)
    exported = jax.export.export(function, platforms=["cuda"])(problem.error)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()
