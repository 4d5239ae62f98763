"""Figures of the studies (pseudo-experiments, calibration and run plans) and of integrals.

Each function takes the result of `compare`, `calibrate`, `design` or `integrate`, and returns a
figure.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from bayes_sf.messages import InputError, choose
from bayes_sf.physics.processes import NACHTMANN, RULES
from bayes_sf.report.figures import style
from bayes_sf.report.figures.style import WIDTH, blank, literal, panels, symbol
from bayes_sf.results.other_kinds import COVERED, Integral
from bayes_sf.results.result import Result


def comparison(result: Result) -> Figure:
    """Draw bias, spread, reported error and coverage: a row for each method, a mark per cell."""
    results = result.tables["results"].reset_index(drop=True)
    functions, methods = results["function"].unique(), list(results["method"].unique())
    height = 0.25 + 0.34 * len(methods)
    figure = blank(WIDTH + 1.5, 1.3 + height * len(functions))
    grid = panels(figure, 4 * len(functions), 4, sharex="col", sharey=True)
    axes: np.ndarray = np.array(grid, object).reshape(-1, 4)
    along = style.abscissa(results)
    colours = style.colour_bar(axes[0, -1], along, results[along])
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
                axis.scatter(value, place, 9, colours[cells.index], lw=0)
                axis.axvline(ideal, color="0.4", lw=0.8, zorder=1)
                axis.use_sticky_edges = False
                axis.tick_params(axis="y", which="both", length=0)
        row[0].set_ylabel(symbol(function), fontsize=style.LABEL)
    axes[0, 0].set_yticks(range(len(methods)), map(literal, methods))
    axes[0, 0].set_ylim(len(methods) - 0.4, -0.6)
    titles = ("bias / sd", f"sd / sd of {methods[0]}", "reported sd / sd", "68 % coverage")
    for axis, title in zip(axes[-1], titles, strict=True):
        axis.set_xlabel(literal(title))
    return figure


def ranks(result: Result) -> Figure:
    """Draw a calibration's histograms of ranks: a panel for each function, a line for each cell."""
    counts, table = result.arrays["ranks"], result.tables["results"]
    functions, bins = table["function"].unique(), counts.shape[-1]
    figure, expected = blank(WIDTH, 3.2 * math.ceil(len(functions) / 3)), result.info["toys"] / bins
    spread = 2.576 * math.sqrt(expected * (1 - 1 / bins))
    for k, axis in enumerate(panels(figure, len(functions), sharey=True)):
        axis.axhspan(expected - spread, expected + spread, color="0.88")
        axis.plot((np.arange(bins) + 0.5) / bins, counts[:, k].T, color=style.COLOURS[0], alpha=0.4)
        axis.set_title(symbol(functions[k]))
    figure.supxlabel("rank of the truth among the posterior draws")
    return figure


def plan(result: Result) -> Figure:
    """Draw the best and the starting run plan, their errors, and the descent from each start."""
    info, runs, cells = result.info, result.tables["results"], result.tables["cells"]
    figure = blank(WIDTH + 1, 3.3)
    (shares, errors, descent), along = panels(figure, 3), style.abscissa(cells)
    for index, (prefix, label) in enumerate((("", "best"), ("start_", "start"))):
        look, at = style.look(index, 5), runs[f"{prefix}setting"]
        # Runs that end on one setting are one run.
        merged = runs[f"{prefix}share"].groupby(at.map(lambda v: float(f"{v:.3g}"))).sum()
        shares.vlines(merged.index, 0, merged, look["color"])
        shares.plot(merged.index, merged, ls="none", label=label, **look)
        relative = cells[f"{prefix}error"] / cells["truth"].abs()
        errors.semilogy(cells[along], relative, ls="none", **look)
    shares.set(xlabel=info["vary"], ylabel="share of the luminosity", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    errors.set_ylabel(f"relative error on {symbol(info['minimize'])}")
    style.x_axis(errors, along, cells[along], narrow=True)
    descent.plot(np.fmin.accumulate(result.arrays["history"], axis=1).T, color="0.4", lw=0.8)
    descent.set(xlabel="step", ylabel="best loss of each start")
    return figure


def moments(results: Mapping[str, Integral], quantities: Sequence[str] = ()) -> Figure:
    """Draw integrals against Q²: a panel for each quantity and power, and one for the ranges of x.

    Each target of each result is a series, set a little aside from the others. Lines join its
    points only if they have one range of x.
    """
    tables = [each.tables["results"].assign(label=name) for name, each in results.items()]
    rows = pd.concat(tables, ignore_index=True)
    names = rows["quantity"].str.removeprefix(f"{NACHTMANN} ")
    rows = rows[names.isin([choose(n, names.unique(), "quantity") for n in quantities] or names)]
    if rows["Q2"].isna().any():
        raise InputError("These integrals have no Q² to be drawn against. Give --Q2, such as 4,10.")
    keys = rows.filter(["label"] * (len(results) > 1) + ["target", "charge"]).to_numpy()
    series, labels = pd.factorize(np.array([" ".join(map(str, k[pd.notna(k)])) for k in keys]))
    rows = rows.reindex(columns=rows.columns.union([*COVERED])).assign(series=series)
    groups = rows.sort_values("Q2").groupby(["quantity", "power"])
    columns = 2 if rows["power"].nunique() < 3 and len(groups) != 2 else 3
    figure = blank(WIDTH + 1.5 * (columns - 2), 0.9 + 2.6 * (len(groups) // columns + 1))
    *axes, ranges = panels(figure, len(groups) + 1, columns)
    entries: dict[int, Artist] = {}
    one_range = all(each.has_one_range() for each in results.values())
    scales = np.unique(rows["Q2"])
    step = np.clip(scales[-1] / scales[0], 3, 100) ** (0.06 / len(labels))
    for axis, (_, group) in zip(axes, groups, strict=True):
        axis.set_title(_integral_title(*group[["quantity", "power"]].iloc[0]))
        for index in group["series"].unique():
            own, look = group[group["series"] == index], style.look(index)
            beside, line = own["Q2"] * step ** (index - series.max() / 2), "-" * one_range
            entries[index] = axis.errorbar(beside, own["value"], own["err"], ls=line, **look)[0]
            ranges.vlines(beside, own[COVERED[0]], own[COVERED[1]], "0.85", lw=4, zorder=0)
            ranges.vlines(beside, own["x_min"], own["x_max"], look["color"])
    for axis in (*axes, ranges):
        axis.set(xscale="log", xlabel=symbol("Q2"), xlim=(scales[0] / 1.25, scales[-1] * 1.25))
        axis.set_xticks(ticks := scales[:: 1 + len(scales) // 7], [f"{q2:.3g}" for q2 in ticks])
        axis.set_xticks([], minor=True)
    (low, high), *others = rows[["x_min", "x_max"]].drop_duplicates().to_numpy()
    span = "range of $x$" if others else f"$x$ from {low:.3g} to {high:.3g}"
    ranges.set(title=f"{span} (grey: data)", yscale="log")
    if legend := {literal(labels[i]): entries[i] for i in sorted(entries) if labels[i]}:
        style.legend(figure, legend)
    differ = "" if one_range else " The range of x changes with Q²."
    style.footnote(figure, f"No tail and no elastic term are added.{differ}")
    return figure


def _integral_title(name: str, power: float) -> str:
    if name.startswith(f"{NACHTMANN} "):
        return f"Nachtmann {symbol(name.split()[1])}, $n$ = {power + 2:g}"
    factor = f"x^{{{power:g}}}" if power else ""
    return name if name in RULES else rf"$\int {factor}\,${symbol(name)}$\,dx$"


def distributions(study: Result, posteriors: Mapping[str, Result]) -> tuple[str, Figure]:
    """Return a caption, and ArviZ's forest plot of the estimators and posteriors in one cell.

    For each estimator it shows the distribution of value − truth over the pseudo-experiments, in
    the middle cell. The posteriors must have the same cell.
    """
    import xarray as xr

    from bayes_sf.bayes import diagnostics

    estimates, names = study.groups["estimates"], study.info["functions"]
    count = estimates.sizes["cell"]
    rows = study.tables["results"].iloc[count // 2 :: count].iloc[: len(names)]
    centre, truth = rows[["x", "Q2"]].to_numpy()[0], dict(zip(names, rows["truth"], strict=True))
    middle = estimates[names].isel(cell=count // 2, drop=True)
    draws = {m: middle.sel(estimator=m, drop=True).dropna("draw") for m in study.info["methods"]}
    draws = {name: values for name, values in draws.items() if values.sizes["draw"] > 1}
    if not draws:
        raise InputError("Every method failed in the middle cell, so there is nothing to plot.")
    for name, result in posteriors.items():
        posterior = result.groups["posterior"]
        centres = result.tables["results"][["x", "Q2"]].to_numpy()[posterior["cell"]]
        same = np.isclose(centres, centre, atol=0, equal_nan=True).all(axis=1)
        if not same.any() or set(names) - set(posterior):
            raise InputError(
                f"{name} and the study differ in cells or functions. Use the same data."
            )
        draws[name] = posterior[names].isel(cell=same.argmax(), drop=True)
    unit = next(iter(draws.values())).std()
    pulls = {literal(name): (values - xr.Dataset(truth)) / unit for name, values in draws.items()}
    place = style.where(along := style.abscissa(rows), rows[along].iloc[0])
    caption = f"ArviZ's intervals of value − truth at {place}, in sd of the first method."
    figure = diagnostics.plot_forest(pulls, (WIDTH + 1, 1.6 + 0.22 * len(draws) * len(names)))
    figure.axes[-1].set_xlabel(f"(value − truth) / sd of {next(iter(pulls))}, at {place}")
    return caption, figure
