"""Pseudo-experiments on the built-in 20 × 10 grid: every point drawn, then bias, spread, coverage
and χ²."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from iminuit import Minuit
from threadpoolctl import threadpool_limits

import bayes_sf as sf
from bayes_sf import devices
from benchmarks.tools import Rows, once, seconds, times

TOYS, PEER_TOYS, CHUNK = 10_000_000, 1_024_000, 256


def run() -> Rows:
    devices.configure(shard=True)
    problem = sf.problem(sf.synthetic(noise=None))
    error = np.asarray(problem.error).reshape(20, 10, 1)
    design = np.asarray(problem.design).reshape(20, 10, 2) / error
    mean = np.asarray(problem.value).reshape(20, 10, 1) / error
    projector = np.linalg.pinv(design)
    truth, sd = projector @ mean, np.linalg.norm(projector, axis=2, keepdims=True)

    def with_numpy(seed: int, toys: int) -> np.ndarray:
        rng, sums = np.random.Generator(np.random.SFC64(seed)), np.zeros((5, 20, 2))
        values = np.empty((20, 10, CHUNK))
        for _ in range(toys // CHUNK):
            rng.standard_normal(out=values)
            values += mean
            fit = projector @ values
            values -= design @ fit
            miss = fit - truth
            size = np.abs(miss) / sd
            sums[:4] += [a.sum(axis=-1) for a in (miss, miss**2, size <= 1, size <= 1.96)]
            sums[4] += np.vdot(values, values)
        return sums / toys

    def with_threads() -> np.ndarray:
        with ThreadPoolExecutor(cores := devices.cores()) as pool:
            return np.mean(
                list(pool.map(with_numpy, range(cores), [PEER_TOYS // cores] * cores)), 0
            )

    def minimize(rows: np.ndarray, values: np.ndarray, start: np.ndarray) -> np.ndarray:
        minuit = Minuit(
            lambda p: np.sum((rows @ p - values) ** 2),
            start,
            grad=lambda p: 2 * (rows @ p - values) @ rows,
        )
        minuit.strategy = 0
        return np.array(minuit.migrad().values) - start

    def with_iminuit(toys: int) -> np.ndarray:
        drawn = np.random.default_rng(0).normal(mean[..., 0], size=(toys, 20, 10))
        misses = np.array([list(map(minimize, design, toy, truth[..., 0])) for toy in drawn])
        return np.array([misses.mean(axis=0), (misses**2).mean(axis=0)])

    compile_time, _ = once(lambda: sf.compare(methods="chi2", toys=2))
    rmse = sf.compare(methods="chi2", toys=PEER_TOYS).to_dataframe()["rmse"].to_numpy()
    peers = {
        "batched NumPy": (lambda: with_numpy(0, PEER_TOYS), PEER_TOYS),
        "batched NumPy, a thread per core": (with_threads, PEER_TOYS),
        "a loop over iminuit": (lambda: with_iminuit(200), 200),
    }
    # Turns spread any drift over all sides, and each counts with its fastest.
    ours, rates = 0.0, dict.fromkeys(peers, 0.0)
    for _ in range(5):
        ours = max(ours, TOYS / once(lambda: sf.compare(methods="chi2", toys=TOYS))[0])
        with threadpool_limits(1):
            rates = {n: max(rates[n], toys / once(peer)[0]) for n, (peer, toys) in peers.items()}
    rows = []
    for name, (peer, toys) in peers.items():
        theirs = rates[name]
        assert np.allclose(np.sqrt(peer()[1]).T.ravel(), rmse, rtol=5 / np.sqrt(toys)), name
        cells = [f"{ours:,.0f}/s", seconds(compile_time), name, f"{theirs:,.0f}/s"]
        rows.append(["Pseudo-experiments, `chi2`", *cells, times(ours / theirs)])
    return rows + own_methods()


def own_methods() -> Rows:
    """A user's function beside the built-in one that it wraps, with and without sources."""

    def wrapped(problem: sf.Problem) -> sf.Estimate:
        return sf.estimators.chi2(problem)

    rows, with_sources = [], sf.synthetic(sources={"normalization": 0.02})
    for name, data, toys in (("", [], TOYS), (", with a source", [with_sources], TOYS // 100)):

        def took(method: object, toys: int, data: list[sf.Measurements] = data) -> float:
            return once(lambda: sf.compare(*data, methods=[method], toys=toys))[0]

        compile_time, _ = took(wrapped, 2), took("chi2", 2)
        turns = [(took(wrapped, toys), took("chi2", toys)) for _ in range(3)]
        ours, theirs = (toys / min(each) for each in zip(*turns, strict=True))
        cells = [f"{ours:,.0f}/s", seconds(compile_time), "the built-in `chi2`", f"{theirs:,.0f}/s"]
        rows.append([f"Pseudo-experiments, a user's function{name}", *cells, times(ours / theirs)])
    return rows
