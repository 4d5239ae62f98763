"""Reading a large table, and refusing one past each limit."""

import resource
import tempfile
from pathlib import Path

import numpy as np

import bayes_sf as sf
from bayes_sf.data.text import LIMITS
from benchmarks.tools import Rows, in_process, median, once, peak_megabytes, seconds, times
from tests.oversized import write_oversized


def write_table(path: str, rows: int) -> None:
    table = np.random.default_rng(0).uniform(0.1, 0.9, (rows, 6)) * [1, 99, 1, 1, 0.1, 5]
    np.savetxt(path, table, "%.6g", ",", header="x,Q2,y,value,stat_u,%lumi_c", comments="")


def read(path: str, rows: int) -> tuple[float, float]:
    """The time, and the memory beyond that of the imports."""
    reader = sf.read
    before = peak_megabytes()
    assert len(reader(path)) == rows
    memory = peak_megabytes() - before
    return median(lambda: reader(path), 5), memory


def refuse(inputs: list[str], options: dict[str, str]) -> float:
    resource.setrlimit(resource.RLIMIT_AS, (4_000_000_000,) * 2)

    def attempt() -> str:
        try:
            return repr(sf.read(*inputs, **options))
        except sf.InputError as error:
            return str(error)

    time, message = once(attempt)
    assert "past the limit" in message
    return time


def run() -> Rows:
    measured, refusals = [], []
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100_000, 1_000_000):
            in_process("reading.write_table", f"{folder}/table.csv", rows)
            measured.append(in_process("reading.read", f"{folder}/table.csv", rows))
        for what in LIMITS:
            refusals.append(in_process("reading.refuse", *write_oversized(what, Path(folder))))
    small, large = (f"{seconds(time)}, {memory:.0f} MB" for time, memory in measured)
    time, memory = (times(b / a) for a, b in zip(*measured, strict=True))
    return [
        [
            "Reading 1,000,000 rows",
            large,
            "",
            "100,000 rows",
            small,
            f"{time} time, {memory} memory",
        ],
        ["Slowest refusal at a limit, under a 4 GB cap", seconds(max(refusals)), "", "", "", ""],
    ]
