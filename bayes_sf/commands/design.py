"""``design``: the setting of each run, and its share of the luminosity, for the smallest errors.

`studies.design` has the options, the errors of a plan and the descent. This command sets the best
plan beside the starting one, in tables of the runs, the cells and the expected points.
"""

import jax
import numpy as np
import pandas as pd

from bayes_sf.commands.command import Input, command
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError
from bayes_sf.results import labels
from bayes_sf.results.other_kinds import RunPlan
from bayes_sf.results.result import Info, Result
from bayes_sf.studies.design import DesignOptions, PlannedExperiment, optimize


@command(DesignOptions, Result, inputs="A TOML card.")
def design(inputs: list[Input], options: DesignOptions) -> RunPlan:
    """Choose beam energies and their shares of the luminosity.

    Example: ``design("plan.toml", luminosity=10)``
    """
    if inputs:
        raise InputError(f"A design reads no data, so {inputs[0]} has no use. Give a TOML card.")
    experiment, start = PlannedExperiment(options), np.array(options.start)
    shares = np.array(options.shares or np.ones(len(start)))
    shares = shares / shares.sum()
    best, best_shares, history = optimize(experiment.loss, shares, options)

    @jax.jit
    def judge(settings: jax.Array, shares: jax.Array) -> tuple[Problem, *tuple[jax.Array, ...]]:
        """Return the problem, which points are seen, the errors and the loss, with sharp edges."""
        problem, weight = experiment.problem(settings, shares, 0.0)
        seen = weight == 1
        errors = experiment.errors(problem.replace(design=problem.design * seen[:, None]))
        return problem, seen, errors, experiment.loss(settings, shares, 0.0)

    *_, start_errors, start_loss = jax.device_get(judge(start, shares))
    problem, seen, errors, loss = jax.device_get(judge(best, best_shares))
    if not np.isfinite(errors).any():
        raise InputError("No plan separates the functions. Widen the limits or the acceptance.")
    plan = {"run": np.arange(len(start)) + 1, "setting": best, "share": best_shares}
    cells = experiment.centres.reindex(columns=["x", "Q2"])
    cells = cells.assign(truth=experiment.target, error=errors, start_error=start_errors)
    tables = {
        "results": pd.DataFrame(plan | {"start_setting": start, "start_share": shares}),
        "cells": cells.replace(np.inf, np.nan),
        "points": experiment.expected(problem)[seen].reset_index(drop=True),
    }
    info: Info = {
        **labels.provenance(options, options.seed),
        "process": experiment.process.name,
        "vary": options.vary,
        "minimize": str(options.minimize),
        "loss": float(loss),
        "start_loss": float(start_loss),
    }
    result = RunPlan.of(tables, info, {"history": history})
    result.remark(experiment.remarks)
    return result
