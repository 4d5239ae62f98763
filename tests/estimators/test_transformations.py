from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_sf import Problem
from bayes_sf.estimators import (
    chi2,
    chi2_a,
    from_weights,
    optimized,
    orthogonal,
    posterior_mean,
    risk,
)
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


def test_the_other_estimators_and_the_risk_lower_for_cuda():
    problem = Problem.from_arrays(**ARRAYS, relative_sources=ARRAYS["sources"])
    ones = np.ones(problem.shape)

    def everything(problem):
        return (
            chi2(problem, joint=False).errors,
            from_weights(problem, problem.design).errors,
            posterior_mean(problem, ones, ones).errors,
            risk(chi2, problem, ones, key=jax.random.key(0), toys=4).mse,
        )

    exported = jax.export.export(
        jax.jit(lambda v: everything(problem.replace(value=v))), platforms=["cuda"]
    )
    assert "callback" not in exported(problem.value).mlir_module()


@pytest.mark.thorough
@pytest.mark.compiles_much
@pytest.mark.parametrize("transform", [jax.jit, lambda function: function], ids=["jit", "eager"])
def test_the_hessian_with_a_multiplicative_source_matches_differences_of_the_errors(transform):
    arrays = random_arrays(2, sizes=(4, 5))
    problem = Problem.from_arrays(**arrays, relative_sources=np.linspace(0.05, 0.2, 9)[:, None])

    def total(error):
        return chi2(problem.replace(error=error)).errors.sum()

    error, (u, v) = (
        arrays["error"],
        1e-3 * arrays["error"] * np.random.default_rng(0).normal(size=(2, 9)),
    )
    corners = [a * b * total(error + a * u + b * v) for a in (1, -1) for b in (1, -1)]
    assert_allclose(u @ transform(jax.hessian(total))(error) @ v, sum(corners) / 4, rtol=1e-4)


def test_a_derivative_outside_jit_still_sees_whether_errors_are_tiny():
    problem, seen = Problem.from_arrays(**ARRAYS), []

    def look(error):
        seen.append(problem.replace(error=error).stiff)
        return error.sum()

    for error in (ARRAYS["error"], 1e-9 * ARRAYS["error"]):
        jax.grad(look)(error)
    jax.jit(look)(ARRAYS["error"])
    assert seen == [False, True, True]
