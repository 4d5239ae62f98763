"""The diagnostics of a posterior, put in plain words.

Where the points lie to one side of a posterior, put in plain words.

The table ``sensitivity``: whether the data or the prior decide each quantity in each cell.

A posterior whose tree the user has thinned or cut, described anew from what is left.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayes_sf.bayes import diagnostics
from bayes_sf.bayes.density import Model
from bayes_sf.bayes.diagnostics import BFMI, ESS_PER_CHAIN, RHAT, sensitivities
from bayes_sf.bayes.inference import Inference
from bayes_sf.bayes.options import ModelOptions
from bayes_sf.bayes.resolution import Run, find_runs, variables_of
from bayes_sf.bayes.samplers.sampling import DrawValues
from bayes_sf.messages import SILENCE, InputError, Remarks, note, warning
from bayes_sf.results import parameters
from bayes_sf.results.posterior import Posterior
from bayes_sf.results.result import Info

_OPENINGS = ("Not converged:", "The predictive check")
STUCK = 1.1
"""Above this R-hat, chains that began in different modes have stayed there."""


def is_about_draws(message: str) -> bool:
    """Whether a warning is one of this file's."""
    return message.startswith(_OPENINGS)


class Convergence(NamedTuple):
    info: Info
    """``diagnostics``, ``verdicts`` and ``converged``."""
    remarks: Remarks
    checks: Mapping[str, xr.Dataset]
    enough: bool = True
    """Whether more draws would cure nothing."""

    def columns(self, functions: Sequence[str]) -> pd.DataFrame:
        """R-hat and the effective draws of each function, for the cells that have draws."""
        columns = {
            f"{name}_{label}": self.checks[key][name].to_numpy()
            for name in functions
            for label, key in (("rhat", "rhat"), ("ess", "bulk"))
        }
        return pd.DataFrame(columns, self.checks["rhat"]["cell"].to_numpy())


def diagnose(
    draws: xr.Dataset,
    statistics: xr.Dataset,
    exact: bool,
    sampler: str = "nuts",
    modes: int = 1,
    target_accept: float = 0.8,
) -> Convergence:
    """``modes`` is the number of separate ones, among which the chains' starts were dealt out."""
    checks = diagnostics.convergence(draws)
    divergences = int(statistics["diverging"].sum())
    worst = diagnostics.worst(draws, checks) | {"divergences": float(divergences)}
    rhat, bulk, tail = worst["rhat"], worst["ess_bulk"], worst["ess_tail"]
    words = (
        f"R-hat is at most {rhat:.3f}, and there are at least {bulk:.0f} effective draws in the "
        f"bulk and {tail:.0f} in the tails"
    )
    if exact:
        verdict = f"The posterior is Gaussian, so the draws are exact. {words}."
        info: Info = {"diagnostics": worst, "verdicts": [verdict], "converged": True}
        return Convergence(info, SILENCE, checks)
    bfmi = worst["bfmi"] = diagnostics.bfmi(statistics)
    needed = ESS_PER_CHAIN * draws.sizes["chain"]
    enough = rhat <= RHAT and min(bulk, tail) >= needed
    # R-hat passes from about twice the effective draws that are asked for.
    factor = np.clip(3 * needed / max(min(bulk, tail), 1.0), 2, 20)
    longer = f"raise --draws to {500 * math.ceil(factor * draws.sizes['draw'] / 500)}"
    shorter = "raise --target-accept to 0.995, or " * (target_accept < 0.995)
    faults = {
        f"the chains disagree (R-hat above {RHAT}): {longer}": rhat > RHAT,
        f"there are fewer than {needed} effective draws: {longer}": min(bulk, tail) < needed,
        f"{divergences} draws diverged: {shorter}use a tighter prior": divergences > 0,
        f"the energy mixes poorly (BFMI below {BFMI}): use a tighter prior": not bfmi >= BFMI,
    }
    # Chains that agree have crossed between the modes, provided that each mode had one.
    if modes > draws.sizes["chain"] or (modes > 1 and rhat > STUCK):
        faults, enough = {_several_modes(modes): True}, True
    warnings = tuple(f"Not converged: {fault}." for fault, present in faults.items() if present)
    verdict = (
        f"{sampler.upper()} {'did not converge' if warnings else 'converged'}. {words}. "
        f"{divergences} divergences; BFMI {bfmi:.2f}."
    )
    info = {"diagnostics": worst, "verdicts": [verdict], "converged": not warnings}
    return Convergence(info, Remarks(warnings=warnings), checks, enough)


def _several_modes(count: int) -> str:
    return (
        f"the posterior has {count} separate modes, and more draws will not weigh them. Write the "
        "form or prior so that it has one solution: make m² the parameter in place of m, say, or "
        "give m a prior of one sign"
    )


class Prediction(NamedTuple):
    info: Info
    """``predictive_p_value``, ``loo`` and further ``verdicts``."""
    remarks: Remarks
    pointwise: dict[str, np.ndarray]


def check_predictions(groups: Mapping[str, xr.Dataset], discrepancy: np.ndarray) -> Prediction:
    """The posterior predictive check, and leave-one-out cross-validation."""
    p_value = float(np.mean(discrepancy > 0))
    share = f"{p_value:.0%}" if 0.01 <= p_value <= 0.99 else f"{p_value:.1%}"
    verdict = f"Data drawn from the posterior fit worse than the measured ones {share} of the time."
    info: Info = {"predictive_p_value": p_value, "verdicts": [verdict]}
    remarks = SILENCE
    if p_value < 0.005:
        remarks = warning(
            "The predictive check fails. The errors may be too small (see bayes-sf inspect, or try "
            "--likelihood student-t), or the prior too stiff (try --prior normal)."
        )
    elif p_value > 0.995:
        remarks = warning(
            "The predictive check fails. The errors may be too large, or one that is read as "
            "uncorrelated may be common to the points: try --treat 'LABEL=multiplicative'."
        )
    efficiency = diagnostics.relative_efficiency(groups["posterior"])
    elpd, k, totals = diagnostics.loo(groups["log_likelihood"]["value"].to_numpy(), efficiency)
    unreliable = int(np.sum(~(k <= totals["k_limit"])))
    info["loo"] = totals | {"unreliable": unreliable}
    info["verdicts"].append(
        f"LOO: elpd = {totals['elpd']:.1f} ± {totals['se']:.1f}, with {totals['p']:.1f} effective "
        "parameters."
    )
    if unreliable:
        remarks += note(
            f"LOO is unreliable for {unreliable} of {len(k)} points (Pareto k above "
            f"{totals['k_limit']:.2g}), as happens where a cell has few points. The posterior "
            "itself is not affected."
        )
    return Prediction(info, remarks, {"elpd": elpd, "pareto_k": k})


def of_residuals(
    inference: Inference, mean: np.ndarray, options: ModelOptions
) -> tuple[np.ndarray, Remarks]:
    """(N,) which points are in a run, for the posterior's ``mean`` (N,) with the shifts.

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


WEAK, STRONG = 0.03, 0.25
"""The likelihood hardly matters below the first, where it gives a third of the precision or less.
Above the second, doubling a power would move the result by more than a standard deviation."""


def sensitivity_table(
    model: Model, values: DrawValues, quantities: Mapping[str, np.ndarray], centres: pd.DataFrame
) -> pd.DataFrame:
    """For those of the quantities (chain, draw, B) that vary. The B centres are indexed by cell."""
    draws = list(quantities.values())
    cells = np.tile(centres.index, len(quantities))
    quantity = np.repeat(list(quantities), len(centres))
    varying = np.concatenate([np.ptp(d, axis=(0, 1)) > 1e-12 * np.abs(d[0, 0]) for d in draws])
    prior, likelihood = sensitivities(model, values.sites, values.log_prior, draws)
    # A hard bound decides without showing in the prior's sensitivity.
    decided = np.where((likelihood < WEAK) | (likelihood < prior), "prior", "data")
    columns: Mapping[str, np.ndarray] = {
        "cell": cells,
        **{key: centres.loc[cells, key].to_numpy(float) for key in ("x", "Q2")},
        "quantity": quantity,
        "prior": prior.astype(float),
        "likelihood": likelihood.astype(float),
        "diagnosis": np.where(np.minimum(prior, likelihood) > STRONG, "conflict", decided),
    }
    return pd.DataFrame(columns)[varying].sort_values("cell", kind="stable", ignore_index=True)


Sliced = TypeVar("Sliced", bound=Posterior)


def restate(sliced: Sliced) -> Sliced:
    """What needs the model (χ², pulls, LOO, sensitivity, the checks) is dropped, not kept stale."""
    posterior = sliced.groups["posterior"].sortby("cell")
    info = copy.deepcopy(sliced.info)
    info["chains"], info["draws"] = posterior.sizes["chain"], posterior.sizes["draw"]
    info["warnings"] = [line for line in info["warnings"] if not is_about_draws(line)]
    info.pop("loo", None)
    info.pop("predictive_p_value", None)

    derived = [name for name in sliced.quantities if name not in sliced.functions]
    diagnosed = diagnose(
        posterior.drop_vars(derived),
        sliced.groups["sample_stats"],
        info["sampler"] == "exact",
        info["sampler"],
    )
    info.update(diagnosed.info)
    draws = sliced.uncertain
    fresh = pd.DataFrame(draws.table(sliced.quantities)).join(diagnosed.columns(sliced.functions))
    fresh = fresh.assign(**{k: v for name in sliced.ratios for k, v in draws.ends(name).items()})
    results = sliced.results.assign(chi2=np.nan, **{str(key): fresh[key] for key in fresh})
    results.loc[sliced.solved & fresh[sliced.functions[0]].isna(), "status"] = "not in the slice"

    points = sliced.tables["points"].drop(columns=["elpd", "pareto_k", "in_run"], errors="ignore")
    tables = {"results": results, "points": points.assign(fit=np.nan, pull=np.nan)}
    if "shifts" in posterior:
        shifts = posterior["shifts"]
        mean, error = shifts.mean(("chain", "draw")), shifts.std(("chain", "draw"), ddof=1)
        tables["sources"] = pd.DataFrame({"name": shifts["source"], "shift": mean, "error": error})
    restated = type(sliced).of(
        tables, info, sliced.arrays, sliced.groups | {"posterior": posterior}
    )
    if "parameters" in sliced.tables and "parameters" in posterior:
        restated.tables |= parameters.tables(sliced.tables["parameters"], draws, sliced.ratios)
    restated.remark(note("The tree was sliced: this describes the draws that are left."))
    restated.remark(diagnosed.remarks)
    return restated
