"""How a fit meets the data, how its optimizer fared, and the weights that it found.

Each experiment's data over the fit.

The separation itself: a cell's values against the lever arm, with the fitted line.

A point's mean is ``a θ₁ + b θ₂ + rest``. So ``(value − rest) / a`` lies on a straight line in the
lever arm ``b / a``, whose intercept is θ₁ and whose slope is θ₂.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_sf.data.names import without_folders
from bayes_sf.messages import InputError
from bayes_sf.options import listed, pairs
from bayes_sf.report.figures import marks, style
from bayes_sf.report.figures.style import (
    LABEL,
    WIDTH,
    blank,
    footnote,
    literal,
    look,
    panels,
    symbol,
)
from bayes_sf.report.text import short_names
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.labels import of_points
from bayes_sf.results.printing import plus_minus
from bayes_sf.usercode import axis_name

_SOURCES = 20
_CELLS = 12


def pulls(points: pd.DataFrame) -> Figure:
    """For results that cannot show a separation."""
    pull = points["pull"].dropna().to_numpy()
    reach = math.ceil(max(3.5, np.abs(pull).max(initial=0)))
    figure = blank(6.4, 3.4)
    axis = panels(figure, 1, 1)[0]
    counts, edges = np.histogram(pull, np.linspace(-reach, reach, 25))
    axis.stairs(counts, edges, fill=True, color=look(0)["color"])
    axis.set_xlabel("(value − fit) / error", fontsize=LABEL)
    axis.set_ylabel("points", fontsize=LABEL)
    return figure


def sources(table: pd.DataFrame) -> Figure:
    rows = table.loc[table["shift"].abs().nlargest(_SOURCES).index[::-1]]
    figure = blank(6.4, 1.3 + 0.21 * len(rows))
    axis, place = panels(figure, 1, 1)[0], np.arange(len(rows))
    axis.axvspan(-1, 1, color="0.9", lw=0)
    axis.axvline(0, color="0.5", lw=0.7)
    axis.errorbar(rows["shift"], place, xerr=rows["error"], ls="none", lw=1, **look(0))
    axis.set_yticks(place, list(map(literal, without_folders(rows["name"].tolist()))), fontsize=9)
    axis.set_ylim(-0.8, len(rows) - 0.2)
    axis.set_xlabel("fitted shift (σ of the source)", fontsize=LABEL - 1)
    if len(rows) < len(table):
        footnote(figure, f"The {len(rows)} largest of {len(table)} shifts.")
    return figure


def history(losses: np.ndarray) -> Figure:
    """(cells, steps)."""
    figure = blank(WIDTH, 3.4)
    moving = np.flatnonzero((np.diff(losses, axis=1) != 0).any(axis=0))
    shown = losses[:: math.ceil(len(losses) / 300), : moving.max(initial=0) + 2]
    axis = panels(figure, 1, 1)[0]
    start = np.abs(shown[:, :1])
    axis.plot((shown / np.where(start > 0, start, 1)).T, color=look(0)["color"], alpha=0.4, lw=1)
    axis.set(xlabel="step", ylabel="loss / first loss")
    return figure


def weights(table: pd.DataFrame, points: pd.DataFrame) -> Figure:
    """A panel for each function. Each cell's weights are scaled to the largest of them."""
    of_point = points.iloc[table["point"]].set_index(table.index)
    known = [key for key in ("y", "Q2") if key in points and points[key].notna().all()]
    place = points.groupby("cell").cumcount() if not known else points[known[0]]
    rows = table.assign(place=place.to_numpy()[table["point"]])[of_point["cell"] == table["cell"]]
    cells, functions = rows["cell"].unique(), rows["function"].unique()
    # A cell of K points has no choice of weights.
    sizes = rows.groupby("cell").size()
    fullest = sizes.index[sizes >= sizes.nlargest(_CELLS // 2).min()]
    shown = fullest[:: math.ceil(len(fullest) / _CELLS)]
    rows = rows[rows["cell"].isin(shown)].sort_values("place")
    figure = blank(WIDTH, 0.4 + 3 * math.ceil(len(functions) / 3))
    for k, axis in enumerate(panels(figure, len(functions), 3, sharey=True)):
        axis.axhline(0, color="0.5", lw=0.7)
        for _, cell in rows[rows["function"] == functions[k]].groupby("cell"):
            scaled = cell["weight"] / (cell["weight"].abs().max() or 1)
            axis.plot(cell["place"], scaled, alpha=0.5, lw=0.8, **look(k, 3))
        axis.set_xlabel(symbol(known[0]) if known else "point of the cell", fontsize=LABEL)
        axis.set_title(symbol(functions[k]), fontsize=LABEL)
        axis.set_ylabel("" if k % 3 else "weight / largest in the cell", fontsize=LABEL - 2)
    if len(shown) < len(cells):
        footnote(figure, f"{len(shown)} of {len(cells)} cells, from those with most points.")
    return figure


CAPTION = (
    "Each experiment's values over the fit, before the correlated shifts, with uncorrelated "
    "errors. The band is its fitted normalization, and χ² is that after the shifts."
)
_MOST = 24


def draw(table: pd.DataFrame, points: pd.DataFrame) -> Figure:
    """A panel for each row of the table ``experiments``."""
    table = table.assign(label=short_names(table["name"])).query("n > 0")
    shown = table.loc[(table["chi2"] / table["n"]).nlargest(_MOST).index.sort_values()]
    columns = 2 if len(shown) in (2, 4) else 3
    figure = style.blank(style.WIDTH, 0.6 + 2.05 * -(-len(shown) // columns))
    points = points[points["pull"].notna() & (points["fit"] != 0)]
    axes = style.panels(figure, len(shown), columns)
    for axis, (_, row) in zip(axes, shown.iterrows(), strict=True):
        _panel(axis, row, points[of_points(points) == row["name"]])
    for axis in axes[-columns:]:
        axis.set_xlabel(style.symbol(_along(points)), fontsize=style.LABEL)
    figure.supylabel("data / fit", fontsize=style.LABEL)
    rest = f" These are the {_MOST} of {len(table)} that fit worst." * (len(shown) < len(table))
    style.footnote(figure, f"Points with large errors may lie outside a panel.{rest}")
    return figure


def _along(points: pd.DataFrame) -> str:
    """Elastic scattering has no x."""
    return "x" if ("x" in points and points["x"].nunique() > 1) or "Q2" not in points else "Q2"


def _panel(axis: Axes, row: pd.Series, points: pd.DataFrame) -> None:
    along = points[_along(points)]
    ratio, error = points["value"] / points["fit"], points["error"] / points["fit"].abs()
    size = 3.5 if len(points) < 60 else 1.8
    axis.errorbar(along, ratio, error, ls="none", lw=0.4, rasterized=True, **style.look(0, size))
    axis.axhline(1, color="0.2", lw=0.7, zorder=3)
    words = f"χ²/n = {row['chi2']:.1f}/{row['n']}"
    factor, width = row["normalization"], row["normalization_err"]
    reach = [np.quantile((ratio - 1).abs() + error, 0.85) if len(points) else 0.0, 1e-3]
    if np.isfinite(factor):
        colour = style.look(1)["color"]
        axis.axhspan(factor - width, factor + width, color=colour, alpha=0.45, lw=0, zorder=2.5)
        words += f"\nnormalization {plus_minus(factor, width)}"
        reach.append(abs(factor - 1) + width)
    axis.set_ylim(1 - 1.5 * max(reach), 1 + 1.5 * max(reach))
    axis.ticklabel_format(axis="y", useOffset=False)
    axis.locator_params(axis="y", nbins=4)
    if len(points):
        style.x_scale(axis, along, narrow=True)
    axis.set_title(f"{style.literal(row['label'])}\n{words}", fontsize=8, loc="left")


_SEPARATION_CELLS = 6


def can_draw(record: Extraction) -> bool:
    points = record.tables.get("points", pd.DataFrame())
    return len(record.functions) > 1 and all(f"coef_{f}" in points for f in record.functions[:2])


def line_of(record: Extraction) -> list[str]:
    """The functions that are the line's intercept and its slope."""
    return sorted(record.functions[:2], key=lambda name: name != record.process.drawing.intercept)


def find_cell(record: Extraction, wanted: int | str) -> int:
    """A row of the results, or the solved cell nearest to a place such as ``x=0.1,Q2=5``."""
    solved = record.results[record.solved]
    if str(wanted).strip().isdecimal():
        if int(wanted) not in solved.index:
            raise InputError(
                f"--separation: row {wanted} of the results is no solved cell. Rows count from 0; "
                "or give a place, such as x=0.1,Q2=5."
            )
        return int(wanted)
    distance = pd.Series(0.0, solved.index)
    for key, text in pairs(listed([str(wanted)]) or [""], "separation"):
        if key == "target" and "target" in solved:
            distance += np.where(solved["target"] == text, 0, np.inf)
            continue
        key = axis_name(key, "separation")
        try:
            distance += (np.log(solved[key]) - math.log(float(text))) ** 2
        except (ValueError, KeyError):
            distance += np.inf
    if not np.isfinite(distance).any():
        raise InputError(
            f"--separation {wanted!r} fits no cell. Give positive values of what the cells have, "
            "such as x=0.1,Q2=5."
        )
    return int(solved.index[int(np.nanargmin(distance))])


def best_cells(record: Extraction) -> list[int]:
    """Of each sixth of the range in x, the cell that measures the slope best."""
    points, slope = record.tables["points"], line_of(record)[1]
    sizes = points["cell"].value_counts().reindex(record.results.index, fill_value=0)
    cells = record.results.assign(n=sizes)[record.solved & (sizes > 1)]
    # A prior or a common value gives a small error even to a cell that has no lever arm.
    error = np.fmax(cells[f"{slope}_err"], _slope_errors(record).reindex(cells.index))
    relative = record.errors_over_size(slope)[cells.index] * error / cells[f"{slope}_err"]
    informative = cells[relative <= 1]
    cells = (informative if len(informative) >= _SEPARATION_CELLS else cells).sort_values(
        ["x", "Q2"]
    )
    merit = (cells["n"] - 1) / error
    runs = (
        np.array_split(cells.index.to_numpy(), min(_SEPARATION_CELLS, len(cells)))
        if len(cells)
        else []
    )
    return [int(run[np.argmax(merit[run].fillna(0))]) for run in runs]


def _slope_errors(record: Extraction) -> pd.Series:
    """For each cell, the error of the slope of a line through its own points alone."""
    points = record.tables["points"]
    a, b = (points[f"coef_{name}"] / points["error"] for name in line_of(record))
    sums = pd.DataFrame({"aa": a * a, "ab": a * b, "bb": b * b}).groupby(points["cell"]).sum()
    return (sums["bb"] - sums["ab"] ** 2 / sums["aa"]).clip(lower=0) ** -0.5


def separation_draw(record: Extraction, cells: Sequence[int]) -> Figure:
    columns = 2 if len(cells) == 4 else min(len(cells), 3)
    rows = math.ceil(len(cells) / columns)
    figure = style.blank(*((6.4, 4.4) if len(cells) == 1 else (WIDTH + 1, 0.6 + 2.5 * rows)))
    axes = style.panels(figure, len(cells), columns)
    for index, (axis, cell) in enumerate(zip(axes, cells, strict=True)):
        on_axes(axis, record, cell, small=len(cells) > 1)
        if index % columns:
            axis.set_ylabel("")
        if index + columns < len(cells):
            axis.set_xlabel("")
    shifted = ", after the fitted shifts" if "sources" in record.tables else ""
    style.footnote(figure, f"Points with uncorrelated errors{shifted}. Band: 68 %, all errors.")
    return figure


def on_axes(axis: Axes, record: Extraction, cell: int, small: bool = False) -> None:
    if not can_draw(record):
        raise InputError(
            "This result cannot show a separation, which takes two functions and their "
            "coefficients at the points. Fit the data again, with two functions or more."
        )
    first, second = line_of(record)
    centre, stretch = record.results.iloc[cell], record.process.drawing.stretch
    up, across = (1.0, 1.0) if stretch is None else map(float, stretch({"Q2": centre["Q2"]}))
    points = record.tables["points"]
    points = points[points["cell"] == cell]
    blind = points[f"coef_{first}"].abs() <= 1e-9 * points[f"coef_{second}"].abs()
    points = points[~blind]
    a, b = points[f"coef_{first}"], points[f"coef_{second}"]
    # FL lowers the cross section. Its lever arm is counted positive, so that the slope is −FL.
    sign = -1.0 if second in ("FL", "WL") else 1.0
    lever = (sign * across * b / a).to_numpy()
    shifted = "sources" in record.tables
    residual = points["pull"] * points["error"] if shifted else points["value"] - points["fit"]
    value = up * (centre[first] + b / a * centre[second] + residual / a)
    error = up * points["error"] / a.abs()
    rows = pd.DataFrame({"value": value, "low": value - error, "high": value + error})
    black = style.look(0, 4) | {"color": "black"}
    marks.draw(axis, marks.Layer("", rows.assign(uncorrelated=1.0), False, black), lever)

    low, high = lever.min(initial=0), lever.max(initial=0)
    margin = 0.08 * (high - low) or 0.1
    along = np.linspace(low - margin * (low < 0), high + margin, 40)
    weights = up * np.stack([np.ones_like(along), sign * along / across], axis=1)
    line = weights @ centre[[first, second]].to_numpy(float)
    order = [record.functions.index(name) for name in (first, second)]
    covariance = record.cell_covariance(cell)[np.ix_(order, order)]
    spread = np.sqrt(np.maximum(np.einsum("nk,kl,nl->n", weights, covariance, weights), 0))
    band = pd.DataFrame({"value": line, "low": line - spread, "high": line + spread})
    marks.draw(axis, marks.Layer("", band, True, style.look(0)), along)

    axis.set_xlim(along[0], along[-1])
    bottom, top = axis.get_ylim()
    axis.set_ylim(bottom, top + (0.4 if small else 0.2) * (top - bottom))
    for each in (axis.xaxis, axis.yaxis):
        each.set_major_locator(ticker.MaxNLocator(4 if small else 6, steps=[1, 2, 5, 10]))
    _write(axis, record, cell, int(blind.sum()), small)


def _write(axis: Axes, record: Extraction, cell: int, blind: int, small: bool) -> None:
    first, second = line_of(record)
    centre, size = record.results.iloc[cell], style.SMALL if small else style.TICKS + 1
    keys = [key for key in ("W2" if "W2" in centre else "x", "Q2") if pd.notna(centre[key])]
    place = [style.where(key, centre[key], centre[key]) for key in keys]
    place += [style.literal(str(centre["target"]))] if "target" in centre else []
    axis.set_title(", ".join(place), fontsize=size, pad=4)
    row = int(record.solved[:cell].sum())
    lines = [f"{symbol(name)} = {record.printed(name)[row]}" for name in (first, second)]
    lines = [line.replace("= -", "= −") for line in lines]
    lines += [f"{blind} points measure {symbol(second)} alone"] * bool(blind)
    style.corner(axis, "\n".join(lines), size)
    generic = (f"value / coefficient of {symbol(first)}", f"lever arm of {symbol(second)}")
    labels = record.process.axes
    ordinate, lever = labels.get((first, second), generic)
    if record.at_fixed_target:
        ordinate, lever = labels.get((first, second, "fixed target"), (ordinate, lever))
    axis.set_xlabel(lever, fontsize=LABEL - 2 * small)
    axis.set_ylabel(ordinate, fontsize=LABEL - 2 * small - 2 * (ordinate == generic[0]))
