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
_TURNS = 3
_FITS = """
import json, sys, pandas as pd, bayes_sf as sf
table, each = sys.argv[1], json.loads(sys.argv[2])
fits = [sf.fit(sys.argv[3:], **options) for options in each]
assert all(fit.converged for fit in fits)
print(pd.concat(fit.to_dataframe(table) for fit in fits).to_csv(index=False))
"""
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


class Task(NamedTuple):
    name: str
    arguments: tuple[str, ...]
    """Of Python."""
    agree: Callable[[pd.DataFrame, pd.DataFrame], None] | None
    """Checks the CSV that the two sides print."""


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
        Task("`bayes-sf demo`", ("-m", "bayes_sf", "demo"), None),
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
        for _ in range(2):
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
        for name, (ours, old) in zip(names, medians, strict=True)
    ]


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
        tasks = [*_on_hera(), *(_on_world(Path(data)) if SHARED.exists() else [])]
        return [row for task in tasks for row in beside(Path(release), task)]
