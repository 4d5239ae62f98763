"""Whole commands, from the start of the process to its end."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile

from benchmarks.tools import ROOT, Rows, hera_inputs, once, seconds, times


def _time(cache: str, *arguments: str) -> float:
    """Fails unless the command exits with 0, which for a sampler means that it converged."""
    command, environment = [sys.executable, *arguments], os.environ | {"XDG_CACHE_HOME": cache}
    return once(lambda: subprocess.run(command, env=environment, capture_output=True, check=True))[
        0
    ]


def run() -> Rows:
    # An installed package has its bytecode; a checkout may not.
    compileall.compile_dir(ROOT / "bayes_sf", quiet=1)
    inputs, program = hera_inputs(), ("-m", "bayes_sf")
    with tempfile.TemporaryDirectory() as cache:
        first = _time(cache, *program, "fit", *inputs)
        pairs = [
            (_time(cache, *program, "fit", *inputs), _time(cache, "-c", "import jax, pandas"))
            for _ in range(9)
        ]
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    cells = [seconds(ours), seconds(first - ours), "`import jax, pandas`", seconds(theirs)]
    rows = [["`bayes-sf fit` on HERA, second run", *cells, f"{times(ours / theirs)} as long"]]
    for prior in ("positive", "smooth", None):
        with tempfile.TemporaryDirectory() as cache:
            options = ("sample", *inputs, "--select", "2<=Q2<=800", "--prior", str(prior))
            total = _time(cache, *program, *(options if prior else ("demo", "--out", cache)))
        name = f"`sample --prior {prior}` on HERA, converged" if prior else "`bayes-sf demo`"
        rows.append([name, seconds(total), "included", "", "", ""])
    return rows
