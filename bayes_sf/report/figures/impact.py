"""The figure of `impact`: bands of a quantity's error now, and with the planned points."""

import pandas as pd
from matplotlib.figure import Figure

from bayes_sf.messages import choose
from bayes_sf.report.figures import functions, quantity, style
from bayes_sf.results.impact import Impact

_BANDS = {"err": "now", "err_after": "with the planned points"}


def bands(result: Impact, name: str | None = None) -> Figure:
    """Draw the quantity that gains most, or the named one, for the target that gains most.

    The errors are in percent, unless the quantity may vanish. Each Q² has a panel.
    """
    gains = result.gains().drop(columns=["median", "least"])
    name = choose(name or gains["quantity"].iloc[0], gains["quantity"].unique(), "quantity")
    rows = result.tables["results"].merge(best := gains[gains["quantity"] == name][:1])
    is_relative = (rows["value"].abs() > rows["err"]).all()
    unit = rows["value"].abs() / 100 if is_relative else 1
    rows = pd.concat(rows.assign(high=rows[k] / unit, label=words) for k, words in _BANDS.items())
    marks = {"informative": True, "continuous": True, "spurious": False, "uncorrelated": 1.0}
    plot = quantity.arrange("", rows.assign(value=0.0, low=-rows["high"], **marks))
    figure = functions.draw([plot])
    words = [f"δ{style.symbol(name)}", *(style.literal(f"of {each}") for each in best.iloc[0, 1:])]
    figure.supylabel(" ".join(words) + " (%)" * bool(is_relative), fontsize=style.LABEL)
    for axis in figure.axes:
        axis.locator_params(axis="y", nbins=7)
    return figure
