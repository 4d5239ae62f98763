"""Whole tasks, from the start of the process to its end, beside the last release."""

import compileall
import io
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks import world
from benchmarks.tools import ROOT, SHARED, Rows, hera_inputs, once, seconds, times

RELEASE = "d774a0d"
_TURNS = int(os.getenv("BENCHMARK_TURNS", "3"))
_FITS = """
import json, sys, pandas as pd, bayes_sf as sf
table, each = sys.argv[1], json.loads(sys.argv[2])
fits = [sf.fit(sys.argv[3:], **options) for options in each]
assert all(fit.converged for fit in fits)
print(pd.concat(fit.to_dataframe(table) for fit in fits).to_csv(index=False))
"""
_SAVE = """
import json, sys, arviz as az, bayes_sf as sf
sf.Result(sf.sample(sys.argv[3:], **json.loads(sys.argv[2]))).save(sys.argv[1])
az.loo(az.from_netcdf(sys.argv[1]))
"""
_HESSIAN = """
import sys, jax, numpy as np, pandas as pd, bayes_sf as sf
y, error = np.tile(np.linspace(0.1, 0.9, 6), 3), np.full(18, 0.03)
design = np.stack([np.ones(18), -y**2 / (1 + (1 - y) ** 2)], axis=1)
value = np.random.default_rng(0).normal(design @ [1, 0.2], error)
cell, normalization = np.arange(18) // 6, np.full((18, 1), 0.02)
problem = sf.Problem.from_arrays(design, value, error, cell, relative_sources=normalization)
hessian = jax.hessian(lambda error: sf.estimators.chi2(problem.replace(error=error)).errors.sum())
print(pd.DataFrame(np.asarray((jax.jit(hessian) if sys.argv[1:] else hessian)(error))).to_csv())
"""
_RANGE = ("--select=Q2>=1.5", "--select=Q2<=800")
_STUDY = ("--methods", "chi2,optimized,bayes:positive-smooth", "--toys", "200")
_LOWEST_Q2 = (1.5, 2, 2.7, 3.5, 4.5, 6.5, 8.5, 10, 12, 15)
_MORE_CUTS = (1, 2, 3, 4, 5, 7, 9, 11, 13, 16, 19, 23, 26, 30, 40, 50, 65, 80, 100, 130)


def _same_fit(ours: pd.DataFrame, theirs: pd.DataFrame) -> None:
    """The release's numbers, to the seven digits that a search and a printed table leave."""
    columns = theirs.select_dtypes("float").columns
    np.testing.assert_allclose(ours[columns], theirs[columns], rtol=1e-6, atol=1e-9)


def _same_values(ours: pd.DataFrame, theirs: pd.DataFrame) -> None:
    """For a fit whose errors hold a doubt that the release leaves out."""
    _same_fit(ours[["value"]], theirs[["value"]])


def _within_errors(ours: pd.DataFrame, theirs: pd.DataFrame) -> None:
    """For results whose prior or centring is not the release's, which moves FL by up to 1σ."""
    for name, most in (("F2", 0.5), ("FL", 1.0)):
        pulls = (ours[name] - theirs[name]) / np.hypot(ours[f"{name}_err"], theirs[f"{name}_err"])
        assert np.nanmean(pulls**2) < most**2, name


def _same_coverage(ours: pd.DataFrame, theirs: pd.DataFrame) -> None:
    """Both sides draw the same pseudo-experiments, but not the same chains."""
    coverage = [each.groupby("method")["coverage68"].mean() for each in (ours, theirs)]
    np.testing.assert_allclose(*coverage, atol=ours["coverage68_err"].median())


class Task(NamedTuple):
    name: str
    arguments: tuple[str, ...]
    """Of Python."""
    agree: Callable[[pd.DataFrame, pd.DataFrame], None] | None
    """Checks the CSV that the two sides print."""
    runs: int = 2
    """1 if only a first run matters."""


def _command(*arguments: str) -> tuple[str, ...]:
    return ("-m", "bayes_sf", *arguments, "--format", "csv")


def _fits(inputs: list[str], table: str, each: list[dict[str, object]]) -> tuple[str, ...]:
    return ("-c", _FITS, table, json.dumps(each), *inputs)


def _on_hera() -> list[Task]:
    """Both sides take xF3 as zero, which is the release's default."""
    hera, two = hera_inputs(), {"extract": "F2,FL"}
    sample = partial(_command, "sample", *hera, "--extract=F2,FL", "--select=2<=Q2<=800", "--prior")
    cuts = [{**two, "common": "R", "select": [f"Q2>={q2}", "Q2<=800"]} for q2 in _LOWEST_Q2]
    return [
        Task(
            "Ten fits of HERA's common R in one process, each with another cut",
            _fits(hera, "parameters", cuts),
            _same_fit,
        ),
        Task(
            "20 fits of HERA in one process, each with another cut",
            _fits(hera, "results", [{**two, "select": f"Q2>={q2}"} for q2 in _MORE_CUTS]),
            _same_fit,
        ),
        Task("`bayes-sf fit` on HERA", _command("fit", *hera, "--extract=F2,FL"), _same_fit),
        *(
            Task(f"`sample --prior {prior}` on HERA, converged", sample(prior), _within_errors)
            for prior in ("smooth", "positive", "positive-smooth")
        ),
        Task(
            "HERA's common R with `--out`",
            _command("fit", *hera, "--extract=F2,FL", "--common=R", *_RANGE, "--out=results"),
            _same_fit,
        ),
    ]


def _on_synthetic_data() -> list[Task]:
    hessian = "Hessian of `chi2`'s errors by the data's errors"
    return [
        Task("`bayes-sf demo`", ("-m", "bayes_sf", "demo"), None),
        Task(f"`compare {' '.join(_STUDY)}`", _command("compare", *_STUDY), _same_coverage),
        Task(hessian, ("-c", _HESSIAN), _same_fit, runs=1),
        Task(f"{hessian}, under `jit`", ("-c", _HESSIAN, "jit"), _same_fit, runs=1),
    ]


def _on_world(folder: Path) -> list[Task]:
    files, cuts = world.inputs(folder), [f"--select={cut}" for cut in world.OPTIONS["select"]]
    return [
        Task(
            "`fit --common R:x --cells auto` on NMC",
            _command("fit", str(world.NMC), "--common", "R:x", "--cells", "auto"),
            _within_errors,
        ),
        Task(
            "World fit of 17 parameters, with intervals",
            _fits(files, "parameters", [{**world.OPTIONS, "form": world.FORMS}]),
            _same_values,
        ),
        Task(
            "World `smooth`, converged",
            _command("sample", *files, *cuts, "--extract", "F2,FL", "--prior", "smooth"),
            _within_errors,
        ),
    ]


def _time(tree: Path, cache: Path, arguments: tuple[str, ...]) -> tuple[float, str]:
    """The seconds and the output, with the package in ``tree``.

    Fails unless the process exits with 0, which for a sampler means that it converged.
    """
    environment = os.environ | {"XDG_CACHE_HOME": str(cache), "PYTHONPATH": str(tree)}
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "true"
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    with tempfile.TemporaryDirectory() as folder:
        start = partial(subprocess.run, env=environment, cwd=folder, capture_output=True, text=True)
        time, done = once(partial(start, [sys.executable, *arguments]))
    assert done.returncode == 0, done.stderr
    return time, done.stdout


def _turn(release: Path, task: Task) -> list[tuple[float, float]]:
    """Our seconds and the release's with an empty cache, and then with the cache that left."""
    found = []
    with tempfile.TemporaryDirectory() as caches:
        for _ in range(task.runs):
            ours, our_table = _time(ROOT, Path(caches, "ours"), task.arguments)
            theirs, their_table = _time(release, Path(caches, "theirs"), task.arguments)
            if task.agree:
                task.agree(*(pd.read_csv(io.StringIO(each)) for each in (our_table, their_table)))
            found.append((ours, theirs))
    return found


def beside(release: Path, task: Task) -> Rows:
    """The sides take turns, since a shared machine's speed drifts. Each gives its median."""
    medians = np.median([_turn(release, task) for _ in range(_TURNS)], axis=0)
    names, other = (task.name, "The same, second run"), f"release `{RELEASE}`"
    return [
        [name, seconds(ours), "included", other, seconds(old), times(old / ours)]
        for name, (ours, old) in zip(names, medians, strict=False)
    ]


def _size_of_posterior(release: Path, folder: Path) -> list[str]:
    """The world's `positive-smooth` posterior as each side saves it, with 16 printed points."""
    cells = {"x": np.geomspace(1e-3, 0.5, 16).tolist(), "Q2": [10.0] * 16}
    options = json.dumps(
        {**world.OPTIONS, "prior": "positive-smooth", "cells": cells, "draws": 500}
    )
    path, sizes = folder / "world.nc", []
    for tree in (ROOT, release):
        _time(tree, folder, ("-c", _SAVE, str(path), options, *world.inputs(folder)))
        sizes.append(path.stat().st_size / 1e6)
    ours, theirs = (f"{size:.1f} MB" for size in sizes)
    smaller = f"{times(sizes[1] / sizes[0])} smaller"
    return ["The saved world posterior", ours, "", f"release `{RELEASE}`", theirs, smaller]


def run() -> Rows:
    """The release comes from this checkout's history. The world's data must lie beside it."""
    archive = subprocess.run(
        ["git", "archive", RELEASE, "bayes_sf"], cwd=ROOT, stdout=subprocess.PIPE, check=True
    )
    with tempfile.TemporaryDirectory() as release, tempfile.TemporaryDirectory() as data:
        subprocess.run(["tar", "-x"], cwd=release, input=archive.stdout, check=True)
        # An installed package has its bytecode; a checkout may not.
        for tree in (ROOT, Path(release)):
            compileall.compile_dir(tree / "bayes_sf", quiet=1)
        tasks, sizes = [*_on_hera(), *_on_synthetic_data()], []
        if SHARED.exists():
            tasks += _on_world(Path(data))
            sizes.append(_size_of_posterior(Path(release), Path(data)))
        return [*(row for task in tasks for row in beside(Path(release), task)), *sizes]
