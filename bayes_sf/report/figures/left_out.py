"""Which values a figure leaves out.

A value is left out if its error is too large to say anything of the quantity
(`results.display.informative`), unless it is as precise as the nearest value that the figure shows
of another result.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bayes_sf.results.extraction import Series


def drawn(series: Mapping[str, Series]) -> dict[str, np.ndarray]:
    """For each series, a mask of its rows."""
    shown = {label: each.rows[each.rows["informative"]] for label, each in series.items()}
    masks = {}
    for label, (rows, *_) in series.items():
        mask = rows["informative"].to_numpy(bool)
        for other in (shown[key] for key in shown if key != label and len(shown[key])):
            mask = mask | (_width(rows) <= _width(other)[_nearest(rows, other)])
        masks[label] = mask
    return masks


def by_own_precision(rows: pd.DataFrame) -> pd.Series:
    """For what crosses zero, as x g1 does: within thrice the error of its target's best quarter."""
    width = rows["high"] - rows["low"]
    targets = rows["target"].fillna("") if "target" in rows else np.zeros(len(rows))
    return width <= 3 * width.groupby(targets).transform("quantile", 0.25)


def _width(rows: pd.DataFrame) -> np.ndarray:
    width = (rows["high"] - rows["low"]).to_numpy(float)
    return np.where(rows.get("spurious", False) | ~(width >= 0), np.inf, width)


def _nearest(rows: pd.DataFrame, others: pd.DataFrame) -> np.ndarray:
    """In the logarithms of those of x and Q² that both have."""
    both = pd.concat([rows, others])
    if not (keys := [key for key in ("x", "Q2") if key in both and both[key].notna().all()]):
        return np.full(len(rows), np.argmax(_width(others)))
    places = np.log(both[keys].to_numpy(float))
    return np.asarray(KDTree(places[len(rows) :]).query(places[: len(rows)])[1])
