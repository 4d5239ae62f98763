"""Which predictions lie outside the data."""

import numpy as np
import pandas as pd

from bayes_sf.preparation.cells.assignment import SEPARATE
from bayes_sf.remarks import SILENCE, Remarks, warning

_MARGIN = 0.01
"""In ln x and ln Q², for rounded kinematics."""


def outside_the_data(predicted: pd.DataFrame, points: pd.DataFrame) -> Remarks:
    """Data fill a slanted band in ln x and ln Q², so their two ranges would say too little."""
    axes = [key for key in ("x", "Q2") if key in points and predicted[key].notna().all()]
    keys = [key for key in SEPARATE if key in predicted and key in points]
    outside = np.zeros(len(predicted), bool)
    for _, rows in predicted.groupby(keys or np.zeros(len(predicted)).tolist()):
        own = points[(points[keys] == rows[keys].iloc[0]).all(axis=1)][axes].dropna()
        outside[rows.index] = _beyond_hull(np.log(rows[axes].to_numpy()), np.log(own.to_numpy()))
    if not outside.any():
        return SILENCE
    first = ", ".join(f"{key} = {predicted[key].iloc[outside.argmax()]:.4g}" for key in axes)
    return warning(
        f"{outside.sum()} of {len(outside)} points lie outside the data (the first at {first}). "
        "There the prior or the form decides, and the error may be too small."
    )


def _beyond_hull(wanted: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """(M,) whether, in some direction, a point lies past every measured one."""
    angles = np.radians(np.arange(360))
    directions = np.stack([np.cos(angles), np.sin(angles)])[: wanted.shape[1]]
    reach = [(measured @ direction).max(initial=-np.inf) for direction in directions.T]
    return (wanted @ directions > np.array(reach) + _MARGIN).any(axis=1)
