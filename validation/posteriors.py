"""Checks of ``positive-smooth``, and of how often the warnings about a posterior are false.

Run ``python -m validation.posteriors`` with any of ``calibration``, ``coverage``, ``alarms`` and
``hera``. Only the last needs data, from the folder ``../shared/data``.
"""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array

import bayes_sf as sf
from bayes_sf.data.measurements import Measurements
from validation.check import agreement, beside

BOUNDED = "positive-smooth"


def truth(r: float) -> dict[str, Callable[..., np.ndarray]]:
    """With a constant R. No draw from the prior is of this form."""

    def f2(x: np.ndarray, Q2: np.ndarray) -> np.ndarray:
        return 0.4 * (1 - x) ** 2 * (Q2 / 10) ** (0.1 - 0.5 * x)

    def fl(x: np.ndarray, Q2: np.ndarray) -> np.ndarray:
        return f2(x, Q2) * (1 + 4 * 0.938272**2 * x**2 / Q2) * r / (1 + r)

    return {"F2": f2, "FL": fl}


def small_table(r: float = 0.1) -> Measurements:
    """54 synthetic points in 18 cells, with errors of 2 %."""
    axes = [[0.02, 0.05, 0.1, 0.2, 0.3, 0.45], [5.0, 10.0, 20.0], [0.2, 0.5, 0.8]]
    grid = pd.MultiIndex.from_product(axes, names=["x", "Q2", "y"]).to_frame(index=False)
    return sf.synthetic(truth(r), process="nc", grid=grid, error=0.02)


def calibration() -> None:
    result = sf.calibrate(small_table(), process="nc", prior=BOUNDED, toys=200)
    print("Calibration:", repr(result).splitlines()[:3], result.info["warnings"])


def coverage() -> None:
    for r in (0.02, 0.3):
        options = {"methods": f"chi2,bayes:{BOUNDED}", "toys": 100, "truth": truth(r)}
        study = sf.compare(small_table(r), process="nc", **options)  # type: ignore[arg-type]
        table = study.to_dataframe()
        columns = table.columns.intersection(
            ["truth", "bias", "sd", "reported_sd", "coverage68", "coverage95"]
        )
        print(f"R = {r}", table.groupby(["method", "function"])[columns].mean().round(4), sep="\n")
        print(study.info["warnings"], flush=True)


def _own_prior(x: Array) -> dict[str, Array]:
    normal = dist.Normal(np.array([1.0, 0.0, 3.0]), 2.0).to_event(1)
    shapes = {name: numpyro.sample(f"of_{name}", normal) for name in "fg"}
    return {name: p[0] * x ** p[1] * (1 - x) ** p[2] for name, p in shapes.items()}


def alarms(toys: int = 100) -> None:
    """On the built-in study, whose truth is a power law. Short chains serve both checks."""
    for name, prior in ((BOUNDED, BOUNDED), ("own prior", _own_prior)):
        runs = modes = conflicts = cells = 0
        for seed in range(toys):
            data = sf.synthetic(seed=seed)
            try:
                result = sf.Result(sf.sample(data, prior=prior, chains=2, draws=100, warmup=100))
            except sf.InputError as error:
                if "run of residuals" not in str(error):
                    raise
                runs += 1
                continue
            runs += any("run of residuals" in line for line in result.info["warnings"])
            modes += any("separate modes" in line for line in result.info["warnings"])
            diagnoses = result.to_dataframe("sensitivity")["diagnosis"]
            conflicts, cells = conflicts + (diagnoses == "conflict").sum(), cells + len(diagnoses)
        print(
            f"{name}: of {toys}, {runs} show a run and {modes} several modes; {conflicts} of "
            f"{cells} rows show a conflict.",
            flush=True,
        )


def hera() -> None:
    data = Path(__file__).resolve().parents[2] / "shared/data"
    h1 = np.loadtxt(data / "published/h1_FL.txt", usecols=range(4))
    q2, x, fl, error = h1[(h1[:, 0] >= 2) & (h1[:, 0] <= 800)].T
    tree = sf.sample(sorted(data.glob("hera/*NCep*")), prior=BOUNDED, select="2<=Q2<=800")
    ours = sf.Result(sf.predict(tree, x=x, Q2=q2)).to_dataframe()
    print(sf.Result(tree).info["verdicts"], sf.Result(tree).info["warnings"])
    print(agreement(beside(x, q2, ours["FL"], ours["FL_err"], fl, error, both_errors=True)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    checks = {each.__name__: each for each in (calibration, coverage, alarms, hera)}
    for word in sys.argv[1:] or checks:
        checks[word]()
