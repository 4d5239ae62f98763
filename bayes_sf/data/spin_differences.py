"""The step that makes cross-section differences, from asymmetries or from opposite spin states."""

import dataclasses

import numpy as np

from bayes_sf.data.columns import columns_of, equal_groups, require
from bayes_sf.data.measurements import Measurements, place, scaled, take
from bayes_sf.errors import InputError


def to_differences(data: Measurements) -> Measurements:
    """Only for data with a column ``unpolarized`` or ``spin``. Others stay as they are."""
    if data.asymmetry and "unpolarized" in data.points:
        return _from_asymmetries(data)
    if data.asymmetry and "asymmetry_kind" not in data.points:
        raise InputError(
            f"{place(data.points, 0)} does not say which asymmetry it is. Add a column obs with "
            "Apa, Ape, A1 or A2, or else a column unpolarized with each point's cross section."
        )
    return _from_spin_states(data) if "spin" in data.points else data


def _from_asymmetries(data: Measurements) -> Measurements:
    if (missing := data.points["unpolarized"].isna()).any():
        raise InputError(
            f"{place(data.points, int(np.argmax(missing)))} has no unpolarized cross section, "
            "though other points have. Give each its own, or drop that column and name the "
            "asymmetries in a column obs."
        )
    factor = 2 * data.points["unpolarized"].to_numpy(float)
    note = "Δσ = 2 A σ, with the unpolarized σ taken as exact; give its error as a % source."
    return dataclasses.replace(scaled(data, factor), asymmetry=False, notes=(*data.notes, note))


def _from_spin_states(data: Measurements) -> Measurements:
    spin = require(data, "spin", "a difference of spin states")
    columns = [v for key, v in columns_of(data).items() if key not in ("spin", "exposure")]
    targets = [data.points["target"].to_numpy(str)] if "target" in data.points else []
    group = equal_groups([*targets, *map(np.nan_to_num, columns)])
    unpaired = (np.bincount(group) != 2) | (np.bincount(group, spin) != 0)
    if unpaired.any():
        raise InputError(
            f"{place(data.points, int(np.argmax(unpaired[group])))}: these kinematics need exactly "
            "one row with spin +1 and one with spin -1. Add or remove a row."
        )
    down, up = np.lexsort((spin, group)).reshape(-1, 2).T
    # A source that scales both states alike scales their difference. Any other adds to it.
    common = data.multiplicative & (data.sources[down] == data.sources[up]).all(axis=0)
    absolute = data.sources * np.where(data.multiplicative, data.value[:, None], 1)
    covariance = data.covariance
    if covariance is not None:
        covariance = covariance[down] - covariance[up]
        covariance = covariance[:, down] - covariance[:, up]
    first = take(data, down)
    return dataclasses.replace(
        first,
        points=first.points.drop(columns=["spin", "exposure"], errors="ignore"),
        value=data.value[down] - data.value[up],
        error=np.hypot(data.error[down], data.error[up]),
        sources=np.where(common, data.sources[down], absolute[down] - absolute[up]),
        multiplicative=common,
        covariance=covariance,
        notes=(*data.notes, f"Took σ(spin −1) − σ(spin +1) for {len(down)} pairs of rows."),
    )
