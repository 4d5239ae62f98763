"""The diagnostics of a posterior, put in plain words."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_sf.bayes.diagnostics import with_arviz
from bayes_sf.bayes.diagnostics.with_arviz import BFMI, ESS_PER_CHAIN, RHAT
from bayes_sf.remarks import SILENCE, Remarks, note, warning
from bayes_sf.results.info import Info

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
    checks = with_arviz.convergence(draws)
    divergences = int(statistics["diverging"].sum())
    worst = with_arviz.worst(draws, checks) | {"divergences": float(divergences)}
    rhat, bulk, tail = worst["rhat"], worst["ess_bulk"], worst["ess_tail"]
    words = (
        f"R-hat is at most {rhat:.3f}, and there are at least {bulk:.0f} effective draws in the "
        f"bulk and {tail:.0f} in the tails"
    )
    if exact:
        verdict = f"The posterior is Gaussian, so the draws are exact. {words}."
        info: Info = {"diagnostics": worst, "verdicts": [verdict], "converged": True}
        return Convergence(info, SILENCE, checks)
    bfmi = worst["bfmi"] = with_arviz.bfmi(statistics)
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
    efficiency = with_arviz.relative_efficiency(groups["posterior"])
    elpd, k, totals = with_arviz.loo(groups["log_likelihood"]["value"].to_numpy(), efficiency)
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
