"""Figures of the structure functions of one result or several, and beside published values.

This module chooses the quantities, and names each result for the legend. If every result is one
smooth function, `whole` draws it. Otherwise `quantity` draws the cells, with any continuous result
predicted at their places, so that like is compared with like. Published values get a panel of their
pulls underneath.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_sf.messages import InputError
from bayes_sf.report import published as pulls
from bayes_sf.report.figures import fits, quantity, style, whole
from bayes_sf.results.extraction import Extraction, mark_informative
from bayes_sf.results.prediction import predict
from bayes_sf.results.result import Plain, Result

Plot = quantity.Arrangement | whole.Whole

_AT_COLLIDERS = ("g1", "g2", "A1", "A2", "xF3gZ", "FL", "xF3")
_AT_FIXED_TARGETS = ("g1", "g2", "A1", "A2", "R", "FL", "xF3")
"""What papers show first. F2 follows, since the cross sections give it almost directly."""
_LINE_POINTS = 60
"""A curve beside common values is predicted at so many places."""
_PULLS_HEIGHT = 1.9
"""In inches."""


def labels(results: Sequence[Result]) -> list[str]:
    """Name each result by its method and what ties its cells; like ones, by what else differs."""
    own, names = [", ".join([result.label, *_ties(result)]) for result in results], []
    for result, label in zip(results, own, strict=True):
        alike = [set(_facts(each)) for each, its in zip(results, own, strict=True) if its == label]
        differing = [fact for fact in _facts(result) if fact not in set.intersection(*alike)]
        names.append(", ".join([label, *differing[:2]]))
    return names


def _ties(result: Result) -> list[str]:
    table = result.tables.get("parameters", pd.DataFrame(columns=["kind", "quantity"]))
    return [
        f"{'common' if kind == 'common' else 'form of'} {' and '.join(names.unique())}"
        for kind, names in table.groupby("kind")["quantity"]
    ]


def _facts(result: Result) -> list[str]:
    """Put each option and each input file of a result into a few words."""
    options = result.info.get("options", {}).items()
    facts = [f"{key.replace('_', ' ')} {_words(value)}" for key, value in options]
    return facts + [f"with {_words(each['name'])}" for each in result.info.get("inputs", [])]


def _words(value: Plain) -> str:
    if isinstance(value, list):
        return " ".join(map(_words, value))
    return "of a table" if isinstance(value, dict) else os.path.basename(str(value))


def worth_showing(result: Extraction) -> list[str]:
    """List the quantities that get a figure in a report, the most telling first."""
    if first := [name for name in result.process.drawing.first if name in result.measured]:
        return first
    own, usual = result.modelled, _AT_FIXED_TARGETS if result.at_fixed_target else _AT_COLLIDERS
    smooth = [name for name in ("F2", "FL", "R") if result.is_smooth(name)]
    names = dict.fromkeys([*own, *smooth, *usual, *result.functions])
    names = {n: None for n in names if n in own or n in smooth or not result.is_shared(n)}
    ratio = [whole.NEUTRON_RATIO] * ("F2" in smooth and whole.has_neutron_ratio(result))
    return [n for n in names if n in result.measured and n not in result.assumed][:4] + ratio


def to_draw(results: Mapping[str, Extraction], asked: Sequence[str] = ()) -> list[str]:
    """Check the quantities that were asked for, or choose among those that all results have."""
    first = next(iter(results.values()))
    common = [q for q in first.quantities if all(q in r.quantities for r in results.values())]
    if all(whole.has_neutron_ratio(r) and r.is_smooth("F2") for r in results.values()):
        common.append(whole.NEUTRON_RATIO)
    usual = [name for name in common if name in first.functions]
    if own := [name for name in first.process.drawing.first if name in common]:
        usual = own
    elif first.modelled or "g1" in set(common) - set(usual):
        usual = [name for name in worth_showing(first) if name in common][:2]
    names = list(asked) or usual
    if not names or set(names) - set(common):
        who = "These results share" if len(results) > 1 else "This result has only"
        raise InputError(f"{who} {', '.join(common) or 'nothing'}. Plot among that.")
    if not all(result.solved.any() for result in results.values()):
        raise InputError("No cell is solved, so there is nothing to plot.")
    return names


def arrange(
    results: Mapping[str, Extraction],
    name: str,
    published: pd.DataFrame | None = None,
    one_panel: bool = False,
) -> Plot:
    """Lay out one quantity of these results, with any rows of the table ``published``.

    A continuous result is predicted at the places of the first result that is not continuous.
    """
    theirs = None if published is None else _column_as_rows(published, quantity.PUBLISHED)
    if name == whole.NEUTRON_RATIO:
        return whole.arrange(results, name, theirs, one_panel)
    if all(each.is_smooth(name) for each in results.values()):
        with suppress(InputError):  # A result that cannot predict there stays at its own cells.
            return whole.arrange(results, name, theirs, one_panel)
    values, notes = {label: each.values_of(name) for label, each in results.items()}, []
    fixed = [label for label, each in results.items() if not each.is_smooth(name)]
    anchor = (fixed or list(results))[0]
    for label in (label for label in results if label != anchor and label not in fixed):
        places, note = _places(results[anchor], name, values[anchor])
        with suppress(InputError):  # If it does not reach that far, it stays at its own cells.
            values[label], notes = predict(results[label], places).values_of(name), note
    for label, key in ((label, key) for label in fixed for key in ("x", "Q2") if len(results) > 1):
        if values[label]["continuous"].all() and values[label][key].nunique() == 1:
            notes += [f"{style.literal(label)} is at {style.where(key, values[label][key].max())}."]
    rows = pd.concat(each.assign(label=label) for label, each in values.items())
    if "target" in rows and not (is_ratio := rows["target"].str.contains("/", na=False)).all():
        # A ratio such as n/p does not belong on the axes of its targets.
        rows = rows[~is_ratio]
    if theirs is not None:
        rows = pd.concat([rows, theirs])
    elif name in results[anchor].process.drawing.over:
        name, rows = quantity.as_drawn(results[anchor], name, rows)
        rows = pd.concat(mark_informative(each) for _, each in rows.groupby("label", sort=False))
    return quantity.arrange(name, rows, notes, one_panel)


def _places(result: Extraction, name: str, rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Return the x and Q² at which to predict other results beside this one, and any footnote.

    They are the result's cells. A common value stands for many cells, so there they lie on a
    straight line in (ln x, ln Q²), fitted through the cells that measure the quantity best.
    """
    cells = result.results.loc[result.solved, ["x", "Q2"]].dropna(axis=1)
    if result.common_values(name).empty:
        shown = rows["Q2"][rows["informative"]]
        if "Q2" in cells and not cells["Q2"].is_unique and len(shown):
            cells = cells[cells["Q2"].isin(shown)]
        return cells.drop_duplicates(ignore_index=True), []
    labelled = [key for key in cells.columns if rows[key].notna().all()]
    along, ends = (labelled[0], rows) if labelled else (cells.columns[0], cells)
    line = pd.DataFrame({along: np.geomspace(ends[along].min(), ends[along].max(), _LINE_POINTS)})
    if cells.shape[1] == 1:
        return line, []
    other, middle = cells.columns.drop(along)[0], line[along].mean()
    weight = 1 / fits.unaided_errors(result, result.made_of(name)[-1])[cells.index].to_numpy()
    weight = weight if weight.any() else weight + 1
    powers = np.vander(np.log(cells[along] / middle), 2) * weight[:, None]
    slope, offset = np.linalg.lstsq(powers, np.log(cells[other]) * weight, rcond=1e-6)[0]
    at = np.exp(offset) * (line[along] / middle) ** slope
    line[other] = at = at.clip(cells[other].min(), cells[other].max())
    span = style.where(other, at.min(), at.max())
    return line, [f"Curves run along {span}, where the data measure {name} best."]


def _column_as_rows(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """Turn ``ours`` or ``published`` of the table ``published`` into rows for a figure."""
    rows = table[table[column].notna()]
    value, error = rows[column], rows[f"{column}_err"]
    rows = rows.assign(value=value, low=value - error, high=value + error, label=column)
    return mark_informative(rows.assign(uncorrelated=np.nan, continuous=False))


def draw_panels(axes: Sequence[Axes], plot: Plot) -> dict[str, Artist]:
    """Draw one quantity on these panels, and return the entries of the legend."""
    if isinstance(plot, whole.Whole):
        return whole.draw_panels(axes, plot)
    return quantity.draw_panels(axes, plot)


def _draw_on(canvas: style.Canvas, plot: Plot, axis: Axes | None = None) -> None:
    """Draw the panels, the legend and the footnote. ``axis`` is a single panel that exists."""
    axes = [axis] if axis else style.panels(canvas, *plot.shape, sharex=True)
    if entries := draw_panels(axes, plot):
        style.legend(canvas, entries)
    style.footnote(canvas, plot.footnote)


def draw(plots: Sequence[Plot]) -> Figure:
    """Draw these quantities. Single panels go in rows of two, and anything larger in a column."""
    widths, heights = zip(*(plot.size for plot in plots), strict=True)
    columns = 2 if len(plots) > 1 and max(widths) < style.WIDTH else 1
    heights = heights[::columns]
    figure = style.blank(max(widths) if columns == 1 else 10.0, sum(heights))
    if len(plots) == 1:
        _draw_on(figure, plots[0])
        return figure
    parts = figure.subfigures(len(heights), columns, squeeze=False, height_ratios=heights)
    for part, plot in zip(parts.flat, plots, strict=False):
        _draw_on(part, plot)
    return figure


def beside_published(table: pd.DataFrame, name: str) -> Figure:
    """Draw the quantity ``name`` from a table like ``published`` alone, without a result."""
    ours = _column_as_rows(table, "ours").assign(label="bayes_sf")
    rows = pd.concat([ours, _column_as_rows(table, quantity.PUBLISHED)])
    return with_pulls(quantity.arrange(name, rows), table)


def with_pulls(plot: Plot, table: pd.DataFrame) -> Figure:
    """Draw a quantity above a panel with the pulls of its rows of the table ``published``."""
    (width, height), rows = plot.size, table[table["pull"].notna()]
    figure, ratios = style.blank(width, height + _PULLS_HEIGHT), [height, _PULLS_HEIGHT]
    if plot.shape[0] == 1 and not plot.stacked:
        (above, axis), along = style.panels(figure, 2, 1, sharex=True), plot.along
        axis.get_gridspec().set_height_ratios(ratios)  # type: ignore[union-attr]
        _draw_on(figure, plot, above)
        above.xaxis.set_visible(False)
        axis.set_xlabel(style.symbol(along), fontsize=style.LABEL)
    else:
        top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=ratios).flat
        _draw_on(top, plot)
        (axis,), along = style.panels(bottom), "W2" if plot.along == "W2" else "x"
        style.x_axis(axis, along, table[along])
    style.pull_band(axis)
    axis.plot(quantity.side_by_side(axis, rows[along]), rows["pull"], ls="", **style.look(0, 3.5))
    reach = max(2.4, 1.15 * rows["pull"].abs().max())
    axis.set(ylim=(-reach, reach), ylabel="pull")
    words = pulls.in_words(rows) if len(rows) else "No published point lies at a cell's centre"
    axis.set_title(words.replace("-", "−"), loc="left", fontsize=style.TICKS)
    return figure
