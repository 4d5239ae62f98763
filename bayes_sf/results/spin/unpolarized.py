"""The assumed F1 at each cell's x over a range of Q², kept with the result.

An integral at a common Q² needs it, and a saved result cannot run the user's F2 again.
"""

import contextlib

import numpy as np

from bayes_sf.data.columns import Arrays
from bayes_sf.errors import InputError
from bayes_sf.preparation.assumptions.unknowns import Unknowns
from bayes_sf.processes.asymmetry.formulas import f1
from bayes_sf.results.extraction import Extraction

_STEP = 0.1
"""In ln Q²."""
_REACH = 10.0
"""The factor in Q² by which the table goes past the cells."""


def tabulate(result: Extraction, unknowns: Unknowns) -> Arrays:
    """``F1`` (B, G) at ``F1_Q2`` (G,); NaN where the assumptions do not reach."""
    if "F2" not in unknowns.assumed:
        return {}
    cells = result.results
    low, high = np.log([cells["Q2"].min() / _REACH, cells["Q2"].max() * _REACH])
    grid = np.exp(np.arange(low, high + _STEP, _STEP))
    at: Arrays = {"x": cells["x"].to_numpy()}
    if (target := cells.get("target", result.info["target"])) is not None:
        at["target"] = np.full(len(cells), target, object).astype(str)
    table = np.full((len(cells), len(grid)), np.nan)
    for column, q2 in enumerate(grid):
        at["Q2"] = np.full(len(cells), q2)
        with contextlib.suppress(InputError), np.errstate(all="ignore"):
            known = {name: unknowns.assumed[name].values(at) for name in ("R", "F2")}
            table[:, column] = f1({**at, **known})
    return {"F1": table, "F1_Q2": grid}


def f1_at(result: Extraction, cells: np.ndarray, q2: np.ndarray | float) -> np.ndarray:
    """(n,) for these rows of the results, by a cubic in ln Q² through the nearest four values."""
    table, logs = result.arrays["F1"][cells], np.log(result.arrays["F1_Q2"])
    wanted, values = np.log(q2) * np.ones(len(cells)), np.zeros(len(cells))
    for i, (row, here) in enumerate(zip(table, wanted, strict=True)):
        distance = np.where(row > 0, logs - here, np.inf)
        nearest = np.argsort(np.abs(distance))[:4]
        if not np.abs(distance[nearest]).max() <= 4.01 * _STEP:
            raise InputError(
                f"The assumed F2 and R give no F1 at x = {result.results['x'].iloc[cells[i]]:.4g}, "
                f"Q² = {np.exp(here):.4g} GeV². Choose a --Q2 within the data."
            )
        values[i] = np.exp(np.polyfit(distance[nearest], np.log(row[nearest]), 3)[-1])
    return values
