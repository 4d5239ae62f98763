"""The figures that check a posterior, and ArviZ's of draws.

The figures of a Bayesian workflow: prior predictive, residuals, sensitivity, and the χ² fit.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from bayes_sf.bayes import diagnostics
from bayes_sf.messages import InputError
from bayes_sf.physics.kinematics import MASS
from bayes_sf.report.figures.style import (
    GREY,
    WIDTH,
    abscissa,
    blank,
    corner,
    legend,
    literal,
    look,
    panels,
    symbol,
    where,
    x_scale,
)
from bayes_sf.results.result import Result

_MOST_POINTS = 1500
_DIAGNOSES = {"data": "the data decide", "prior": "the prior decides", "conflict": "they conflict"}


def prior_predictive(record: Result) -> Figure:
    """Each measured value, on the central 90 % and 50 % of the values that the prior expects."""
    rows = slice(None, None, 1 + len(record.tables["points"]) // _MOST_POINTS)
    drawn = record.groups["prior_predictive"]["value"].to_numpy()[..., rows]
    measured = record.groups["observed_data"]["value"].to_numpy()[rows]
    x = record.tables["points"]["x"].iloc[rows]
    ends = np.quantile(drawn, [0.05, 0.25, 0.75, 0.95], axis=(0, 1))
    figure = blank(WIDTH, 3.4)
    (axis,) = panels(figure, 1, 1)
    entries = {
        "90 % of the prior's predictions": axis.vlines(x, *ends[[0, 3]], color="#c9dcea", lw=4),
        "50 %": axis.vlines(x, *ends[[1, 2]], color="#7fabcb", lw=4),
        "measured": axis.plot(x, measured, ".", color="black", markersize=3)[0],
    }
    typical = np.median(np.abs(measured))
    if ends.min() > 0 and measured.min() > 0:
        axis.set_yscale("log")
    elif 0 < 20 * typical < np.abs(ends).max():
        axis.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(typical)))
    x_scale(axis, x)
    axis.set(xlabel=symbol("x"), ylabel="value")
    legend(figure, entries)
    return figure


def ranks(record: Result) -> Figure:
    drawn = record.groups["posterior_predictive"]["value"].to_numpy()
    measured = record.groups["observed_data"]["value"].to_numpy()
    figure = blank(6.4, 2.8)
    axis = panels(figure, 1, 1)[0]
    below = ((drawn < measured).mean(axis=(0, 1)) + (drawn <= measured).mean(axis=(0, 1))) / 2
    axis.stairs(*np.histogram(below, np.linspace(0, 1, 21)), fill=True, color=look(0)["color"])
    axis.set(xlabel="share of predictions below the measured value", ylabel="points")
    return figure


def residuals(record: Result) -> Figure:
    """The pulls against x, Q² and W², with the points of any run marked."""
    points = record.tables["points"]
    variables = {"x": points["x"]}
    if "Q2" in points and points["Q2"].nunique() > 1:
        variables |= {"Q2": points["Q2"], "W2": MASS**2 + points["Q2"] * (1 / points["x"] - 1)}
    in_run = points["in_run"].to_numpy(bool) if "in_run" in points else np.zeros(len(points), bool)
    figure = blank(WIDTH, 2.9)
    axes = panels(figure, len(variables), 3, sharey=True)
    for axis, (name, variable) in zip(axes, variables.items(), strict=True):
        _zero_band(axis)
        axis.plot(variable[~in_run], points["pull"][~in_run], ls="", alpha=0.6, **look(0, 2.5))
        (marked,) = axis.plot(variable[in_run], points["pull"][in_run], ls="", **look(4, 4))
        x_scale(axis, variable, narrow=len(axes) > 1)
        axis.set_xlabel(symbol(name))
    axes[0].set_ylabel("pull")
    if in_run.any():
        legend(figure, {"in a run of residuals": marked})
    return figure


def _zero_band(axis: Axes) -> None:
    axis.axhspan(-1, 1, color="0.92", lw=0)
    axis.axhline(0, color=GREY, lw=0.8)


def sensitivity(record: Result) -> Figure:
    """A map of the cells for each quantity; without Q², the likelihood's sensitivity against x."""
    table = record.tables["sensitivity"]
    height = "Q2" if table["Q2"].nunique() > 1 else "likelihood"
    groups = list(table.groupby("quantity", sort=False))
    figure = blank(WIDTH, 0.6 + 2.5 * -(-len(groups) // 3))
    axes, entries = panels(figure, len(groups), 3, sharex=True, sharey=True), {}
    for place, (axis, (name, rows)) in enumerate(zip(axes, groups, strict=True)):
        for index, (diagnosis, words) in enumerate(_DIAGNOSES.items()):
            some = rows[rows["diagnosis"] == diagnosis]
            hollow = {"markerfacecolor": "none"} if diagnosis == "prior" else {}
            style = {**look((0, 1, 4)[index], 3 if len(rows) > 100 else 5), **hollow}
            axis.add_line(line := Line2D(some["x"], some[height], ls=""))
            line.update(style)
            entries[words] = line
        x_scale(axis, rows["x"], narrow=len(axes) > 1)
        corner(axis, symbol(str(name)), 12)
        axis.set_xlabel(symbol("x"))
        if place % 3 == 0:
            axis.set_ylabel(symbol("Q2") if height == "Q2" else "sensitivity to the likelihood")
    low, high = table[height].min(), table[height].max()
    if height == "Q2":
        axes[0].set(yscale="log", ylim=(low / 1.4, high * 1.4 * (high / low) ** 0.12))
    else:
        axes[0].set_ylim(-0.05 * high, 1.25 * high + 1e-3)
    legend(figure, {words: entries[words] for words in _DIAGNOSES.values()})
    return figure


def beside_least_squares(record: Result) -> Figure:
    """For each function: the posterior's mean and deviation, in units of the χ² fit's error."""
    fit: pd.DataFrame = record.tables["least_squares"].set_index("cell")
    own, names = record.tables["results"].loc[fit.index], record.info["functions"]
    figure = blank(WIDTH, 0.5 + 2.0 * len(names))
    axes = panels(figure, 2 * len(names), 2, sharex=True)
    for name, left, right in zip(names, axes[::2], axes[1::2], strict=True):
        error = fit[f"{name}_err"]
        _zero_band(left)
        left.plot(own["x"], (own[name] - fit[name]) / error, ls="", **look(0, 3))
        left.set_ylabel(f"{symbol(name)}: difference / error")
        right.axhline(1, color=GREY, lw=0.8)
        right.plot(own["x"], own[f"{name}_err"] / error, ls="", **look(0, 3))
        right.set(ylabel="ratio of the errors", ylim=(0, max(1.15, right.get_ylim()[1])))
        x_scale(left, own["x"], narrow=True)
    for axis in axes[-2:]:
        axis.set_xlabel(symbol("x"))
    return figure


def of_sampler(record: Result) -> Iterator[tuple[str, str, Figure]]:
    """Each with its name and caption, in the order of the workflow."""
    if "prior_predictive" in record.groups:
        caption = "The measured values should lie among those that the prior alone expects."
        yield "prior-predictive", caption, prior_predictive(record)
    # A prediction has other cells than those whose chains were diagnosed.
    if all(f"{name}_ess" in record.tables["results"] for name in record.info["functions"]):
        yield from _of_convergence(record)
    caption = "Where each measured value lies among its posterior predictions."
    yield "predictive", caption, ranks(record)
    if record.tables["points"]["pull"].notna().any():
        caption = "Measured minus posterior mean, with the shifts, over each point's own error."
        yield "residuals", caption, residuals(record)
    if len(record.tables.get("sensitivity", ())):
        caption = "What each result responds to, when prior or likelihood is raised to a power."
        yield "sensitivity", caption, sensitivity(record)
    if len(record.tables.get("least_squares", ())):
        caption = "The posterior less the χ² fit of each cell, and its error, over the fit's error."
        yield "least-squares", caption, beside_least_squares(record)


def _of_convergence(record: Result) -> Iterator[tuple[str, str, Figure]]:
    results, posterior = record.tables["results"], record.groups["posterior"]
    worst = {}
    for name in record.info["functions"]:
        cell = results[f"{name}_ess"].fillna(np.inf)[posterior["cell"].to_numpy()].idxmin()
        worst[literal(f"{name} in cell {cell}")] = posterior[name].sel(cell=cell, drop=True)
    groups = {"posterior": xr.Dataset(worst)}
    caption = "ArviZ's {} plot of each function in the cell with the fewest effective draws."
    for kind in ("trace", "rank") if record.info["chains"] > 1 else ("trace",):
        figure = diagnostics.plot(kind, groups, (WIDTH + 1, 3.6))
        for axis in figure.axes:
            # A narrow posterior has long tick labels, which would run into each other.
            axis.xaxis.set_major_locator(MaxNLocator(4))
        yield kind, caption.format(kind), figure
    if "energy" in record.groups["sample_stats"]:
        groups["sample_stats"] = record.groups["sample_stats"]
        caption = "ArviZ's energy plot. The two distributions should be about as wide."
        yield "energy", caption, diagnostics.plot("energy", groups, (WIDTH + 1, 3.4))


def distributions(study: Result, posteriors: Mapping[str, Result]) -> tuple[str, Figure]:
    """Each estimator's sampling distribution in the middle cell, beside any posteriors there."""
    estimates, names = study.groups["estimates"], study.info["functions"]
    count = estimates.sizes["cell"]
    rows = study.tables["results"].iloc[count // 2 :: count].iloc[: len(names)]
    centre, truth = rows[["x", "Q2"]].to_numpy()[0], dict(zip(names, rows["truth"], strict=True))
    middle = estimates[names].isel(cell=count // 2, drop=True)
    draws = {m: middle.sel(estimator=m, drop=True).dropna("draw") for m in study.info["methods"]}
    draws = {name: values for name, values in draws.items() if values.sizes["draw"] > 1}
    if not draws:
        raise InputError("Every method failed in the middle cell, so there is nothing to plot.")
    for name, record in posteriors.items():
        posterior = record.groups["posterior"]
        centres = record.tables["results"][["x", "Q2"]].to_numpy()[posterior["cell"]]
        same = np.isclose(centres, centre, atol=0, equal_nan=True).all(axis=1)
        if not same.any() or set(names) - set(posterior):
            raise InputError(
                f"{name} and the study differ in cells or functions. Use the same data."
            )
        draws[name] = posterior[names].isel(cell=same.argmax(), drop=True)
    unit = next(iter(draws.values())).std()
    pulls = {literal(name): (values - xr.Dataset(truth)) / unit for name, values in draws.items()}
    place = where(abscissa(rows), *[rows[abscissa(rows)].iloc[0]] * 2)
    caption = (
        f"ArviZ's intervals of value − truth at {place}, in standard deviations of "
        "the first method."
    )
    size = (WIDTH + 1, 1.6 + 0.22 * len(draws) * len(names))
    return caption, diagnostics.plot_forest(pulls, size)
