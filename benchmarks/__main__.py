"""Runs each benchmark in a process of its own, and prints one Markdown table."""

import os
import platform
import sys
from importlib.metadata import version

from benchmarks.tools import in_process

NAMES = (
    "commands",
    "survey",
    "fit",
    "common",
    "toys",
    "optimized",
    "sampling",
    "bayes",
    "scaling",
    "reading",
    "nuts",
)

names = sys.argv[1:] or NAMES
if unknown := set(names) - set(NAMES):
    known = ", ".join(NAMES)
    raise SystemExit(f"Unknown benchmark {min(unknown)!r}. Choose from: {known}.")
packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "scipy", "numpyro"))
# Several of these processes live at once, so none may claim most of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
machine = f"Device: {in_process('tools.device')}; {os.cpu_count()} cores"
print(f"{machine}; Python {platform.python_version()}, {packages}\n")
print("| Work | bayes_sf | Compile | Beside | That takes | Ratio |\n|---|---|---|---|---|---|")
for name in names:
    for row in in_process(f"{name}.run"):
        print(f"| {' | '.join(row)} |", flush=True)
