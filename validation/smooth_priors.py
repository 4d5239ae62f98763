"""Both smooth priors, with their defaults, on twenty synthetic tables.

Run ``python -m validation.smooth_priors``, optionally with one prior and the numbers of some
tables. The tables were fixed before the sampler was tuned: four processes, from 20 to 2,000 points,
with errors from 0.3 % to 15 %, with and without a normalization.

With the word ``normalizations`` it runs other tables, with errors down to 0.2 % and normalizations
up to 10 %. With ``beams`` it gives the pulls on noise-free data from one beam energy, and from two.
"""

import itertools
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayes_sf as sf
from bayes_sf.data.measurements import Measurements

PRIORS, MASS = ("smooth", "positive-smooth"), 0.938272


class Table(NamedTuple):
    process: str
    xs: int
    q2s: int
    ys: int
    error: float
    normalization: float = 0.0
    r: float = 0.2
    split: bool = False
    """Whether the points below and above x = 0.1 each have a normalization of their own."""


TABLES = (
    Table("fg", 5, 1, 4, 0.10),
    Table("fg", 12, 1, 5, 0.01, 0.02),
    Table("fg", 20, 1, 10, 0.03),
    Table("fg", 60, 1, 10, 0.15, 0.05),
    Table("fg", 200, 1, 10, 0.003),
    Table("nc", 4, 2, 3, 0.05),
    Table("nc", 6, 3, 3, 0.02, 0.02, r=0.02),
    Table("nc", 10, 5, 4, 0.005, r=0.3),
    Table("nc", 15, 8, 5, 0.10, 0.03, r=0.05),
    Table("nc", 25, 16, 5, 0.01, 0.02),
    Table("neutrino", 5, 2, 1, 0.10),
    Table("neutrino", 6, 3, 2, 0.03, 0.02),
    Table("neutrino", 8, 5, 3, 0.01),
    Table("neutrino", 12, 6, 4, 0.15, 0.03),
    Table("neutrino", 20, 10, 5, 0.05, 0.02),
    Table("asymmetry", 5, 2, 1, 0.15),
    Table("asymmetry", 10, 3, 1, 0.03, 0.05),
    Table("asymmetry", 12, 4, 2, 0.10),
    Table("asymmetry", 20, 5, 3, 0.01, 0.03),
    Table("asymmetry", 25, 10, 4, 0.05),
)
NORMALIZED = tuple(
    Table(*shape, error, normalization, split=split)
    for shape in (("fg", 16, 1, 3), ("nc", 7, 4, 4), ("neutrino", 9, 4, 2), ("asymmetry", 11, 4, 1))
    for split in (False, True)
    for error, normalization in ((0.01, 0.1), (0.002, 0.03), (0.002, 0.1))
)


def _f2(x: np.ndarray, Q2: np.ndarray) -> np.ndarray:
    return 0.35 * x ** -(0.05 + 0.03 * np.log(Q2)) * (1 - x) ** 3 * (1 + 3 * x)


def measurements(number: int) -> tuple[Measurements, dict[str, object]]:
    """The data of one table, and the options that it needs."""
    table = (*TABLES, *NORMALIZED)[number]
    axes = {
        "x": np.geomspace(0.02, 0.65, table.xs),
        "Q2": np.geomspace(3, 60, table.q2s),
        "y": np.linspace(0.2, 0.8, table.ys) if table.ys > 1 else [0.6],
    }
    axes |= {"neutrino": {"charge": [-1, 1]}, "asymmetry": {"obs": ["Apa", "Ape"]}}.get(
        table.process, {}
    )
    grid = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    truth = {
        "fg": None,
        "nc": {"F2": _f2, "FL": lambda x, Q2: _f2(x, Q2) * table.r / (1 + table.r)},
        "neutrino": {"F2": lambda x, Q2: 3.6 * _f2(x, Q2), "xF3": [3.0, 0.6, 3.0]},
        "asymmetry": {"g1_F1": lambda x: x**0.7, "g2_F1": lambda x: 0.1 - 0.5 * x},
    }[table.process]
    assume = {"asymmetry": "R=0.2", "neutrino": "FL=0"}.get(table.process)
    sources: dict[str, float | Callable[..., np.ndarray]] = {"norm": table.normalization}
    if table.split:
        sources = {
            "low": lambda x: table.normalization * (x < 0.1),
            "high": lambda x: table.normalization * (x >= 0.1),
        }
    data = sf.synthetic(
        truth,
        process=table.process,
        grid=grid.drop(columns="Q2") if table.process == "fg" else grid,
        # An asymmetry passes through zero, and its error does not.
        error=(lambda x: 0.2 * table.error + 0 * x) if "obs" in grid else table.error,
        sources=sources if table.normalization else None,
        assume=assume if table.process == "asymmetry" else None,
        seed=number,
    )
    return data, {"process": table.process, "assume": assume}


def _power_law(x: np.ndarray, Q2: np.ndarray) -> np.ndarray:
    return 0.3 * x**-0.1 * (1 - x) ** 3


def largest_pull(prior: str, energies: Sequence[float], r: float, curved: bool = False) -> float:
    """Of F2 and FL, for 36 points with errors of 1 % and no noise, shared among these beams.

    F2 is a power law, which the prior's scale can follow exactly, unless it is ``curved``.
    """
    axes = ([0.03, 0.06, 0.12, 0.2, 0.3, 0.45], [0.15, 0.25, 0.4, 0.55, 0.7, 0.85])
    x, y = (each.ravel() for each in np.meshgrid(*axes, indexing="ij"))
    q2, f2 = 2 * MASS * np.resize(energies, len(x)) * x * y, _f2 if curved else _power_law

    def fl(x: np.ndarray, q2: np.ndarray) -> np.ndarray:
        return f2(x, q2) * (1 + 4 * MASS**2 * x**2 / q2) * r / (1 + r)

    value = f2(x, q2) - y**2 * fl(x, q2) / (1 + (1 - y) ** 2 + 2 * (MASS * x * y) ** 2 / q2)
    table = pd.DataFrame({"x": x, "Q2": q2, "y": y, "value": value, "error": 0.01 * value})
    tree = sf.sample(table, process="nc", reduction="massive", extract="F2,FL", prior=prior)
    rows = sf.Result(tree).to_dataframe()
    pulls = [
        (rows[name] - truth(rows["x"], rows["Q2"])) / rows[f"{name}_err"]
        for name, truth in (("F2", f2), ("FL", fl))
    ]
    return float(np.abs(pulls).max())


def beams(priors: list[str]) -> None:
    """The prior's mean has R = 0 under ``smooth``, and R = 0.2 under ``positive-smooth``."""
    cases = itertools.product(priors, ([200.0], [200.0, 220.0]), (False, True))
    for prior, energies, curved in cases:
        pulls = (f"{largest_pull(prior, energies, r, curved):.2f}" for r in (0, 0.05, 0.2, 0.5))
        shape = "curved" if curved else "power law"
        print(f"{prior}, {energies} GeV, {shape}, R = 0, 0.05, 0.2, 0.5:", *pulls, flush=True)


def convergence(priors: list[str], numbers: Sequence[int]) -> None:
    for prior in priors:
        converged = 0
        for number in numbers:
            data, options = measurements(number)
            start = time.process_time()
            try:
                tree = sf.sample(data, prior=prior, **options)  # type: ignore[arg-type]
            except sf.InputError as error:
                print(f"{prior}, table {number} is refused: {error}", flush=True)
                continue
            result = sf.Result(tree)
            converged += result.converged
            print(
                f"{prior}, table {number} ({options['process']}, {len(data.value)} points, "
                f"{result.info['draws']} draws, {time.process_time() - start:.0f} CPU s): "
                f"{result.info['verdicts'][0]} {' '.join(result.info['warnings'])}",
                flush=True,
            )
        print(f"{prior}: {converged} of {len(numbers)} converged.")


if __name__ == "__main__":
    chosen = [int(word) for word in sys.argv[1:] if word.isdigit()]
    named = [word for word in sys.argv[1:] if word in PRIORS] or list(PRIORS)
    warnings.simplefilter("ignore")
    if "beams" in sys.argv:
        beams(named)
    elif "normalizations" in sys.argv:
        convergence(named, range(len(TABLES), len(TABLES) + len(NORMALIZED)))
    else:
        convergence(named, chosen or range(len(TABLES)))
