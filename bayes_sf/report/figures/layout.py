"""Choosing a figure for the data: the variable on the axis, and what to do with the other one."""

import math
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.report.figures.style import WIDTH

Group = tuple[float, float]
"""The lowest and the highest value in a panel or a stacked series."""

_STACKED = ("F2", "W2")
_AGAINST_Q2 = ("FL", "R", "WL")
_AGAINST_X = ("xg1", "xg2", "g1_F1", "g2_F1", "A1", "A2", "rho", "dR", "F2_ratio")
"""They hardly depend on Q², and papers put all of it in one panel."""
_MOST_PANELS, _MOST_SERIES = 12, 22
_SAME = 1.03
"""Values within this factor count as one."""


class Layout(NamedTuple):
    style: Literal["single", "stacked", "panels"]
    along: str
    by: str | None = None
    """What tells series or panels apart. A single panel shows it by colour."""
    groups: tuple[Group, ...] = ()

    @property
    def columns(self) -> int:
        count = len(self.groups)
        return 2 if self.along == "W2" or count == 4 else 4 if count > 9 else min(count, 3)

    @property
    def size(self) -> tuple[float, float]:
        """Inches."""
        if self.style == "single":
            return 6.4, 4.4
        if self.style == "stacked":
            return WIDTH, min(3.6 + 0.22 * len(self.groups), 8.4)
        rows = math.ceil(len(self.groups) / self.columns)
        return WIDTH, 1.0 + rows * (2.2 if rows < 3 else 1.65)

    def group_of(self, rows: pd.DataFrame) -> np.ndarray:
        """Each row's panel or series; −1 if it has none."""
        index = np.full(len(rows), 0 if self.style == "single" else -1)
        for number, (low, high) in enumerate(self.groups):
            index[rows[self.by].between(low, high).to_numpy()] = number
        return index


def choose(name: str, rows: pd.DataFrame, continuous: bool, one_panel: bool = False) -> Layout:
    """For the informative ``rows`` of all layers. Bands need one Q² or one x in each panel."""
    known = [key for key in ("W2", "x", "Q2") if key in rows and rows[key].notna().all()]
    varying = [key for key in known if rows[key].max() > _SAME * rows[key].min()]
    first = "W2" if "W2" in varying else "x"
    if first not in varying or "Q2" not in varying:
        return Layout("single", (varying or [key for key in known if key != "W2"] or ["x"])[0])
    along, by = ("Q2", "x") if first == "x" and name in _AGAINST_Q2 else (first, "Q2")
    cells = rows.drop_duplicates([first, "Q2"])
    if _move_together(cells[first], cells["Q2"]):
        return Layout("single", along if name == "FL" else first)
    if first == "x" and name in _AGAINST_X:
        return Layout("single", "x", "Q2")
    if first == "x" and name in _STACKED and len(cells) > 8 and not one_panel:
        return Layout("stacked", "Q2", "x", _ranges(rows["x"], _MOST_SERIES, steepness=12))
    for axis, other in [(along, by), (by, along)][: 0 if one_panel else 1 + continuous]:
        groups = _ranges(rows[other], len(rows))
        if len(cells) >= 2.5 * len(groups):
            return Layout("panels", axis, other, _most_telling(rows, other, groups, continuous))
    return Layout("single", along, by)


def _move_together(first: pd.Series, second: pd.Series) -> bool:
    """Whether the cells lie on one line in the plane, as those of one spectrometer do."""
    distinct = min(first.nunique(), second.nunique()) > 0.7 * len(first)
    return distinct and abs(first.rank().corr(second.rank())) > 0.97


def _ranges(values: pd.Series, most: int, steepness: float = 0.0) -> tuple[Group, ...]:
    """Neighbouring values together, in the narrowest ranges of which ``most`` are enough.

    Widths are taken in ``ln v + steepness v``: functions fall steeply at high x.
    """
    distinct, width = np.unique(values), math.log(_SAME)
    place = np.log(distinct) + steepness * distinct
    while True:
        starts = [0]
        while (start := int(np.searchsorted(place, place[starts[-1]] + width))) < len(place):
            starts.append(start)
        if len(starts) <= most:
            return tuple((part[0], part[-1]) for part in np.split(distinct, starts[1:]))
        width *= 1.1


def _most_telling(
    rows: pd.DataFrame, by: str, groups: tuple[Group, ...], spread: bool
) -> tuple[Group, ...]:
    """As many as fit, of those with the most signal. Bands are ``spread`` over their range."""
    if len(groups) <= _MOST_PANELS:
        return groups
    signal = (rows["value"] / ((rows["high"] - rows["low"]) / 2)) ** 2
    merit = np.array([signal.clip(upper=25)[rows[by].between(*group)].sum() for group in groups])
    candidates = np.sort(np.argsort(-merit, kind="stable")[: _MOST_PANELS * (1 + spread)])
    runs = np.array_split(candidates, _MOST_PANELS)
    return tuple(groups[run[np.argmax(merit[run])]] for run in runs)
