"""The figure of one quantity against one kinematic variable.

The input is one long table: the rows of `Extraction.values_of` for every result in the figure, with
that result's name in the column ``label``. `arrange` decides which rows are shown and where, and
`draw_panels` draws them.

Two words describe every such figure. A *layer* is the rows of one result, target and charge; it has
one colour and one entry in the legend. A *group* is the rows at about one value of the variable
that is not on the axis. Each group gets a panel of its own, or, for F2, one line of a stack, as in
the Particle Data Group's review. Where groups would be too small, there is a single panel.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.spatial import KDTree

from bayes_sf.report.figures import style
from bayes_sf.results.extraction import Extraction

PUBLISHED = "published"
"""The label of the rows that are drawn as open black marks."""
INNER_BARS = "Inner bars: uncorrelated error; outer: total."

# How papers draw each quantity.
_TIMES_X = ("g1", "g2")
STACKED = ("F2", "W2")
_AGAINST_Q2 = ("FL", "R", "WL")
_ALL_Q2_IN_ONE_PANEL = ("xg1", "xg2", "g1_F1", "g2_F1", "A1", "A2", "rho", "dR", "F2_ratio")
_THROUGH_ZERO = ("xg1", "xg2", "A1", "A2")
_AROUND_ONE = ("GE/GD", "GM/μGD", "ratio", "rho", "F2_ratio", "n/p")
TARGETS = {"p": "proton", "d": "deuteron", "n": "neutron"}

_MOST_PANELS, _MOST_IN_A_STACK = 12, 22
"""More would not be legible on a page."""
SAME = 1.03
"""Values of x or Q² within this factor count as one."""


class Arrangement(NamedTuple):
    """Everything about a figure that is decided before it is drawn."""

    name: str
    rows: pd.DataFrame
    """The rows that are shown. ``layer`` and ``group`` number them from 0, and ``legend`` is the
    layer's name."""
    along: str
    """The variable on the horizontal axis."""
    by: str | None
    """The variable that tells the groups apart. A single panel shows it by colour."""
    stacked: bool
    footnote: str

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of panels and of their columns."""
        count = 1 if self.stacked else max(1, self.rows["group"].nunique())
        return count, 2 if self.along == "W2" or count == 4 else 4 if count > 9 else 3

    @property
    def size(self) -> tuple[float, float]:
        """The width and the height in inches."""
        if self.stacked:
            return style.WIDTH, 3.6 + 0.22 * self.rows["group"].nunique()
        rows = math.ceil(self.shape[0] / self.shape[1])
        height = 1.0 + rows * (2.2 if rows < 3 else 1.65)
        return (6.4, 4.4) if self.shape[0] == 1 else (style.WIDTH, height)


def scaled(rows: pd.DataFrame, factor: pd.Series | np.ndarray) -> pd.DataFrame:
    """Multiply the values and the ends of their intervals by a factor for each row."""
    return rows.assign(**{key: rows[key] * factor for key in ("value", "low", "high")})


def as_drawn(result: Extraction | None, name: str, rows: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """Return the name and the rows of a quantity as papers draw it, such as x g1 or GE/GD."""
    if name in _TIMES_X and rows["x"].notna().all():
        return f"x{name}", scaled(rows, rows["x"])
    if result is not None and name in (over := result.process.drawing.over):
        name, curve = over[name]
        rows = scaled(rows, 1 / np.asarray(curve({"Q2": rows["Q2"].to_numpy(float)})))
    return name, rows


def arrange(
    name: str, rows: pd.DataFrame, notes: Sequence[str] = (), one_panel: bool = False
) -> Arrangement:
    """Choose the rows to show, the axis and the groups. The footnote counts what is left out."""
    rows, total = _in_layers(rows.reset_index(drop=True)), len(rows)
    name, rows = as_drawn(None, name, rows)
    rows = rows[_worth_showing(name, rows)]
    along, by, group = _axes_and_groups(name, rows, one_panel)
    rows, stacked = rows.assign(group=group), name in STACKED and by == "x" and np.any(group)
    if stacked:
        # On the logarithmic scale a longer bar would reach the next line of the stack.
        rows = rows[rows["low"] > 0.7 * rows["value"]]
    left_out = [f"{total - len(rows)} with large errors"] * (len(rows) < total)
    if not stacked and rows["group"].nunique() > _MOST_PANELS:
        signal = ((2 * rows["value"] / (rows["high"] - rows["low"])) ** 2).clip(upper=25)
        kept = rows["group"].isin(signal.groupby(rows["group"]).sum().nlargest(_MOST_PANELS).index)
        left_out.append(f"{(~kept).sum()} at other {str(by).replace('2', '²')}")
        rows = rows[kept]
    rows = rows.assign(group=np.unique(rows["group"], return_inverse=True)[1])
    inner = _has_inner_bars(rows[~rows["continuous"]])
    said = [INNER_BARS] * inner + list(notes)
    said += [f"Not shown, of {total} values: {', '.join(left_out)}."] * bool(left_out)
    return Arrangement(name, rows, along, by, bool(stacked) and len(rows) > 0, " ".join(said))


def _in_layers(rows: pd.DataFrame) -> pd.DataFrame:
    """Add the columns ``legend``, which names what tells the layers apart, and ``layer``."""
    words = rows.reindex(columns=["label", "target", "charge"])
    words["target"] = words["target"].replace(TARGETS)
    words["charge"] = words["charge"].map("charge {:+g}".format, na_action="ignore")
    differing = words.loc[:, words.nunique() > 1].to_numpy(object)
    names = [", ".join(word for word in row if isinstance(word, str)) for row in differing]
    return rows.assign(legend=names, layer=pd.factorize(np.array(names))[0])


def _worth_showing(name: str, rows: pd.DataFrame) -> pd.Series:
    """Mark the informative rows, and those as precise as another result's nearest such row."""
    width = (rows["high"] - rows["low"]).mask(rows["spurious"]).fillna(np.inf)
    informative = rows["informative"]
    if name in _THROUGH_ZERO:
        # Such a quantity has no size against which to judge an error, so the best errors serve.
        informative = width <= 3 * width.groupby(rows["layer"]).transform("quantile", 0.25)
    places = np.log(rows[["x", "Q2"]].dropna(axis=1).assign(one=1.0).to_numpy(float))
    shown = informative.copy()
    for label, other in rows[informative].groupby("label"):
        nearest = other.index[KDTree(places[other.index]).query(places)[1]]
        shown |= (rows["label"] != label) & (width <= width[nearest].to_numpy())
    return shown


def _axes_and_groups(
    name: str, rows: pd.DataFrame, one_panel: bool
) -> tuple[str, str | None, np.ndarray | int]:
    """Return the variable on the axis, the other variable if it matters, and each row's group."""
    known = [key for key in ("W2", "x", "Q2") if key in rows and rows[key].notna().all()]
    varying = [key for key in known if rows[key].max() > SAME * rows[key].min()]
    first = "W2" if "W2" in varying else "x"
    if first not in varying or "Q2" not in varying:
        return (varying or [key for key in known if key != "W2"] or ["x"])[0], None, 0
    along, by = ("Q2", "x") if first == "x" and name in _AGAINST_Q2 else (first, "Q2")
    cells = rows[[first, "Q2"]].drop_duplicates()
    # The cells of one spectrometer lie on a line in the plane, so one variable says it all.
    if cells.nunique().min() > 0.7 * len(cells) and cells.rank().corr().abs().min().min() > 0.97:
        return along if name == "FL" else first, None, 0
    if one_panel or (first == "x" and name in _ALL_Q2_IN_ONE_PANEL):
        return along, by, 0
    if first == "x" and name in STACKED and len(cells) > 8:
        return "Q2", "x", stack_groups(rows["x"])
    # A band needs panels, so for a continuous result the two variables may change roles.
    for axis, other in [(along, by), (by, along)][: 1 + rows["continuous"].any()]:
        group = neighbours(np.log(rows[other]), len(rows))
        if len(cells) >= 2.5 * (group.max() + 1):
            return axis, other, group
    return along, by, 0


def stack_groups(x: pd.Series) -> np.ndarray:
    """Number the lines of a stack. F2 falls steeply at high x, where they must be narrower."""
    return neighbours(np.log(x) + 12 * x, _MOST_IN_A_STACK)


def neighbours(places: pd.Series, most: int) -> np.ndarray:
    """Number the narrowest runs of neighbouring places of which ``most`` hold them all."""
    distinct, width = np.unique(places), math.log(SAME)
    while True:
        starts = [distinct[0]]
        while (start := np.searchsorted(distinct, starts[-1] + width)) < len(distinct):
            starts.append(distinct[start])
        if len(starts) <= most:
            return np.searchsorted(starts, places, "right") - 1
        width *= 1.1


def draw_panels(axes: Sequence[Axes], plot: Arrangement) -> dict[str, Artist]:
    """Draw the rows on these panels, and return the entries of the legend."""
    rows, (count, columns) = plot.rows, plot.shape
    if rows.empty:
        return {}
    style.x_axis(axes[0], plot.along, rows[plot.along], narrow=count > 2 and columns > 2)
    keys = _draw_stack(axes[0], plot) if plot.stacked else _draw_groups(axes, plot)
    names = rows.sort_values("layer")["legend"].unique()
    return {style.literal(name): keys[name] for name in names if name}


def _draw_groups(axes: Sequence[Axes], plot: Arrangement) -> dict[str, Artist]:
    """Draw each group in its panel. The panels of a row share their vertical scale."""
    rows, (count, columns) = plot.rows, plot.shape
    entries: dict[str, Artist] = {}
    # The resonances fall steeply with Q², so there each panel needs a scale of its own.
    sharing = 1 if plot.along == "W2" else columns
    for index, axis in enumerate(axes):
        here = rows[rows["group"] == index]
        y_axis(axis, rows[rows["group"] // sharing == index // sharing], plot.name, count > 1)
        if count > 1 and plot.by:
            style.corner(axis, style.where(plot.by, here[plot.by].min(), here[plot.by].max()))
        elif plot.by and rows["layer"].nunique() == 1:
            here = here.assign(colour=list(style.colour_bar(axis, plot.by, here[plot.by])))
        entries |= _draw_layers(axis, here, plot, 3.5 if count > 1 else 4.5)
        lowest, leftmost = index + columns >= count, index % columns == 0
        axis.tick_params(labelbottom=lowest, labelleft=index % sharing == 0)
        axis.set_xlabel(style.symbol(plot.along) * lowest, fontsize=style.LABEL)
        axis.set_ylabel(style.symbol(plot.name) * leftmost, fontsize=style.LABEL)
    return entries


def y_axis(axis: Axes, rows: pd.DataFrame, name: str, titled: bool) -> None:
    """Make room for every value, for all but the longest bars, and for the level of 0 or 1."""
    level = float(name in _AROUND_ONE)
    width = (rows["high"] - rows["low"]).groupby(rows["layer"]).quantile(0.75).max()
    reach = width if len(rows) > 12 else np.inf
    low = np.maximum(rows["low"], rows["value"] - reach).min()
    high = np.minimum(rows["high"], rows["value"] + reach).max()
    if level or 0 < low < 0.75 * high:
        low, high = min(low, level), max(high, level)
    margin = 0.06 * (high - low) or 1.0
    axis.set_ylim(low - margin * (low != 0), high + margin * (4 if titled else 1))
    axis.locator_params(axis="y", nbins=5 if titled else 7, steps=[1, 2, 5, 10])
    axis.axhline(level, color="0.6", lw=0.7, zorder=0)


def _draw_stack(axis: Axes, plot: Arrangement) -> dict[str, Artist]:
    """Draw group after group against Q², each scaled by twice the factor of the next larger x."""
    entries: dict[str, Artist] = {}
    rows = scaled(plot.rows, 2.0 ** (plot.rows["group"].max() - plot.rows["group"]))
    if rows["layer"].nunique() == 1:
        # Alternating colours let the eye follow one line of the stack.
        rows["colour"] = np.take(style.COLOURS, rows["group"] % 2)
    labels = []
    for i, (_, part) in enumerate(reversed(list(rows.groupby("group")))):
        entries |= _draw_layers(axis, part, plot, 3.5)
        x = style.where("x", part["x"].median()).replace("=", "=≈"[part["x"].nunique() > 1])
        labels.append((part.sort_values("Q2").iloc[-1], x, i))
    label_stack(axis, plot.name, rows, labels, plot.size[1])
    return entries


def label_stack(
    axis: Axes,
    name: str,
    rows: pd.DataFrame,
    labels: Sequence[tuple[pd.Series, str, int]],
    inches: float,
    first: bool = True,
) -> None:
    """Scale the axes of a stack of these rows, and name each line to the right of its end.

    ``labels`` holds each line's last row, its x in words and its power of 2, from the lowest line
    up. A label is raised if it would touch the one below. Only the ``first`` of the panels that
    share their axes gets the name, and makes room for the labels.
    """
    limits = rows["value"].min() / 1.8, rows["value"].max() * 2.2
    line, height = (limits[1] / limits[0]) ** (0.17 / (inches - 1.3)), 0.0
    for last, x, i in labels:
        height = max(last["value"], height * line)
        axis.text(last["Q2"], height, f"   {x}  (i = {i})", va="center", fontsize=style.SMALL)
    axis.set(yscale="log", ylim=(limits[0], max(limits[1], height * line)))
    if first:
        axis.set_ylabel(f"{style.symbol(name)} × $2^i$", fontsize=style.LABEL)
        scale = axis.xaxis.get_transform()
        left, right = scale.transform(np.array(axis.get_xlim()))
        further = scale.inverted().transform(np.array([right + 0.27 * (right - left)]))
        axis.set_xlim(right=further[0])


def _draw_layers(
    axis: Axes, rows: pd.DataFrame, plot: Arrangement, size: float
) -> dict[str, Artist]:
    """Draw one group. Only values of one smooth function at one ``by`` are joined by a band."""
    entries = {}
    for _, part in rows[rows["continuous"]].groupby("layer"):
        on_a_line = plot.by is None or part[plot.by].max() <= 1.05 * part[plot.by].min()
        if on_a_line and len(part) > 1 and part[plot.along].is_unique:
            colour = style.look(part["layer"].iloc[0])["color"]
            entries[part["legend"].iloc[0]] = band(axis, part[plot.along], part, colour)
            rows = rows.drop(part.index)
    rows = rows.sort_values(["layer", plot.by or plot.along])
    around = plot.stacked and (rows["label"] == PUBLISHED).any()
    at = rows[plot.along] if around else side_by_side(axis, rows[plot.along])
    for _, part in rows.groupby("layer"):
        first = part.iloc[0]
        look, hollow = style.look(first["layer"], size), first["label"] == PUBLISHED
        if hollow:
            # In a stack, open marks are larger, so that they show around the values that agree.
            look |= {"color": "0.15", "markersize": size + 3 * around}
        entries[first["legend"]] = points(axis, at[part.index], part, look, hollow)
    return entries


def side_by_side(axis: Axes, places: pd.Series) -> pd.Series:
    """Move points that share a place a little apart along the axis, so that none hides another."""
    scale = axis.xaxis.get_transform()
    width = np.ptp(scale.transform(np.array(axis.get_xlim())))
    at = pd.Series(scale.transform(places.to_numpy(float)))
    together = at.groupby((at / width).round(3))
    count = together.transform("size")
    shift = (together.cumcount() - (count - 1) / 2) * np.minimum(0.012, 0.03 / count)
    return pd.Series(scale.inverted().transform((at + width * shift).to_numpy()), places.index)


def band(axis: Axes, at: pd.Series, rows: pd.DataFrame, colour: str, width: float = 1.3) -> Artist:
    """Draw ``value`` as a line in a band from ``low`` to ``high``, and return its legend key."""
    rows = rows.assign(at=at).sort_values("at")
    at, value, low, high = rows[["at", "value", "low", "high"]].to_numpy(float).T
    axis.plot(at, value, color=colour, lw=width)
    return axis.fill_between(at, low, high, color=colour, alpha=0.3, lw=0)


def points(
    axis: Axes, at: pd.Series, rows: pd.DataFrame, look: style.Look, hollow: bool = False
) -> Artist:
    """Draw values with error bars, ticked at the uncorrelated error, and return the legend key."""
    value, low, high, share = rows[["value", "low", "high", "uncorrelated"]].to_numpy(float).T
    ink, size = list(rows["colour"]) if "colour" in rows else look["color"], look["markersize"]
    axis.vlines(at, low, high, ink, lw=0.9, zorder=2)
    for end in (low, high) if _has_inner_bars(rows) else ():
        ticks = value + share * (end - value)
        axis.scatter(at, ticks, (1.15 * size) ** 2, color=ink, marker="_", lw=0.9, zorder=2)
    marks = axis.scatter(at, value, size**2, marker=look["marker"], lw=0.9, zorder=3 - hollow / 2)
    marks.set(facecolor="white" if hollow else ink, edgecolor=ink)
    return Line2D([], [], ls="none", markerfacecolor="white" if hollow else None, **look)


def _has_inner_bars(rows: pd.DataFrame) -> bool:
    return bool((rows["uncorrelated"] < 1 - 1e-6).any())
