"""The figures that check a posterior, and ArviZ's of draws."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayes_sf.bayes.diagnostics import with_arviz
from bayes_sf.errors import InputError
from bayes_sf.report.figures import workflow
from bayes_sf.report.figures.style import WIDTH, abscissa, literal, where
from bayes_sf.results.record import Record


def of_sampler(record: Record) -> Iterator[tuple[str, str, Figure]]:
    """Each with its name and caption, in the order of the workflow."""
    if "prior_predictive" in record.groups:
        caption = "The measured values should lie among those that the prior alone expects."
        yield "prior-predictive", caption, workflow.prior_predictive(record)
    # A prediction has other cells than those whose chains were diagnosed.
    if all(f"{name}_ess" in record.tables["results"] for name in record.info["functions"]):
        yield from _of_convergence(record)
    caption = "Where each measured value lies among its posterior predictions."
    yield "predictive", caption, workflow.ranks(record)
    if record.tables["points"]["pull"].notna().any():
        caption = "Measured minus posterior mean, with the shifts, over each point's own error."
        yield "residuals", caption, workflow.residuals(record)
    if len(record.tables.get("sensitivity", ())):
        caption = "What each result responds to, when prior or likelihood is raised to a power."
        yield "sensitivity", caption, workflow.sensitivity(record)
    if len(record.tables.get("least_squares", ())):
        caption = "The posterior less the χ² fit of each cell, and its error, over the fit's error."
        yield "least-squares", caption, workflow.beside_least_squares(record)


def _of_convergence(record: Record) -> Iterator[tuple[str, str, Figure]]:
    results, posterior = record.tables["results"], record.groups["posterior"]
    worst = {}
    for name in record.info["functions"]:
        cell = results[f"{name}_ess"].fillna(np.inf)[posterior["cell"].to_numpy()].idxmin()
        worst[literal(f"{name} in cell {cell}")] = posterior[name].sel(cell=cell, drop=True)
    groups = {"posterior": xr.Dataset(worst)}
    caption = "ArviZ's {} plot of each function in the cell with the fewest effective draws."
    for kind in ("trace", "rank") if record.info["chains"] > 1 else ("trace",):
        figure = with_arviz.plot(kind, groups, (WIDTH + 1, 3.6))
        for axis in figure.axes:
            # A narrow posterior has long tick labels, which would run into each other.
            axis.xaxis.set_major_locator(MaxNLocator(4))
        yield kind, caption.format(kind), figure
    if "energy" in record.groups["sample_stats"]:
        groups["sample_stats"] = record.groups["sample_stats"]
        caption = "ArviZ's energy plot. The two distributions should be about as wide."
        yield "energy", caption, with_arviz.plot("energy", groups, (WIDTH + 1, 3.4))


def distributions(study: Record, posteriors: Mapping[str, Record]) -> tuple[str, Figure]:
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
    return caption, with_arviz.plot_forest(pulls, size)
