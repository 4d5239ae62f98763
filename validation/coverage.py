"""The coverage of cells that are fitted with the default options, around truths that depend on Q².

Run it with ``python -m validation.coverage [TOYS]``. All of the data are synthetic.
"""

import itertools
import sys
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayes_sf as sf

MASS = 0.938272
Truth = Callable[[np.ndarray, np.ndarray], dict[str, np.ndarray]]


def _with_r(x: np.ndarray, q2: np.ndarray, f2: np.ndarray, r: np.ndarray) -> dict[str, np.ndarray]:
    return {"F2": f2, "FL": f2 * (1 + 4 * MASS**2 * x**2 / q2) * r / (1 + r)}


def scaling_violation(x: np.ndarray, Q2: np.ndarray) -> dict[str, np.ndarray]:
    """A power of Q² that changes sign with x, and R = 0.2."""
    return _with_r(x, Q2, 0.45 * (1 - x) ** 2 * (Q2 / 2.5) ** (0.1 - 0.6 * x), 0.2 + 0 * x)


def higher_twist(x: np.ndarray, Q2: np.ndarray) -> dict[str, np.ndarray]:
    """An F2 that bends in ln Q², and an R that falls from 0.4 to 0.05."""
    f2 = 0.5 * x**0.1 * (1 - x) ** 2.5 * Q2 / (Q2 + 0.4) * (1 + 3 * x**2 / (1 - x) / Q2)
    return _with_r(x, Q2, f2, 0.05 + 0.7 / (1 + Q2))


def with_xf3(x: np.ndarray, Q2: np.ndarray) -> dict[str, np.ndarray]:
    """At a collider: R from 0.25 at low x to 0.02, and xF3 from γZ interference."""
    f2 = 0.27 * x**-0.25 * (1 - x) ** 1.5 * (Q2 / 100) ** (0.08 - 0.3 * x)
    xf3 = 0.7 * Q2 / (Q2 + 91.19**2) * 2.2 * x**0.6 * (1 - x) ** 3.5
    return _with_r(x, Q2, f2, 0.02 + 0.25 * (1 - x) ** 12 * (Q2 / 100) ** -0.1) | {"xF3": xf3}


def neutrinos(x: np.ndarray, Q2: np.ndarray) -> dict[str, np.ndarray]:
    functions = {name: 3.6 * each for name, each in higher_twist(x, Q2).items()}
    return functions | {"xF3": functions["F2"] * x / (x + 0.06)}


class Study(NamedTuple):
    truth: Truth
    grid: pd.DataFrame
    process: str
    options: Mapping[str, str]


def fixed_target(truth: Truth, *beams: float) -> Study:
    """Each beam's points drift in Q² with y, and none lies at the centre of its cell."""
    rows = itertools.product(beams, (0.1, 0.15, 0.25, 0.35), np.geomspace(0.15, 0.8, 10))
    beam, x, y = np.transpose(list(rows))
    x = x * (1 + 0.04 * (y - 0.5))
    grid = pd.DataFrame({"x": x, "Q2": 2 * MASS * beam * x * y, "Elab": beam})
    grid = grid[MASS**2 + grid["Q2"] * (1 / x - 1) > 4]
    return Study(truth, grid, "nc", {"cells": "auto"})


def _collider(energies: tuple[float, ...], charges: tuple[int, ...]) -> Study:
    cells = [(0.005, 200.0), (0.02, 700.0), (0.05, 2000.0), (0.13, 5000.0), (0.25, 8000.0)]
    rows = [(*cell, *beam) for cell in cells for beam in itertools.product(energies, charges)]
    return Study(with_xf3, pd.DataFrame(rows, columns=["x", "Q2", "sqrts", "charge"]), "nc", {})


def _neutrino_beams(*ys: float) -> Study:
    rows = itertools.product((0.03, 0.1, 0.3), (2.0, 6.0, 20.0), ys, (-1, 1))
    return Study(neutrinos, pd.DataFrame(rows, columns=["x", "Q2", "y", "charge"]), "neutrino", {})


STUDIES = {
    f"Centring, {words}, {truth.__name__.replace('_', ' ')}": fixed_target(truth, *beams)
    for words, beams in (
        ("one beam energy", (16.0,)),
        ("two beam energies", (12.0, 18.0)),
        ("three beam energies", (8.0, 13.0, 20.0)),
    )
    for truth in (scaling_violation, higher_twist)
} | {
    "FL neglected: both charges at one energy": _collider((225.0,), (1, -1)),
    "FL neglected: neutrinos at one y": _neutrino_beams(0.7),
    "FL neglected: neutrinos at three y": _neutrino_beams(0.3, 0.6, 0.85),
    "xF3 neglected: one charge at three energies": _collider((225.0, 251.0, 318.0), (1,)),
}


def pulls(study: Study, toys: int) -> np.ndarray:
    """(toys, results) each printed function minus the truth, over its error. Errors are 1 %."""
    given = {"process": study.process, "grid": study.grid, "error": 0.01}
    data = sf.synthetic(study.truth, noise=None, **given).to_dataframe()
    random, found = np.random.default_rng(0), []
    for _ in range(toys):
        drawn = data.assign(value=data["value"] * random.normal(1, 0.01, len(data)))
        fit = sf.fit(drawn, process=study.process, **study.options)
        rows = fit.to_dataframe().query("status == 'ok'")
        true = study.truth(rows["x"].to_numpy(), rows["Q2"].to_numpy())
        found.append(
            np.hstack([(rows[f] - true[f]) / rows[f"{f}_err"] for f in fit.info["functions"]])
        )
    return np.array(found)


def main() -> None:
    toys = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    warnings.simplefilter("ignore")
    print("| Study | Results | Lowest coverage at 95 % | Mean coverage at 68 % | Largest bias |")
    print("|---|---|---|---|---|")
    for name, study in STUDIES.items():
        found = pulls(study, toys)
        lowest, usual = (abs(found) < 1.96).mean(axis=0).min(), (abs(found) < 1).mean()
        bias = abs(found.mean(axis=0)).max()
        print(
            f"| {name} | {found.shape[1]} | {lowest:.3f} | {usual:.2f} | {bias:.2f}σ |", flush=True
        )


if __name__ == "__main__":
    main()
