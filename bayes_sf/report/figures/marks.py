"""One set of values on one pair of axes: points with error bars, or a band.

Which values a figure leaves out.

A value is left out if its error is too large to say anything of the quantity
(`results.display.informative`), unless it is as precise as the nearest value that the figure shows
of another result.

Choosing a figure for the data: the variable on the axis, and what to do with the other one.
"""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.spatial import KDTree

from bayes_sf.report.figures.style import WIDTH, Look
from bayes_sf.results.extraction import Series


class Layer(NamedTuple):
    label: str
    rows: pd.DataFrame
    """As in `results.extraction.Series`."""
    continuous: bool
    look: Look
    hollow: bool = False

    def scaled(self, factor: pd.Series | np.ndarray) -> "Layer":
        ends = {key: self.rows[key] * factor for key in ("value", "low", "high")}
        return self._replace(rows=self.rows.assign(**ends))

    def key(self) -> Artist:
        """Its entry in a legend."""
        colour = self.look["color"]
        if self.continuous:
            return Patch(color=colour, alpha=0.4, lw=0)
        face = "white" if self.hollow else colour
        return Line2D([], [], ls="none", markerfacecolor=face, **self.look)


def draw(axis: Axes, layer: Layer, at: np.ndarray, colours: np.ndarray | None = None) -> None:
    """``at`` is each row's place along the axis, and ``colours`` (rows, 4) its own colour."""
    value, low, high = (layer.rows[key].to_numpy(float) for key in ("value", "low", "high"))
    colour = layer.look["color"]
    if layer.continuous and len(np.unique(at)) > 1:
        order = np.argsort(at)
        axis.fill_between(at[order], low[order], high[order], color=colour, alpha=0.3, lw=0)
        axis.plot(at[order], value[order], color=colour, lw=1.3)
        return
    ink = colour if colours is None else colours.tolist()
    axis.vlines(at, low, high, ink, lw=0.9, zorder=2)
    size = layer.look["markersize"]
    if has_inner_bars(layer.rows):
        share = layer.rows["uncorrelated"].to_numpy(float)
        for end in (low, high):
            ticks = value + share * (end - value)
            axis.scatter(at, ticks, (1.15 * size) ** 2, color=ink, marker="_", lw=0.9, zorder=2)
    axis.scatter(
        at,
        value,
        size**2,
        marker=layer.look["marker"],
        facecolors="white" if layer.hollow else ink,
        edgecolors=ink,
        linewidths=0.9,
        zorder=2.5 if layer.hollow else 3,
    )


def has_inner_bars(rows: pd.DataFrame) -> bool:
    return bool((rows["uncorrelated"] < 1 - 1e-6).any())


def side_by_side(axis: Axes, places: list[np.ndarray], step: float) -> list[np.ndarray]:
    """Points that share a place, moved apart by ``step`` of the axis so that none hides another."""
    if not places:
        return []
    scale = axis.xaxis.get_transform()
    width = np.ptp(scale.transform(np.array(axis.get_xlim())))
    at = pd.Series(scale.transform(np.concatenate(places)))
    together = at.groupby((at / width).round(3))
    count = together.transform("size")
    shift = (together.cumcount() - (count - 1) / 2) * np.minimum(step, 4 * step / count)
    moved = scale.inverted().transform((at + width * shift).to_numpy())
    return np.split(moved, np.cumsum([len(each) for each in places])[:-1])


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
