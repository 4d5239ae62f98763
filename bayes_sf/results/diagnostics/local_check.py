"""Where the points lie to one side of a posterior, put in plain words."""

import numpy as np

from bayes_sf.bayes.diagnostics.residual_runs import Run, find_runs
from bayes_sf.physics.kinematics import MASS
from bayes_sf.preparation.posterior.inference import Inference
from bayes_sf.remarks import SILENCE, Remarks, warning


def of_residuals(inference: Inference, mean: np.ndarray) -> Remarks:
    """``mean`` (N,) is the posterior's for each point, with the sources' shifts."""
    points, model = inference.setup.points, inference.model
    variables = {key: points[key].to_numpy(float) for key in ("x", "Q2") if key in points}
    if "Q2" in variables:
        variables["W2"] = MASS**2 + variables["Q2"] * (1 / variables["x"] - 1)
    runs = find_runs(model, mean, variables)
    if not runs:
        return SILENCE
    places = "; ".join(_place(run, model.grid.functions[run.function]) for run in runs)
    return warning(
        f"The predictive check finds a run of residuals: {places}. There the posterior misses "
        f"structure in the data, and its errors are too small. {_cure(inference, runs[0])}"
    )


def _place(run: Run, function: str) -> str:
    where = f"{run.low:.4g} ≤ {run.variable} ≤ {run.high:.4g}"
    if run.low == run.high:
        where = f"{run.variable} = {run.low:.4g}"
    side = "more" if run.sigmas > 0 else "less"
    return f"{len(run.points)} points at {where} ask for {side} {function} ({abs(run.sigmas):.1f}σ)"


def _cure(inference: Inference, run: Run) -> str:
    # Four digits are printed, so the cuts stay clear of the run's own ends.
    low, high = run.low * (1 - 1e-3), run.high * (1 + 1e-3)
    cuts = f"--select '{run.variable}<{low:.4g}' or '{run.variable}>{high:.4g}'"
    if inference.shared is not None:
        freer = "Let each cell have its own value, without --common or --form"
    elif inference.model.prior.structure == "cells":
        freer = "Take narrower cells"
    else:
        freer = "Let each cell have its own value (--prior normal)"
    return f"{freer}, or keep to one side of the run ({cuts})."
