"""Where the points lie to one side of a posterior, put in plain words."""

import numpy as np

from bayes_sf.bayes.diagnostics.residual_runs import Run, find_runs, variables_of
from bayes_sf.errors import InputError
from bayes_sf.preparation.posterior.inference import Inference
from bayes_sf.preparation.posterior.options import ModelOptions
from bayes_sf.remarks import SILENCE, Remarks, warning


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
