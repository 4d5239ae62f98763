from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from bayes_sf import InputError, Problem, Status
from bayes_sf.compiling import run_once
from bayes_sf.estimators import parametric
from bayes_sf.estimators.trust_region import Axes, Local
from tests.oracles import central_difference, full_design, noise_matrix, random_arrays

# A cell with one point takes part. The empty one is left out, and the last is free of the form.
SIZES = (3, 5, 1, 0, 4, 3)
X = np.linspace(0.1, 0.9, len(SIZES))
FORMED = np.arange(len(SIZES)) < 5
WAVE = np.array([1, -1, 0.5, 0, 1, 0])
START, TRUTH = np.array([0.5, 0.0, 0.0]), np.array([0.8, -0.7, 0.3])


def form(p):
    return jnp.stack([0 * X, p[2] * WAVE], axis=1)


def basis(p):
    first = jnp.stack([1 + 0 * X, p[0] * jnp.exp(p[1] * X) * FORMED], axis=1)
    return jnp.stack([first, jnp.stack([0 * X, 1.0 * ~FORMED], axis=1)], axis=2)


def arrays_of(seed):
    arrays, rng = random_arrays(seed, sizes=SIZES), np.random.default_rng(seed)
    arrays["error"] = arrays["error"] / 4
    values = form(TRUTH) + basis(TRUTH) @ np.ones(2) * (1 + 2 * np.cos(7 * X) ** 2)[:, None]
    arrays["offset"] = rng.normal(0, 0.1, sum(SIZES))
    mean = full_design(arrays["design"], arrays["cell"]) @ np.ravel(values) + arrays["offset"]
    return arrays | {"value": rng.multivariate_normal(mean, noise_matrix(arrays))}


@jax.jit
def fit(problem):
    return parametric(problem, form, START, basis=basis, intervals=True)


class Dense:
    """SciPy's fit of all unknowns at once: 3 parameters, 5 first functions and one second."""

    def __init__(self, arrays):
        self.design = full_design(arrays["design"], arrays["cell"])
        self.value = arrays["value"] - arrays["offset"]
        self.whiten = np.linalg.inv(np.linalg.cholesky(noise_matrix(arrays)))
        self.best, self.chi2 = self.minimize(self.residuals, np.append(TRUTH, np.ones(6)))
        self.slopes = np.stack([self.values(self.best + 1e-20j * e).imag for e in np.eye(9)], 1)
        self.slopes *= 1e20
        self.projector = np.linalg.pinv(self.whiten @ self.design @ self.slopes) @ self.whiten

    def values(self, z):
        first = np.insert(z[3:8], 3, 0)
        second = np.where(FORMED, z[2] * WAVE + first * z[0] * np.exp(z[1] * X), z[8])
        return np.stack([first, second], axis=1).ravel()

    def residuals(self, z):
        return self.whiten @ (self.value - self.design @ self.values(z))

    def minimize(self, residuals, start):
        found = optimize.least_squares(residuals, start, "cs", ftol=None, xtol=1e-14, gtol=None)
        return found.x, 2 * found.cost

    def rise(self, j, value):
        others = np.delete(self.best, j)
        return (
            self.minimize(lambda z: self.residuals(np.insert(z, j, value)), others)[1] - self.chi2
        )


@pytest.mark.parametrize("noise", ["sources", "dense"])
@pytest.mark.parametrize("seed", range(3))
def test_everything_is_the_dense_fit(seed, noise):
    arrays = arrays_of(seed)
    if noise == "dense":
        root = np.random.default_rng(seed).normal(0, 0.004, (sum(SIZES),) * 2)
        arrays["covariance"] = root @ root.T
    ours, dense = fit(Problem.from_arrays(**arrays)), Dense(arrays)
    assert ours.status.tolist() == [0, 0, 0, Status.TOO_FEW_POINTS, 0, 0]
    assert (ours.ndf, ours.chi2) == (sum(SIZES) - 9, pytest.approx(dense.chi2))

    solved, whole = np.repeat(ours.solved, 2), noise_matrix(arrays)
    covariance = dense.projector @ whole @ dense.projector.T
    close = partial(assert_allclose, rtol=1e-5, atol=2e-6)
    close(ours.parameters, dense.best[:3])
    close(ours.parameter_covariance, covariance[:3, :3])
    close(ours.details["weights"], dense.projector[:3])
    close(ours.values.ravel()[solved], dense.values(dense.best)[solved])
    close(ours.projector.matrix(), solved[:, None] * dense.slopes @ dense.projector)
    of_values = dense.slopes[solved] @ covariance @ dense.slopes[solved].T
    close(ours.covariance()[solved][:, solved], of_values)
    close(ours.errors.ravel()[solved] ** 2, of_values.diagonal())

    residual = dense.value - dense.design @ dense.values(dense.best)
    seen = arrays["sources"].T @ np.linalg.inv(whole)
    close(ours.shifts, seen @ residual)
    left = np.eye(sum(SIZES)) - dense.design @ dense.slopes @ dense.projector
    close(ours.shift_errors**2, 1 - (seen @ left @ arrays["sources"]).diagonal())
    own = np.sqrt(whole.diagonal() - (arrays["sources"] ** 2).sum(axis=1))
    close(ours.pulls, (residual - arrays["sources"] @ seen @ residual) / own)
    close(np.nansum(ours.cell_chi2) + ours.shifts @ ours.shifts, dense.chi2)
    for j in range(3):
        ends = ours.details["lower"][j], ours.details["upper"][j]
        assert ends[0] < dense.best[j] < ends[1]
        assert_allclose([dense.rise(j, float(end)) for end in ends], 1, atol=2e-4)


@pytest.mark.parametrize("multiplicative", [False, True])
@pytest.mark.thorough
@pytest.mark.compiles_much
def test_derivatives_match_finite_differences(multiplicative):
    arrays, rng = arrays_of(0), np.random.default_rng(1)
    extra = {"relative_sources": arrays["sources"][::-1] / 2} if multiplicative else {}
    problem = Problem.from_arrays(**arrays, **extra)
    names = ("value", "error", "design", "sources")
    directions = {key: arrays[key] * rng.normal(0, 0.1, arrays[key].shape) for key in names}

    def output(steps):
        moved = {key: arrays[key] + steps[i] * directions[key] for i, key in enumerate(names)}
        bent = lambda p: form(p) + steps[4] * X[:, None] ** 2 / 10  # noqa: E731
        ours = parametric(problem.replace(**moved), bent, START, basis=basis, intervals=True)
        parts = [ours.parameters, ours.parameter_covariance[0], ours.values[0], ours.errors[2]]
        return jnp.concatenate([*parts, ours.chi2[None] / 9, ours.details["upper"]])

    zero, at = (
        np.zeros(5),
        jax.jit(lambda steps: jax.jacrev(lambda s: (output(s),) * 2, has_aux=True)(steps)),
    )
    expected = [central_difference(lambda s: at(s)[1], zero, axis, 3e-3) for axis in np.eye(5)]
    assert_allclose(at(zero)[0].T, expected, rtol=2e-4, atol=2e-4)


@pytest.mark.parametrize("lever", [1.0, 1e-7, 0.0])
def test_a_search_among_many_parameters_steps_to_the_least_squares_solution(lever):
    """Two of the columns differ by the ``lever``, one parameter is held, and one is idle."""
    rng, moving = np.random.default_rng(0), np.arange(40) != 7
    jacobian, residuals = rng.normal(size=(60, 40)), rng.normal(size=60)
    jacobian[:, 1] = jacobian[:, 0] + lever * jacobian[:, 1]
    jacobian[:, 20] = 0
    best = np.linalg.lstsq(jacobian[:, moving], residuals, rcond=1e-11)[0]
    fall, units = jacobian[:, moving] @ best, 10 ** rng.uniform(-6, 6, 40)
    axes = run_once(searched_axes, jacobian * units, residuals, moving)
    step = axes.steps @ axes.ahead * units
    assert_allclose(jacobian @ (step * moving), fall, atol=1e-6)
    assert_allclose(np.linalg.norm(axes.ahead), np.linalg.norm(fall), rtol=1e-7)


@jax.jit
def searched_axes(jacobian, residuals, moving):
    local = Local.of(jnp.zeros(len(moving)), jacobian, residuals)
    return Axes.for_search(local, jnp.linalg.norm(jacobian, axis=0), moving)


def test_multiplicative_sources_are_scaled_to_the_fit():
    arrays = arrays_of(1)
    relative = arrays["sources"]
    ours = fit(Problem.from_arrays(**arrays | {"sources": None}, relative_sources=relative))
    mean = arrays["value"]
    for _ in range(12):
        dense = Dense(arrays | {"sources": relative * mean[:, None]})
        mean = dense.design @ dense.values(dense.best) + arrays["offset"]
    assert ours.details["converged"]
    assert_allclose(ours.parameters, dense.best[:3], atol=1e-6)
    assert_allclose(ours.source_scale, mean, atol=1e-6)


@pytest.mark.thorough
def test_pseudo_experiments_cover_under_vmap():
    arrays, toys = arrays_of(0), 600
    problem = Problem.from_arrays(**arrays)
    values = form(TRUTH) + basis(TRUTH) @ np.ones(2) * (1 + 2 * np.cos(7 * X) ** 2)[:, None]
    draws = np.random.default_rng(2).multivariate_normal(
        problem.mean(values), noise_matrix(arrays), toys
    )
    fits = jax.jit(jax.vmap(lambda value: fit(problem.replace(value=value)).details))(draws)
    assert fits["converged"].all()
    covered = ((fits["lower"] < TRUTH) & (fits["upper"] > TRUTH)).mean(axis=0)
    nominal = stats.chi2.cdf(1, 1)
    assert_allclose(covered, nominal, atol=3.5 * np.sqrt(nominal * (1 - nominal) / toys))


def curve(value, error=0.1):
    """A cell for each point."""
    ones = np.ones(len(value))
    return Problem.from_arrays(ones[:, None], value, error * ones, np.arange(len(value)))


def test_a_shared_function_leaves_alone_the_cells_that_cannot_be_solved():
    # The second function is shared by cells 0 and 1, by cell 2 alone, and by cell 3, whose two
    # points say nothing of the first.
    design = np.array([[1, 0], [1, 1], [1, 2], [1, 3], [0, 1], [0, 1]])
    value, cell = [1, 3, 9, 5, 70, -70], [0, 0, 1, 2, 3, 3]
    problem = Problem.from_arrays(design, value, np.ones(6), cell)
    shared = lambda p: jnp.stack([jnp.zeros(4), p[jnp.array([0, 0, 1, 0])]], axis=1)  # noqa: E731
    ours = parametric(problem, shared, [0, 0], basis=np.tile([[1], [0]], (4, 1, 1)))
    assert ours.status.tolist() == [0, 0, Status.NOT_SEPARABLE, Status.NOT_SEPARABLE]
    assert ours.details["degenerate"].tolist() == [False, True]
    assert_allclose(ours.parameters, [2, np.nan])
    assert_allclose(ours.values[:2], [[1, 2], [5, 2]])
    assert_allclose(ours.errors[1], [3, 2**0.5])
    assert (ours.ndf, ours.chi2) == (0, pytest.approx(0))


@jax.jit
def one_of(kind, value, start):
    forms = [
        lambda p: p[0] * p[1] + 0 * X,
        lambda p: p[0] + 0 * X,
        lambda p: p[0] * (1 - jnp.exp(-p[1] * X)),
        lambda p: p[0] + jnp.sqrt(p[1]) * (X - 0.5),
        lambda p: jnp.concatenate([jnp.stack([jnp.cos(p[0]), jnp.sin(p[0])]), p[1] + 0 * X[2:]]),
    ]
    chosen = lambda p: jax.lax.switch(kind, forms, p)[:, None]  # noqa: E731
    return parametric(curve(value), chosen, start, intervals=True)


@pytest.mark.parametrize(("kind", "degenerate"), [(0, [True, True]), (1, [False, True])])
def test_degenerate_parameters_are_flagged(kind, degenerate):
    ours = one_of(kind, 1 + X, np.ones(2))
    assert ours.details["degenerate"].tolist() == degenerate
    assert np.isnan(ours.parameters).tolist() == degenerate
    assert (ours.status == Status.NOT_CONVERGED).all()
    assert_allclose(ours.values, 1.5)
    assert_allclose(ours.errors, 0.1 / 6**0.5)
    assert ours.ndf == 5


@pytest.mark.parametrize(
    ("kind", "value", "start"),
    [
        pytest.param(2, 2 - X, [1, 1], id="the minimum is at infinity"),
        pytest.param(2, X / (0.3 + X), [1, 5000], id="a plateau"),
        pytest.param(3, 1 + X, [1, -1], id="not finite at the start"),
        pytest.param(3, 2 - X, [1, 1], id="the minimum is outside the domain"),
        pytest.param(4, [-2, 0, 1, 1, 1, 1], [0, 1], id="a saddle"),
    ],
)
def test_what_is_no_minimum_is_flagged(kind, value, start):
    assert (one_of(kind, np.array(value, float), np.array(start, float)).status != 0).all()


def test_an_interval_may_be_unbounded_or_end_with_the_domain():
    saturating = one_of(2, 1 - np.exp(-30 * X), np.array([1.0, 10.0]))
    assert (saturating.status == Status.OK).all()
    assert saturating.details["upper"][1] == np.inf
    assert 0 < saturating.details["lower"][1] < 30
    rooted = one_of(3, 1 + 0.1 * (X - 0.5), np.ones(2))
    slope_error = 0.1 / np.linalg.norm(X - 0.5)
    assert_allclose(rooted.details["upper"][1], (0.1 + slope_error) ** 2, rtol=1e-4)
    assert_allclose(rooted.details["lower"][1], 0, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"form": lambda p: p[0] * X}, r"form has shape \(6,\); it must have shape \(6, 1\)"),
        ({"form": lambda p: jnp.log(-p[0] * X[:, None])}, "is nan at the start"),
        ({"form": lambda p: np.exp(p[0] * X[:, None])}, "jax.numpy"),
        ({"start": []}, "start is empty"),
        ({"start": [np.nan]}, r"start\[0\] is nan"),
        ({"basis": np.ones((6, 1))}, "basis has shape"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    good = {"form": lambda p: p[0] * X[:, None], "start": [1.0]}
    with pytest.raises(InputError, match=message):
        parametric(curve(X), **good | arguments)


def test_it_lowers_to_cuda():
    problem = Problem.from_arrays(**arrays_of(0))
    function = jax.jit(lambda value: fit(problem.replace(value=value)).details["upper"])
    exported = jax.export.export(function, platforms=["cuda"])(problem.value)
    assert "callback" not in exported.mlir_module()


def test_a_form_that_reads_other_numbers_gives_another_fit():
    shape = {"now": X}
    scaled = lambda p: p[0] * shape["now"][:, None]  # noqa: E731
    assert_allclose(parametric(curve(X), scaled, [3.0]).parameters, 1)
    shape["now"] = 2 * X
    assert_allclose(parametric(curve(X), scaled, [3.0]).parameters, 0.5)
