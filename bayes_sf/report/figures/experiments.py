"""Each experiment's data over the fit."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_sf.report.figures import style
from bayes_sf.results.derived.experiments import of_points
from bayes_sf.results.display.experiments import short_names
from bayes_sf.results.display.rounding import plus_minus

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
