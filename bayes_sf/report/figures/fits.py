"""How a fit meets the data, how its optimizer fared, and the weights that it found.

Each experiment's data over the fit.
"""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_sf.data.names import without_folders
from bayes_sf.report.figures import style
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
from bayes_sf.results.labels import of_points
from bayes_sf.results.printing import plus_minus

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
