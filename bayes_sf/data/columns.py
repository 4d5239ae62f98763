"""The kinematics of the points, as plain arrays by name."""

from typing import TypeAlias

import numpy as np

from bayes_sf.data.measurements import Measurements, place
from bayes_sf.errors import InputError

Arrays: TypeAlias = dict[str, np.ndarray]

EQUAL = 1e-9
"""Two numbers this close, relative to their size, differ only by rounding."""

_CURES = {
    "y": "Add a column y, Elab or sqrts, or give --set Elab=GEV",
    "Q2": "Add the column, or name it with --column NAME=Q2",
    "transverse": "Add the column (0 or 1), or give --set transverse=0",
}


def columns_of(data: Measurements) -> Arrays:
    """The numeric kinematics."""
    numeric = data.points.select_dtypes("number").drop(columns="line")
    return {str(key): numeric[key].to_numpy(float) for key in numeric}


def complete_columns(data: Measurements) -> Arrays:
    """`columns_of`, without a Q² that only some points have, and with each point's ``target``."""
    columns = columns_of(data)
    if "Q2" in columns and np.isnan(columns["Q2"]).any():
        del columns["Q2"]
    if "target" in data.points:
        columns["target"] = data.points["target"].to_numpy(str)
    elif data.target is not None:
        columns["target"] = np.full(len(data), data.target)
    return columns


def require(data: Measurements, key: str, what: str) -> np.ndarray:
    """A column that every point must have."""
    values = data.points[key].to_numpy(float) if key in data.points else np.full(len(data), np.nan)
    if np.isnan(values).any():
        cure = _CURES.get(key, f"Add the column, or give --set {key}=VALUE")
        row = int(np.argmax(np.isnan(values)))
        raise InputError(f"{place(data.points, row)}: {what} needs {key}. {cure}.")
    return values


def equal_groups(columns: list[np.ndarray], tolerance: float = EQUAL) -> np.ndarray:
    """Number the distinct rows, in the order of the columns. Rounding does not separate them."""
    group = np.zeros(len(columns[0]), int)
    for column in columns:
        distinct, label = np.unique(column, return_inverse=True)
        if distinct.dtype.kind == "f":
            apart = np.diff(distinct) > tolerance * np.abs(distinct[1:])
            label = np.append(0, np.cumsum(apart))[label]
        group = np.unique(group * len(distinct) + label, return_inverse=True)[1]
    return group
