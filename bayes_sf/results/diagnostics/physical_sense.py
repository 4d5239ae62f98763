"""Whether the functions of a result have a size that they can have."""

import math

import numpy as np
import pandas as pd

from bayes_sf.data import magnitude
from bayes_sf.errors import InputError
from bayes_sf.physics.sizes import SIZES, Range
from bayes_sf.preparation.setup import Setup
from bayes_sf.remarks import SILENCE, Remarks

_FALSE_ALARMS = 1e-5
"""At most this often does noise alone take one of a result's numbers out of its range."""

_OF_SINGLE_CELLS = (
    "If a cell's points differ in x or Q², a short lever arm mistakes that for the dependence on "
    "y: narrow --window, and do not turn --centring off. Otherwise check --assume, or look there "
    "for a misprint (bayes-sf inspect), and cut it with --select."
)


def check(setup: Setup, results: pd.DataFrame) -> Remarks:
    """Refuse a result with a function far outside its range. Whole files were judged before.

    ``results`` has a row for each cell, with each function and its ``_err``.
    """
    data, sizes_at = setup.data, SIZES.get(setup.process.name)
    if sizes_at is None or data.is_invented or "size" in data.accepted or "Q2" not in results:
        return SILENCE
    cells = results[results["Q2"].notna()]
    at = {key: cells[key].to_numpy(float) for key in ("x", "Q2")}
    at["target"] = np.array(cells.get("target", [data.target or ""] * len(cells)), str)
    sizes = sizes_at(at)
    ranges = {name: sizes.ranges[name] for name in setup.functions if name in sizes.ranges}
    ranges = {name: ends for name, ends in ranges.items() if {name, f"{name}_err"} <= {*cells}}
    sigmas = math.sqrt(2 * math.log(max(1, len(cells) * len(ranges)) / _FALSE_ALARMS))
    for name, (low, high) in ranges.items():
        # A floor is judged only for whole files. One cell may lie anywhere down to zero.
        floor = np.where(low < 0, magnitude.FAR * low, -high)
        if (far := _outside(cells, name, Range(floor, magnitude.FAR * high), sigmas)).any():
            i = int(np.argmax(far))
            raise InputError(
                f"{name} has no physical size in {far.sum()} of {len(cells)} cells. At x = "
                f"{at['x'][i]:.3g}, Q² = {at['Q2'][i]:.3g} it is {cells[name].iloc[i]:.3g} ± "
                f"{cells[f'{name}_err'].iloc[i]:.2g}, where {low[i]:.2g} to {high[i]:.2g} is "
                f"physical. {sizes.cure or _OF_SINGLE_CELLS} {magnitude.AS_THEY_ARE}"
            )
    return SILENCE


def _outside(cells: pd.DataFrame, name: str, ends: Range, sigmas: float) -> np.ndarray:
    """(B,) where the function lies beyond the ends by so many of its errors."""
    value, margin = cells[name].to_numpy(float), sigmas * cells[f"{name}_err"].to_numpy(float)
    return np.asarray((value - margin > ends.high) | (value + margin < ends.low))
