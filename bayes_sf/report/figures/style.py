"""What the figures share: symbols, colours, frames and scales."""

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
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure, SubFigure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from bayes_sf.messages import printable
from bayes_sf.report.latex import SYMBOLS

Canvas = Figure | SubFigure
Sharing = bool | Literal["row", "col"]

WIDTH = 8.0
"""Inches."""
LABEL, TICKS, SMALL = 13, 10, 9
"""Font sizes."""
GREY = "0.35"

# From Okabe and Ito's palette, which colour-blind readers can tell apart. Neighbours differ in
# lightness, and every series has its own marker, so that they survive greyscale too.
_COLOURS = ("#005a96", "#e08a00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#000000")
_MARKERS = "os^vDP*"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_AXES = {"x": "$x$", "y": "$y$", "Q2": "$Q^2$ (GeV²)", "W2": "$W^2$ (GeV²)"}


class Look(TypedDict):
    color: str
    marker: str
    markersize: float


def look(index: int, size: float = 4.5) -> Look:
    return {"color": _COLOURS[index % 7], "marker": _MARKERS[index % 7], "markersize": size}


def blank(width: float, height: float) -> Figure:
    return Figure((width, height), layout=ConstrainedLayoutEngine(w_pad=0.06, h_pad=0.05))


def literal(name: str) -> str:
    """A user's name, which Matplotlib must neither parse as mathematics nor hide from a legend."""
    name = printable(name)
    name = (name if len(name) <= 40 else f"{name[:19]}…{name[-20:]}").replace("$", r"\$")
    return f" {name}" if name.startswith("_") else name


def symbol(name: str) -> str:
    """Of a quantity, or of a kinematic variable with its unit."""
    return _AXES.get(name) or (f"${SYMBOLS[name]}$" if name in SYMBOLS else literal(name))


def number(value: float, digits: int = 3) -> str:
    """Plain where that is short, and otherwise with a power of ten."""
    value = float(f"{value:.{digits}g}")
    if value == 0 or 1e-3 <= abs(value) < 1e5:
        return f"{value:g}".replace("-", "−")
    mantissa, exponent = f"{value:e}".split("e")
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    return power if float(mantissa) == 1 else f"{float(mantissa):g}×{power}".replace("-", "−")


def where(variable: str, low: float, high: float) -> str:
    """Such as ``Q² = 5 GeV²``, or ``x = 0.1–0.2``."""
    if low < high < 1.06 * low:
        return where(variable, *[float(f"{(low + high) / 2:.2g}")] * 2).replace("=", "≈")
    span = (
        number(low, 4 if variable == "W2" else 3)
        if low == high
        else "–".join(dict.fromkeys([number(low, 2), number(high, 2)]))
    )
    return f"x = {span}" if variable == "x" else f"{variable[0]}² = {span} GeV²"


def abscissa(cells: pd.DataFrame) -> str:
    """x, unless the functions depend on Q² alone."""
    return "x" if cells["x"].notna().any() else "Q2"


def frame(axis: Axes) -> None:
    axis.tick_params(which="both", direction="in", top=True, right=True, labelsize=TICKS)
    # Far enough down to clear a number at the foot of the other axis.
    axis.tick_params(axis="x", pad=6)


def panels(
    canvas: Canvas, count: int, columns: int, sharex: Sharing = False, sharey: Sharing = False
) -> list[Axes]:
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    axes = list(canvas.subplots(rows, columns, squeeze=False, sharex=sharex, sharey=sharey).flat)
    for spare in range(count, len(axes)):
        axes[spare].remove()
    for axis in axes[:count]:
        frame(axis)
    return axes[:count]


def x_scale(axis: Axes, x: pd.Series, narrow: bool = False, linear: bool = False) -> None:
    """Logarithmic if x spans more than a decade. A ``narrow`` panel has room for few numbers."""
    low, high = x.min(), x.max()
    if linear or not 0 < 12 * low < high:
        margin = 0.07 * (high - low) or 0.2 * abs(high) or 1.0
        axis.set_xlim(low - margin, high + margin)
        axis.xaxis.set_major_locator(ticker.MaxNLocator(3 if narrow else 6, steps=[1, 2, 5, 10]))
        return
    decades = math.log10(high / low)
    axis.set_xscale("log")
    axis.set_xlim(low / 10 ** (0.07 * decades), high * 10 ** (0.07 * decades))
    steps = [1.0, 2.0, 5.0] if decades < 2.2 and not narrow else [1.0]
    steps = [1.0, 3.0] if decades < 1.7 and narrow else steps
    most = 4 if narrow and decades > 3.5 else 12
    axis.xaxis.set_major_locator(ticker.LogLocator(subs=steps, numticks=most))
    powers = len(steps) == 1 and (low < 1e-3 or high > 5e3)
    axis.xaxis.set_major_formatter(power_of_ten if powers else lambda value, _: number(value))
    axis.xaxis.set_minor_formatter(ticker.NullFormatter())
    if narrow:
        axis.xaxis.set_minor_locator(ticker.NullLocator())


def power_of_ten(value: float, position: float) -> str:
    exponent = round(math.log10(value))
    return f"{value:g}" if exponent in (0, 1) else "10" + str(exponent).translate(_SUPERSCRIPTS)


def corner(axis: Axes, text: str, size: int = SMALL) -> None:
    """At the top left, inside the frame."""
    label = axis.annotate(text, (0, 1), (7, -7), "axes fraction", "offset points", size=size)
    label.set(va="top", bbox={"facecolor": "white", "edgecolor": "none", "pad": 1, "alpha": 0.85})


def legend(canvas: Canvas, entries: Mapping[str, Artist]) -> None:
    """Above the panels, where it can hide no point."""
    inches = canvas.bbox.width / canvas.dpi
    columns = max(1, int(inches / (0.7 + 0.085 * max(map(len, entries)))))
    canvas.legend(
        list(entries.values()),
        list(entries),
        loc="outside upper center",
        ncols=min(columns, len(entries)),
        frameon=False,
        fontsize=TICKS,
        handletextpad=0.4,
    )


def footnote(canvas: Canvas, text: str) -> None:
    if text:
        wrapped = textwrap.fill(text, int(16 * canvas.bbox.width / canvas.dpi))
        canvas.supxlabel(wrapped, x=0.99, ha="right", fontsize=8, color=GREY)


def shaded(values: pd.Series) -> ScalarMappable:
    """Colours for a variable. Their lightness rises steadily, so they read in greyscale."""
    visible_on_white = ListedColormap(colormaps["viridis"](np.linspace(0, 0.85, 64)))
    return ScalarMappable(LogNorm(values.min(), values.max()), visible_on_white)


def shade_bar(bar: Colorbar, variable: str) -> None:
    low, high = bar.ax.get_ylim()
    steps = (1.0,) if high > 100 * low else (1.0, 2.0, 3.0, 5.0)
    bar.ax.yaxis.set_major_locator(ticker.LogLocator(subs=steps))
    bar.ax.yaxis.set_major_formatter(lambda value, _: number(value))
    bar.ax.yaxis.set_minor_locator(ticker.NullLocator())
    bar.set_label(symbol(variable), fontsize=LABEL)
