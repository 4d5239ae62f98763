"""Our values beside published ones, above a panel of their pulls."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_sf.report.figures import marks, quantity, style
from bayes_sf.report.published.pulls import agreement
from bayes_sf.results.display import informative
from bayes_sf.results.display.sections import CELL_COLUMNS
from bayes_sf.results.extraction import Series

_PULLS_HEIGHT = 1.9


def beside_published(table: pd.DataFrame, name: str, label: str = "published") -> Figure:
    """From the columns x, Q2, ours, ours_err, published, published_err and pull.

    ``name`` is the quantity. Q2 or x may be NaN throughout, and W2 and target are used if there.
    """
    return draw(name, {"bayes_sf": series_of(table, "ours")}, table, label)


def series_of(table: pd.DataFrame, column: str) -> Series:
    rows = table[table[column].notna()]
    value, error = rows[column], rows[f"{column}_err"]
    centres = rows[[key for key in CELL_COLUMNS if key in rows]]
    ends = centres.assign(value=value, low=value - error, high=value + error)
    relative = informative.errors_over_size(*ends[["value", "low", "high"]].to_numpy(float).T)
    return Series(ends.assign(uncorrelated=np.nan, informative=informative.worth_drawing(relative)))


def draw(name: str, ours: Mapping[str, Series], table: pd.DataFrame, label: str) -> Figure:
    """The pulls in ``table`` are those of the first of ``ours``."""
    plan = quantity.plan(name, {**ours, label: series_of(table, "published")}, published=label)
    width, height = plan.layout.size
    figure = style.blank(width, height + _PULLS_HEIGHT)
    ratios = [height - 0.8, _PULLS_HEIGHT - 0.4]
    if plan.layout.style == "single":
        above, below = figure.subplots(2, 1, sharex=True, height_ratios=ratios)
        style.frame(above)
        _pulls(below, table, plan.layout.along)
        quantity.in_one_panel(above, plan)
        above.set_xlabel("")
        style.legend(figure, {layer.label: layer.key() for layer in plan.layers})
    else:
        top, bottom = figure.subfigures(
            2, 1, squeeze=False, height_ratios=[height, _PULLS_HEIGHT + 0.2]
        ).flat
        quantity.draw(top, plan._replace(footnote=""))
        along = "W2" if plan.layout.along == "W2" else "x"
        below = bottom.subplots()
        style.x_scale(below, table[along], linear=along == "W2")
        _pulls(below, table, along)
    style.footnote(figure if plan.layout.style == "single" else bottom, plan.footnote)
    return figure


def _pulls(axis: Axes, table: pd.DataFrame, along: str) -> None:
    rows = table[table["pull"].notna()]
    style.frame(axis)
    axis.axhspan(-1, 1, color="0.9", lw=0, zorder=0)
    axis.axhline(0, color="0.5", lw=0.7, zorder=1)
    at = rows[along].to_numpy(float)
    if not axis.get_autoscalex_on():
        at = marks.side_by_side(axis, [at], 0.005)[0]
    axis.plot(at, rows["pull"], ls="none", **style.look(0, 3.5))
    reach = max(2.4, 1.15 * np.abs(rows["pull"].to_numpy(float)).max(initial=0))
    axis.set_ylim(-reach, reach)
    axis.yaxis.set_major_locator(ticker.MaxNLocator(4, symmetric=True, integer=True))
    axis.set_xlabel(style.symbol(along), fontsize=style.LABEL)
    axis.set_ylabel("pull", fontsize=style.LABEL)
    words = agreement(table).words if len(rows) else "No published point lies at a cell's centre"
    axis.set_title(words.replace("-", "−"), loc="left", fontsize=style.TICKS, pad=4)
