"""Users' weights and methods, their risk, and the posterior as an estimator."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bayes_sf import InputError, Problem, Status
from bayes_sf.estimators import chi2, from_weights, optimized, posterior_mean, risk
from bayes_sf.estimators.own import as_estimate
from tests.oracles import (
    central_difference,
    dense_fit,
    dense_projector,
    full_design,
    noise_matrix,
    random_arrays,
)

RNG = np.random.default_rng(0)
ARRAYS, OFFSET = random_arrays(0), RNG.normal(size=12)
PROBLEM = Problem.from_arrays(**ARRAYS | {"value": ARRAYS["value"] + OFFSET}, offset=OFFSET)
DESIGN, NOISE = full_design(ARRAYS["design"], ARRAYS["cell"]), noise_matrix(ARRAYS)
Y, TRUTH = ARRAYS["abscissa"], RNG.uniform(1, 2, (3, 2))
WEIGHTS = np.column_stack([np.exp(-Y), Y**2])
PRIOR = 0.01 * np.kron(0.6 ** abs(np.subtract.outer(range(3), range(3))), [[1, 0.3], [0.3, 2]])


def squared(problem):
    return chi2(problem).values ** 2


def test_from_weights_is_the_dense_projector():
    weights = full_design(WEIGHTS, ARRAYS["cell"]).T
    projector = np.linalg.solve(weights @ DESIGN, weights)
    estimate = from_weights(PROBLEM, WEIGHTS)
    assert_allclose(estimate.values.ravel(), projector @ ARRAYS["value"], rtol=1e-10)
    assert_allclose(estimate.covariance(), projector @ NOISE @ projector.T, atol=1e-12)

    same = np.where(ARRAYS["cell"][:, None] == 1, Y[:, None], WEIGHTS)
    assert from_weights(PROBLEM, same).status.tolist() == [0, Status.SINGULAR_WEIGHTS, 0]
    with pytest.raises(InputError, match=r"must have shape \(12, 2\)"):
        from_weights(PROBLEM, WEIGHTS.T)


def test_a_family_takes_a_pytree():
    def family(t, a):
        return a["line"][0] + a["line"][1] * t + a["rest"][0] * t**2

    start = {"line": np.eye(2), "rest": (np.array([0, 1]),)}
    estimate = optimized(PROBLEM, family=family, start=start, steps=0)
    expected = from_weights(PROBLEM, np.column_stack([1 + 0 * Y, Y + Y**2]))
    assert_allclose(estimate.values, expected.values, rtol=1e-10)
    assert_allclose(estimate.details["a"]["line"], np.tile(np.eye(2), (3, 1, 1)))
    with pytest.raises(InputError, match=r"start\['line'\] has shape \(3,\)"):
        optimized(PROBLEM, family=family, start=start | {"line": np.ones(3)})
    with pytest.raises(InputError, match="KeyError: 'rest'"):
        optimized(PROBLEM, family=family, start={"line": np.eye(2)})


def dense_posterior(arrays, mean, prior):
    design, noise = full_design(arrays["design"], arrays["cell"]), noise_matrix(arrays)
    total, residual = design @ prior @ design.T + noise, arrays["value"] - design @ mean.ravel()
    gain, weighted = np.linalg.solve(total, design @ prior).T, np.linalg.solve(total, residual)
    sources = arrays["sources"]
    return {
        "values": mean.ravel() + gain @ residual,
        "covariance": prior - gain @ design @ prior,
        "projector": gain,
        "evidence": stats.multivariate_normal(cov=total).logpdf(residual),
        "chi2": residual @ weighted,
        "shifts": weighted @ sources,
        "shift_errors": np.sqrt(1 - np.sum(sources * np.linalg.solve(total, sources), axis=0)),
    }


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.thorough)


@pytest.mark.parametrize(
    ("matrix", "noise"),
    [(True, "plain"), (False, "plain"), slow(False, "token"), slow(False, "dense")],
)
@pytest.mark.compiles_much
def test_the_posterior_mean_is_the_dense_one(matrix, noise):
    # One cell has too few points, and one has none.
    arrays = random_arrays(1, sizes=(1, 0, 6))
    if noise == "token":
        arrays["error"][:2] = 0, 1e-12
    if noise == "dense":
        arrays["covariance"] = np.cov(RNG.normal(0, 0.1, (7, 30)))
    problem = Problem.from_arrays(**arrays)
    singular = np.kron(np.ones((3, 3)), np.diag([0.3, 0.0]))
    for prior in (PRIOR, 1e4 * PRIOR, singular):
        prior = prior if matrix else np.diag(prior.diagonal())
        fit = posterior_mean(problem, TRUTH, prior if matrix else prior.diagonal().reshape(3, 2))
        found = vars(fit) | {"values": fit.values.ravel(), "covariance": fit.covariance()}
        found |= {"projector": fit.projector.matrix(), "evidence": fit.details["log_evidence"]}
        for name, expected in dense_posterior(arrays, TRUTH, prior).items():
            assert_allclose(found[name], expected, rtol=1e-8, atol=1e-9, err_msg=name)
        assert not fit.status.any()


def test_a_prior_of_variances_makes_no_square_array():
    problem = Problem.from_arrays(**random_arrays(7, sizes=[3] * 2000 + [2000] + [4] * 6))
    ones = np.ones(problem.shape)
    program = jax.jit(posterior_mean).lower(problem, ones, ones).as_text()
    assert "2007x2x" in program
    for size in ("4014x4014", "2007x2x2007", "8024x8024", "8024x4014"):
        assert size not in program


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (np.ones((2, 3)), r"Give the matrix, \(6, 6\), or the variances, \(3, 2\)"),
        (-np.ones((3, 2)), "None can be negative"),
        (np.tri(6), "not symmetric"),
        (2 - np.eye(6), "negative eigenvalue"),
    ],
)
def test_bad_priors(prior, message):
    with pytest.raises(InputError, match=message):
        posterior_mean(PROBLEM, TRUTH, prior)


@pytest.mark.parametrize("stated", [False, True])
def test_the_errors_of_values_come_from_the_jacobian(stated):
    values, covariance, _ = dense_fit(ARRAYS)
    covariance = 4 * covariance * np.outer(values, values)
    errors = covariance.diagonal() ** 0.5
    method = (lambda problem: (squared(problem), TRUTH)) if stated else squared
    estimate = jax.jit(partial(as_estimate, method))(PROBLEM)
    ratio = TRUTH.ravel() / errors if stated else np.ones(6)
    assert estimate.errors_from == ("stated" if stated else "jacobian")
    assert_allclose(estimate.errors.ravel(), errors * ratio, rtol=1e-9)
    assert_allclose(estimate.covariance(), covariance * np.outer(ratio, ratio), rtol=1e-8)
    assert_allclose(estimate.projector.matrix(), 2 * values[:, None] * dense_projector(ARRAYS))
    residual = ARRAYS["value"] - DESIGN @ values**2
    assert_allclose(estimate.chi2, residual @ np.linalg.solve(NOISE, residual), rtol=1e-9)


def test_nan_is_a_status_and_a_loop_is_differentiated_forwards():
    def method(problem):
        halve = jax.lax.while_loop(
            lambda v: v[0] < 2, lambda v: (v[0] + 1, v[1] / 2), (0, problem.value)
        )
        return halve[1][:6].reshape(3, 2) + jnp.array([[0], [np.nan], [0]])

    estimate = jax.jit(partial(as_estimate, method))(PROBLEM)
    assert estimate.status.tolist() == [0, Status.NOT_FINITE, 0]
    assert_allclose(estimate.errors[0], NOISE.diagonal()[:2] ** 0.5 / 4)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda problem: np.asarray(problem.value), "cannot be traced"),
        (lambda problem: problem.value[problem.value > 0], "cannot be traced"),
        (lambda problem: problem.value, r"values from the method own has shape \(12,\).*\(3, 2\)"),
        (lambda problem: (TRUTH, 0.1), r"errors from the method own has shape \(\)"),
        (lambda problem: None, "must return an Estimate"),
        (lambda problem: {"values": TRUTH}, "must return an Estimate"),
        (lambda problem: 1j * problem.design[:3], "real values"),
        (lambda problem: problem.values, "failed: AttributeError"),
        (lambda p: jax.pure_callback(lambda _: TRUTH, TRUTH, p.value), "cannot be differentiated"),
    ],
)
def test_a_bad_method_gets_one_error(method, message):
    with pytest.raises(InputError, match=message):
        jax.eval_shape(partial(as_estimate, method), PROBLEM)


def test_the_risk_of_a_linear_method_is_exact():
    gain = dense_posterior(ARRAYS, np.ones(6), PRIOR)["projector"]
    method = partial(posterior_mean, mean=np.ones((3, 2)), covariance=PRIOR)
    found = jax.jit(partial(risk, method))(PROBLEM, TRUTH)
    bias, variance = (
        (gain @ DESIGN - np.eye(6)) @ (TRUTH.ravel() - 1),
        np.diag(gain @ NOISE @ gain.T),
    )
    assert_allclose(np.reshape(found, (3, 6)), [bias, variance, bias**2 + variance], rtol=1e-9)


@pytest.mark.parametrize("noise", ["student-t", slow("dense")])
def test_the_risk_of_a_square_has_its_known_moments(noise):
    # For a point v of variance σ², v² has the bias σ², and the variance 4 v² σ² + (κ − 1) σ⁴.
    def method(problem):
        return (problem.value - problem.offset)[:6].reshape(3, 2) ** 2

    problem, toys, mean = PROBLEM, 40_000, (DESIGN @ TRUTH.ravel())[:6] / 10
    if noise == "dense":
        problem = problem.replace(error=None, covariance=np.diag(ARRAYS["error"] ** 2))
    options = {"noise": noise, "nu": 12} if noise == "student-t" else {}
    found = jax.jit(partial(risk, method, toys=toys, **options))(
        problem, TRUTH / 10, key=jax.random.key(0)
    )
    variance, excess = NOISE.diagonal()[:6], 0.75 * bool(options) * ARRAYS["error"][:6] ** 4
    spread = 4 * mean**2 * variance + 2 * variance**2 + excess
    pulls = (found.bias + TRUTH / 10).ravel() - mean**2 - variance
    assert np.abs(pulls / np.sqrt(spread / toys)).max() < 4
    # The kurtosis of these squares is below 60.
    assert_allclose(found.variance.ravel(), spread, rtol=4 * np.sqrt(60 / toys))


def test_first_order_risk_says_when_the_method_is_not_linear():
    with pytest.warns(UserWarning, match="not linear.*Give key="):
        risk(lambda problem: jnp.abs(problem.value - OFFSET)[:6].reshape(3, 2), PROBLEM, TRUTH / 99)
    with pytest.raises(InputError, match="toys needs a key"):
        risk(chi2, PROBLEM, TRUTH, toys=10)


def _moved(scale):
    return dataclasses.replace(PROBLEM, value=PROBLEM.value * scale, error=PROBLEM.error * scale**2)


def _everything(estimate):
    return estimate.values + estimate.errors + estimate.details.get("log_evidence", 0)


LOSSES = {
    "weights": lambda s: _everything(from_weights(_moved(s), WEIGHTS**s)),
    "variances": lambda s: _everything(posterior_mean(_moved(s), s * TRUTH, s * TRUTH / 50)),
    "matrix": lambda s: _everything(posterior_mean(_moved(s), s * TRUTH, PRIOR**s)),
    "adapter": lambda s: _everything(as_estimate(lambda p: squared(p) ** s, _moved(s))),
    "risk": lambda s: risk(lambda p: s * chi2(p).values, _moved(s), s * TRUTH).mse,
    "toys": lambda s: (
        risk(lambda p: s * squared(p), _moved(s), s * TRUTH, key=jax.random.key(0), toys=9).mse
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.compiles_much
def test_gradients_under_jit_and_vmap_match_finite_differences(name):
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda s: LOSSES[name](s).sum())))
    scales = np.array([1.0, 1.1])
    expected = central_difference(lambda s: both(s)[0], scales, np.ones(2), step=1e-4)
    assert_allclose(both(scales)[1], expected, rtol=1e-7)
