"""The figures of the results of fits and posteriors.

Several results, made comparable: at the same places, and under names that tell them apart.

Our values beside published ones, above a panel of their pulls.
"""

import math
import os
from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_sf.messages import InputError
from bayes_sf.report.figures import marks, quantity, style
from bayes_sf.report.pulls import agreement
from bayes_sf.results import extraction
from bayes_sf.results.extraction import Extraction, Series
from bayes_sf.results.prediction import predict
from bayes_sf.results.printing import CELL_COLUMNS
from bayes_sf.results.result import Plain, Result

_ALONG_A_LINE = 60
"""Points."""
_IN_THE_LABEL = ("method", "prior")


def labels(records: Sequence[Result]) -> list[str]:
    """Each result's method, what ties its cells and, among the like, what else differs."""
    own = [", ".join([record.label, *_ties(record)]) for record in records]
    names = [
        ", ".join([label, *_differences(record, list(compress(records, np.equal(own, label))))])
        for record, label in zip(records, own, strict=True)
    ]
    return [f"{name} {i}" if names.count(name) > 1 else name for i, name in enumerate(names, 1)]


def _ties(record: Result) -> list[str]:
    if (table := record.tables.get("parameters")) is None:
        return []
    return [
        f"{'common' if kind == 'common' else 'form of'} {' and '.join(names.unique())}"
        for kind, names in table.groupby("kind")["quantity"]
    ]


def _differences(record: Result, alike: Sequence[Result]) -> list[str]:
    """Its first two options that another lacks, or else its files that another lacks."""
    options = [each.info.get("options", {}) for each in alike]
    if differing := [
        key
        for key in dict.fromkeys(key for each in options for key in each)
        if key not in _IN_THE_LABEL and any(e.get(key) != options[0].get(key) for e in options)
    ]:
        own = record.info["options"]
        return [f"{key.replace('_', ' ')} {_words(own[key])}" for key in differing if key in own][
            :2
        ]
    files = [{os.path.basename(i["name"]) for i in each.info.get("inputs", [])} for each in alike]
    own_files = files[alike.index(record)]
    if further := sorted(own_files - set.intersection(*files)):
        return [f"with {further[0]}" + (f" and {len(further) - 1} more" if further[1:] else "")]
    return []


def _words(value: Plain) -> str:
    if isinstance(value, list):
        pair = len(value) == 2 and isinstance(value[0], str) and value[0].isidentifier()
        return ("=" if pair else ", ").join(map(_words, value))
    return "of a table" if isinstance(value, dict) else os.path.basename(str(value))


def series_of(records: Mapping[str, Extraction], name: str) -> dict[str, Series]:
    """A continuous result is predicted where the first result that is not continuous lies."""
    series = {label: record.series(name) for label, record in records.items()}
    fixed = [label for label, record in records.items() if not _can_move(record, name)]
    anchor = (fixed or list(records))[0]
    if len(records) == 1:
        return series
    for label in fixed:
        series[label] = _with_its_line(label, series[label])
    places, words = _places(records[anchor], name, series[anchor])
    for label in records.keys() - {anchor, *fixed}:
        try:
            moved = predict(records[label], places).series(name)
        except InputError:
            continue  # It does not reach that far, and stays at its own cells.
        series[label] = moved._replace(where=words)
    return series


def _with_its_line(label: str, series: Series) -> Series:
    """A curve at one x or one Q² says so, since the results beside it may lie elsewhere."""
    for key in ("x", "Q2") if series.continuous else ():
        if key in series.rows and len(values := series.rows[key].dropna().unique()) == 1:
            place = style.where(key, values[0], values[0])
            return series._replace(where=f"{style.literal(label)} is at {place}.")
    return series


def _can_move(record: Extraction, name: str) -> bool:
    """A prediction, which has no points of its own, lies where the user asked for it."""
    is_prediction = not record.results["n"].any()
    return record.is_continuous(name) and record.common_values(name).empty and not is_prediction


def _places(record: Extraction, name: str, series: Series) -> tuple[pd.DataFrame, str]:
    """The result's cells or, for common values, a line through the cells that decide them."""
    cells = record.results[record.solved]
    axes = [key for key in ("x", "Q2") if cells[key].notna().all()]
    labelled = [key for key in axes if series.rows[key].notna().all()]
    if record.common_values(name).empty:
        shown = series.rows[series.rows["informative"]]
        if "Q2" in axes and cells["Q2"].duplicated().any() and len(shown):
            cells = cells[cells["Q2"].isin(shown["Q2"])]
        return cells[axes].drop_duplicates(ignore_index=True), ""
    along = (labelled or axes)[0]
    ends = series.rows[along] if labelled else cells[along]
    line = {along: np.geomspace(ends.min(), ends.max(), _ALONG_A_LINE)}
    if not (others := [key for key in axes if key != along]):
        return pd.DataFrame(line), ""
    weight = np.sqrt(_precision(record, name)[record.solved])
    powers = np.vander(np.log(cells[along] / line[along].mean()), 2) * weight[:, None]
    slope, middle = np.linalg.lstsq(powers, np.log(cells[others[0]]) * weight, rcond=1e-6)[0]
    other = np.exp(middle) * (line[along] / line[along].mean()) ** slope
    line[others[0]] = other = other.clip(cells[others[0]].min(), cells[others[0]].max())
    span = style.where(others[0], other.min(), other.max())
    return pd.DataFrame(line), f"Curves run along {span}, where the data measure {name} best."


def _precision(record: Extraction, name: str) -> np.ndarray:
    """(B,) how well each cell's own points give the last function in a quantity."""
    points, function = record.tables["points"], record.made_of(name)[-1]
    names = [each for each in record.functions if f"coef_{each}" in points and each != function]
    precision = np.zeros(len(record.results))
    for cell, rows in points.groupby("cell") if f"coef_{function}" in points else ():
        error = np.where(rows["error"] > 0, rows["error"], 1.0)[:, None]
        own, others = np.split(
            rows[[f"coef_{n}" for n in (function, *names)]].to_numpy() / error, [1], 1
        )
        precision[int(str(cell))] = np.sum((own - others @ np.linalg.lstsq(others, own)[0]) ** 2)
    return precision if precision.any() else np.ones(len(precision))


_ORDER = ("g1", "g2", "A1", "A2", "xF3gZ", "FL", "R", "xF3")
"""What papers show first. F2 follows, since the cross sections give it almost directly."""


def worth_showing(record: Extraction) -> list[str]:
    """The quantities that get a figure by default, the headline first."""
    own = record.modelled
    if first := [name for name in record.process.drawing.first if name in record.measured]:
        return first
    order = list(_ORDER)
    if record.at_fixed_target:  # They publish R and not FL, and see nothing of the Z.
        order.remove("xF3gZ")
        order.insert(order.index("FL"), order.pop(order.index("R")))
    else:
        order.remove("R")
    names = dict.fromkeys([*own, *order, *record.functions])
    return [n for n in names if n in record.measured and (n in own or not record.is_shared(n))][:4]


def shared(records: Mapping[str, Extraction], asked: Sequence[str]) -> list[str]:
    """The quantities that were asked for, or else the functions."""
    first = next(iter(records.values()))
    common = [q for q in first.quantities if all(q in r.quantities for r in records.values())]
    usual = [name for name in common if name in first.functions]
    if own := [name for name in first.process.drawing.first if name in common]:
        usual = own
    elif first.modelled or "g1" in set(common) - set(usual):
        usual = [name for name in worth_showing(first) if name in common][:2]
    names = list(asked) or usual
    if not names or set(names) - set(common):
        raise InputError(f"These results share {', '.join(common) or 'nothing'}. Plot among that.")
    if not all(record.solved.any() for record in records.values()):
        raise InputError("No cell is solved, so there is nothing to plot.")
    return names


def as_drawn(records: Mapping[str, Extraction], name: str) -> tuple[str, dict[str, Series]]:
    """The quantity's name and series, over the curve that its process draws it over, if any."""
    series, over = series_of(records, name), next(iter(records.values())).process.drawing.over
    if name not in over:
        return name, series
    quotient, curve = over[name]
    for label, each in series.items():
        rows = each.rows
        size = np.asarray(curve({"Q2": rows["Q2"].to_numpy(float)}))
        ends = {key: rows[key].to_numpy(float) / size for key in ("value", "low", "high")}
        drawn = extraction.worth_drawing(extraction.errors_over_size(*ends.values()))
        series[label] = each._replace(rows=rows.assign(**ends, informative=drawn))
    return quotient, series


def draw(records: Mapping[str, Extraction], names: Sequence[str]) -> Figure:
    """Single panels go in rows of two, and anything larger in a column."""
    plans = [quantity.plan(*as_drawn(records, name)) for name in names]
    if len(plans) == 1:
        figure = style.blank(*plans[0].layout.size)
        quantity.draw(figure, plans[0])
        return figure
    if all(plan.layout.style == "single" for plan in plans):
        rows = math.ceil(len(plans) / 2)
        figure = style.blank(10.0, 4.0 * rows)
        parts = figure.subfigures(rows, 2, squeeze=False)
    else:
        heights = [plan.layout.size[1] for plan in plans]
        figure = style.blank(style.WIDTH, sum(heights))
        parts = figure.subfigures(len(plans), 1, squeeze=False, height_ratios=heights)
    for part, plan in zip(parts.flat, plans, strict=False):
        quantity.draw(part, plan)
    return figure


_PULLS_HEIGHT = 1.9


def beside_published(table: pd.DataFrame, name: str, label: str = "published") -> Figure:
    """From the columns x, Q2, ours, ours_err, published, published_err and pull.

    ``name`` is the quantity. Q2 or x may be NaN throughout, and W2 and target are used if there.
    """
    return draw_published(name, {"bayes_sf": published_series_of(table, "ours")}, table, label)


def published_series_of(table: pd.DataFrame, column: str) -> Series:
    rows = table[table[column].notna()]
    value, error = rows[column], rows[f"{column}_err"]
    centres = rows[[key for key in CELL_COLUMNS if key in rows]]
    ends = centres.assign(value=value, low=value - error, high=value + error)
    relative = extraction.errors_over_size(*ends[["value", "low", "high"]].to_numpy(float).T)
    return Series(ends.assign(uncorrelated=np.nan, informative=extraction.worth_drawing(relative)))


def draw_published(
    name: str, ours: Mapping[str, Series], table: pd.DataFrame, label: str
) -> Figure:
    """The pulls in ``table`` are those of the first of ``ours``."""
    plan = quantity.plan(
        name, {**ours, label: published_series_of(table, "published")}, published=label
    )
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
