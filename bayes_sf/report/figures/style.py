"""What all figures share: colours, symbols, frames, scales, legends and footnotes.

Figures are made without pyplot, and every setting is given to the artist itself, so that drawing
never changes the user's Matplotlib settings.
"""

import math
import textwrap
from collections.abc import Mapping
from typing import Literal, TypedDict

import numpy as np
import pandas as pd
from matplotlib import colormaps, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure, SubFigure

from bayes_sf.messages import printable
from bayes_sf.report.latex import SYMBOLS

Canvas = Figure | SubFigure
Sharing = bool | Literal["row", "col"]

WIDTH = 8.0
"""The width of a figure with several panels, in inches."""
LABEL, TICKS, SMALL = 13, 10, 9
"""Font sizes, in points."""

# From Okabe and Ito's palette, which colour-blind readers can tell apart. Neighbours differ in
# lightness, and every series has its own marker, so that they survive greyscale too.
COLOURS = ("#005a96", "#e08a00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#000000")
_MARKERS = "os^vDP*"
_AXES = {"x": "$x$", "y": "$y$", "Q2": "$Q^2$ (GeV²)", "W2": "$W^2$ (GeV²)"}


class Look(TypedDict):
    """The keywords with which Matplotlib draws one series."""

    color: str
    marker: str
    markersize: float


def look(index: int, size: float = 4.5) -> Look:
    """Return the colour and the marker of the series with this number."""
    return {
        "color": COLOURS[index % 7],
        "marker": _MARKERS[(index + index // 7) % 7],
        "markersize": size,
    }


def blank(width: float, height: float) -> Figure:
    """Return an empty figure of this size in inches."""
    return Figure((width, height), layout="constrained")


def literal(name: str) -> str:
    """Escape a user's name, which Matplotlib must neither parse nor hide from a legend."""
    name = printable(name)
    name = (name if len(name) <= 40 else f"{name[:19]}…{name[-20:]}").replace("$", r"\$")
    return f" {name}" if name.startswith("_") else name


def symbol(name: str) -> str:
    """Return the printed symbol of a quantity, or of a kinematic variable with its unit."""
    return _AXES.get(name) or (f"${SYMBOLS[name]}$" if name in SYMBOLS else literal(name))


def where(variable: str, low: float, high: float | None = None) -> str:
    """Describe a value or a range of x, Q2 or W2, as in ``Q² = 5 GeV²`` or ``x = 0.1–0.2``."""
    ends, digits = ([low], 3 + (variable == "W2")) if high in (None, low) else ([low, high], 2)
    rounded = (np.format_float_positional(end, digits, fractional=False, trim="-") for end in ends)
    span = "–".join(dict.fromkeys(rounded))
    return f"x = {span}" if variable == "x" else f"{variable[0]}² = {span} GeV²"


def abscissa(rows: pd.DataFrame) -> str:
    """Return the column to draw against: x, unless there is only Q², as in elastic scattering."""
    return "x" if "x" in rows and rows["x"].notna().any() else "Q2"


def panels(
    canvas: Canvas,
    count: int = 1,
    columns: int = 3,
    sharex: Sharing = False,
    sharey: Sharing = False,
) -> list[Axes]:
    """Add ``count`` framed panels to the canvas, row by row."""
    shape = math.ceil(count / columns), min(count, columns)
    axes = list(canvas.subplots(*shape, squeeze=False, sharex=sharex, sharey=sharey).flat)
    for axis in axes:
        axis.tick_params(which="both", direction="in", top=True, right=True, labelsize=TICKS, pad=6)
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def x_axis(axis: Axes, variable: str, values: pd.Series, narrow: bool = False) -> None:
    """Label and scale the horizontal axis: logarithmic if the values span about a decade.

    A ``narrow`` panel gets fewer numbers.
    """
    low, high = values.min(), values.max()
    axis.set_xlabel(symbol(variable), fontsize=LABEL)
    if not 0 < (8 if variable == "Q2" else 12) * low < high:
        margin = 0.07 * (high - low) or 0.2 * abs(high) or 1.0
        axis.set_xlim(low - margin, high + margin)
        axis.locator_params(axis="x", nbins=3 if narrow else 6, steps=[1, 2, 5, 10])
        return
    margin = (high / low) ** 0.07
    axis.set(xscale="log", xlim=(low / margin, high * margin))
    steps = [1.0, 3.0] if high < 100 * low else [1.0]
    axis.xaxis.set_major_locator(ticker.LogLocator(subs=steps, numticks=4 if narrow else 12))
    axis.xaxis.set_minor_formatter(ticker.NullFormatter())
    if len(steps) > 1 or (low > 1e-3 and high < 5e3):
        axis.xaxis.set_major_formatter("{x:g}")


def pull_band(axis: Axes, vertical: bool = False) -> None:
    """Shade the range of ±1 standard deviation around zero."""
    (axis.axvspan if vertical else axis.axhspan)(-1, 1, color="0.9", lw=0, zorder=0)
    (axis.axvline if vertical else axis.axhline)(0, color="0.5", lw=0.7, zorder=1)


def corner(axis: Axes, text: str, size: int = SMALL) -> None:
    """Write a text at the top left, inside the frame."""
    label = axis.annotate(text, (0, 1), (7, -7), "axes fraction", "offset points", size=size)
    label.set(va="top", bbox={"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.85})


def legend(canvas: Canvas, entries: Mapping[str, Artist]) -> None:
    """Put a legend above the panels, where it can hide no point."""
    inches = canvas.bbox.width / canvas.dpi
    widths = np.sort([0.7 + 0.085 * len(name) for name in entries])[::-1]
    # However the entries fall into columns, those are no wider than the widest entries together.
    columns = max(1, int(np.sum(np.cumsum(widths) < inches)))
    handles = list(entries.values())
    canvas.legend(handles, list(entries), loc="outside upper center", ncols=columns, frameon=False)


def footnote(canvas: Canvas, text: str) -> None:
    """Write a small grey note under the panels, unless the text is empty."""
    if text:
        wrapped = textwrap.fill(text, int(17 * canvas.bbox.width / canvas.dpi))
        canvas.supxlabel(wrapped, x=0.99, ha="right", fontsize=8, color="0.35")


def colour_bar(axis: Axes, variable: str, values: pd.Series) -> np.ndarray:
    """Put a colour bar for a variable beside the panel, and return the values' colours, (n, 4)."""
    visible_on_white = ListedColormap(colormaps["viridis"](np.linspace(0, 0.85, 64)))
    shades = ScalarMappable(LogNorm(values.min(), values.max()), visible_on_white)
    steps = [1.0] if values.max() > 100 * values.min() else [1.0, 2.0, 5.0]
    place, ticks = axis.inset_axes((1.02, 0, 0.025, 1)), ticker.LogLocator(subs=steps)
    axis.figure.colorbar(shades, place, ticks=ticks, format="%g", label=symbol(variable))
    place.minorticks_off()
    return shades.to_rgba(values.to_numpy(float))
