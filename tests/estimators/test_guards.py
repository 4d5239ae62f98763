"""Ways in which an estimator could give a wrong number in silence."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import bayes_sf as sf
from bayes_sf.estimators import chi2, chi2_a, optimized, orthogonal
from tests.oracles import central_difference, dense_fit, random_arrays

ARRAYS = random_arrays(0, sizes=(3, 7, 4))
Y = np.linspace(0.1, 0.9, 6)
DESIGN = np.stack([1 + (1 - Y) ** 2, 1 - (1 - Y) ** 2], axis=1)
CELL = sf.Problem.from_arrays(DESIGN, DESIGN @ [0.5, 0.3], 0.01 + 0.1 * Y**2, abscissa=Y)
slow = partial(pytest.param, marks=pytest.mark.thorough)


def spoilt_copies(arrays, point):
    for name in arrays.keys() - {"cell"}:
        for bad in (np.nan, np.inf, -np.inf):
            array = arrays[name].copy()
            array[
                (point,) if array.ndim == 1 else (point, point if name == "covariance" else 0)
            ] = bad
            yield {key: v for key, v in arrays.items() if key != "cell"} | {name: array}


@pytest.mark.parametrize("dense", [False, True])
def test_a_cell_with_nan_under_jit_drops_out_of_the_joint_fit(dense):
    arrays = ARRAYS | {"offset": np.zeros(14)}
    arrays |= {"covariance": 1e-3 * (1 + np.eye(14))} if dense else {}
    fit = jax.jit(lambda given: chi2(sf.Problem.from_arrays(**given, cell=ARRAYS["cell"])))
    good = arrays["cell"] < 2
    rest = {k: v[good][:, good] if k == "covariance" else v[good] for k, v in arrays.items()}
    values, covariance, minimum = dense_fit(rest)
    for given in spoilt_copies(arrays, np.argmin(good)):
        estimate = jax.device_get(fit(given))
        assert estimate.status.tolist() == [0, 0, sf.Status.NOT_FINITE]
        assert np.isnan(estimate.values[2]).all()
        assert_allclose(estimate.values[:2].ravel(), values, rtol=1e-9)
        assert_allclose(estimate.errors[:2].ravel() ** 2, covariance.diagonal(), rtol=1e-9)
        assert_allclose([estimate.chi2, estimate.ndf], [minimum, 6], rtol=1e-9)
    if dense:
        del arrays["cell"]
        assert not fit(arrays | {"covariance": np.eye(14) * 2 - 1}).solved.any()


@pytest.mark.parametrize("estimator", [orthogonal, slow(chi2_a), slow(optimized)])
@pytest.mark.compiles_much
def test_nan_under_jit_spoils_no_other_cell(estimator):
    arrays = ARRAYS | {"relative_sources": ARRAYS["sources"] / 2}
    fit = jax.jit(lambda given: estimator(sf.Problem.from_arrays(**given, cell=ARRAYS["cell"])))
    clean = jax.device_get(fit({key: v for key, v in arrays.items() if key != "cell"}))
    for given in spoilt_copies(arrays, np.argmax(arrays["cell"] == 2)):
        estimate = jax.device_get(fit(given))
        assert estimate.status.tolist() == [0, 0, sf.Status.NOT_FINITE]
        assert_allclose(estimate.values[:2], clean.values[:2], rtol=1e-7)
        assert_allclose(estimate.errors[:2], clean.errors[:2], rtol=1e-7)


def test_single_precision_is_refused():
    with jax.enable_x64(False):
        for call in (lambda: chi2(CELL), lambda: sf.Problem.from_arrays(DESIGN, Y, Y)):
            with pytest.raises(sf.InputError, match="jax_enable_x64"):
                call()


def test_derivatives_through_an_unfinished_descent_are_nan_and_spoil_no_others():
    # A cell of two points starts at its optimum.
    arrays = random_arrays(0, sizes=(2, 6), sources=0)
    problem = sf.Problem.from_arrays(**arrays)

    def values(stretch):
        changed = problem.replace(design=arrays["design"] + stretch * arrays["error"][:, None])
        return optimized(changed, family="free", optimizer=optax.sgd(0.05), steps=2).values[:, 1]

    def exactly_solved(stretch):
        rows = arrays["cell"] == 0
        design = arrays["design"] + stretch * arrays["error"][:, None]
        return np.linalg.solve(design[rows], arrays["value"][rows])[1]

    slopes = jax.jit(jax.jacrev(values))(0.0)
    assert_allclose(slopes[0], central_difference(exactly_solved, 0.0, 1.0), rtol=1e-6)
    assert np.isnan(slopes[1])


def test_a_family_follows_the_array_it_reads():
    rate = np.ones(1)

    def errors():
        found = optimized(CELL, family=lambda t, a: jnp.exp(a * rate * t), steps=0).errors
        weights = np.exp(np.outer([0, rate[0]], Y))
        right = np.linalg.norm(np.linalg.solve(weights @ DESIGN, weights) * CELL.error, axis=1)
        assert_allclose(np.asarray(found)[0], right, rtol=1e-9)

    errors()
    rate[0] = 12.0
    errors()


@pytest.mark.thorough
@pytest.mark.compiles_much
def test_an_objective_and_an_optimizer_follow_what_they_read():
    now = {"rate": 0.0, "weight": 1.0}

    def objective(errors, rough):
        return now["weight"] * errors.sum()

    options = {"objective": objective, "optimizer": optax.sgd(lambda step: now["rate"]), "steps": 1}
    before, after = optimized(CELL, family="free", **options).details["history"][0]
    assert after == before
    now["rate"] = 0.1
    assert optimized(CELL, family="free", **options).details["history"][0, 1] < before
    now["weight"] = 3.0
    assert_allclose(optimized(CELL, family="free", **options).details["history"][0, 0], 3 * before)
