"""Uncorrelated errors that are tiny beside the sources, against a calculation in 80 digits."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_sf import Problem
from bayes_sf.estimators import chi2, chi2_a, optimized, orthogonal, parametric
from bayes_sf.estimators.padding import solve_padded
from tests.oracles import (
    central_difference,
    full_design,
    precise_chi2,
    precise_fit,
    random_arrays,
)

RATIOS = [1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14, 0]
SIZES, SOURCES = (3, 5, 4), 12


def with_tokens(kind, ratio, seed=0, sizes=SIZES):
    """All kinds have the same shapes, and so share their compilations."""
    arrays, rng = random_arrays(seed, sizes=sizes, sources=SOURCES), np.random.default_rng(seed)
    token = np.ones(len(arrays["value"]), bool)
    if kind != "all":
        token = rng.permutation(len(token)) < 5
        arrays["sources"][:, 6:] = 0
    if kind == "sparse":
        # Each token point has a source of its own, and sees only one of the functions.
        arrays["sources"][token, :5] = 0.1 * np.tri(5)
        arrays["design"][token, np.arange(5) % 2] = 0
    if kind == "repeated":
        first, second = np.flatnonzero(arrays["cell"] == np.argmax(sizes))[:2]
        arrays["design"][second] = arrays["design"][first]
        token[np.flatnonzero(token)[:2]], token[[first, second]] = False, True
    size = np.linalg.norm(arrays["sources"], axis=1) * rng.uniform(0.5, 2, len(token))
    arrays["error"] = np.where(token, ratio * size, arrays["error"])
    return arrays


def every_case(sizes=SIZES):
    for seed, kind in enumerate(["all", "some", "sparse", "repeated"]):
        for ratio in RATIOS:
            yield f"{kind} at {ratio}", with_tokens(kind, ratio, seed, sizes)


def noise_of(arrays):
    return arrays["value"], arrays["error"], arrays["sources"]


def assert_precise(estimate, arrays, name, joint=True, columns=None):
    """Values, covariance and projector within 10⁻⁸ σ. ``columns`` gives the functions."""
    design = full_design(arrays["design"], arrays["cell"])
    columns = np.eye(design.shape[1]) if columns is None else columns
    values, covariance, total, projector = precise_fit(
        design @ columns, *noise_of(arrays), None if joint else arrays["cell"]
    )
    covariance = columns @ covariance @ columns.T
    errors = np.sqrt(covariance.diagonal())
    close = partial(assert_allclose, desired=0, atol=1e-8, err_msg=name)
    assert not np.any(estimate.status), name
    close((np.ravel(estimate.values) - columns @ values) / errors)
    close((estimate.covariance() - covariance) / np.outer(errors, errors))
    close(estimate.chi2 / total - 1)
    size = np.hypot(arrays["error"], np.linalg.norm(arrays["sources"], axis=1))
    close((estimate.projector.matrix() - columns @ projector) * size / errors[:, None])


@pytest.mark.parametrize("sizes", [SIZES, pytest.param((9,), marks=pytest.mark.thorough)])
def test_the_joint_fit_and_chi2_anywhere(sizes):
    for name, arrays in every_case(sizes):
        problem = Problem.from_arrays(**arrays)
        assert_precise(chi2(problem), arrays, name)
        residual = arrays["value"] - arrays["design"].sum(axis=1)
        expected = precise_chi2(residual, arrays["error"], arrays["sources"])
        assert_allclose(problem.chi2(np.ones(problem.shape)), expected, rtol=1e-8, err_msg=name)


@pytest.mark.thorough
@pytest.mark.parametrize("estimator", [partial(chi2, joint=False), chi2_a])
def test_each_cell_alone(estimator):
    for name, arrays in every_case():
        estimate = estimator(Problem.from_arrays(**arrays, stiff=True))
        assert_precise(estimate, arrays, name, joint=False)


@pytest.mark.thorough
def test_weights_that_ignore_the_errors_and_weights_that_descend():
    for name, arrays in every_case():
        problem = Problem.from_arrays(**arrays, stiff=True)
        design = full_design(arrays["design"], arrays["cell"])
        weights = full_design(np.vander(arrays["abscissa"], 2), arrays["cell"]).T
        projector = np.linalg.solve(weights @ design, weights)
        moves = projector @ np.hstack([np.diag(arrays["error"]), arrays["sources"]])
        plain = orthogonal(problem)
        assert_allclose(plain.values.ravel(), projector @ arrays["value"], 1e-9, err_msg=name)
        assert_allclose(plain.errors.ravel(), np.linalg.norm(moves, axis=1), 1e-9, err_msg=name)

        values, covariance, *_ = precise_fit(design, *noise_of(arrays), arrays["cell"])
        errors, best = covariance.diagonal() ** 0.5, optimized(problem, family="free")
        assert_allclose((best.values.ravel() - values) / errors, 0, atol=1e-6, err_msg=name)
        assert_allclose(best.errors.ravel(), errors, rtol=1e-6, err_msg=name)


@pytest.mark.thorough
def test_a_form():
    # The second function is common to the cells, and the first stays free.
    columns = np.column_stack([np.tile([0, 1], 3), np.eye(6)[:, ::2]])
    basis = np.tile([[1.0], [0.0]], (3, 1, 1))
    for name, arrays in every_case():
        problem = Problem.from_arrays(**arrays, stiff=True)
        fit = parametric(problem, lambda p: p * columns[:, 0].reshape(3, 2), [1.0], basis=basis)
        assert_precise(fit, arrays, name, columns=columns)
        assert_allclose(fit.details["weights"][0], fit.projector.matrix()[1], atol=1e-9)


@pytest.mark.thorough
def test_beside_a_dense_matrix_and_padded():
    for name, arrays in every_case():
        problem = Problem.from_arrays(**arrays, stiff=True)
        assert_precise(solve_padded(chi2, problem), arrays, name)
        half = arrays["error"] / np.sqrt(2)
        dense = arrays | {"error": half, "covariance": np.diag(half**2)}
        assert_precise(chi2(Problem.from_arrays(**dense, stiff=True)), arrays, name)


@pytest.mark.parametrize("ratio", [1e-6, 1e-14])
def test_sources_that_leave_some_combinations_exact(ratio):
    # Eight sources for twelve points: the data fix four combinations of the functions.
    arrays = with_tokens("all", ratio)
    arrays["sources"][:, 8:] = 0
    assert_precise(chi2(Problem.from_arrays(**arrays)), arrays, "")


def test_errors_that_stay_tiny_are_as_right_as_the_data():
    # Two sources explain nothing here, so each function is known to about 10⁻⁷.
    arrays = with_tokens("all", 1e-6)
    arrays["sources"][:, 2:] = 0
    design = full_design(arrays["design"], arrays["cell"])
    arrays["value"] = design.sum(axis=1) + arrays["sources"][:, 0] + arrays["error"]
    assert_precise(chi2(Problem.from_arrays(**arrays)), arrays, "")


@pytest.mark.thorough
def test_gradients_of_traced_noise():
    arrays = with_tokens("some", 1e-12)
    moving = {name: arrays[name] for name in ("design", "value", "error", "sources")}

    @jax.jit
    @jax.grad
    def slopes(given):
        estimate = chi2(Problem.from_arrays(**arrays | given))
        return jnp.sum(estimate.values + estimate.errors) + estimate.chi2

    def precise(name, array):
        moved = arrays | {name: array}
        fit = precise_fit(full_design(moved["design"], moved["cell"]), *noise_of(moved))
        return np.sum(fit[0] + fit[1].diagonal() ** 0.5) + fit[2]

    for name, slope in slopes(moving).items():
        along = np.random.default_rng(0).normal(size=slope.shape) * np.abs(moving[name]).mean()
        expected = central_difference(partial(precise, name), moving[name], along)
        assert_allclose(np.sum(slope * along), expected, rtol=1e-6, err_msg=name)


def test_many_points_make_no_point_by_point_array():
    arrays = random_arrays(7, sizes=[5] * 200 + [3])
    arrays["error"][0] = 0
    program = chi2.lower(Problem.from_arrays(**arrays)).as_text()
    assert "1003x" in program
    assert "1003x1003" not in program
