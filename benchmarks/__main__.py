"""Runs each benchmark in a process of its own, and prints one Markdown table."""

import os
import platform
import sys
from importlib.metadata import version

from benchmarks.tools import in_process

NAMES = (
    "commands",
    "fit",
    "common",
    "toys",
    "optimized",
    "sampling",
    "bayes",
    "scaling",
    "reading",
)
BY_NAME_ONLY = ("nuts",)
"""It takes over ten minutes."""

names = sys.argv[1:] or NAMES
if unknown := set(names) - {*NAMES, *BY_NAME_ONLY}:
    known = ", ".join(NAMES + BY_NAME_ONLY)
    raise SystemExit(f"Unknown benchmark {min(unknown)!r}. Choose from: {known}.")
packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "scipy", "numpyro"))
print(f"{os.cpu_count()} cores; Python {platform.python_version()}, {packages}\n")
print("| Work | bayes_sf | Compile | Beside | That takes | Ratio |\n|---|---|---|---|---|---|")
for name in names:
    for row in in_process(f"{name}.run"):
        print(f"| {' | '.join(row)} |", flush=True)
