"""The checks of a posterior, put in words for its verdict, notes and warnings.

They ask whether the chains have converged, whether the posterior predicts the data, as a whole and
locally, and whether the data or the prior decide each quantity. The statistics are computed in
`bayes.diagnostics` and `bayes.resolution`. `from_draws` runs the checks on a new posterior, and
`restate` repeats those that need no model.
"""

import copy
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_sf.bayes import diagnostics
from bayes_sf.bayes.density import Model
from bayes_sf.bayes.diagnostics import BFMI, ESS_PER_CHAIN, RHAT, sensitivities
from bayes_sf.bayes.inference import Inference
from bayes_sf.bayes.options import ModelOptions
from bayes_sf.bayes.resolution import Run, find_runs, variables_of
from bayes_sf.bayes.samplers.sampling import Chains
from bayes_sf.messages import SILENCE, InputError, Remarks, note, warning
from bayes_sf.results import parameters
from bayes_sf.results.posterior import Posterior

# The opening words of the warnings that no longer hold once the draws are sliced.
_ABOUT_DRAWS = ("Not converged:", "The predictive check")
# Above this R-hat, chains that began in different modes have stayed there.
_STUCK = 1.1
# The predictive check fails for a p-value this near to 0 or 1.
_IMPLAUSIBLE = 0.005

WEAK, STRONG = 0.03, 0.25
"""Thresholds of the power-scaling sensitivity. Below `WEAK` the likelihood gives at most a third of
the precision. Above `STRONG`, doubling the power of the prior or of the likelihood would move the
result by more than a standard deviation.
"""


def check_convergence(result: Posterior, modes: int = 1, target_accept: float = 0.8) -> bool:
    """Judge R-hat, ESS, divergences and BFMI, and add the verdict and its columns to the result.

    ``modes`` is the number of separate ones, among which the chains' starts were dealt out. Returns
    whether sampling can stop, because more draws would not improve the verdict.
    """
    derived = [name for name in result.quantities if name not in result.functions]
    draws, statistics = result.draws().drop_vars(derived), result.groups["sample_stats"]
    draws, info = diagnostics.visible(draws), result.info
    checks = diagnostics.convergence(draws)
    for name in result.functions:
        for column, key in ((f"{name}_rhat", "rhat"), (f"{name}_ess", "bulk")):
            result.results[column] = pd.Series(checks[key][name], draws["cell"].to_numpy())
    divergences = int(statistics["diverging"].sum())
    worst = diagnostics.worst(draws, checks) | {"divergences": float(divergences)}
    rhat, fewest = worst["rhat"], min(worst["ess_bulk"], worst["ess_tail"])
    summary = (
        f"R-hat is at most {rhat:.3f}, and there are at least {worst['ess_bulk']:.0f} effective "
        f"draws in the bulk and {worst['ess_tail']:.0f} in the tails"
    )
    info["diagnostics"], info["converged"] = worst, True
    if info["sampler"] == "exact":
        info["verdicts"] = [f"The posterior is Gaussian, so the draws are exact. {summary}."]
        return True
    bfmi = worst["bfmi"] = diagnostics.bfmi(statistics)
    needed = ESS_PER_CHAIN * draws.sizes["chain"]
    # R-hat passes from about twice the effective draws that are asked for.
    factor = np.clip(3 * needed / max(fewest, 1.0), 2, 20)
    longer = f"raise --draws to {500 * math.ceil(factor * draws.sizes['draw'] / 500)}"
    shorter = "raise --target-accept to 0.995, or " * (target_accept < 0.995)
    faults = {
        f"the chains disagree (R-hat above {RHAT}): {longer}": rhat > RHAT,
        f"there are fewer than {needed} effective draws: {longer}": fewest < needed,
        f"{divergences} draws diverged: {shorter}use a tighter prior": divergences > 0,
        f"the energy mixes poorly (BFMI below {BFMI}): use a tighter prior": not bfmi >= BFMI,
    }
    present = [fault for fault, is_present in faults.items() if is_present]
    # Chains that agree have crossed between the modes, provided that each mode had one.
    if stuck := modes > draws.sizes["chain"] or (modes > 1 and rhat > _STUCK):
        present = [
            f"the posterior has {modes} separate modes, and more draws will not weigh them. Write "
            "the form or prior so that it has one solution: make m² the parameter in place of m, "
            "say, or give m a prior of one sign"
        ]
    result.remark(Remarks(warnings=tuple(f"Not converged: {fault}." for fault in present)))
    info["converged"] = not present
    info["verdicts"] = [
        f"{info['sampler'].upper()} {'did not converge' if present else 'converged'}. {summary}. "
        f"{divergences} divergences; BFMI {bfmi:.2f}."
    ]
    return stuck or (rhat <= RHAT and fewest >= needed)


def check_predictions(result: Posterior, discrepancy: np.ndarray) -> dict[str, np.ndarray]:
    """Add the posterior predictive check and leave-one-out cross-validation to the result.

    The predictive p-value is the share of the draws whose `Chains.discrepancy` is positive.
    Returns the columns ``elpd`` and ``pareto_k`` (N,) of the table of points.
    """
    p_value = float(np.mean(discrepancy > 0))
    if not _IMPLAUSIBLE <= p_value <= 1 - _IMPLAUSIBLE:
        outliers = ", and if a few are large try --likelihood student-t"
        outliers *= result.info["likelihood"] == "normal"
        cure = (
            f"small (see the pulls of --show points{outliers}), or the prior too stiff "
            "(try a freer one, such as --prior normal with --cells auto)"
            if p_value < _IMPLAUSIBLE
            else "large, or one that is read as uncorrelated may be common to the points: try "
            "--treat 'LABEL=multiplicative'"
        )
        result.remark(warning(f"The predictive check fails. The errors may be too {cure}."))
    logs = result.groups["log_likelihood"]["value"].to_numpy()
    elpd, k, totals = diagnostics.loo(logs, diagnostics.relative_efficiency(result.draws()))
    if unreliable := int(np.sum(~(k <= totals["k_limit"]))):
        text = (
            f"LOO is unreliable for {unreliable} of {len(k)} points (Pareto k above "
            f"{totals['k_limit']:.2g}), as happens where a cell has few points. The posterior "
            "itself is not affected."
        )
        result.remark(note(text))
    share = f"{p_value:.0%}" if 0.01 <= p_value <= 0.99 else f"{p_value:.1%}"
    result.info.update({"predictive_p_value": p_value, "loo": totals | {"unreliable": unreliable}})
    result.info["verdicts"] += [
        f"Data drawn from the posterior fit worse than the measured ones {share} of the time.",
        f"LOO: elpd = {totals['elpd']:.1f} ± {totals['se']:.1f}, with {totals['p']:.1f} effective "
        "parameters.",
    ]
    return {"elpd": elpd, "pareto_k": k}


def check_residuals(
    inference: Inference, mean: np.ndarray, options: ModelOptions
) -> tuple[np.ndarray, Remarks]:
    """Tell (N,) which points lie in a run of residuals around the posterior's ``mean`` (N,).

    A smooth prior that leaves a run is refused, as it claims to follow any shape. Where the user
    has stated the shape, its smoothness or the cells, the run is a poor fit and gets a warning.
    """
    model, variables = inference.model, variables_of(inference.setup.points)
    runs = find_runs(model, mean, variables)
    in_run = np.isin(np.arange(len(mean)), [row for run in runs for row in run.points])
    if not runs:
        return in_run, SILENCE
    places = "; ".join(_place(run, model.grid.functions[run.function]) for run in runs)
    cure = _cure(inference, runs[0], variables[runs[0].variable])
    if model.prior.process is not None and not options.hyper:
        raise InputError(
            f"The smooth prior cannot follow the data, and leaves a run of residuals: {places}. "
            f"Its errors would not cover the truth there. {cure}"
        )
    return in_run, warning(
        f"The predictive check finds a run of residuals: {places}. There the model that you "
        f"stated does not describe the data. {cure}"
    )


def _place(run: Run, function: str) -> str:
    where = f"{run.low:.4g} ≤ {run.variable} ≤ {run.high:.4g}"
    if run.low == run.high:
        where = f"{run.variable} = {run.low:.4g}"
    side = "more" if run.sigmas > 0 else "less"
    return f"{len(run.points)} points at {where} ask for {side} {function} ({abs(run.sigmas):.1f}σ)"


def _cure(inference: Inference, run: Run, variable: np.ndarray) -> str:
    # The run is only the core of the structure, so the cuts stay clear of it.
    values = np.unique(variable[np.isfinite(variable)])
    first, last = np.searchsorted(values, [run.low, run.high])
    clear, between = max(2, (last - first) // 2), (values[1:] + values[:-1]) / 2
    sides = [
        f"'{run.variable}{sign}{between[place]:.4g}'"
        for sign, place in (("<", first - clear - 1), (">", last + clear))
        if 0 <= place < len(between)
    ]
    if inference.shared is not None:
        freer = "Let each cell have its own value, without --common or --form"
    elif inference.model.prior.structure == "cells":
        freer = "Take narrower cells"
    else:
        freer = "Let each cell have its own value (--prior normal)"
    cuts = f", or keep to one side of the run (--select {' or '.join(sides)})" if sides else ""
    return f"{freer}{cuts}."


def sensitivity_table(
    model: Model, chains: Chains, quantities: Mapping[str, np.ndarray], centres: pd.DataFrame
) -> pd.DataFrame:
    """Tabulate whether the data or the prior decide each quantity (chain, draw, B) that varies.

    The B centres are indexed by their rows in the results.
    """
    draws = list(quantities.values())
    varying = np.concatenate([np.ptp(d, axis=(0, 1)) > 1e-12 * np.abs(d[0, 0]) for d in draws])
    prior, likelihood = sensitivities(model, chains.sites, chains.log_prior, draws).astype(float)
    # A hard bound decides without showing in the prior's sensitivity.
    decided = np.where((likelihood < WEAK) | (likelihood < prior), "prior", "data")
    diagnosis = np.where(np.minimum(prior, likelihood) > STRONG, "conflict", decided)
    places = centres[["x", "Q2"]].astype(float).reset_index(names="cell")
    table = pd.concat(places.assign(quantity=name) for name in quantities)
    table = table.assign(prior=prior, likelihood=likelihood, diagnosis=diagnosis)
    return table[varying].sort_values("cell", kind="stable", ignore_index=True)


def restate(sliced: Posterior) -> Posterior:
    """Describe anew a posterior whose tree the user has thinned or cut.

    What needs the model (χ², pulls, LOO, sensitivity, the checks) is dropped, not kept stale.
    """
    posterior, draws = sliced.groups["posterior"].sortby("cell"), sliced.uncertain
    info = copy.deepcopy(sliced.info)
    info["chains"], info["draws"] = posterior.sizes["chain"], posterior.sizes["draw"]
    info["warnings"] = [line for line in info["warnings"] if not line.startswith(_ABOUT_DRAWS)]
    info.pop("loo", None)
    info.pop("predictive_p_value", None)

    results = sliced.results.assign(chi2=np.nan, **draws.table(sliced.quantities))
    results.loc[sliced.solved & results[sliced.functions[0]].isna(), "status"] = "not in the slice"
    for name in sliced.ratios:
        results = results.assign(**draws.ends(name))
    points = sliced.tables["points"].drop(columns=["elpd", "pareto_k", "in_run"], errors="ignore")
    tables = {"results": results, "points": points.assign(fit=np.nan, pull=np.nan)}
    if "shifts" in posterior:
        shifts = posterior["shifts"]
        mean, error = shifts.mean(("chain", "draw")), shifts.std(("chain", "draw"), ddof=1)
        tables["sources"] = pd.DataFrame({"name": shifts["source"], "shift": mean, "error": error})
    if "parameters" in sliced.tables and "parameters" in posterior:
        tables |= parameters.tables(sliced.tables["parameters"], draws, sliced.ratios)
    restated = Posterior.of(tables, info, sliced.arrays, sliced.groups | {"posterior": posterior})
    restated.remark(note("The tree was sliced: this describes the draws that are left."))
    check_convergence(restated)
    return restated
