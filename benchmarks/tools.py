"""Timing, fresh processes and the HERA data."""

import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypeVar

if TYPE_CHECKING:
    from bayes_sf import Problem

T = TypeVar("T")
ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
Rows = list[list[str]]
Json: TypeAlias = "float | str | list[Json]"


def once(function: Callable[[], T]) -> tuple[float, T]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def median(function: Callable[[], object], repeats: int) -> float:
    return statistics.median(once(function)[0] for _ in range(repeats))


def seconds(value: float) -> str:
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def times(ratio: float) -> str:
    return f"{float(f'{ratio:.3g}'):,g}×"


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def in_process(function: str, *arguments: object) -> Json:
    """What ``module.function(*arguments)`` returns in a new interpreter, by way of JSON."""
    module, name = function.split(".")
    code = (
        f"import json, sys; from benchmarks.{module} import {name}; "
        f"print(json.dumps({name}(*json.loads(sys.argv[1]))))"
    )
    command = [sys.executable, "-W", "ignore", "-c", code, json.dumps(arguments)]
    # Compile times are those of an empty cache.
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def device() -> str:
    """The kind of device on which JAX computes, such as "cpu" or the name of a GPU."""
    import jax

    return str(jax.devices()[0].device_kind)


def hera_inputs() -> list[str]:
    """The four e⁺p files if they lie beside the checkout, or else the same data from NNPDF."""
    files = sorted(map(str, (SHARED / "data/hera").glob("*NCep*")))
    return files or [f"nnpdf:HERA_NC_{root}GEV_EP-SIGMARED" for root in (318, 300, 251, 225)]


def hera_problem() -> "Problem":
    """The cells that can be solved, with errors as printed."""
    import numpy as np

    import bayes_sf as sf
    from bayes_sf.estimators.cell import cell_status
    from bayes_sf.estimators.problem import keep_cells

    problem = sf.problem(hera_inputs(), extract="F2,FL")
    return keep_cells(problem.scaled_to(problem.value), np.asarray(cell_status(problem)) == 0)[0]
