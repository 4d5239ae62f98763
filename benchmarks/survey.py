"""Every command and public function as users call it, on a table and on one ten times as long.

The tables are synthetic, and nothing was tuned to them. Python runs the calls in one process with
an empty compilation cache, so each time holds what that call is the first to compile or import.
The command line then runs each command in a process of its own, with the cache that Python left.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.tools import ROOT, Rows, once, seconds, times

POINTS = (360, 3600)
_SOURCES, _BEAMS = 12, (60, 90, 140, 200)
_CARD = """
version = 1
inputs = ["data.csv"]
process = "nc"
reduction = "massive"
set = ["target=p"]
"""
_FORMS = """
def F2(x, Q2, c=0.2, a=-0.2, b=0.1):
    return c * x**a * (1 - x) ** 3 * Q2**b

def R(x, r=0.2):
    return r + 0 * x
"""

TASKS = (
    ("sf.read('a.toml'); sf.problem('a.toml')", "inspect a.toml"),
    ("fit = sf.fit('a.toml')", "fit a.toml"),
    ("fit.save('folder')", "fit a.toml --out out"),
    ("fit.to_hepdata('record')", "fit a.toml --hepdata submission"),
    ("sf.fit('a.toml', method='optimized')", "fit a.toml --method optimized"),
    ("sf.fit('a.toml', common='R')", "fit a.toml --common R"),
    (
        "form = sf.fit('a.toml', form=['F2=f.py', 'R=f.py'])",
        "fit a.toml --form F2=f.py --form R=f.py",
    ),
    ("sf.sample('a.toml')", "sample a.toml"),
    (
        "tree = sf.sample('a.toml', prior='positive-smooth')",
        "sample a.toml --prior positive-smooth",
    ),
    ("sf.Result(tree).save('s.nc'); sf.load('s.nc')", ""),
    ("sf.summary(tree); sf.loo({'a': tree, 'b': 's.nc'})", ""),
    ("sf.plot(fit, tree).savefig('f.png')", ""),
    ("sf.integrate(tree, of='F2', Q2=10)", "integrate s.nc --of F2 --Q2 10"),
    ("sf.predict(tree, cells='plan.csv')", "predict s.nc --cells plan.csv"),
    ("sf.Result(tree).to_lhapdf('Set')", "predict s.nc --lhapdf Other"),
    ("sf.impact(form, 'plan.csv'); sf.forecast(form, 'plan.csv')()", "impact s.nc plan.csv"),
    ("sf.compare('a.toml', methods='chi2', toys=500)", "compare a.toml --methods chi2 --toys 500"),
    ("sf.calibrate('a.toml', toys=50, draws=50)", "calibrate a.toml --toys 50 --draws 50"),
    ("sf.design('d.toml')", "design d.toml"),
    ("MCMC(sf.kernel(sf.model('a.toml')), **short).run(key)", ""),
    ("p = sf.problem('a.toml'); e.orthogonal(p); e.chi2_a(p).values.sum().item()", ""),
    ("jit(grad(lambda s: e.chi2(p.replace(error=s)).errors.sum()))(p.error).sum().item()", ""),
)
"""Python's statements, and the arguments of the command that does the same."""

_PYTHON = """
import sys, time, bayes_sf as sf, bayes_sf.estimators as e
from jax import grad, jit, random
from numpyro.infer import MCMC
key, short = random.key(0), dict(num_warmup=50, num_samples=200, progress_bar=False)
for statement in sys.argv[1:]:
    start = time.perf_counter()
    exec(statement)
    print(time.perf_counter() - start)
"""


def _write_inputs(folder: Path, points: int) -> None:
    """Cells with four beam energies each, whose errors hold a normalization and further sources."""
    rng, cells = np.random.default_rng(points), points // len(_BEAMS)
    x = np.geomspace(0.002, 0.05, cells // 9).repeat(9)
    q2 = x * _BEAMS[0] ** 2 * np.tile(np.linspace(0.3, 0.9, 9), cells // 9)
    table = pd.DataFrame({"x": x, "Q2": q2}).merge(pd.DataFrame({"sqrts": _BEAMS}), how="cross")
    y = table["Q2"] / table["x"] / table["sqrts"] ** 2
    f2 = 0.2 * table["x"] ** -0.2 * (1 - table["x"]) ** 3 * table["Q2"] ** 0.1
    mean = f2 * (1 - y**2 / (1 + (1 - y) ** 2) / 6)
    shifts = {f"%s{i}_c": 0.5 * np.cos(i * y + i) for i in range(_SOURCES)}
    noise = 2 * rng.normal(size=points) + sum(each * rng.normal() for each in shifts.values())
    data = table.assign(value=mean * (1 + noise / 100), stat_u=0.02 * mean, **shifts)
    data.to_csv(folder / "data.csv", index=False)
    table[2::4].assign(**{"%stat_u": 5.0}).to_csv(folder / "plan.csv", index=False)
    (folder / "a.toml").write_text(_CARD)
    (folder / "f.py").write_text(_FORMS)
    plan = (ROOT / "models/eic_fl_plan.toml").read_text()
    places = np.geomspace(0.002, 0.016, points // 90).tolist()
    (folder / "d.toml").write_text(plan.replace("[0.002, 0.004, 0.008, 0.016]", str(places)))


def _measure(points: int) -> tuple[list[float], list[tuple[float, float] | None]]:
    """The seconds of each Python task, and the seconds and megabytes of each command."""
    with tempfile.TemporaryDirectory() as folder:
        _write_inputs(Path(folder), points)
        settings = os.environ | {"XDG_CACHE_HOME": folder, "PYTHONPATH": str(ROOT)}
        settings |= {"JAX_ENABLE_COMPILATION_CACHE": "true", "PYTHONWARNINGS": "ignore"}
        settings.pop("JAX_COMPILATION_CACHE_DIR", None)
        python = [sys.executable, "-c", _PYTHON, *(statement for statement, _ in TASKS)]
        first = subprocess.check_output(python, cwd=folder, env=settings)

        def command(arguments: str) -> tuple[float, float]:
            line, quiet = [sys.executable, "-m", "bayes_sf", *arguments.split()], subprocess.DEVNULL
            process = subprocess.Popen(line, cwd=folder, env=settings, stdout=quiet, stderr=quiet)
            time, (_, status, usage) = once(partial(os.wait4, process.pid, 0))
            # A right model fails its calibration up to one time in a hundred.
            assert os.waitstatus_to_exitcode(status) <= ("calibrate" in arguments), arguments
            return time, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)

        return [*map(float, first.split())], [command(a) if a else None for _, a in TASKS]


def run() -> Rows:
    (small, few), (large, many) = map(_measure, POINTS)
    rows, other = [], f"{POINTS[0]} points"
    for (statement, arguments), short, long, little, much in zip(
        TASKS, small, large, few, many, strict=True
    ):
        growth = f"{times(long / short)} as long"
        rows.append([f"`{statement}`", seconds(long), "included", other, seconds(short), growth])
        if little and much:
            each = [f"{seconds(time)}, {memory:,.0f} MB" for time, memory in (much, little)]
            growth = f"{times(much[0] / little[0])} as long"
            rows.append([f"`bayes-sf {arguments}`", each[0], "cached", other, each[1], growth])
    return rows
