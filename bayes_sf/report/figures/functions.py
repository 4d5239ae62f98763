"""The figures of the results of fits and posteriors."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from bayes_sf.errors import InputError
from bayes_sf.report.figures import quantity, style
from bayes_sf.report.figures.common_ground import series_of
from bayes_sf.results.display import informative
from bayes_sf.results.extraction import Extraction, Series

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
        drawn = informative.worth_drawing(informative.errors_over_size(*ends.values()))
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
