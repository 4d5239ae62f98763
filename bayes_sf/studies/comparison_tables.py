"""From the sums over pseudo-experiments, which have no names, to a Comparison."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayes_sf.estimators.estimate import Estimate
from bayes_sf.messages import SILENCE, Remarks, note, warning
from bayes_sf.results import parameters, propagation
from bayes_sf.results.draws import Draws
from bayes_sf.results.other_kinds import Comparison
from bayes_sf.results.parameters import DIFFERENCES
from bayes_sf.results.result import Info
from bayes_sf.studies.comparison import Statistics
from bayes_sf.studies.studied import INTEGRALS, Studied
from bayes_sf.uncertain import ASSUMED, PARAMETERS, Exact, signed_root

Columns = dict[str, np.ndarray]

_COVERAGE = ("coverage68", "coverage95", "coverage68_err", "coverage95_err", "toys")
_SPREAD = (
    "bias",
    "bias_err",
    "sd",
    "reported_sd",
    "rmse",
    *_COVERAGE[:2],
    "sd_err",
    "rmse_err",
    *_COVERAGE[2:],
)
_OF_INTEGRALS = ("truth", "bias", "bias_err", "sd", "reported_sd", "coverage68")


def label_comparison(
    studied: Studied,
    info: Info,
    truth: Exact,
    outcomes: Mapping[str, Statistics],
    of_means: Mapping[str, Estimate | None],
    ratios: list[str],
) -> Comparison:
    """``of_means`` holds each estimator's answer to the true means, and None for a posterior."""
    rows: dict[str, list[pd.DataFrame]] = defaultdict(list)
    remarks = _held_exact(studied) + studied.rows.remarks
    for method, outcome in outcomes.items():
        fit, found = of_means[method], _by_column(studied, outcome)
        found = {
            name: {"truth": np.asarray(truth.columns[name])} | each for name, each in found.items()
        }
        analytic = _analytic(studied, fit, truth)
        each = {name: found[name] | analytic[name] for name in studied.quantities}
        tables = {"results": _of_cells(studied.rows.centres, each)}
        ndf = np.nan if fit is None else float(fit.ndf)
        tables["methods"] = pd.DataFrame(
            [_picked(outcome, "chi2", "chi2_err") | {"ndf": ndf}], dtype=float
        )
        if "ratios" in outcome:
            columns = _picked(outcome["ratios"], "truth", *_COVERAGE, "unbounded")
            each = {name: {k: v[:, q] for k, v in columns.items()} for q, name in enumerate(ratios)}
            for name in set(ratios) & set(studied.rows.formulas.roots):
                each[name]["truth"] = signed_root(each[name]["truth"])
            tables["ratios"] = _of_cells(studied.setup.centres, each)
        tables |= _of_parameters(studied, found) | _of_integrals(studied, found)
        for name, table in tables.items():
            rows[name].append(table.assign(method=method)[["method", *table]])
        remarks += _troubles(method, outcome, info["toys"], sampled=fit is None)
    whole = {name: pd.concat(parts, ignore_index=True) for name, parts in rows.items()}
    result = Comparison.of(whole, info, groups={"estimates": _estimates(studied, outcomes)})
    result.remark(remarks + (studied.integrals.remarks if studied.integrals else SILENCE))
    return result


def _picked(statistics: Mapping[str, object], *names: str) -> Columns:
    return {name: np.asarray(statistics[name]) for name in names}


def _by_column(studied: Studied, outcome: Statistics) -> dict[str, Columns]:
    """The outcome's rows are the cells, and then the parameters."""
    count, own = len(studied.setup.centres), _picked(outcome, *_SPREAD)
    found = {
        name: {key: each[:count, k] for key, each in own.items()}
        for k, name in enumerate(studied.setup.functions)
    }
    if studied.shared is not None:
        found[PARAMETERS] = {key: each[count:, 0] for key, each in own.items()}
    derived = studied.split(_picked(outcome["derived"], *_SPREAD)) if "derived" in outcome else {}
    for name in found.keys() & derived.keys():
        # A checkpoint of an earlier format has more pseudo-experiments for the functions alone.
        if (found[name]["toys"] > derived[name]["toys"][:count]).all():
            derived[name] = {
                k: np.append(found[name][k], v[count:]) for k, v in derived[name].items()
            }
    return found | derived


def _analytic(studied: Studied, fit: Estimate | None, truth: Exact) -> dict[str, Columns]:
    """P μ − θ, and √(P D Pᵀ) with the sources at the true mean, not at a wrong model's fit."""
    if fit is None:
        unknown = np.full(len(studied.rows.centres), np.nan)
        return {n: {"analytic_bias": unknown, "analytic_sd": unknown} for n in studied.quantities}
    setup = studied.setup
    fit = dataclasses.replace(fit, source_scale=setup.problem.value)
    linear = studied.rows(propagation.coupled(*propagation.linear(setup, fit, studied.shared)))
    held = [("source", each.part) for each in setup.propagated]
    return {
        name: {
            "analytic_bias": linear.value(name) - np.asarray(truth.columns[name]),
            "analytic_sd": np.sqrt(linear.budget(name).drop(columns=held).to_numpy().sum(axis=1)),
        }
        for name in studied.quantities
    }


def _of_cells(centres: pd.DataFrame, quantities: Mapping[str, Columns]) -> pd.DataFrame:
    """A row for each quantity and cell."""
    first, last = centres[["x", "Q2"]], centres.drop(columns=["x", "Q2", "n"])
    rows = [first.assign(**columns).join(last) for columns in quantities.values()]
    return (
        pd.concat(rows, keys=quantities, names=["function"]).reset_index(0).reset_index(drop=True)
    )


def _of_parameters(studied: Studied, found: Mapping[str, Columns]) -> dict[str, pd.DataFrame]:
    def table(names: pd.DataFrame, columns: Columns) -> pd.DataFrame:
        first = ["name", "x", "Q2"]
        return names[first].assign(**columns).join(names.drop(columns=first))

    if studied.shared is None:
        return {}
    names = studied.shared.parameters
    tables = {"parameters": table(names, found[PARAMETERS])}
    if DIFFERENCES in found:
        tables["differences"] = table(
            parameters.named_differences(names, studied.pairs), found[DIFFERENCES]
        )
    return tables


def _of_integrals(studied: Studied, found: Mapping[str, Columns]) -> dict[str, pd.DataFrame]:
    if studied.integrals is None:
        return {}
    names, columns = studied.integrals.table, found[INTEGRALS]
    table = names[["quantity"]].assign(**{key: columns[key] for key in (*_OF_INTEGRALS, *columns)})
    return {"integrals": table.join(names.drop(columns="quantity"))}


def _held_exact(studied: Studied) -> Remarks:
    parts = dict.fromkeys(each.part for each in studied.setup.propagated)
    words = (
        "The pseudo-experiments do not vary what is only propagated, and the reported errors leave "
        f"it out: {', '.join(parts)}."
    )
    return note(words) if parts else SILENCE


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


def _estimates(studied: Studied, outcomes: Mapping[str, Statistics]) -> xr.Dataset:
    """The sampling distributions in ArviZ's schema: each pseudo-experiment is a draw."""
    setup = studied.setup
    kept = np.stack([outcome["estimates"] for outcome in outcomes.values()], axis=1)
    values, of_parameters = np.split(
        kept.reshape(-1, *kept.shape[2:]).T, [len(setup.centres)], axis=1
    )
    columns = dict(zip(setup.functions, values, strict=True))
    columns[ASSUMED] = np.zeros((len(setup.propagated), values.shape[-1]))
    columns |= {PARAMETERS: of_parameters[0]} if studied.shared else {}
    draws = studied.rows(propagation.coupled(Draws(columns), studied.couple))

    def variable(column: str, axis: str) -> tuple[tuple[str, ...], np.ndarray]:
        # A dimension named method could not be selected: that is a keyword of xarray's sel.
        array = draws.columns[column].T.reshape(1, *kept.shape[:2], -1)
        return ("chain", "draw", "estimator", axis), array

    labels = {"chain": [0], "draw": np.arange(len(kept)), "estimator": list(outcomes)}
    labels["cell"] = np.arange(len(studied.rows.centres))
    estimates = xr.Dataset({n: variable(n, "cell") for n in studied.rows.formulas.names}, labels)
    if studied.shared is None:
        return estimates
    estimates["parameters"] = variable(PARAMETERS, "parameter")
    return estimates.assign_coords(parameter=parameters.labels(studied.shared.parameters))
