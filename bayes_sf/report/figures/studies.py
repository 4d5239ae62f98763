"""Figures of pseudo-experiments, calibration and run plans."""

import math
from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from bayes_sf.report.figures.style import (
    LABEL,
    WIDTH,
    abscissa,
    blank,
    literal,
    look,
    panels,
    shade_bar,
    shaded,
    symbol,
    where,
    x_scale,
)
from bayes_sf.results.result import Result


def comparison(record: Result) -> Figure:
    """A row for each method, and in it a mark for each cell."""
    results = record.tables["results"]
    functions, methods = results["function"].unique(), list(results["method"].unique())
    height = 0.25 + 0.34 * len(methods)
    figure = blank(WIDTH + 1.5, 1.3 + height * len(functions))
    grid = panels(figure, 4 * len(functions), 4, sharex="col", sharey=True)
    axes: np.ndarray = np.array(grid, object).reshape(-1, 4)
    along = abscissa(results)
    shades = shaded(results[along])
    for row, function in zip(axes, functions, strict=True):
        table = results[results["function"] == function]
        base = table["sd"][table["method"] == methods[0]].to_numpy()
        for index, method in enumerate(methods):
            cells = table[table["method"] == method]
            noise = cells["sd_err"] / cells["sd"]
            figures = (
                (cells["bias"] / cells["sd"], cells["bias_err"] / cells["sd"], 0.0),
                (cells["sd"] / base, 0 * noise, 1.0),
                (cells["reported_sd"] / cells["sd"], noise, 1.0),
                (cells["coverage68"], cells["coverage68_err"], 0.6827),
            )
            place = index + 0.6 * (cells[along].rank(method="first", pct=True) - 0.5)
            for axis, (value, error, ideal) in zip(row, figures, strict=True):
                reach = 2 * error.median()
                axis.barh(index, 2 * reach, 0.8, ideal - reach, color="0.87", zorder=0)
                axis.scatter(value, place, 9, shades.to_rgba(cells[along].to_numpy()), lw=0)
                axis.axvline(ideal, color="0.4", lw=0.8, zorder=1)
                axis.use_sticky_edges = False
                axis.tick_params(axis="y", which="both", length=0)
        row[0].set_ylabel(symbol(function), fontsize=LABEL)
    axes[0, 0].set_yticks(range(len(methods)), map(literal, methods))
    axes[0, 0].set_ylim(len(methods) - 0.4, -0.6)
    titles = ("bias / sd", f"sd / sd of {methods[0]}", "reported sd / sd", "68 % coverage")
    for axis, title in zip(axes[-1], titles, strict=True):
        axis.set_xlabel(literal(title))
    shade_bar(figure.colorbar(shades, ax=axes, aspect=30, pad=0.015), along)
    return figure


def ranks(record: Result) -> Figure:
    """For each function its first, middle and last cell, and the one that is least flat."""
    counts, results = record.arrays["ranks"], record.tables["results"]
    cells, functions, bins = counts.shape
    figure = blank(WIDTH + 1, 0.6 + 1.9 * functions)
    axes, expected = iter(panels(figure, 4 * functions, 4, sharey=True)), record.info["toys"] / bins
    spread = 2.576 * math.sqrt(expected * (1 - 1 / bins))
    for k in range(functions):
        rows = results.iloc[k * cells : (k + 1) * cells]
        for cell in (0, cells // 2, cells - 1, int(rows["p_value"].argmin())):
            axis, row = next(axes), rows.iloc[cell]
            axis.axhspan(expected - spread, expected + spread, color="0.88")
            axis.stairs(
                counts[cell, k], np.linspace(0, 1, bins + 1), color=look(0)["color"], lw=1.5
            )
            place = where(abscissa(rows), *[row[abscissa(rows)]] * 2)
            title = f"{symbol(row['function'])}, {place}: p = {row['p_value']:.2g}"
            axis.set_title(title, fontsize=8)
    figure.supxlabel("rank of the truth among the posterior draws")
    return figure


def plan(record: Result) -> Figure:
    info, runs, cells = record.info, record.tables["results"], record.tables["cells"]
    figure = blank(WIDTH + 1, 3.3)
    shares, errors, descent = panels(figure, 3, 3)
    for index, (prefix, label) in enumerate((("", "best"), ("start_", "start"))):
        style, at = look(index, 5), runs[f"{prefix}setting"]
        # Runs that end on one setting are one run.
        merged = runs[f"{prefix}share"].groupby(at.map(lambda v: float(f"{v:.3g}"))).sum()
        shares.vlines(merged.index, 0, merged, style["color"])
        shares.plot(merged.index, merged, ls="none", label=label, **style)
        relative = cells[f"{prefix}error"] / cells["truth"].abs()
        errors.semilogy(cells[abscissa(cells)], relative, ls="none", **style)
    shares.set(xlabel=info["vary"], ylabel="share of the luminosity", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    errors.set(
        xlabel=symbol(abscissa(cells)), ylabel=f"relative error on {symbol(info['minimize'])}"
    )
    x_scale(errors, cells[abscissa(cells)], narrow=True)
    descent.plot(np.fmin.accumulate(record.arrays["history"], axis=1).T, color="0.4", lw=0.8)
    descent.set(xlabel="step", ylabel="best loss of each start")
    return figure


FIGURES: dict[str, tuple[Callable[[Result], Figure], str]] = {
    "methods": (
        comparison,
        "Bias, spread, reported error and coverage, with a mark for each cell. The grey bands "
        "reach two Monte Carlo errors from the ideal.",
    ),
    "ranks": (
        ranks,
        "Ranks of the truth, with the band that holds 99 % of a flat histogram's bins.",
    ),
    "plan": (plan, "The best plan beside the starting one, and the descent from each start."),
}
"""By name, with their captions."""
