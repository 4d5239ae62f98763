"""Time and memory as problems grow. Each size runs in a process of its own."""

import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import bayes_sf as sf
from bayes_sf import devices
from benchmarks import world
from benchmarks.tools import (
    SHARED,
    Rows,
    in_process,
    median,
    once,
    peak_megabytes,
    seconds,
    times,
)

_MASSIVE = {"process": "nc", "reduction": "massive", "extract": "F2,FL"}
# The world's own. Noisier points would get a coarser basis, and so an easier task.
_BASIS = ["basis_x=28", "basis_Q2=12"]


def fit(points: int, huge_cell: int) -> tuple[float, float, float]:
    """Cells of 10 points, with 50 sources."""
    rng = np.random.default_rng(0)
    cell = np.append(np.zeros(huge_cell, int), np.arange(points) // 10)
    y = rng.uniform(0.05, 0.95, len(cell))
    design, sources = np.stack([np.ones_like(y), y], axis=1), rng.normal(0, 0.01, (len(y), 50))
    value = 1 + y + rng.normal(0, 0.05, len(y)) + sources @ rng.normal(size=50)
    problem = sf.Problem.from_arrays(design, value, np.full(len(y), 0.05), cell, sources=sources)
    del sources

    def solve() -> float:
        estimate = jax.block_until_ready(sf.estimators.chi2(problem))
        return float((estimate.chi2 - estimate.ndf) / np.sqrt(2 * estimate.ndf))

    first, pull = once(solve)
    assert abs(pull) < 5
    time = median(solve, 3)
    return time, first - time, peak_megabytes()


def toys(count: int) -> float:
    devices.configure(shard=True)
    table = sf.compare(methods="chi2", toys=count).to_dataframe()
    assert (table["bias"].abs() < 5 * table["bias_err"]).all()
    return peak_megabytes()


def split(data: sf.Measurements, copies: int) -> pd.DataFrame:
    """Each point as ``copies`` noisier ones, with its sources, that together say what it does.

    They lie at slightly different x, so that the cells grow in number too.
    """
    table = data.to_dataframe()
    table = table[["x", "Q2", "y", "value", "error", *table.filter(regex="_c$")]]
    error = table["error"] * copies**0.5
    noise = np.random.default_rng(0).normal(size=(copies, len(table)))
    return pd.concat(
        table.assign(x=table["x"] * (1 + 1e-5 * i), value=table["value"] + error * own, error=error)
        for i, own in enumerate(noise - noise.mean(axis=0))
    )


def posterior(path: str) -> tuple[float, float]:
    time, tree = once(lambda: sf.sample(path, **_MASSIVE, prior="positive-smooth", hyper=_BASIS))
    assert sf.Result(tree).converged
    return time, peak_megabytes()


def _world_row() -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        data = sf.read(world.inputs(Path(folder))).select(*world.OPTIONS["select"])
        found, path = [], Path(folder, "copies.csv")
        for copies in (1, 10):
            split(data, copies).to_csv(path, index=False)
            found.append(in_process("scaling.posterior", str(path)))
    (small, little), (large, memory) = found
    return [
        "`positive-smooth` on ten times the world's points",
        *(f"{seconds(large)}, {memory:,.0f} MB", "included"),
        *("as many as the world's", f"{seconds(small)}, {little:,.0f} MB"),
        f"{times(large / small)} as long",
    ]


def run() -> Rows:
    sizes = ((100_000, 0), (1_000_000, 0), (100_000, 10_000))
    small, *others = (in_process("scaling.fit", *size) for size in sizes)
    names = ("1,000,000 points, 50 sources", "100,000 points, and 10,000 more in one cell")
    rows = [
        [
            f"Fit of {name}",
            f"{seconds(time)}, {memory:,.0f} MB",
            seconds(compile_time),
            "100,000 points",
            f"{seconds(small[0])}, {small[2]:,.0f} MB",
            f"{times(time / small[0])} as long",
        ]
        for name, (time, compile_time, memory) in zip(names, others, strict=True)
    ]
    few, many = (in_process("scaling.toys", count) for count in (10**6, 10**8))
    cells = [f"{many:.0f} MB", "", "1 million", f"{few:.0f} MB", f"{times(many / few)} the memory"]
    growth = [_world_row()] if SHARED.exists() else []
    return [*growth, *rows, ["100 million pseudo-experiments", *cells]]
