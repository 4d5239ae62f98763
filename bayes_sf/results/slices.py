"""A posterior whose tree the user has thinned or cut, described anew from what is left."""

import copy
from typing import TypeVar

import numpy as np
import pandas as pd

from bayes_sf.remarks import note
from bayes_sf.results.derived import parameters
from bayes_sf.results.diagnostics import convergence
from bayes_sf.results.posterior import Posterior

Sliced = TypeVar("Sliced", bound=Posterior)


def restate(sliced: Sliced) -> Sliced:
    """What needs the model (χ², pulls, LOO, sensitivity, the checks) is dropped, not kept stale."""
    posterior = sliced.groups["posterior"].sortby("cell")
    info = copy.deepcopy(sliced.info)
    info["chains"], info["draws"] = posterior.sizes["chain"], posterior.sizes["draw"]
    info["warnings"] = [line for line in info["warnings"] if not convergence.is_about_draws(line)]
    info.pop("loo", None)
    info.pop("predictive_p_value", None)

    derived = [name for name in sliced.quantities if name not in sliced.functions]
    diagnosed = convergence.diagnose(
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
    restated = type(sliced)(tables, info, sliced.arrays, sliced.groups | {"posterior": posterior})
    if "parameters" in sliced.tables and "parameters" in posterior:
        restated.tables |= parameters.tables(sliced.tables["parameters"], draws, sliced.ratios)
    restated.remark(note("The tree was sliced: this describes the draws that are left."))
    restated.remark(diagnosed.remarks)
    return restated
