"""From the sums over pseudo-experiments, which have no names, to a Comparison."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayes_sf.core.estimate import Estimate
from bayes_sf.core.problem import Problem
from bayes_sf.preparation.setup import Setup
from bayes_sf.preparation.shared.constraints import Shared
from bayes_sf.remarks import SILENCE, Remarks, warning
from bayes_sf.results import parameters
from bayes_sf.results.comparison import Comparison
from bayes_sf.results.info import Info
from bayes_sf.results.responses import variance_parts
from bayes_sf.studies.comparison import Statistics

Columns = dict[str, np.ndarray]

_COVERAGE = ("coverage68", "coverage95", "coverage68_err", "coverage95_err", "toys")
_FIRST = ("bias", "bias_err", "sd", "reported_sd", "rmse", *_COVERAGE[:2])
_LATER = ("sd_err", "rmse_err", *_COVERAGE[2:])


def label_comparison(
    setup: Setup,
    info: Info,
    truth: np.ndarray,
    outcomes: Mapping[str, Statistics],
    of_means: Mapping[str, Estimate | None],
    shared: Shared | None = None,
) -> Comparison:
    """``of_means`` holds each estimator's answer to the true means, and None for a posterior.

    With ``shared``, the truth and the outcomes have the parameters after the cells.
    """
    rows: dict[str, list[pd.DataFrame]] = defaultdict(list)
    count, remarks = len(setup.centres), SILENCE
    for name, outcome in outcomes.items():
        fit, columns = of_means[name], {"truth": truth} | _picked(outcome, *_FIRST, *_LATER)
        of_cells = {key: column[:count] for key, column in columns.items()}
        unknown = np.full(setup.problem.shape, np.nan)
        of_cells["analytic_bias"] = (
            unknown if fit is None else np.asarray(fit.values) - truth[:count]
        )
        of_cells["analytic_sd"] = unknown if fit is None else _true_errors(fit, setup.problem)
        rows["results"].append(_rows(name, setup, list(setup.functions), of_cells))
        goodness = {"method": name, "chi2": outcome["chi2"], "chi2_err": outcome["chi2_err"]}
        rows["methods"].append(
            pd.DataFrame([goodness]).assign(ndf=np.nan if fit is None else float(fit.ndf))
        )
        if "ratios" in outcome:
            of_ratios = _picked(outcome["ratios"], "truth", *_COVERAGE, "unbounded")
            rows["ratios"].append(_rows(name, setup, setup.quantities.ratios, of_ratios))
        if shared is not None:
            rows["parameters"].append(_of_parameters(name, shared, columns))
        remarks += _troubles(name, outcome, info["toys"], sampled=fit is None)
    tables = {name: pd.concat(parts, ignore_index=True) for name, parts in rows.items()}
    result = Comparison(tables, info, groups={"estimates": _estimates(setup, outcomes, shared)})
    result.remark(remarks)
    return result


def _picked(statistics: Mapping[str, object], *names: str) -> Columns:
    return {name: np.asarray(statistics[name]) for name in names}


def _of_parameters(method: str, shared: Shared, columns: Columns) -> pd.DataFrame:
    names = shared.parameters
    first = names[["name", "x", "Q2"]]
    table = first.assign(**{key: column[-len(names) :, 0] for key, column in columns.items()})
    table.insert(0, "method", method)
    return table.join(names.drop(columns=list(first)))


def _rows(
    method: str, setup: Setup, names: list[str], columns: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """A row for each name and cell, from columns (B, names)."""
    centres = pd.concat([setup.centres] * len(names), ignore_index=True)
    table = pd.DataFrame({"method": method, "function": np.repeat(names, len(setup.centres))})
    table = table.join(centres[["x", "Q2"]])
    table = table.assign(**{key: column.T.ravel() for key, column in columns.items()})
    return table.join(centres.drop(columns=["x", "Q2", "n"]))


def _troubles(name: str, outcome: Statistics, toys: int, sampled: bool) -> Remarks:
    remarks = SILENCE
    if outcome["trouble"]:
        what = "had a divergence" if sampled else "did not converge in some cell"
        remarks += warning(f"{name}: {outcome['trouble']} of {toys} pseudo-experiments {what}.")
    if failed := int(np.sum(outcome["toys"].min(axis=1) < toys)):
        remarks += warning(
            f"{name}: {failed} cells failed in some pseudo-experiments. The column toys says how "
            "many count."
        )
    return remarks


def _true_errors(fit: Estimate, problem: Problem) -> np.ndarray:
    """√(P D Pᵀ) with the sources at the true mean, which a wrong model does not fit."""
    slopes = np.broadcast_to(np.eye(problem.shape[1]), (*problem.shape, problem.shape[1]))
    fit = dataclasses.replace(fit, source_scale=problem.value)
    parts = variance_parts(fit, problem, np.asarray(problem.error)[None], slopes)
    return np.where(fit.solved[:, None], np.sqrt(parts.sum(axis=-1)), np.nan)


def _estimates(
    setup: Setup, outcomes: Mapping[str, Statistics], shared: Shared | None
) -> xr.Dataset:
    """The sampling distributions in ArviZ's schema: each pseudo-experiment is a draw."""
    values = np.stack([outcome["estimates"] for outcome in outcomes.values()], axis=1)[None]
    values, of_parameters = np.split(values, [len(setup.centres)], axis=3)
    # A dimension named method could not be selected: that is a keyword of xarray's sel.
    axes = ("chain", "draw", "estimator", "cell")
    _, draws, _, cells, _ = values.shape
    labels = ([0], np.arange(draws), list(outcomes), np.arange(cells))
    variables = {name: (axes, each) for name, each in setup.quantities.named(values).items()}
    estimates = xr.Dataset(variables, dict(zip(axes, labels, strict=True)))
    if shared is None:
        return estimates
    estimates["parameters"] = (*axes[:3], "parameter"), of_parameters[..., 0]
    return estimates.assign_coords(parameter=parameters.labels(shared.parameters))
