"""Both smooth priors, with their defaults, on twenty synthetic tables.

Run ``python -m validation.smooth_priors``, optionally with one prior and the numbers of some
tables. The tables were fixed before the sampler was tuned: four processes, from 20 to 2,000 points,
with errors from 0.3 % to 15 %, with and without a normalization.
"""

import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayes_sf as sf
from bayes_sf.data.measurements import Measurements


class Table(NamedTuple):
    process: str
    xs: int
    q2s: int
    ys: int
    error: float
    normalization: float = 0.0
    r: float = 0.2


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


def _f2(x: np.ndarray, Q2: np.ndarray) -> np.ndarray:
    return 0.35 * x ** -(0.05 + 0.03 * np.log(Q2)) * (1 - x) ** 3 * (1 + 3 * x)


def measurements(number: int) -> tuple[Measurements, dict[str, object]]:
    """The data of one table, and the options that it needs."""
    table = TABLES[number]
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
    data = sf.synthetic(
        truth,
        process=table.process,
        grid=grid.drop(columns="Q2") if table.process == "fg" else grid,
        # An asymmetry passes through zero, and its error does not.
        error=(lambda x: 0.2 * table.error + 0 * x) if "obs" in grid else table.error,
        sources={"norm": table.normalization} if table.normalization else None,
        assume=assume if table.process == "asymmetry" else None,
        seed=number,
    )
    return data, {"process": table.process, "assume": assume}


def main(priors: list[str], numbers: list[int]) -> None:
    warnings.simplefilter("ignore")
    for prior in priors:
        converged = 0
        for number in numbers:
            data, options = measurements(number)
            start = time.process_time()
            result = sf.Result(sf.sample(data, prior=prior, **options))  # type: ignore[arg-type]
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
    named = [word for word in sys.argv[1:] if not word.isdigit()]
    main(named or ["smooth", "positive-smooth"], chosen or list(range(len(TABLES))))
