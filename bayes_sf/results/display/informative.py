"""Which cells measure a quantity, and which have an error too large to say anything of it."""

import numpy as np

from bayes_sf.uncertain.intervals import is_bounded

_BEYOND_CHANCE = 4.0
"""In standard deviations. Of hundreds of cells that hold only noise, some reach three."""


def errors_over_size(value: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """(B,) half of each 68 % interval, over the size of the quantity; inf where it is unbounded.

    The size is the rms value in the quarter of the cells with the smallest errors, or the largest
    value that any cell establishes beyond chance. Above 1, a cell measures nothing.
    """
    bounded = is_bounded(low, high) & np.isfinite(value)
    relative = np.full(len(value), np.inf)
    if bounded.any():
        value, error = value[bounded], (high[bounded] - low[bounded]) / 2
        best = error <= np.quantile(error, 0.25)
        established = np.max(np.abs(value) - _BEYOND_CHANCE * error)
        size = max(np.sqrt(np.mean(value[best] ** 2)), established, np.finfo(float).tiny ** 0.5)
        relative[bounded] = error / size
    return relative


def worth_drawing(relative: np.ndarray) -> np.ndarray:
    """(B,) from `errors_over_size`. A few poor cells do no harm; many would hide the result."""
    finite = np.isfinite(relative)
    if not finite.any():
        return finite
    if np.mean(relative <= 1) >= 0.5:
        return relative <= 3
    # A quantity that is zero within its errors still has best cells.
    return relative <= max(1.0, 1.5 * np.quantile(relative[finite], 0.05))
