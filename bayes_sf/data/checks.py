"""Signs that a file does not hold what it seems to. Each check returns its warnings."""

import dataclasses

import numpy as np
import pandas as pd

from bayes_sf.data import globs
from bayes_sf.data.draft import Draft, ErrorColumn, some
from bayes_sf.data.measurements import Copies, Measurements, place
from bayes_sf.errors import InputError
from bayes_sf.physics.kinematics import NEUTRINO_UNIT

_SMALLEST_PERCENT = 0.1
_Repeats = tuple[str, np.ndarray] | None
"""A warning, with the indices of the points that are copies."""


def refuse_odd_neutrino_unit(name: str, value: np.ndarray) -> None:
    typical = np.quantile(np.abs(value), 0.9)
    if not 1e-3 < typical < 6:
        raise InputError(
            f"{name}: the cross sections reach {typical:.3g} × {NEUTRINO_UNIT}, where about "
            "1 is physical, so the unit lacks a power of ten. Give --scale, the factor from the "
            f"printed values to {NEUTRINO_UNIT}; or, if they are per nucleus, --set per=nucleus."
        )


def absolute_marked_as_percent(draft: Draft, keep: np.ndarray) -> list[str]:
    own = [error for error in draft.errors if error.treatment == "uncorrelated"]
    marked = [error for error in own if np.all(error.percent) and error.size[keep].any()]
    tiny = [e for e in marked if np.abs(e.size[keep]).max() < _SMALLEST_PERCENT]
    if len(tiny) < len(own):
        tiny = [error for error in marked if _follows_value(error, draft.value, keep)]
    if not tiny:
        return []
    label = tiny[0].label
    return [
        f"{draft.name}: {some([repr(error.label) for error in tiny])} is marked as percent, but "
        f"mostly stays below {_SMALLEST_PERCENT} %. If it is absolute, correct the file or, in a "
        f"plain table, give --column '{label}={label.replace('%', '').replace('*', '')}[abs]'."
    ]


def _follows_value(error: ErrorColumn, value: np.ndarray, keep: np.ndarray) -> bool:
    """An absolute error grows with the value, where a small relative one would not."""
    rows = keep & (error.size > 0) & (value > 0)
    if error.signed or rows.sum() < 3 or np.median(error.size[rows]) >= _SMALLEST_PERCENT:
        return False
    sizes, values = np.log(error.size[rows]), np.log(value[rows])
    return bool(np.ptp(sizes) and np.ptp(values) and np.corrcoef(sizes, values)[0, 1] > 0.5)


def percent_read_as_absolute(draft: Draft, keep: np.ndarray) -> list[str]:
    value = draft.value[keep]
    # Noise as large as the values would make some of them negative.
    if len(value) < 4 or (value <= 0).any() or draft.asymmetry:
        return []
    large = [
        repr(error.label)
        for error in draft.errors
        if error.treatment != "ignore"
        and not np.any(error.percent)
        and np.median(np.abs(error.size[keep]) / value) > 0.75
    ]
    if not large:
        return []
    return [
        f"{draft.name}: {some(large)} is read as absolute, but is as large as the values. If it "
        f"is in percent, give --percent {large[0]}."
    ]


def unstated_correlations(draft: Draft) -> list[str]:
    labels = list(dict.fromkeys(repr(e.label) for e in draft.errors if e.basis == "default"))
    if not labels:
        return []
    return [
        f"{draft.name} does not say whether {some(labels)} is correlated between points. It is "
        "taken as uncorrelated, and so averages down. Settle it with --treat "
        f"{labels[0][:-1]}=uncorrelated', or =multiplicative."
    ]


def with_repeats_noted(data: Measurements) -> Measurements:
    """With a warning of the files, rows and points that would count twice."""
    if (found := _repeats(data)) is None:
        return data
    warning, rows = found
    places = data.points[["file", "line"]].iloc[rows].itertuples(index=False, name=None)
    warnings = tuple(dict.fromkeys([*data.warnings, warning]))
    return dataclasses.replace(data, warnings=warnings, copies=Copies(warning, frozenset(places)))


def _repeats(data: Measurements) -> _Repeats:
    seen: dict[str, str] = {}
    for item in data.inputs:
        if item.sha256 in seen and item.format != "matrix":
            warning = (
                f"{seen[item.sha256]} and {item.name} are the same file. Its points count twice, "
                "which makes the errors too small."
            )
            return warning, np.flatnonzero(data.points["file"] == item.name)
        seen[item.sha256] = item.name
    # Comparing whole rows is slow, so first find those that agree in one mixed number.
    x = data.points["x"].to_numpy()
    mixed = data.value.view(np.uint64) * np.uint64(1_000_003) + x.view(np.uint64)
    order = np.sort(mixed)
    rows = np.flatnonzero(np.isin(mixed, order[1:][order[1:] == order[:-1]]))
    table = data.points.iloc[rows].drop(
        columns=["file", "line", "table", "experiment"], errors="ignore"
    )
    table = table.assign(value=data.value[rows])
    again = table.duplicated().to_numpy()
    if again.any():
        warning = (
            f"{again.sum()} rows repeat an earlier one (the first is "
            f"{place(data.points, rows[again][0])}). They count twice, which makes the errors "
            "too small."
        )
        return warning, rows[again]
    return _under_another_energy(data, rows, table)


def _under_another_energy(data: Measurements, rows: np.ndarray, table: pd.DataFrame) -> _Repeats:
    """Some tables fill a gap at one beam energy with the point of another."""
    if "Q2" not in table or not table.columns.isin(["Elab", "sqrts"]).any():
        return None
    same = table.drop(columns=["Elab", "sqrts", "y"], errors="ignore")
    copies = rows[same.assign(error=data.error[rows]).duplicated().to_numpy()]
    # Where most values are alike, they are a plan or a model, not copies.
    if not 0 < len(copies) <= len(data) / 2 or np.ptp(data.value) == 0:
        return None
    first = data.points[["file", "line"]].iloc[copies[:100]].itertuples(index=False)
    cuts = [f"--select '{globs.prefix(str(file), data.files)}line!={line}'" for file, line in first]
    warning = (
        f"{len(copies)} rows repeat the value and error of a point at another beam energy: "
        f"{some([place(data.points, row) for row in copies[:100]], 3)}. A copy fakes a lever arm "
        "in y, and pulls FL and R toward zero. Remove the copies, or cut each as in "
        f"{' '.join(cuts[:3])}."
    )
    return warning, copies
