import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from bayes_sf import InputError, Problem, Status
from bayes_sf.estimators import chi2, chi2_a, efficiency, optimized, orthogonal
from tests.oracles import dense_fit, noise_matrix, random_arrays

Y = np.linspace(0.1, 0.9, 9)
PLUS, MINUS = 1 + (1 - Y) ** 2, 1 - (1 - Y) ** 2
DESIGN = np.stack([PLUS, MINUS], axis=1)
ERROR = 0.03 + 0.12 * Y**2
VALUE = DESIGN @ [0.8, 0.3] + ERROR * np.random.default_rng(0).normal(size=9)
CELL = Problem.from_arrays(DESIGN, VALUE, ERROR, abscissa=Y)


def determinant_form(first, second, data):
    """The paper's Δ₁/Δ and Δ₂/Δ for two weights."""
    a, b, s = (np.array([first @ v, second @ v]) for v in (PLUS, MINUS, data))
    delta = a[0] * b[1] - a[1] * b[0]
    return np.array([s[0] * b[1] - s[1] * b[0], a[0] * s[1] - a[1] * s[0]]) / delta


@pytest.mark.parametrize(("a", "b"), [(0.0, 1.0), (-3.0, 7.5)])
def test_the_papers_determinants_give_the_orthogonal_result_for_any_a_and_b(a, b):
    estimate = orthogonal(CELL)
    assert_allclose(estimate.values[0], determinant_form(1 + a * Y, 1 + b * Y, VALUE), rtol=1e-11)
    rough = determinant_form(1 + a * Y, 1 + b * Y, ERROR)
    assert_allclose(estimate.projector.rough_errors(CELL)[0], rough, rtol=1e-10)
    expected = [-MINUS.sum() / (Y @ MINUS), -PLUS.sum() / (Y @ PLUS)]
    assert_allclose(estimate.details["a"][0], expected, rtol=1e-11)


def test_the_papers_x_q2_formulas():
    x, s = 0.2, 50.0
    q2, sigma = s * x * Y, VALUE / x
    plus, minus = q2**2, 2 * q2
    w_plus, w_minus = (1 - tilde.sum() / (q2 @ tilde) * q2 for tilde in (plus, minus))
    below = w_plus.sum() * (w_minus @ plus) + x * s * w_minus.sum() * (w_plus @ minus)
    f = (sigma @ w_plus) * (w_minus @ plus) + x * s * (sigma @ w_minus) * (w_plus @ minus)
    f *= x / 2 / below
    g = f - x**3 * s**2 * (sigma @ w_minus * w_plus.sum() - sigma @ w_plus * w_minus.sum()) / below
    estimate = orthogonal(CELL.replace(design=DESIGN / x, value=sigma, abscissa=q2))
    assert_allclose(estimate.values[0], [f, g], rtol=1e-9)


@pytest.mark.parametrize("functions", [1, 3])
def test_orthogonal_matches_a_dense_projector_with_covariance_between_cells(functions):
    arrays = random_arrays(1, functions, sizes=(4, 7, 5))
    rows = []
    for cell in range(3):
        weights = np.vander(arrays["abscissa"], functions).T * (arrays["cell"] == cell)
        rows.append(np.linalg.solve(weights @ arrays["design"], weights))
    projector = np.vstack(rows)
    estimate = orthogonal(Problem.from_arrays(**arrays))
    assert_allclose(estimate.values.ravel(), projector @ arrays["value"], rtol=1e-9)
    expected = projector @ noise_matrix(arrays) @ projector.T
    assert_allclose(estimate.covariance(), expected, rtol=1e-8)


@pytest.mark.parametrize("family", ["free", "polynomial", "power", "exponential"])
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32 - 1))
@pytest.mark.thorough
@pytest.mark.compiles_much
def test_no_family_beats_the_bound_and_free_weights_reach_it(family, seed):
    arrays = random_arrays(seed, sizes=(2, 5, 8))
    problem = Problem.from_arrays(**arrays)
    estimate = optimized(problem, family=family)
    ratio = estimate.errors.ravel() / dense_fit(arrays, joint=False)[1].diagonal() ** 0.5
    assert (estimate.status == Status.OK).all()
    assert (ratio > 1 - 1e-9).all()
    unbiased = estimate.projector.apply(problem.design)
    assert_allclose(unbiased, np.broadcast_to(np.eye(2), (3, 2, 2)), atol=1e-9)
    if family == "free":
        assert_allclose(ratio, 1, atol=1e-6)


def test_the_power_family_converges_where_a_meets_b():
    def loss(first, second):
        projector = np.stack([determinant_form(first, second, unit) for unit in np.diag(ERROR)])
        return np.linalg.norm(projector, axis=0).sum()

    limit = minimize(lambda a: loss(Y ** a[0], Y ** a[0] * np.log(Y)), [0.0], tol=1e-12)
    estimate = optimized(CELL, family="power")
    assert estimate.details["converged"][0]
    assert_allclose(estimate.details["a"][0], limit.x[0], atol=1e-4)
    assert_allclose(estimate.errors.sum(), limit.fun, rtol=1e-9)


def test_the_linear_family_says_that_it_cannot_improve():
    with pytest.warns(UserWarning, match="cannot improve"):
        estimate = optimized(CELL, family="linear")
    assert_allclose(estimate.values[0], determinant_form(Y**0, Y, VALUE), rtol=1e-10)
    assert estimate.details["steps"][0] == 0


def test_own_family_objective_and_optimizer():
    def omega(t, a):
        return 1 + a[0] * t + a[1] * t**2

    estimate = optimized(
        CELL,
        family=omega,
        start=[[-1.0, 0.0], [1.0, 0.0]],
        objective=lambda errors, rough: errors[1] ** 2,
        optimizer=optax.chain(optax.clip_by_global_norm(1.0), optax.lbfgs()),
    )
    basis = np.vander(Y, 3).T
    seen = basis @ DESIGN
    best = np.linalg.inv(seen.T @ np.linalg.solve(basis * ERROR**2 @ basis.T, seen))[1, 1]
    assert_allclose(estimate.errors[0, 1] ** 2, best, rtol=1e-8)
    assert_allclose(estimate.details["history"][0, -1], best, rtol=1e-8)


def test_an_unfinished_descent_is_flagged_and_keeps_an_honest_error():
    estimate = optimized(CELL, optimizer=optax.sgd(0.05), steps=5, factors=[2.0, 1.0])
    history = np.asarray(estimate.details["history"][0])
    assert estimate.status[0] == Status.NOT_CONVERGED
    assert (np.diff(history) < 0).all()
    assert_allclose(history[0], orthogonal(CELL).errors[0] @ np.array([2.0, 1.0]))
    assert_allclose(estimate.errors[0], np.linalg.norm(estimate.projector.matrix() * ERROR, axis=1))
    assert (efficiency(estimate, CELL) < 1).all()


def test_the_rough_objective_hides_the_error_and_its_failure_is_detected():
    estimate = optimized(CELL, objective="rough")
    assert (np.abs(estimate.projector.rough_errors(CELL)) < 1e-3 * chi2(CELL).errors).all()
    assert (estimate.errors > chi2(CELL).errors).all()
    # Errors that almost follow the model can be cancelled only by huge weights.
    almost = CELL.replace(error=0.03 * (PLUS + MINUS) + 1e-5 * Y**3)
    assert optimized(almost, objective="rough").status[0] == Status.SINGULAR_WEIGHTS


@pytest.mark.parametrize("estimator", [orthogonal, optimized, chi2_a])
def test_a_singular_cell_spoils_no_other(estimator):
    arrays = random_arrays(2, sizes=(2, 5, 8))
    good = estimator(Problem.from_arrays(**arrays))
    arrays["abscissa"][arrays["cell"] == 1] = 0.5
    estimate = estimator(Problem.from_arrays(**arrays))
    assert estimate.status.tolist() == [Status.OK, Status.SINGULAR_WEIGHTS, Status.OK]
    assert_allclose(estimate.values[::2], good.values[::2], rtol=1e-8)
    assert np.isnan(estimate.values[1]).all()


@pytest.mark.parametrize("g", [0.3, 0.0])
def test_chi2_a_equals_least_squares_in_every_pseudo_experiment(g):
    toys = DESIGN @ [0.8, g] + ERROR * np.random.default_rng(3).normal(size=(10_000, 9))
    toys[0] = DESIGN @ [0.8, g]
    projector = np.linalg.pinv(DESIGN / ERROR[:, None])
    errors = np.linalg.norm(projector, axis=1)
    estimate = jax.vmap(lambda value: chi2_a(CELL.replace(value=value)))(jnp.asarray(toys))
    assert (estimate.status == Status.OK).all()
    assert np.abs((estimate.values[:, 0] - toys / ERROR @ projector.T) / errors).max() < 1e-6
    assert_allclose(estimate.errors[:, 0] / errors, 1, atol=1e-6)


def test_chi2_a_parameters_and_second_derivatives():
    def half_chi2(a):
        values = [(1 + a[k] * Y) @ VALUE / ((1 + a[k] * Y) @ DESIGN[:, k]) for k in (0, 1)]
        return np.sum(((VALUE - DESIGN @ values) / ERROR) ** 2) / 2

    estimate = chi2_a(CELL)
    a = np.asarray(estimate.details["a"][0])
    residuals = VALUE[:, None] - DESIGN * np.asarray(estimate.values[0])
    assert_allclose(a, -residuals.sum(0) / (Y @ residuals), rtol=1e-9)
    steps = 1e-5 * np.eye(2)
    second = [
        [sum(i * j * half_chi2(a + i * u + j * v) for i in (1, -1) for j in (1, -1)) for u in steps]
        for v in steps
    ]
    assert_allclose(estimate.details["hessian"][0], np.array(second) / 4e-10, rtol=1e-4)
    assert estimate.details["is_minimum"][0]


@pytest.mark.parametrize("functions", [1, 3])
def test_chi2_a_for_any_number_of_functions(functions):
    arrays = random_arrays(5, functions, sizes=(3, 7, 5))
    values, covariance, _ = dense_fit(arrays, joint=False)
    estimate = chi2_a(Problem.from_arrays(**arrays))
    assert_allclose(estimate.values.ravel(), values, rtol=1e-8)
    assert_allclose(estimate.covariance(), covariance, rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "polynomal"}, "Did you mean 'polynomial'"),
        ({"degree": 0}, "degree of 1 or more"),
        ({"family": "power", "degree": 2}, "polynomial family"),
        ({"factors": [1, -1]}, "cannot be negative"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        optimized(CELL, **options)
