"""A form or a continuous posterior, drawn as the smooth function that it is, over its data.

The result is predicted along the lines that `slices` chooses, wherever the data reach, and whatever
points it was printed at. F2 is drawn against Q² with the slices stacked, as in the Particle Data
Group's review. Any other quantity is drawn against x, with a panel for each slice and target.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from bayes_sf.messages import InputError
from bayes_sf.report.figures import quantity, slices, style
from bayes_sf.report.figures.slices import NEUTRON_RATIO, Slices
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.parameterization import continuum
from bayes_sf.results.prediction import predict

_BANDS = ("0.15", *style.COLOURS[::-1][1:])
"""The colours of the results. They leave the first of the palette to the experiments."""
_PREDICTED: WeakKeyDictionary[Extraction, dict[bytes, Extraction]] = WeakKeyDictionary()


class Whole(NamedTuple):
    """Everything about such a figure that is decided before it is drawn.

    Both tables have the variable on the axis, ``value``, ``low``, ``high``, ``legend``, ``slice``
    and ``family``, which names the target or charge.
    """

    name: str
    curves: pd.DataFrame
    points: pd.DataFrame
    slices: Slices
    footnote: str

    @property
    def along(self) -> str:
        return self.slices.along

    @property
    def stacked(self) -> bool:
        return self.slices.stacked

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of panels and of their columns. Several targets get a row each."""
        families, each = self.curves["family"].nunique(), self.curves["slice"].nunique()
        count = families * (1 if self.stacked else each)
        return count, each if 1 < families < count else 2 if count == 4 else min(count, 3)

    @property
    def size(self) -> tuple[float, float]:
        """The width and the height in inches."""
        rows = math.ceil(self.shape[0] / self.shape[1])
        if self.stacked:
            return 2.6 + 4.6 * self.shape[1], rows * (3.8 + 0.22 * len(self.slices.centres))
        return (6.4, 4.7) if self.shape[0] == 1 else (style.WIDTH + 1, 1.7 + 2.2 * rows)


def has_neutron_ratio(result: Extraction) -> bool:
    """Tell whether the result has rows of F2ⁿ/F2ᵖ."""
    return NEUTRON_RATIO in {*result.results.get("target", ())}


def arrange(
    results: Mapping[str, Extraction], name: str, published: pd.DataFrame | None, one_panel: bool
) -> Whole:
    """Predict each result along the slices of the first one's data.

    ``published`` has rows with x, Q2, ``value``, ``low`` and ``high``, which replace those data.
    Raises an InputError if a result cannot be predicted there.
    """
    first, drawn = next(iter(results.values())), "F2" if name == NEUTRON_RATIO else name
    points = slices.measured(first, name)
    families = _families(first, points) if name == drawn else [name]
    whole = continuum(first)
    if whole is None or drawn not in whole.names or (one_panel and len(families) > 1):
        raise InputError(f"The result does not give {name} between its cells.")
    most = 1 if one_panel or not whole.depends_on_q2 else 6 if families != [name] else 3
    stack = name in quantity.STACKED and published is None
    lines = Slices.of(points, stack, min(most, 3) if len(families) > 1 else most)
    points = points.assign(slice=lines.nearest(points))
    places, curves, referred = lines.places(points), [], []
    for label, result in results.items():
        predicted = _predicted(result, places)
        if drawn not in predicted.quantities:
            raise InputError(f"{label} does not give {name} between its cells.")
        value, low, high = predicted.interval(drawn)
        rows = predicted.results.assign(value=value, low=low, high=high, legend=label)
        rows = rows.assign(family=slices.family_of(rows)).merge(places).dropna(subset="value")
        for family in families:
            # A derived target, such as the neutron, reaches as far as those that it comes from.
            is_measured = family in {*points["family"]}
            for i, own in points[(points["family"] == family) | (not is_measured)].groupby("slice"):
                curve = rows[(rows["family"] == family) & (rows["slice"] == i)]
                curves.append(curve := curve[curve[lines.along].between(*lines.reach(own))])
                if result is first and is_measured and len(curve):
                    referred.append(slices.on_curve(first, name, own, curve, lines))
    if not referred:
        raise InputError(f"The result has no {name} where its data lie.")
    bands = pd.concat(curves)
    if published is None:
        marks = slices.averaged(pd.concat(referred), lines.along)
        moved = ", moved to the curve's {}".format(lines.across.replace("2", "²"))
        fitted = f"in {style.literal(next(iter(results)))}" if len(results) > 1 else "fitted"
        note = (
            f"Bands: 68 %. Points: averages of neighbouring data{moved * bool(lines.title(bands))}"
            f", and solved for {name} with the shifts and all else as {fitted}. Those with large "
            "errors are left out."
        )
        if name in first.assumed:
            marks, note = marks[:0], f"Bands: 68 %. {name} is assumed, and not measured."
    else:
        theirs = slices.family_of(published).replace("", families[0]) if families[0] else ""
        marks = published.assign(slice=lines.nearest(published), family=theirs)
        marks = marks.assign(legend=quantity.PUBLISHED)
        note = "Bands: 68 %. Each published value stands beside the curve that is nearest to it."
    (name, bands), (_, marks) = (quantity.as_drawn(first, name, each) for each in (bands, marks))
    if published is None:
        # A point that says nothing on the scale of the curves would only hide the others.
        error, size = (marks["high"] - marks["low"]) / 2, bands["value"].abs().max()
        most_error = (
            marks["value"] / 4 if lines.stacked else max(size / 4, 2 * error.quantile(0.25))
        )
        marks = marks[error <= most_error]
    return Whole(name, bands, marks, lines, note)


def _predicted(result: Extraction, places: pd.DataFrame) -> Extraction:
    """Predict the table of results alone. The figures of one result mostly share their places."""
    known, key = _PREDICTED.setdefault(result, {}), places.to_numpy().tobytes()
    if key not in known:
        found = predict(result, places)
        known[key] = Extraction.of({"results": found.results}, found.info)
    return known[key]


def _families(result: Extraction, points: pd.DataFrame) -> list[str]:
    """List the targets and charges to draw. A neutron that is only 2 d − p is drawn as a ratio."""
    every = [each for each in slices.family_of(result.results).unique() if "/" not in each]
    every.sort(key=lambda each: [*quantity.TARGETS, each].index(each))
    own = [each for each in every if each in {*points["family"]}]
    return (own if result.process.has_isospin else every) or [points["family"].iloc[0]]


def draw_panels(axes: Sequence[Axes], plot: Whole) -> dict[str, Artist]:
    """Draw the curves and the points on these panels, and return the entries of the legend."""
    curves, points, (count, columns) = plot.curves, plot.points, plot.shape
    families, entries = curves["family"].unique(), dict[str, Artist]()
    style.x_axis(axes[0], plot.along, curves[plot.along], narrow=columns > 2)
    if plot.stacked:
        top = len(plot.slices.centres) - 1
        curves, points = (quantity.scaled(t, 2.0 ** (top - t["slice"])) for t in (curves, points))
    groups = [curves["slice"].unique()] if plot.stacked else np.unique(curves["slice"])[:, None]
    panels = ((family, group) for family in families for group in groups)
    for index, (axis, (family, group)) in enumerate(zip(axes, panels, strict=True)):
        lines, marks = (
            t[(t["family"] == family) & t["slice"].isin(group)] for t in (curves, points)
        )
        for (label, _), line in lines.groupby(["legend", "slice"], sort=False):
            colour = _BANDS[[*plot.curves["legend"].unique()].index(label) % len(_BANDS)]
            entries[label] = quantity.band(axis, line[plot.along], line, colour, 0.9)
        for number, label in enumerate(plot.points["legend"].unique()):
            if len(own := marks[marks["legend"] == label].assign(uncorrelated=np.nan)):
                look = style.look(number, 3.2 if count > 1 or plot.stacked else 4.5)
                entries[label] = quantity.points(axis, own[plot.along], own, look)
        words = quantity.TARGETS.get(family, style.literal(family)) * (len(families) > 1)
        if plot.stacked:
            ends = lines.sort_values(["slice", "Q2"], ascending=[False, True]).groupby("slice")
            labels = [
                (row, style.where("x", row["x"]), top - i) for i, row in ends.last().iterrows()
            ]
            quantity.label_stack(axis, plot.name, curves, labels[::-1], plot.size[1], index == 0)
            axis.set_title(words, fontsize=style.LABEL)
        else:
            same = pd.concat(t[t["family"] == family] for t in (curves, points))
            if plot.name == "R":
                # Where F2 vanishes R is lost, which must not set the scale of all the panels.
                same = same[same["high"] <= 1.6 * same["high"].quantile(0.9)]
            quantity.y_axis(axis, same.assign(layer=0), plot.name, count > 1)
            style.corner(axis, ", ".join(filter(None, [words, plot.slices.title(lines)])))
            axis.set_ylabel(style.symbol(plot.name) * (index % columns == 0), fontsize=style.LABEL)
        lowest = index + columns >= count
        own_scale = index % columns == 0 or (len(families) == count and not plot.stacked)
        axis.tick_params(labelbottom=lowest, labelleft=own_scale)
        axis.set_xlabel(style.symbol(plot.along) * lowest, fontsize=style.LABEL)
    order = [*plot.curves["legend"].unique(), *plot.points["legend"].unique()]
    return {style.literal(label): entries[label] for label in order if label in entries}
