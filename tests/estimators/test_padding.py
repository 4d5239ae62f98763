import dataclasses
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayes_sf import Problem
from bayes_sf.estimators import chi2, chi2_a, optimized
from bayes_sf.estimators.cell_layout import Overlap
from bayes_sf.estimators.padding import pad_problem, solve_padded
from tests.oracles import dense_fit, dense_projector, full_design, random_arrays


def test_any_cut_gives_the_dense_answer_from_one_compilation(compilations):
    def check(seed):
        rng = np.random.default_rng(seed)
        sizes = rng.integers(2, 5, rng.integers(1, 20))
        arrays = random_arrays(seed, sizes=sizes, sources=rng.integers(1, 9))
        estimate = solve_padded(chi2, Problem.from_arrays(**arrays))
        values, covariance, minimum = dense_fit(arrays)
        assert_allclose(estimate.values.ravel(), values, rtol=1e-9)
        assert_allclose(estimate.chi2, minimum, atol=1e-9)
        assert_allclose(estimate.errors.ravel() ** 2, covariance.diagonal(), rtol=1e-9)
        _, weights, gain, probe, rows = vars(estimate.projector).values()
        dense = full_design(weights, arrays["cell"]).T
        dense[:, rows] += gain.reshape(len(dense), -1) @ probe.T
        assert_allclose(dense, dense_projector(arrays), atol=1e-9)

    check(0)
    with compilations() as compiled:
        for seed in range(1, 20):
            check(seed)
    assert not compiled


@pytest.mark.parametrize(
    ("estimator", "overlap"),
    [
        (chi2, False),
        pytest.param(chi2_a, True, marks=pytest.mark.thorough),
        pytest.param(partial(optimized, steps=20), False, marks=pytest.mark.thorough),
    ],
)
@pytest.mark.compiles_much
def test_every_field_is_that_of_the_plain_fit(estimator, overlap):
    arrays = random_arrays(0, sizes=(3, 7, 1))
    problem = Problem.from_arrays(**arrays, relative_sources=arrays["sources"] / 2)
    if overlap:
        rows = np.array([[np.argmax(arrays["cell"] == cell) for cell in (0, 1)]])
        problem = dataclasses.replace(problem, overlap=Overlap(rows, np.array([0.5])))
    padded, plain = solve_padded(estimator, problem), estimator(problem)
    assert pad_problem(problem).shape != problem.shape
    for estimate in (padded, plain):
        # A descent may take one step more or less for a difference in rounding.
        estimate.details.pop("steps", None)
    jax.tree.map(partial(assert_allclose, rtol=1e-7, atol=1e-10), padded, plain)
    if estimator is not chi2:
        rough = jax.jit(lambda: plain.projector.rough_errors(problem))()
        assert_allclose(padded.details["rough_errors"], rough, rtol=1e-7)
