"""Measurements that the inputs hold more than once.

A row that repeats the kinematics and the value of another is a copy, and counts once. A row that
repeats a value and its error under another beam energy would fake a lever arm in y. Nothing tells
which energy is the true one, so it is refused. Coarsely rounded values also agree by chance, and
neither rule applies where chance explains the number of such rows.
"""

import dataclasses

import numpy as np
import pandas as pd

from bayes_sf.data import experiments, globs
from bayes_sf.data.columns import equal_groups
from bayes_sf.data.draft import Refusal
from bayes_sf.data.measurements import Measurements, place, take
from bayes_sf.data.parsing.numbers import steps
from bayes_sf.statistics import chi2_survival

_NO_KINEMATICS = ("file", "line", "table", "experiment", "massless", "W2")
_OF_THE_BEAM = ("Elab", "sqrts", "y")
_ROUNDING = 2e-3
"""By this share a reprint may differ in x, Q² or y, which one table rounds and another derives."""
_RARE = 0.01
"""Chance explains a number of equal values that it gives at least this often."""


def counted_once(data: Measurements) -> Measurements:
    """The data without their copies. Of each measurement the row with the largest error stays."""
    # Comparing whole rows is slow, and most values occur only once at their x.
    rows = pd.Series(data.value).duplicated(keep=False).to_numpy()
    has_energy = data.points.columns.isin(["Elab", "sqrts"]).any()
    keys = ["x"] if has_energy else ["x", "y"]
    if (
        not rows.any()
        or _pairs(_groups(data.points[rows], keys), data.value[rows]).max() + 1 == rows.sum()
    ):
        return data
    others = data.points.columns.difference([*_NO_KINEMATICS, *_OF_THE_BEAM])
    site = _groups(data.points, list(others))
    knows_y = "y" in data.points and data.points["y"].notna().all()
    setting = equal_groups([site, _groups(data.points, ["y"] if knows_y else list(_OF_THE_BEAM))])
    same = _pairs(setting, data.value)
    # The noise-free values of two planned experiments agree, and only their errors differ.
    of_several = pd.Series(experiments.of_rows(data)).groupby(same).transform("nunique") > 1
    same = _pairs(same, np.where(of_several, data.error, 0))
    if same.max() + 1 < len(data) and not _is_chance(data, setting, same):
        shifts = data.sources * np.where(data.multiplicative, data.value[:, None], 1)
        variance = (data.error**2 + (shifts**2).sum(axis=1)).astype(np.float32)
        kept = np.sort(pd.Series(variance).groupby(same).idxmax().to_numpy())
        copies = np.setdiff1d(np.arange(len(data)), kept)
        note = (
            f"{len(copies)} rows repeat the kinematics and the value of another, and are left out: "
            f"{_places(data, copies)}. If they are independent, give --accept repeats."
        )
        data, site = dataclasses.replace(take(data, kept), notes=(*data.notes, note)), site[kept]
    if "Q2" in data.points and has_energy:
        _refuse_other_energies(data, site)
    return data


def _groups(points: pd.DataFrame, keys: list[str]) -> np.ndarray:
    """(N,) numbers that are equal where the rows agree in those of these columns that exist."""
    group = np.zeros(len(points), int)
    for key in points.columns.intersection(keys):
        column = points[key]
        if key in ("x", "Q2", *_OF_THE_BEAM):
            values = column.fillna(0).to_numpy(float)
            # Among dense points, neighbours within the rounding would form one long chain.
            label = equal_groups([values], _ROUNDING)
            ends = pd.Series(values).groupby(label).agg(["min", "max"]).to_numpy()[label]
            is_chain = ends[:, 1] > ends[:, 0] * (1 + 2 * _ROUNDING)
            group = equal_groups([group, label, np.where(is_chain, values, 0)])
        else:
            group = _pairs(group, column.to_numpy())
    return group


def _pairs(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(N,) numbers from 0 that are equal where both the group and the value are."""
    label = pd.factorize(values, use_na_sentinel=False)[0]
    return np.asarray(pd.factorize(group * len(group) + label)[0])


def _is_chance(data: Measurements, group: np.ndarray, same: np.ndarray, share: float = 1.0) -> bool:
    """Whether rounding explains how many rows of a ``group`` are the ``same`` as an earlier one.

    Two measurements with the error σ round to one value with a probability of step / (2 √π σ).
    Each row has that chance with every other value of its group, times ``share``. The number of
    coincidences is then a Poisson variable, whose tail is that of a χ².
    """
    step = steps(data.value)
    if "exposure" in data.points:
        step = np.fmax(step, 1 / data.points["exposure"].to_numpy())
    own = data.error**2 + (0 if data.covariance is None else data.covariance.diagonal())
    chance = step / np.maximum(2 * np.sqrt(np.pi * own), np.maximum(step, 1e-300))
    rivals = pd.Series(same).groupby(group).transform("nunique").to_numpy() - 1
    expected, found = share * (chance @ rivals), len(same) - same.max() - 1
    return bool(expected > 0 and 1 - chi2_survival(2 * expected, 2 * found) > _RARE)


def _refuse_other_energies(data: Measurements, site: np.ndarray) -> None:
    """``site`` (N,) is equal for the rows that differ only in their beam energy."""
    same = _pairs(_pairs(site, data.value), data.error)
    copies = np.flatnonzero(pd.Series(same).duplicated())
    further = pd.Series(site).duplicated().sum() - len(copies)
    # Where no value depends on the energy, the values are a plan or a model.
    if not len(copies) or not further:
        return
    # Equal errors are evidence only as far as the errors differ between the other rows.
    with np.errstate(all="ignore"):
        sizes = (data.error, (data.error / data.value).astype(np.float32))
    alike = max(pd.Series(_pairs(site, size)).duplicated().sum() for size in sizes) - len(copies)
    if _is_chance(data, site, same, (alike + 1) / (further + 1)):
        return
    first = data.points[["file", "line"]].iloc[copies[:3]].itertuples(index=False)
    cuts = [f"--select '{globs.prefix(str(file), data.files)}line!={line}'" for file, line in first]
    problem = (
        f"{len(copies)} rows repeat the value and error of a point at another beam energy: "
        f"{_places(data, copies)}. A copy fakes a lever arm in y, and pulls FL and R toward zero. "
        f"Remove the copies, or cut each as in {' '.join(cuts)}. If they are measurements of "
        "their own, give --accept repeats."
    )
    raise Refusal([problem])


def _places(data: Measurements, rows: np.ndarray) -> str:
    rest = f" and {len(rows) - 3} more" if len(rows) > 3 else ""
    return "; ".join(place(data.points, row) for row in rows[:3]) + rest
