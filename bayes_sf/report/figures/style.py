"""What the figures share."""

import math
from typing import Any

import numpy as np
from matplotlib import ticker

from bayes_sf.report.text import printable

WIDTH = 9.0
# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MARKERS = "os^vDP*"


def look(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % 7], "marker": _MARKERS[index % 7], "markersize": 3.5}


def literal(name: str) -> str:
    """A user's name, which Matplotlib must neither parse as mathematics nor hide from a legend."""
    name = printable(name if len(name) <= 40 else f"…{name[-39:]}").replace("$", r"\$")
    return f" {name}" if name.startswith("_") else name


def panels(figure: Any, count: int, columns: int, **shared: Any) -> list[Any]:
    columns = min(count, columns)
    axes = list(figure.subplots(math.ceil(count / columns), columns, squeeze=False, **shared).flat)
    for spare in range(count, len(axes)):
        axes[spare].remove()
        axes[spare - columns].xaxis.set_tick_params(labelbottom=True)
    for axis in axes[:count]:
        axis.tick_params(labelsize=8)
    return axes[:count]


def x_scale(axis: Any, x: Any) -> None:
    """Logarithmic if x spans more than a decade, with plain numbers."""
    decades = np.log10(np.max(x) / np.min(x))
    if decades > 1:
        axis.set_xscale("log")
        steps = (1.0, 3.0) if decades < 1.7 else (1.0,)
        axis.xaxis.set_major_locator(ticker.LogLocator(subs=steps, numticks=4))
        axis.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        axis.xaxis.set_minor_locator(ticker.NullLocator())
    else:
        axis.xaxis.set_major_locator(ticker.MaxNLocator(2 if np.min(x) < 0.01 else 4))
