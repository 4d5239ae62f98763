import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayes_sf as sf
from bayes_sf.studies.toys import Experiment, box_muller, normals, threefry

KEY = np.array([12345, 67890], np.uint32)


def test_the_generator_is_jaxs_threefry():
    high, low = jax.jit(threefry)(KEY, np.zeros(50, np.uint32), np.arange(50, dtype=np.uint32))
    bits = jax.random.bits(jax.random.wrap_key_data(KEY), (50,), np.uint64)
    assert_array_equal(np.array(high, np.uint64) << np.uint64(32) | np.array(low), bits)


def test_the_polynomials_are_box_mullers_functions():
    bits = np.random.default_rng(0).integers(2**64, size=100_000, dtype=np.uint64)
    bits = np.concatenate([bits, bits >> np.uint64(30), np.array([0, 2**64 - 1], np.uint64)])
    radius = np.sqrt(-2 * np.log(((bits >> np.uint64(24)) + 0.5) / 2**40))
    angle = 2 * np.pi * ((bits % np.uint64(2**24) + 0.5) / 2**24 - 0.5)
    assert_allclose(jax.jit(box_muller)(bits), radius * [np.cos(angle), np.sin(angle)], atol=1e-13)


def test_normals_are_normal_and_independent():
    z = np.asarray(jax.jit(normals, static_argnums=2)(KEY, np.arange(100_000), 7))
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    both = np.vstack([z[:, 1:], z[:, :-1], z[:, 1:] ** 2])
    assert_allclose(np.corrcoef(both), np.eye(21), atol=4.5 / np.sqrt(100_000))


@pytest.mark.parametrize("noise", ["normal", "log-normal", "student-t", "poisson"])
def test_each_noise_has_its_distribution(noise):
    problem = sf.Problem.from_arrays([[1.0]], [2.0], [0.5])
    experiment = Experiment.of(problem, 0, noise, nu=5, exposure=3.0)
    drawn = np.asarray(jax.jit(Experiment.draw)(experiment, np.arange(20_000)))[0]
    shape = np.sqrt(np.log(1 + 0.25**2))
    expected = {
        "normal": stats.norm(2, 0.5).cdf,
        "log-normal": stats.lognorm(shape, scale=2 * np.exp(-(shape**2) / 2)).cdf,
        "student-t": stats.t(5, 2, 0.5 * np.sqrt(3 / 5)).cdf,
        "poisson": lambda value: stats.poisson(6).cdf(3 * value),
    }[noise]
    at = np.linspace(0.51, 3.51, 13)
    # Kolmogorov's bound at a level of 0.1 %.
    assert_allclose((drawn <= at[:, None]).mean(axis=1), expected(at), atol=1.95 / np.sqrt(20_000))


def test_sources_and_a_dense_matrix_give_their_covariance():
    mean, dense = np.array([1.0, 2.0, 3.0]), 0.01 * (np.eye(3) + 1)
    additive, relative = np.array([[0.1], [-0.2], [0.0]]), np.full((3, 1), 0.05)
    noise = {"sources": additive, "relative_sources": relative, "covariance": dense}
    experiment = Experiment.of(sf.Problem.from_arrays(np.ones((3, 1)), mean, **noise), 0)
    drawn = jax.jit(Experiment.draw)(experiment, np.arange(100_000))
    expected = dense + additive @ additive.T + 0.05**2 * np.outer(mean, mean)
    assert_allclose(np.cov(drawn), expected, atol=4 * expected.max() * np.sqrt(2 / 100_000))


@pytest.mark.parametrize(("grid", "process"), [("xy", "fg"), ("xq2", "fg-q2"), ("irregular", "fg")])
def test_synthetic_grids_hold_the_truth(grid, process):
    truth = {"f": [2, 0.5, 3], "g": lambda x: x}
    data = sf.synthetic(truth, process=process, grid=grid, noise=None)
    x, y = data.points["x"], data.points["y"]
    mean = (1 + (1 - y) ** 2) * 2 * x**0.5 * (1 - x) ** 3 + (1 - (1 - y) ** 2) * x
    assert_allclose(data.value, mean / (x if process == "fg-q2" else 1))
    biased = sf.synthetic(truth, process=process, grid=grid, noise=None, bias=0.1)
    assert stats.kstest(biased.value / data.value, "uniform", (0.9, 0.2)).pvalue > 1e-3
    assert "synthetic" in data.notes[0]
