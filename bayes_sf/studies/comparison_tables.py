"""The result of ``compare``: from the sums over pseudo-experiments to tables with names.

`comparison` has summed each method's misses (estimate − truth), their squares, the reported errors,
and the intervals that hold the truth. Here those become the bias, the spread and the coverage. Each
column that ends in ``_err`` is a Monte Carlo error, and ``toys`` counts the pseudo-experiments that
gave a finite answer.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from bayes_sf.compiling import run_once
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.messages import SILENCE, note, warning
from bayes_sf.results import parameters, propagation
from bayes_sf.results.draws import Draws
from bayes_sf.results.other_kinds import Comparison
from bayes_sf.results.result import Info
from bayes_sf.studies.parallel import Sums
from bayes_sf.studies.quantities import INTEGRALS, StudiedQuantities
from bayes_sf.studies.truth import Truth
from bayes_sf.uncertain import PARAMETERS, Exact, signed_root

Frames = dict[str, pd.DataFrame]


def label_comparison(
    studied: StudiedQuantities,
    info: Info,
    truth: Truth,
    true: Exact,
    all_sums: Sums,
    of_means: Mapping[str, Estimate | None],
) -> Comparison:
    """Make the result of a study.

    Args:
        truth, true: As `StudiedQuantities.truth` returns them.
        all_sums: The sums of `comparison.compare_batch` over ``info["toys"]`` pseudo-experiments.
        of_means: Each method's estimate of the true means by its name, or None for a posterior.
    """
    toys, remarks, kept, rows = info["toys"], SILENCE, {}, defaultdict(list)
    if held := dict.fromkeys(each.part for each in studied.setup.propagated):
        remarks = note(
            "The pseudo-experiments do not vary what is only propagated, and the reported errors "
            f"leave it out: {', '.join(held)}."
        )
    remarks += studied.rows.remarks
    for i, (method, fit) in enumerate(of_means.items()):
        sums = _starting(all_sums, f"{i} ")
        kept[method] = np.moveaxis(sums["values"], -1, 0)[:toys]
        with np.errstate(all="ignore"):
            found = _by_column(studied, truth, sums, kept[method])
            for name, table in found.items():
                table.insert(0, "truth", np.asarray(true.columns[name]))
            tables = {"results": _of_cells(studied.rows.centres, _analytic(studied, fit, found))}
            tables["methods"] = _mean_chi2(sums, toys, fit)
            tables |= _of_ratios(studied, truth, sums) | _of_single_numbers(studied, found)
        for name, table in tables.items():
            rows[name].append(table.assign(method=method)[["method", *table]])
        if trouble := round(float(sums["trouble"])):
            what = "had a divergence" if fit is None else "did not converge in some cell"
            remarks += warning(f"{method}: {trouble} of {toys} pseudo-experiments {what}.")
        if failed := int(np.sum(sums["n"].min(axis=1) < toys)):
            remarks += warning(
                f"{method}: {failed} cells failed in some pseudo-experiments. The column toys says "
                "how many count."
            )
    whole = {name: pd.concat(parts, ignore_index=True) for name, parts in rows.items()}
    result = Comparison.of(whole, info, groups={"estimates": _estimates(studied, kept)})
    result.remark(remarks + (studied.integrals.remarks if studied.integrals else SILENCE))
    return result


def _starting(sums: Sums, prefix: str) -> Sums:
    return {key.removeprefix(prefix): v for key, v in sums.items() if key.startswith(prefix)}


def _coverage(sums: Sums) -> tuple[Sums, Sums]:
    """Return the shares of intervals that hold the truth; and their binomial errors and count."""
    n = sums["n"]
    shares = {f"coverage{level}": sums[f"in{level}"] / n for level in (68, 95)}
    errors = {f"{name}_err": np.sqrt(p * (1 - p) / n) for name, p in shares.items()}
    return shares, errors | {"toys": n.astype(int)}


def _statistics(sums: Sums, misses: np.ndarray) -> pd.DataFrame:
    """Compute the bias, the spread and the coverage, with a row for each number.

    The variance of a sample variance is σ⁴ (κ − (n − 3) / (n − 1)) / n. The kurtosis κ comes from
    the ``misses`` (T, ...) of the first pseudo-experiments, which show the tails well enough.
    """
    n, (coverage, coverage_errors) = sums["n"], _coverage(sums)
    bias, square = sums["miss"] / n, sums["square"] / n
    sd = np.sqrt(np.maximum(square - bias**2, 0) * n / (n - 1))
    scaled = np.nan_to_num((misses - bias) / sd)
    kurtosis = (scaled**4).sum(axis=0) / (scaled**2).sum(axis=0) ** 2 * len(scaled)
    sd_of_square = np.sqrt((kurtosis - 1) * sd**4 + 4 * bias**2 * sd**2)
    columns = {
        "bias": bias,
        "bias_err": sd / np.sqrt(n),
        "sd": sd,
        "reported_sd": sums["error"] / n,
        "rmse": np.sqrt(square),
        **coverage,
        "sd_err": sd * np.sqrt((kurtosis - (n - 3) / (n - 1)) / (4 * n)),
        "rmse_err": sd_of_square / (2 * np.sqrt(n * square)),
        **coverage_errors,
    }
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()})


def _by_column(studied: StudiedQuantities, truth: Truth, sums: Sums, kept: np.ndarray) -> Frames:
    """Return the statistics of each function, of the parameters and of each derived column."""
    cells, size = studied.setup.problem.shape
    own = _statistics(sums, kept - np.asarray(truth.values))
    found = {name: own[k : cells * size : size] for k, name in enumerate(studied.setup.functions)}
    found |= {PARAMETERS: own[cells * size :: size]} if studied.shared else {}
    if truth.derive is not None:
        misses = np.asarray(run_once(_derived_of_each, truth, kept) - truth.derived)
        rest = _statistics(_starting(sums, "derived_"), misses)
        for name, length in studied.lengths.items():
            table, rest = rest[:length], rest[length:]
            # A checkpoint of an earlier format has more pseudo-experiments for the functions alone.
            if name in found and (found[name]["toys"].to_numpy() > table["toys"][:cells]).all():
                table = pd.concat([found[name], table[cells:]])
            found[name] = table
    return {name: table.reset_index(drop=True) for name, table in found.items()}


def _derived_of_each(truth: Truth, estimates: Array) -> Array:
    return jax.vmap(truth.derived_from)(estimates)


def _analytic(studied: StudiedQuantities, fit: Estimate | None, found: Frames) -> Frames:
    """Add the bias P μ − θ and the spread √(P D Pᵀ) of a linear estimator with the projector P.

    D is the covariance of the points, with the sources at the true means μ and not at the fit of a
    wrong model. A posterior gets NaN.
    """
    if fit is None:
        return {n: found[n].assign(analytic_bias=np.nan, analytic_sd=np.nan) for n in studied.names}
    setup, tables = studied.setup, {}
    fit = dataclasses.replace(fit, source_scale=setup.problem.value)
    linear = studied.rows(propagation.coupled(*propagation.linear(setup, fit, studied.shared)))
    held = [("source", each.part) for each in setup.propagated]
    for name in studied.names:
        sd = np.sqrt(linear.budget(name).drop(columns=held).to_numpy().sum(axis=1))
        bias = linear.value(name) - found[name]["truth"]
        tables[name] = found[name].assign(analytic_bias=bias, analytic_sd=sd)
    return tables


def _mean_chi2(sums: Sums, toys: int, fit: Estimate | None) -> pd.DataFrame:
    chi2, ndf = sums["chi2"] / toys, np.nan if fit is None else fit.ndf
    error = np.sqrt(np.maximum(sums["chi4"] / toys - chi2**2, 0) / (toys - 1))
    return pd.DataFrame([{"chi2": chi2, "chi2_err": error, "ndf": ndf}], dtype=float)


def _of_cells(centres: pd.DataFrame, quantities: Frames) -> pd.DataFrame:
    """Make a table with a row for each quantity and cell."""
    first, last = centres[["x", "Q2"]], centres.drop(columns=["x", "Q2", "n"])
    rows = {name: first.join([table, last]) for name, table in quantities.items()}
    return pd.concat(rows, names=["function"]).reset_index(0).reset_index(drop=True)


def _of_ratios(studied: StudiedQuantities, truth: Truth, all_sums: Sums) -> Frames:
    """Make the table of ratios. ``unbounded`` is the share of 68 % intervals that are infinite."""
    if not (sums := _starting(all_sums, "ratio_")):
        return {}
    coverage, errors = _coverage(sums)
    columns = {"truth": np.asarray(truth.ratios(truth.values)), **coverage, **errors}
    columns["unbounded"], tables = sums["unbounded"] / sums["n"], {}
    for q, name in enumerate(studied.ratios):
        tables[name] = pd.DataFrame({key: column[:, q] for key, column in columns.items()})
        if name in studied.rows.formulas.roots:
            tables[name]["truth"] = signed_root(columns["truth"][:, q])
    return {"ratios": _of_cells(studied.setup.centres, tables)}


def _of_single_numbers(studied: StudiedQuantities, found: Frames) -> Frames:
    """Make the tables of parameters, of their differences and of integrals."""

    def named(names: pd.DataFrame, table: pd.DataFrame, *first: str) -> pd.DataFrame:
        return pd.concat([names[[*first]], table, names.drop(columns=[*first])], axis=1)

    tables = {}
    if studied.shared is not None:
        names, first = studied.shared.parameters.reset_index(drop=True), ("name", "x", "Q2")
        tables["parameters"] = named(names, found[PARAMETERS], *first)
        if studied.pairs.size:
            names = parameters.named_differences(names, studied.pairs).reset_index(drop=True)
            tables["differences"] = named(names, found[parameters.DIFFERENCES], *first)
    if studied.integrals is not None:
        # Released columns keep their places, and this table has rmse after coverage68.
        found[INTEGRALS].insert(6, "rmse", found[INTEGRALS].pop("rmse"))
        names = studied.integrals.table.reset_index(drop=True)
        tables["integrals"] = named(names, found[INTEGRALS], "quantity")
    return tables


def _estimates(studied: StudiedQuantities, kept: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Put each method's first estimates (T, B + P, K) in ArviZ's schema, as draws of one chain."""
    stacked = np.stack(list(kept.values()), axis=1)
    flat = np.moveaxis(stacked.reshape(-1, *stacked.shape[2:]), 0, -1)
    values, of_parameters = np.split(flat, [len(studied.setup.centres)])
    columns = studied.columns(values, of_parameters[:, 0])
    draws = studied.of_functions(Draws({name: np.asarray(v) for name, v in columns.items()}))

    def variable(column: str, axis: str) -> tuple[tuple[str, ...], np.ndarray]:
        # A dimension named method could not be selected: that is a keyword of xarray's sel.
        array = draws.columns[column].T.reshape(1, *stacked.shape[:2], -1)
        return ("chain", "draw", "estimator", axis), array

    labels = {"chain": [0], "draw": np.arange(len(stacked)), "estimator": list(kept)}
    labels["cell"] = np.arange(len(studied.rows.centres))
    estimates = xr.Dataset({n: variable(n, "cell") for n in studied.rows.formulas.names}, labels)
    if studied.shared is None:
        return estimates
    estimates["parameters"] = variable(PARAMETERS, "parameter")
    return estimates.assign_coords(parameter=parameters.labels(studied.shared.parameters))
