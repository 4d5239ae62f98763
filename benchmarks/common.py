"""One R for all of HERA's cells, with its profile interval; and the same fit of 100,000 points."""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from iminuit import Minuit
from scipy import linalg
from threadpoolctl import threadpool_limits

import bayes_sf as sf
from bayes_sf.estimators import parametric
from benchmarks.tools import (
    Rows,
    hera_inputs,
    in_process,
    median,
    once,
    peak_megabytes,
    seconds,
    times,
)

START = 0.2


@jax.jit
def common_r(problem: sf.Problem, mass_factor: jax.Array) -> jax.Array:
    """R and the ends of its interval, for ``FL = mass_factor F2 R / (1 + R)``."""

    def basis(r: jax.Array) -> jax.Array:
        return jnp.stack([jnp.ones_like(mass_factor), mass_factor * r / (1 + r)], axis=1)[..., None]

    fit = parametric(
        problem, lambda r: jnp.zeros(problem.shape), [START], basis=basis, intervals=True
    )
    return jnp.concatenate([fit.parameters, fit.details["lower"], fit.details["upper"]])


def with_iminuit(problem: sf.Problem, mass_factor: np.ndarray) -> np.ndarray:
    """MIGRAD and MINOS. The covariance is factorized, and both designs whitened, only once."""
    value, error, sources, design, cell = map(
        np.asarray, (problem.value, problem.error, problem.sources, problem.design, problem.cell)
    )
    noise = sources @ sources.T
    noise[np.diag_indices(len(value))] += error**2
    lower = linalg.cholesky(noise, lower=True, overwrite_a=True, check_finite=False)
    dense = np.zeros((2, len(value), len(mass_factor)))
    dense[:, np.arange(len(value)), cell] = design[:, 0], design[:, 1] * mass_factor[cell]
    of_f2, of_fl, right = (
        linalg.solve_triangular(lower, part, lower=True, check_finite=False)
        for part in (*dense, value)
    )

    def chi2(r: float) -> float:
        matrix = of_f2 + r / (1 + r) * of_fl
        normal = linalg.blas.dsyrk(1.0, matrix, trans=1)
        factor = linalg.cho_factor(normal, overwrite_a=True, check_finite=False)
        f2 = linalg.cho_solve(factor, right @ matrix, check_finite=False)
        return np.sum((right - matrix @ f2) ** 2)

    minuit = Minuit(chi2, r=START)
    minuit.errors["r"] = 0.05
    minuit.migrad().minos()
    return minuit.values["r"] + np.array([0, minuit.merrors["r"].lower, minuit.merrors["r"].upper])


def large(points: int) -> tuple[float, float, float]:
    """Cells of 10 points, with 50 sources and R = 0.25."""
    rng = np.random.default_rng(0)
    cell, y = np.arange(points) // 10, rng.uniform(0.05, 0.95, points)
    design = np.stack([np.ones_like(y), -(y**2) / (1 + (1 - y) ** 2)], axis=1)
    sources = rng.normal(0, 0.01, (points, 50))
    value = design @ [1, 0.2] + rng.normal(0, 0.05, points) + sources @ rng.normal(size=50)
    problem = sf.Problem.from_arrays(design, value, np.full(points, 0.05), cell, sources=sources)
    del sources

    def solve() -> np.ndarray:
        return np.asarray(common_r(problem, np.ones(points // 10)))

    first, (r, low, high) = once(solve)
    assert abs(r - 0.25) < 5 * (high - low) / 2
    time = median(solve, 3)
    return time, first - time, peak_megabytes()


def run() -> Rows:
    problem = sf.problem(hera_inputs(), extract="F2,FL", select=["Q2>=1.5", "Q2<=800"])
    problem = problem.scaled_to(problem.value)
    # At HERA the target's mass changes R by less than 0.001σ.
    mass_factor = np.ones(problem.shape[0])
    sides = {
        "ours": (lambda: np.asarray(common_r(problem, mass_factor)), 20),
        "iminuit": (lambda: with_iminuit(problem, mass_factor), 2),
    }
    compile_time, ours = once(sides["ours"][0])
    assert np.abs(with_iminuit(problem, mass_factor) - ours).max() < 0.02 * (ours[2] - ours[0])
    # Each side gets the BLAS thread count that suits it. Turns spread any drift over both.
    found = collections.defaultdict(list)
    for _, threads, (name, (side, repeats)) in itertools.product(range(3), (1, 2), sides.items()):
        with threadpool_limits(threads):
            found[name, threads].append(median(side, repeats))
    best = {name: min(min(found[name, threads]) for threads in (1, 2)) for name in sides}
    time, compile_large, memory = in_process("common.large", 100_000)
    return [
        [
            "HERA's common R with its interval",
            seconds(best["ours"]),
            seconds(compile_time),
            "iminuit's MIGRAD and MINOS on a profiled dense χ²",
            seconds(best["iminuit"]),
            times(best["iminuit"] / best["ours"]),
        ],
        [
            "The same for 100,000 points, 50 sources",
            f"{seconds(time)}, {memory:,.0f} MB",
            seconds(compile_large),
            *[""] * 3,
        ],
    ]
