"""The figure of one quantity: in one panel, in several, or stacked by x.

F2 against Q², stacked by x, as in the Particle Data Group's review.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from bayes_sf.report.figures import marks, style
from bayes_sf.report.figures.marks import Layer, Layout
from bayes_sf.report.figures.style import LABEL, SMALL, Canvas
from bayes_sf.results.extraction import Series

_ALTERNATING = to_rgba_array([style.look(index)["color"] for index in (0, 1)])


def draw_stacked(axis: Axes, name: str, layers: list[Layer], layout: Layout) -> None:
    """Each x is scaled by twice the factor of the next larger one."""
    count = len(layout.groups)
    layers = [each.scaled(2.0 ** (count - 1 - layout.group_of(each.rows))) for each in layers]
    every = pd.concat([layer.rows for layer in layers])
    style.x_scale(axis, every["Q2"])
    axis.set_yscale("log")
    axis.set_ylim(every["value"].min() / 1.8, every["value"].max() * 2.2)
    axis.yaxis.set_major_formatter(style.power_of_ten)
    axis.yaxis.set_minor_formatter(ticker.NullFormatter())
    points = [layer for layer in layers if not layer.continuous]
    for layer in layers:
        for _, rows in layer.rows.groupby(layout.group_of(layer.rows)) if layer.continuous else ():
            marks.draw(axis, layer._replace(rows=rows), rows["Q2"].to_numpy(float))
    for index, layer in enumerate(points):
        # Open marks are larger, so that they show around the values that they agree with.
        size = 6.5 if layer.hollow else 3.5
        shift = 1.0 if layer.hollow else 1.03**index
        at = layer.rows["Q2"].to_numpy(float) * shift
        # A lone layer alternates its colour, so that the eye can follow one series.
        alternating = _ALTERNATING[layout.group_of(layer.rows) % 2] if len(layers) == 1 else None
        marks.draw(axis, layer._replace(look=layer.look | {"markersize": size}), at, alternating)
    _name_series(axis, every, layout)
    axis.set_xlabel(style.symbol("Q2"), fontsize=LABEL)
    axis.set_ylabel(f"{style.symbol(name)} × $2^i$", fontsize=LABEL)


def _name_series(axis: Axes, rows: pd.DataFrame, layout: Layout) -> None:
    """Each label stands to the right of its last point, raised if it would touch the one below."""
    series = rows.assign(group=layout.group_of(rows)).sort_values("Q2").groupby("group")
    last = series.last().assign(middle=series["x"].median())
    scale = axis.xaxis.get_transform()
    left, right = scale.transform(np.array(axis.get_xlim()))
    # Fractions of the axes, whose size is close to the figure's.
    line = 1.35 * SMALL / 72 / (layout.size[1] - 1.3) * np.ptp(np.log(axis.get_ylim()))
    floor, needed = -np.inf, right
    for group, point in last.sort_values("value").iterrows():
        index = int(str(group))
        low, high = layout.groups[index]
        x = (
            style.where("x", low, high)
            if low == high
            else f"x ≈ {style.number(point['middle'], 2)}"
        )
        text = f"{x}  (i = {len(layout.groups) - 1 - index})"
        floor = max(np.log(point["value"]), floor + line)
        at = (point["Q2"], np.exp(floor))
        axis.annotate(text, at, (8, 0), textcoords="offset points", va="center", fontsize=SMALL)
        share = (0.62 * SMALL * len(text) + 12) / 72 / (layout.size[0] - 1)
        needed = max(needed, left + (scale.transform(np.array([at[0]]))[0] - left) / (1 - share))
    axis.set_xlim(right=scale.inverted().transform(np.array([needed]))[0])
    axis.set_ylim(top=max(axis.get_ylim()[1], np.exp(floor + line)))


INNER_BARS = "Inner bars: uncorrelated error; outer: total."
_TIMES_X = ("g1", "g2")
_THROUGH_ZERO = ("xg1", "xg2", "A1", "A2")
_AROUND_ONE = ("GE/GD", "GM/μGD", "ratio", "rho", "F2_ratio")
"""They are read against 1, and not against 0."""
_TARGETS = {"p": "proton", "d": "deuteron", "n": "neutron"}


class Plan(NamedTuple):
    """All that is decided before anything is drawn."""

    name: str
    layers: list[Layer]
    """With only the rows that are drawn."""
    layout: Layout
    footnote: str


def plan(
    name: str, series: Mapping[str, Series], published: str | None = None, one_panel: bool = False
) -> Plan:
    """``published`` is the label of the series that is drawn in open black marks."""
    if name in _TIMES_X and all(each.rows["x"].notna().all() for each in series.values()):
        name, series = f"x{name}", {label: _times_x(each) for label, each in series.items()}
    if name in _THROUGH_ZERO:
        series = {label: _judged_by_precision(each) for label, each in series.items()}
    total, drawn = sum(len(each.rows) for each in series.values()), marks.drawn(series)
    layers = _layers(series, drawn, published)
    every = pd.concat([layer.rows for layer in layers])
    if every.empty:
        return Plan(name, [], Layout("single", "x"), f"Not shown: all {total} values, unmeasured.")
    continuous = any(layer.continuous for layer in layers)
    layout = marks.choose(name, every, continuous, one_panel)
    layers = [_fitting(layer, layout) for layer in layers]
    poor, outside = total - len(every), len(every) - sum(len(layer.rows) for layer in layers)
    if layout.style == "stacked":
        poor, outside = poor + outside, 0

    left_off = [f"{poor} with large errors"] * bool(poor)
    left_off += [f"{outside} at other {str(layout.by).replace('2', '²')}"] * bool(outside)
    with_bars = (marks.has_inner_bars(layer.rows) for layer in layers if not layer.continuous)
    said = [INNER_BARS] * any(with_bars)
    said += dict.fromkeys(each.where for each in series.values() if each.where)
    said += [f"Not shown, of {total} values: {', '.join(left_off)}."] * bool(left_off)
    return Plan(name, [layer for layer in layers if len(layer.rows)], layout, " ".join(said))


def _times_x(series: Series) -> Series:
    ends = {key: series.rows[key] * series.rows["x"] for key in ("value", "low", "high")}
    return series._replace(rows=series.rows.assign(**ends))


def _judged_by_precision(series: Series) -> Series:
    informative = marks.by_own_precision(series.rows)
    return series._replace(rows=series.rows.assign(informative=informative))


def _layers(
    series: Mapping[str, Series], drawn: Mapping[str, np.ndarray], published: str | None
) -> list[Layer]:
    """One for each series, target and charge, with the rows that are ``drawn``."""
    layers: list[Layer] = []
    for label, (every, continuous, _) in series.items():
        rows = every.assign(drawn=drawn[label])
        keys = [key for key in ("target", "charge") if key in rows and rows[key].nunique() > 1]
        if "target" in keys:
            place = {name: index for index, name in enumerate(_TARGETS)}
            rows = rows.sort_values("target", key=lambda names: names.map(place), kind="stable")
        parts = rows.groupby(keys, sort=False, dropna=False) if keys else [((), rows)]
        for index, (values, part) in enumerate(parts):
            words = [label] if len(series) > 1 else []
            words += [
                f"charge {value:+g}" if key == "charge" else _TARGETS.get(str(value), str(value))
                for key, value in zip(keys, values, strict=True)
            ]
            look = style.look(index if label == published else len(layers))
            if label == published:
                look |= {"color": "0.15", "marker": "sD^v"[index % 4]}
            text = style.literal(", ".join(words))
            layers.append(
                Layer(
                    text,
                    part[part["drawn"]].assign(layer=len(layers)),
                    continuous,
                    look,
                    label == published,
                )
            )
    return layers


def _fitting(layer: Layer, layout: Layout) -> Layer:
    """The rows that have a place. A band cannot join cells that differ in a second variable."""
    keep = layout.group_of(layer.rows) >= 0
    if layout.style == "stacked":
        # On the logarithmic scale a longer bar would reach the next series.
        keep &= (layer.rows["low"] > 0.7 * layer.rows["value"]).to_numpy()
    scattered = layout.style == "single" and bool(layout.by and layer.rows[layout.by].nunique() > 1)
    scattered |= any(high > 1.05 * low for low, high in layout.groups)
    places = layer.rows.assign(panel=layout.group_of(layer.rows))
    twice = places.duplicated(["panel", layout.along]).to_numpy()
    if layout.style == "single":
        scattered |= bool(twice.any())
    elif layer.continuous and not scattered:
        keep &= ~twice
    return layer._replace(rows=layer.rows[keep], continuous=layer.continuous and not scattered)


def draw(canvas: Canvas, plan: Plan) -> None:
    if plan.layout.style == "panels":
        _in_panels(canvas, plan)
    elif plan.layout.style == "stacked":
        draw_stacked(style.panels(canvas, 1, 1)[0], plan.name, plan.layers, plan.layout)
    else:
        in_one_panel(style.panels(canvas, 1, 1)[0], plan)
    if any(layer.label for layer in plan.layers):
        style.legend(canvas, {layer.label: layer.key() for layer in plan.layers})
    style.footnote(canvas, plan.footnote)


def in_one_panel(axis: Axes, plan: Plan) -> None:
    along, by = plan.layout.along, plan.layout.by
    axis.set_xlabel(style.symbol(along), fontsize=LABEL)
    axis.set_ylabel(style.symbol(plan.name), fontsize=LABEL)
    if not plan.layers:
        return
    every = pd.concat([layer.rows for layer in plan.layers])
    style.x_scale(axis, every[along], linear=along == "W2")
    level = float(plan.name in _AROUND_ONE)
    _y_scale(axis, every, headroom=0.0, level=level)
    _level_line(axis, level)
    layers = [layer._replace(rows=layer.rows.sort_values(by or along)) for layer in plan.layers]
    if by is None or len(layers) > 1:
        _draw_layers(axis, layers, along, 0.009)
        return
    shades = style.shaded(every[by])
    _draw_layers(axis, layers, along, 0.009, shades.to_rgba(layers[0].rows[by].to_numpy()))
    style.shade_bar(axis.figure.colorbar(shades, cax=axis.inset_axes((1.02, 0, 0.025, 1))), by)


def _draw_layers(
    axis: Axes, layers: list[Layer], along: str, step: float, colours: np.ndarray | None = None
) -> None:
    for band in (layer for layer in layers if layer.continuous):
        marks.draw(axis, band, band.rows[along].to_numpy(float))
    points = [layer for layer in layers if not layer.continuous]
    places = marks.side_by_side(axis, [layer.rows[along].to_numpy(float) for layer in points], step)
    for layer, at in zip(points, places, strict=True):
        marks.draw(axis, layer, at, colours)


def _y_scale(axis: Axes, rows: pd.DataFrame, headroom: float, level: float = 0.0) -> None:
    """Holds every value, the bars of all but the poorest, and a level of 1, or 0 if it is near."""
    error = (rows["high"] - rows["low"]) / 2
    reach = 2 * error.groupby(rows["layer"].to_numpy()).quantile(0.75).max()
    low = np.maximum(rows["low"], rows["value"] - reach).min()
    high = np.minimum(rows["high"], rows["value"] + reach).max()
    if len(rows) <= 12:
        low, high = rows["low"].min(), rows["high"].max()
    if level:
        low, high = min(low, level), max(high, level)
    elif 0 < low < 0.75 * high:
        low = 0.0
    margin = 0.06 * (high - low) or 1.0
    axis.set_ylim(low - margin * (low != 0), high + margin + headroom * (high - low))
    axis.yaxis.set_major_locator(ticker.MaxNLocator(4 if headroom else 7, steps=[1, 2, 5, 10]))


def _level_line(axis: Axes, level: float = 0.0) -> None:
    low, high = axis.get_ylim()
    if low < level < high:
        axis.axhline(level, color="0.6", lw=0.7, zorder=0)


def _in_panels(canvas: Canvas, plan: Plan) -> None:
    layout, count = plan.layout, len(plan.layout.groups)
    every = pd.concat([layer.rows for layer in plan.layers])
    group, columns = layout.group_of(every), min(layout.columns, count)
    # The resonances fall steeply with Q², so there each panel needs its own scale.
    own_scale = layout.along == "W2"
    axes = style.panels(canvas, count, columns, sharex=True, sharey=False if own_scale else "row")
    style.x_scale(axes[0], every[layout.along], columns > 2, linear=layout.along == "W2")
    for index, axis in enumerate(axes):
        sharing = group == index if own_scale else group // columns == index // columns
        if own_scale or index % columns == 0:
            _y_scale(axis, every[sharing] if sharing.any() else every, headroom=0.18)
        _level_line(axis)
        here = [
            layer._replace(
                rows=layer.rows[layout.group_of(layer.rows) == index],
                look=layer.look | {"markersize": 3.5},
            )
            for layer in plan.layers
        ]
        _draw_layers(axis, here, layout.along, 0.006 if columns < 3 else 0.018)
        style.corner(axis, style.where(str(layout.by), *layout.groups[index]))
        if index + columns >= count:
            axis.tick_params(labelbottom=True)
        if index // columns == (count - 1) // columns:
            axis.set_xlabel(style.symbol(layout.along), fontsize=LABEL - 1)
        if index % columns == 0:
            axis.set_ylabel(style.symbol(plan.name), fontsize=LABEL)
