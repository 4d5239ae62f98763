"""How a fit meets the data, how its optimizer fared, and the weights that it found."""

import math

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_sf.data.names import without_folders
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
