import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bayes_sf import InputError, Problem, Status
from bayes_sf.estimators import chi2
from bayes_sf.estimators.cell_layout import Overlap
from tests.oracles import (
    dense_fit,
    dense_projector,
    full_design,
    noise_matrix,
    random_arrays,
)

seeds = st.integers(0, 2**32 - 1)


def ragged(seed, functions, sources=3):
    sizes = np.random.default_rng(seed).permutation(functions + np.array([0, 1, 2, 4]))
    return random_arrays(seed, functions, sizes, sources)


def assert_matches_dense(estimate, arrays, joint=True):
    values, covariance, total = dense_fit(arrays, joint)
    errors = np.sqrt(covariance.diagonal())
    assert_allclose((np.ravel(estimate.values) - values) / errors, 0, atol=1e-8)
    assert_allclose(np.ravel(estimate.errors), errors, rtol=1e-8)
    scale = np.outer(errors, errors)
    assert_allclose(estimate.covariance() / scale, covariance / scale, atol=1e-8)
    if joint:
        assert_allclose(estimate.chi2, total, rtol=1e-8)
    assert estimate.ndf == len(arrays["value"]) - len(values)


@pytest.mark.parametrize("functions", [1, 2, 5])
@settings(max_examples=10)
@given(seed=seeds, unit=st.sampled_from([1e-30, 1e30]))
def test_matches_dense_least_squares_in_any_order_and_unit(functions, seed, unit):
    arrays = ragged(seed, functions)
    estimate = chi2(Problem.from_arrays(**arrays))
    assert_matches_dense(estimate, arrays)

    order = np.random.default_rng(seed).permutation(len(arrays["value"]))
    moved = {name: array[order] for name, array in arrays.items()}
    for name in ("value", "error", "sources"):
        moved[name] = moved[name] * unit
    columns = np.where(np.arange(functions) % 2, unit, 1 / unit)
    moved["design"] = moved["design"] * columns
    other = chi2(Problem.from_arrays(**moved))
    back = columns / unit
    assert_allclose((other.values * back - estimate.values) / estimate.errors, 0, atol=1e-8)
    assert_allclose(other.errors * back, estimate.errors, rtol=1e-8)
    assert_allclose(other.chi2, estimate.chi2, rtol=1e-8)


@pytest.mark.parametrize("sources", [0, 2, 9])
@settings(max_examples=5)
@given(seed=seeds)
def test_per_cell_fit_uses_its_block_and_propagates_the_rest(sources, seed):
    arrays = ragged(seed, 2, sources)
    assert_matches_dense(chi2(Problem.from_arrays(**arrays), joint=False), arrays, joint=False)


@pytest.mark.parametrize("joint", [True, False])
def test_dense_covariance(joint):
    arrays = ragged(1, 2)
    root = np.random.default_rng(1).normal(0, 0.03, (len(arrays["value"]),) * 2)
    arrays["covariance"] = root @ root.T
    assert_matches_dense(chi2(Problem.from_arrays(**arrays), joint=joint), arrays, joint)


def test_correlation_matrix_correlates_the_errors():
    arrays = ragged(1, 2)
    correlation = 0.6 ** np.abs(np.subtract.outer(*[np.arange(len(arrays["value"]))] * 2))
    estimate = chi2(Problem.from_arrays(**arrays, correlation=correlation))
    arrays["covariance"] = correlation * np.outer(arrays["error"], arrays["error"])
    assert_matches_dense(estimate, {**arrays, "error": 0 * arrays["error"]})


@pytest.mark.parametrize("dense", [False, True])
def test_shifts_and_pulls_are_those_of_a_fit_with_nuisance_parameters(dense):
    arrays = ragged(2, 2)
    error, sources = arrays["error"], arrays["sources"]
    design = np.hstack([full_design(arrays["design"], arrays["cell"]), sources]) / error[:, None]
    covariance = np.linalg.inv(design.T @ design + np.diag([0] * 8 + [1] * 3))
    best = covariance @ design.T @ (arrays["value"] / error)
    pulls = arrays["value"] / error - design @ best

    extra = {"covariance": np.zeros((len(error),) * 2)} if dense else {}
    estimate = chi2(Problem.from_arrays(**arrays, **extra))
    assert_allclose(estimate.shifts, best[8:], atol=1e-9)
    assert_allclose(estimate.shift_errors, np.sqrt(covariance.diagonal()[8:]), rtol=1e-9)
    assert_allclose(estimate.pulls, pulls, atol=1e-9)
    assert_allclose(estimate.cell_chi2, np.bincount(arrays["cell"], pulls**2), atol=1e-9)


def test_projector_algebra():
    arrays = ragged(3, 2)
    problem = Problem.from_arrays(**arrays)
    projector, expected = chi2(problem).projector, dense_projector(arrays)
    noise = noise_matrix(arrays)
    mean, truth = np.sin(arrays["abscissa"]), np.ones((4, 2))
    assert_allclose(projector.matrix(), expected, atol=1e-10)
    assert_allclose(projector.covariance(problem), expected @ noise @ expected.T, atol=1e-10)
    assert_allclose(projector.rough_errors(problem).ravel(), expected @ noise.diagonal() ** 0.5)
    assert_allclose(projector.bias(mean, truth).ravel(), expected @ mean - 1)


def test_points_that_two_cells_share_correlate_those_cells():
    arrays = ragged(3, 2)
    arrays["covariance"] = np.full((len(arrays["value"]),) * 2, 1e-3)
    pair = tuple(np.argmax(arrays["cell"] == cell) for cell in (2, 0))
    overlap = Overlap(np.array([pair]), np.array([0.7]))
    problem = dataclasses.replace(Problem.from_arrays(**arrays), overlap=overlap)
    noise, projector = noise_matrix(arrays), dense_projector(arrays, joint=False)
    for place in (pair, pair[::-1]):
        noise[place] += 0.7 * arrays["error"][list(pair)].prod()
    estimate = chi2(problem)
    for found in jax.jit(lambda: (estimate.covariance(), estimate.projector.covariance(problem)))():
        assert_allclose(found, projector @ noise @ projector.T, atol=1e-10)
    with pytest.raises(InputError, match="would count twice"):
        problem.chi2(estimate.values)


@pytest.mark.parametrize("joint", [True, False])
@settings(max_examples=10)
@given(seed=seeds)
def test_a_normalization_moves_no_central_value(joint, seed):
    arrays = ragged(seed, 2, sources=2)
    normalization = np.full((len(arrays["value"]), 1), 0.2)
    estimate = chi2(Problem.from_arrays(**arrays, relative_sources=normalization), joint=joint)
    values, covariance, _ = dense_fit(arrays, joint)
    assert (estimate.status == Status.OK).all()
    assert_allclose(np.ravel(estimate.values), values, atol=1e-9)
    assert_allclose(estimate.covariance(), covariance + 0.04 * np.outer(values, values), atol=1e-9)


def test_errors_as_printed_show_dagostinis_bias():
    # D'Agostini's example: 8.0 and 8.5, each to 2 %, with a common 10 %, average to 7.87 ± 0.81.
    value = np.array([8.0, 8.5])
    problem = Problem.from_arrays(
        np.ones((2, 1)), value, 0.02 * value, relative_sources=np.full((2, 1), 0.1)
    )
    printed = chi2(problem, error_scale="data")
    assert_allclose([printed.values[0, 0], printed.errors[0, 0]], [7.87, 0.81], atol=0.005)
    assert_allclose(chi2(problem).values[0, 0], np.average(value, weights=value**-2.0))


@pytest.mark.parametrize("dense", [False, True])
def test_unsolvable_cells_are_marked_and_touch_no_other(dense):
    arrays = random_arrays(4, sizes=(4, 1, 0, 3, 5))
    arrays["design"][arrays["cell"] == 3] = [1.0, 2.0]
    if dense:
        arrays["covariance"] = np.full((13, 13), 1e-3)
    estimate = chi2(Problem.from_arrays(**arrays))
    assert [Status(code).reason for code in np.asarray(estimate.status)] == [
        "ok",
        "too few points",
        "too few points",
        "not separable",
        "ok",
    ]
    assert np.isnan(estimate.values[1:4]).all()
    keep = np.isin(arrays["cell"], [0, 4])
    rest = {name: array[keep] for name, array in arrays.items()}
    rest["cell"] //= 4
    if dense:
        rest["covariance"] = rest["covariance"][:, keep]
    values, covariance, total = dense_fit(rest)
    assert_allclose(np.asarray(estimate.values)[[0, 4]].ravel(), values)
    assert_allclose(np.asarray(estimate.errors)[[0, 4]].ravel(), covariance.diagonal() ** 0.5)
    assert_allclose(estimate.chi2, total)
    assert estimate.ndf == 5


def test_a_poor_lever_arm_is_a_large_error():
    step = 2.0**-27
    estimate = chi2(Problem.from_arrays([[1, 1], [1, 1 + step]], [3, 3 + 2 * step], [1, 1]))
    assert_allclose(estimate.errors[0, 1], np.sqrt(2) / step, rtol=1e-6)
    assert_allclose((estimate.values[0] - np.array([1, 2])) / estimate.errors[0], 0, atol=1e-12)


def test_one_huge_cell_does_not_pad_the_small_ones():
    sizes = [3] * 2000 + [2000] + [4] * 5
    arrays = random_arrays(6, sizes=sizes, sources=0)
    problem = Problem.from_arrays(**arrays)
    assert sum(group.points.size for group in problem.cells.groups) < 2 * sum(sizes)
    values = np.asarray(chi2(problem).values)
    for cell in (0, 1999, 2000, 2003):
        rows = arrays["cell"] == cell
        weight = 1 / arrays["error"][rows]
        design, value = arrays["design"][rows] * weight[:, None], arrays["value"][rows] * weight
        assert_allclose(values[cell], np.linalg.lstsq(design, value)[0], rtol=1e-9)


def test_no_array_has_a_point_by_point_shape():
    arrays = random_arrays(7, sizes=[5] * 200 + [3])
    problem = Problem.from_arrays(**arrays, relative_sources=arrays["sources"] / 5)
    program = jax.jit(chi2).lower(problem).as_text()
    assert "1003x" in program
    assert "1003x1003" not in program


@pytest.mark.parametrize(("functions", "sizes"), [(2, (2, 5, 3, 4, 9)), (3, (3, 6, 4, 40))])
def test_more_sources_than_degrees_of_freedom(functions, sizes):
    arrays = random_arrays(0, functions, sizes, sources=130)
    # The first two points of the second cell coincide, so they alone would separate nothing.
    first, second = np.flatnonzero(arrays["cell"] == 1)[:2]
    arrays["design"][second] = arrays["design"][first]
    estimate = chi2(Problem.from_arrays(**arrays))
    values, covariance, minimum = dense_fit(arrays)
    assert_allclose(estimate.values.ravel(), values, rtol=1e-9)
    assert_allclose(estimate.covariance(), covariance, atol=1e-10)
    assert_allclose(estimate.chi2, minimum, rtol=1e-9)
    assert_allclose(estimate.projector.matrix(), dense_projector(arrays), atol=1e-9)
