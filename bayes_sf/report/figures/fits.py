"""Figures that check a fit or a posterior against its data.

The main one shows the separation itself, as a Rosenbluth plot does. A point's mean is
``a θ₁ + b θ₂ + rest``, where θ₁ and θ₂ are two functions and a and b their coefficients. So
``(value − rest) / a`` lies on a straight line in the lever arm ``b / a``, whose intercept is θ₁ and
whose slope is θ₂.

The others show the pulls of the points, each experiment over the fit, the shifts of the correlated
sources, an estimator's weights and descent, and what a prior predicts.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_sf.data.names import without_folders
from bayes_sf.messages import InputError
from bayes_sf.options import listed, pairs
from bayes_sf.physics.kinematics import MASS
from bayes_sf.report.figures import quantity, style
from bayes_sf.report.figures.style import LABEL, WIDTH, blank, literal, look, panels, symbol
from bayes_sf.report.text import short_names
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.labels import of_points
from bayes_sf.results.printing import plus_minus
from bayes_sf.results.result import Result
from bayes_sf.usercode import axis_name

# The most that stays legible in one figure.
_MOST_SOURCES, _MOST_EXPERIMENTS, _MOST_SEPARATIONS = 20, 24, 6
_MOST_WEIGHTED_CELLS, _MOST_DESCENTS, _MOST_POINTS = 12, 300, 1500


def residuals(points: pd.DataFrame) -> Figure:
    """Draw the pulls of the points against x, Q² and W², and mark any run of residuals."""
    places = points.reindex(columns=["x", "Q2"])
    places["W2"] = MASS**2 + places["Q2"] * (1 / places["x"] - 1)
    names = [key for key in places.columns if places[key].nunique() > 1] or [style.abscissa(points)]
    in_run = np.full(len(points), points.get("in_run", False), bool)
    axes = panels(figure := blank(WIDTH, 2.9), len(names), sharey=True)
    for axis, name in zip(axes, names, strict=True):
        style.pull_band(axis)
        axis.plot(places[name][~in_run], points["pull"][~in_run], ls="", alpha=0.6, **look(0, 2.5))
        axis.plot(places[name][in_run], points["pull"][in_run], ls="", **look(4, 4))
        style.x_axis(axis, name, places[name], narrow=len(axes) > 1)
    axes[0].set_ylabel("pull", fontsize=LABEL)
    style.footnote(figure, "Red diamonds lie in a run of residuals." if in_run.any() else "")
    return figure


def prior_predictive(result: Result) -> Figure:
    """Draw each measured value on the central 90 % of the values that the prior expects."""
    rows = slice(None, None, 1 + len(result.tables["points"]) // _MOST_POINTS)
    drawn = result.groups["prior_predictive"]["value"].to_numpy()[..., rows]
    measured = result.groups["observed_data"]["value"].to_numpy()[rows]
    along = style.abscissa(points := result.tables["points"].iloc[rows])
    ends = np.quantile(drawn, [0.05, 0.95], axis=(0, 1))
    (axis,) = panels(figure := blank(WIDTH, 3.4))
    axis.vlines(points[along], *ends, color="#a9c7de", lw=4)
    axis.plot(points[along], measured, ".", color="black", markersize=3)
    if 0 < 20 * (typical := np.median(np.abs(measured))) < np.abs(ends).max():
        axis.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(typical)))
    style.x_axis(axis, along, points[along])
    axis.set_ylabel("value", fontsize=LABEL)
    return figure


def sources(table: pd.DataFrame) -> Figure:
    """Draw the largest shifts of the table ``sources``, with their errors."""
    rows = table.loc[table["shift"].abs().nlargest(_MOST_SOURCES).index[::-1]]
    (axis,), place = panels(figure := blank(6.4, 1.3 + 0.21 * len(rows))), np.arange(len(rows))
    style.pull_band(axis, vertical=True)
    axis.errorbar(rows["shift"], place, xerr=rows["error"], ls="none", lw=1, **look(0))
    axis.set_yticks(place, list(map(literal, without_folders(rows["name"].tolist()))), fontsize=9)
    axis.set(ylim=(-0.8, len(rows) - 0.2), xlabel="fitted shift (σ of the source)")
    if len(rows) < len(table):
        style.footnote(figure, f"The {len(rows)} largest of {len(table)} shifts.")
    return figure


def history(losses: np.ndarray) -> Figure:
    """Draw an optimizer's losses, (cells, steps), up to the last step at which any changes."""
    moving = np.flatnonzero((np.diff(losses, axis=1) != 0).any(axis=0))
    shown = losses[:: math.ceil(len(losses) / _MOST_DESCENTS), : moving.max(initial=0) + 2]
    (axis,), start = panels(figure := blank(WIDTH, 3.4)), np.abs(shown[:, :1])
    axis.plot((shown / np.where(start > 0, start, 1)).T, color=style.COLOURS[0], alpha=0.4, lw=1)
    axis.set(xlabel="step", ylabel="loss / first loss")
    return figure


def weights(table: pd.DataFrame, points: pd.DataFrame) -> Figure:
    """Draw the table ``weights`` for the cells with the most points, a panel for each function."""
    places = points.assign(point=points.groupby("cell").cumcount())
    along = next(key for key in ("y", "Q2", "point") if key in places and places[key].notna().all())
    own = places.iloc[table["point"]].set_index(table.index)
    rows = table.assign(place=own[along])[own["cell"] == table["cell"]].sort_values("place")
    fullest = rows["cell"].value_counts().index[:_MOST_WEIGHTED_CELLS]
    functions = table["function"].unique()
    figure = blank(WIDTH, 0.4 + 3 * math.ceil(len(functions) / 3))
    for k, axis in enumerate(panels(figure, len(functions), sharey=True)):
        shown = rows[(rows["function"] == functions[k]) & rows["cell"].isin(fullest)]
        for _, cell in shown.groupby("cell"):
            scaled = cell["weight"] / (cell["weight"].abs().max() or 1)
            axis.plot(cell["place"], scaled, alpha=0.5, lw=0.8, **look(k, 3))
        axis.set(xlabel=symbol(along), title=symbol(functions[k]))
    figure.supylabel("weight / largest in the cell")
    style.footnote(figure, f"{len(fullest)} of {rows['cell'].nunique()} cells.")
    return figure


def experiments(table: pd.DataFrame, points: pd.DataFrame) -> Figure:
    """Draw the data over the fit, in a panel for each row of the table ``experiments``."""
    table = table.assign(label=short_names(table["name"])).query("n > 0")
    shown = table.loc[(table["chi2"] / table["n"]).nlargest(_MOST_EXPERIMENTS).index.sort_values()]
    points = points[points["pull"].notna() & (points["fit"] != 0)]
    columns, along = 2 if len(shown) in (2, 4) else 3, style.abscissa(points)
    figure = blank(WIDTH, 0.6 + 2.2 * math.ceil(len(shown) / columns))
    for axis, (_, row) in zip(panels(figure, len(shown), columns), shown.iterrows(), strict=True):
        own = points[of_points(points) == row["name"]]
        ratio, error = own["value"] / own["fit"], own["error"] / own["fit"].abs()
        axis.errorbar(own[along], ratio, error, ls="none", lw=0.4, rasterized=True, **look(0, 2))
        axis.axhline(1, color="0.2", lw=0.7, zorder=3)
        words = f"{literal(row['label'])}\nχ²/n = {row['chi2']:.1f}/{row['n']}"
        factor, width = row["normalization"], row["normalization_err"]
        if np.isfinite(factor):
            axis.axhspan(factor - width, factor + width, color="#e08a0070", lw=0, zorder=2.5)
            words += f"\nnormalization {plus_minus(factor, width)}"
        spread = ((ratio - 1).abs() + error).quantile(0.85)
        reach = 1.5 * np.nanmax([spread, abs(factor - 1) + width, 1e-3])
        axis.set_ylim(1 - reach, 1 + reach)
        axis.set_title(words, fontsize=8, loc="left")
        if len(own):
            style.x_axis(axis, along, own[along], narrow=True)
    figure.supylabel("data / fit", fontsize=LABEL)
    rest = f" These are the {len(shown)} of {len(table)} that fit worst." * (
        len(shown) < len(table)
    )
    style.footnote(figure, f"Points with large errors may lie outside a panel.{rest}")
    return figure


def intercept_and_slope(result: Extraction) -> list[str]:
    """Name the two functions of a separation's line; none if the result cannot show one."""
    names = sorted(result.functions[:2], key=lambda name: name != result.process.drawing.intercept)
    has_both = sum(f"coef_{name}" in result.tables.get("points", ()) for name in names) == 2
    return names if has_both else []


def unaided_errors(result: Extraction, function: str) -> pd.Series:
    """Return, for each cell, the error of a function from a line through its own points alone.

    With b the function's coefficients and a those of the first other function, both over the
    points' errors, that is ``(Σ b² − (Σ a b)² / Σ a²)^(−1/2)``. Without a lever arm it is inf.
    """
    points = result.tables["points"]
    names = [function, *(name for name in result.functions if name != function), ""][:2]
    b, a = (points.get(f"coef_{name}", 0) / points["error"].replace(0, 1) for name in names)
    sums = pd.DataFrame({"aa": a * a, "ab": a * b, "bb": b * b}).groupby(points["cell"]).sum()
    precision = sums["bb"] - (sums["ab"] ** 2 / sums["aa"]).fillna(0)
    return precision.clip(lower=0).reindex(result.results.index, fill_value=0.0) ** -0.5


def find_cell(result: Extraction, wanted: int | str) -> int:
    """Return the row that ``--separation`` means: its number, or the nearest to ``x=0.1,Q2=5``."""
    solved = result.results[result.solved]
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
    return int(solved.index[int(distance.argmin())])


def best_cells(result: Extraction, slope: str) -> list[int]:
    """Sort the cells by x into six parts, and return the one of each that gives the best slope."""
    sizes = result.tables["points"]["cell"].value_counts().reindex(result.results.index)
    # A prior or a common value gives a small error even to a cell that has no lever arm.
    error = np.fmax(result.results[f"{slope}_err"], unaided_errors(result, slope))
    relative = result.errors_over_size(slope) * error / result.results[f"{slope}_err"]
    usable = result.solved & (sizes > 1)
    if (usable & (relative <= 1)).sum() >= _MOST_SEPARATIONS:
        usable &= relative <= 1
    cells = result.results[usable].sort_values(["x", "Q2"]).index.to_numpy()
    parts = np.array_split(cells, _MOST_SEPARATIONS)
    merit: np.ndarray = np.nan_to_num((sizes - 1) / error)
    return [int(part[np.argmax(merit[part])]) for part in parts if len(part)]


def separations(result: Extraction, cells: Sequence[int]) -> Figure:
    """Draw the separation of each of these cells in a panel."""
    columns, alone = 2 if len(cells) == 4 else 3, len(cells) == 1
    height = 0.6 + 2.5 * math.ceil(len(cells) / columns)
    figure = blank(6.4, 4.4) if alone else blank(WIDTH + 1, height)
    for axis, cell in zip(panels(figure, len(cells), columns), cells, strict=True):
        separation(axis, result, cell, style.TICKS + 1 if alone else style.SMALL)
    shifted = ", after the fitted shifts" if "sources" in result.tables else ""
    style.footnote(figure, f"Points with uncorrelated errors{shifted}. Band: 68 %, all errors.")
    return figure


def separation(axis: Axes, result: Extraction, cell: int, size: int = style.TICKS + 1) -> None:
    """Draw one cell's values against the lever arm, with the fitted line and its 68 % band."""
    if not (names := intercept_and_slope(result)):
        raise InputError(
            "This result cannot show a separation, which takes two functions and their "
            "coefficients at the points. Fit the data again, with two functions or more."
        )
    first, second = names
    centre, stretch = result.results.iloc[cell], result.process.drawing.stretch
    up, across = (1.0, 1.0) if stretch is None else map(float, stretch({"Q2": centre["Q2"]}))
    # FL lowers the cross section. Its lever arm is counted positive, so that the slope is −FL.
    across *= -1.0 if second in ("FL", "WL") else 1.0
    points = result.tables["points"][result.tables["points"]["cell"] == cell]
    blind = points[f"coef_{first}"].abs() <= 1e-9 * points[f"coef_{second}"].abs()
    points = points[~blind]
    a, b = points[f"coef_{first}"], points[f"coef_{second}"]
    shifted = "sources" in result.tables
    residual = points["pull"] * points["error"] if shifted else points["value"] - points["fit"]
    value, lever = centre[first] + b / a * centre[second] + residual / a, across * b / a
    black = look(0, 4) | {"color": "black"}
    quantity.points(axis, lever, _with_ends(up * value, up * points["error"] / a.abs()), black)

    low, high = np.min([0, *lever]), np.max([0, *lever])
    margin = 0.08 * (high - low) or 0.1
    along = pd.Series(np.linspace(low - margin * (low < 0), high + margin, 40))
    terms = up * np.stack([np.ones_like(along), along / across], axis=1)
    covariance = result.uncertain.only(names).take(np.array([cell])).covariance(names)
    spread = np.sqrt(np.maximum(np.einsum("nk,kl,nl->n", terms, covariance, terms), 0))
    line = _with_ends(pd.Series(terms @ centre[names].to_numpy(float)), spread)
    quantity.band(axis, along, line, style.COLOURS[0])
    bottom, top = axis.get_ylim()
    axis.set(xlim=(along.min(), along.max()), ylim=(bottom, top + 0.35 * (top - bottom)))
    axis.locator_params(nbins=5, steps=[1, 2, 5, 10])

    keys = [key for key in ("W2" if "W2" in centre else "x", "Q2") if pd.notna(centre[key])]
    place = [style.where(key, centre[key]) for key in keys]
    place += [literal(str(centre["target"]))] if "target" in centre else []
    axis.set_title(", ".join(place), fontsize=size)
    row = int(result.solved[:cell].sum())
    lines = [f"{symbol(name)} = {result.printed(name)[row]}" for name in names]
    lines += [f"{blind.sum()} points measure {symbol(second)} alone"] * bool(blind.any())
    style.corner(axis, "\n".join(lines).replace("= -", "= −"), size)
    generic = (f"value / coefficient of {symbol(first)}", f"lever arm of {symbol(second)}")
    labels = result.process.axes.get((first, second), generic)
    if result.at_fixed_target:
        labels = result.process.axes.get((first, second, "fixed target"), labels)
    axis.set_ylabel(labels[0], fontsize=size + 1)
    axis.set_xlabel(labels[1], fontsize=size + 1)


def _with_ends(value: pd.Series, error: pd.Series | np.ndarray) -> pd.DataFrame:
    ends = {"low": value - error, "high": value + error}
    return pd.DataFrame({"value": value, **ends, "uncorrelated": 1.0})
