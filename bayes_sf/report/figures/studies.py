"""Figures of pseudo-experiments, calibration and run plans."""

import math
from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from bayes_sf.report.figures.style import (
    WIDTH,
    abscissa,
    blank,
    literal,
    look,
    panels,
    symbol,
    where,
    x_scale,
)
from bayes_sf.results.record import Record


def comparison(record: Record) -> Figure:
    results = record.tables["results"]
    functions, methods = results["function"].unique(), results["method"].unique()
    figure = blank(WIDTH + 1, 8)
    grid = panels(figure, 4 * len(functions), len(functions), sharex=True, sharey="row")
    axes = np.array(grid, object).reshape(4, -1)
    labels = ("bias / sd", f"sd / sd of {methods[0]}", "reported sd / sd", "68 % coverage")
    for column, function in zip(axes.T, functions, strict=True):
        table = results[results["function"] == function]
        base = table["sd"][table["method"] == methods[0]].to_numpy()
        for index, method in enumerate(methods):
            rows = table[table["method"] == method]
            ratio, noise = rows["reported_sd"] / rows["sd"], rows["sd_err"] / rows["sd"]
            series = (
                (rows["bias"] / rows["sd"], rows["bias_err"] / rows["sd"]),
                (rows["sd"] / base, None),
                (ratio, ratio * noise),
                (rows["coverage68"], rows["coverage68_err"]),
            )
            # Methods that agree would hide one another.
            x = rows[abscissa(results)] * (1 + 0.025 * (index - (len(methods) - 1) / 2))
            for axis, (value, error) in zip(column, series, strict=True):
                axis.errorbar(
                    x, value, error, ls="none", lw=0.6, label=literal(method), **look(index, 3.5)
                )
        for axis, ideal in zip(column, (0, 1, 1, 0.6827), strict=True):
            axis.axhline(ideal, color="0.4", lw=0.8)
        column[0].set_title(symbol(function))
        column[-1].set_xlabel(symbol(abscissa(results)))
    x_scale(axes[0, 0], results[abscissa(results)], narrow=len(functions) > 2)
    for axis, label in zip(axes[:, 0], labels, strict=True):
        axis.set_ylabel(literal(label))
    legend = axes[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=5, frameon=False)
    return figure


def ranks(record: Record) -> Figure:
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


def plan(record: Record) -> Figure:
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


FIGURES: dict[str, tuple[Callable[[Record], Figure], str]] = {
    "methods": (
        comparison,
        "Bias, spread, reported error and coverage, with their Monte Carlo errors.",
    ),
    "ranks": (
        ranks,
        "Ranks of the truth, with the band that holds 99 % of a flat histogram's bins.",
    ),
    "plan": (plan, "The best plan beside the starting one, and the descent from each start."),
}
"""By name, with their captions."""
