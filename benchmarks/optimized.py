"""Optimized polynomial weights of degree 4, for 1,000 cells of 10 points."""

import jax
import numpy as np
from scipy import linalg, optimize
from threadpoolctl import threadpool_limits

import bayes_sf as sf
from benchmarks.tools import Rows, median, once, seconds, times


def with_scipy(y: np.ndarray, design: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The same start and the same coordinates: the weights move in the null space of Aᵀ."""
    powers = np.polynomial.chebyshev.chebvander(2 * y - 1, 4) * error[:, None]
    scaled, basis = design / error[:, None], np.linalg.qr(powers)[0]
    start = np.linalg.solve(basis[:, :2].T @ scaled, basis[:, :2].T)
    free = (basis @ linalg.null_space(scaled.T @ basis)).T
    first = np.linalg.norm(start, axis=1, keepdims=True)
    unit = np.sqrt(first * first.sum())

    def errors(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = start + unit * (steps.reshape(2, -1) @ free)
        return np.sqrt((weights**2).sum(axis=1, keepdims=True)), weights

    def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
        size, weights = errors(steps)
        return size.sum() / first.sum(), (unit / size * weights @ free.T).ravel() / first.sum()

    options = {"gtol": 1e-6, "ftol": 0}
    best = optimize.minimize(loss, np.zeros(6), jac=True, method="L-BFGS-B", options=options)
    return errors(best.x)[0].ravel()


def run() -> Rows:
    rng = np.random.default_rng(0)
    y = np.linspace(0.05, 0.95, 10) + rng.uniform(-0.04, 0.04, (1000, 10))
    design = np.stack([1 + (1 - y) ** 2, 1 - (1 - y) ** 2], axis=-1)
    error = (0.03 + 0.12 * y**2) * rng.uniform(0.7, 1.3, y.shape)
    arrays = (design.reshape(-1, 2), y.ravel(), error.ravel(), np.arange(10_000) // 10, y.ravel())
    problem = sf.Problem.from_arrays(*arrays)
    compile_time, estimate = once(lambda: jax.block_until_ready(sf.estimators.optimized(problem)))
    ours = median(lambda: jax.block_until_ready(sf.estimators.optimized(problem)), 30)

    def peer() -> list[np.ndarray]:
        return list(map(with_scipy, y, design, error))

    with threadpool_limits(1):
        theirs = median(peer, 3)
    assert not estimate.status.any()
    assert np.allclose(peer(), estimate.errors, rtol=1e-9, atol=0)
    cells = [seconds(ours), seconds(compile_time), "a loop over SciPy's L-BFGS-B", seconds(theirs)]
    return [["`optimized`, 1,000 cells", *cells, times(theirs / ours)]]
