"""The joint χ² fit behind the warnings of `results.scrutiny`, for methods that make none."""

import dataclasses

import jax
import numpy as np

from bayes_sf.compiling import run_once
from bayes_sf.data.measurements import Measurements
from bayes_sf.estimators import chi2
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.joint import needs_fitted_mean
from bayes_sf.estimators.padding import pad
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import SILENCE, Remarks
from bayes_sf.preparation.options import PreparationOptions
from bayes_sf.preparation.prepare import least_squares, prepare
from bayes_sf.preparation.setup import Setup
from bayes_sf.preparation.shared import Shared
from bayes_sf.results import fit_checks
from bayes_sf.results.from_estimate import is_joint_least_squares

_ROUNDS = 4


def beside_sampler(setup: Setup, options: PreparationOptions) -> Estimate:
    """`least_squares`, not compiled. A few rounds of scaling the sources serve its warnings."""
    padded = pad(setup.problem)
    host = jax.device_get(padded.problem)

    def solve(mean: np.ndarray) -> Estimate:
        sources = np.hstack([host.sources, host.relative_sources * mean[:, None]])
        scaled = dataclasses.replace(host, sources=sources, relative_sources=sources[:, :0])
        return run_once(chi2, scaled)

    def estimate(problem: Problem) -> Estimate:
        mean = host.value
        for _ in range(_ROUNDS if needs_fitted_mean(host, options.error_scale) else 0):
            fitted = np.asarray(solve(mean).mean)
            mean = np.where(np.isnan(fitted), host.value, fitted)
        return dataclasses.replace(solve(mean), source_scale=mean)

    return padded.solve(estimate).estimate


def of_fit(
    data: Measurements, options: PreparationOptions, setup: Setup, method: str, estimate: Estimate
) -> Remarks:
    if is_joint_least_squares(setup, estimate, method):
        return fit_checks.of_joint_fit(setup, estimate)
    if setup.problem.overlap is None:
        return fit_checks.of_joint_fit(setup, least_squares(setup, options))
    # With each point at its nearest centre, none counts twice. That can hide a tension between
    # the points of one window, so the windows are tested too.
    disjoint = prepare(data, options)
    joint = least_squares(disjoint, options)
    each_alone = estimate if method.startswith("chi2") else least_squares(setup, options)
    overall = fit_checks.of_chi2(disjoint, joint)
    windows = SILENCE if overall.warnings else fit_checks.of_cells(setup, each_alone)
    return fit_checks.of_joint_fit(disjoint, joint) + windows


def of_shared_fit(shared: Shared, estimate: Estimate) -> Remarks:
    """A poor χ² has one more cause here, and the likeliest: what was shared."""
    if not estimate.details["converged"]:
        return SILENCE
    setup, opening = shared.setup, "Likely causes: "
    doubts = [
        f"{name} may not follow its form"
        if group.forms
        else f"{name} may not be common to these cells"
        for name, group in shared.groups.items()
    ]
    found = fit_checks.of_joint_fit(setup, estimate)
    warnings = (line.replace(opening, f"{opening}{'; '.join(doubts)}; ") for line in found.warnings)
    return Remarks(found.notes, tuple(warnings))
