"""The command ``fit``: one estimator, from the files to a labelled result.

The path is `Measurements` → `Problem` → `Estimate` → `Fit`. Free cells take any method. Common
values and forms take the parametric χ² fit.
"""

import dataclasses

import jax
import numpy as np

from bayes_sf.array_checks import is_concrete
from bayes_sf.commands import methods, progress
from bayes_sf.commands.additions import LeaveOutOptions, ResultOptions, with_additions
from bayes_sf.commands.command import Input, command
from bayes_sf.commands.methods import WeightOptions
from bayes_sf.data.measurements import Measurements
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.forms import fit_once
from bayes_sf.estimators.padding import solve_padded
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError, note
from bayes_sf.options import FUNCTION, parsed
from bayes_sf.preparation.parameters import SharedOptions
from bayes_sf.preparation.prepare import prepare
from bayes_sf.preparation.setup import Setup
from bayes_sf.preparation.shared import prepare_shared
from bayes_sf.results import fit_checks
from bayes_sf.results.fit import Fit
from bayes_sf.results.from_estimate import label_fit
from bayes_sf.results.result import Result
from bayes_sf.studies.methods import Method


class EstimatorOptions(WeightOptions, SharedOptions):
    """Fit"""

    method = parsed(
        methods.parse_method,
        "chi2, chi2-cell, chi2-a, orthogonal, optimized, or your own as FILE.py[:NAME].",
        FUNCTION,
        "chi2",
        methods.files_in_card,
    )


class FitOptions(EstimatorOptions, LeaveOutOptions, ResultOptions):
    """Fit"""


@command(FitOptions, Result, without=())
def fit(inputs: list[Input], options: FitOptions) -> Result:
    """Extract structure functions with one estimator.

    Example: ``fit(data, process="nc", extract=["F2", "FL"]).to_dataframe()``
    """
    return with_additions(fit_data, inputs, options)


def fit_data(data: Measurements, options: EstimatorOptions) -> Fit:
    """Prepare the `Problem`, run the estimator on it, and label the `Estimate`."""
    method, options = options.method, options.method.applied(options)
    methods.check_used([method], options)
    if options.shares_parameters:
        return _with_shared(data, options)
    setup = prepare(data, options, share=True)
    if not is_concrete(*jax.tree.leaves(setup.problem)):
        raise InputError("Tables cannot be traced. Use sf.problem and sf.estimators.")
    estimator, remarks = methods.choose_estimator(method, setup, options)
    estimate = _solve(estimator, setup.problem)
    uncentred = None
    if setup.centred:
        plain = _without_centring(data, options, setup, share=True).problem
        uncentred = np.asarray(_solve(estimator, plain).values)
    name = method.label if method.kind == methods.OWN else method.kind
    result = label_fit(setup, options, name, estimate, uncentred)
    if estimate.errors_from:
        remarks += note(
            f"{name} is your own method: {methods.HOW_ERRORS_WERE_FOUND[estimate.errors_from]}. "
            "compare measures its bias and its coverage."
        )
    result.remark(remarks + fit_checks.of_fit(data, options, setup, method.kind, estimate))
    result.remark(fit_checks.check(setup, result.results))
    return result


def _solve(estimator: Method, problem: Problem) -> Estimate:
    """Run the estimator.

    Built-in ones get a padded problem, so that new cuts reuse the compiled program.
    """
    if estimator.built_in:
        return solve_padded(estimator.once, problem)
    return jax.device_get(estimator.once(problem))


def _without_centring(
    data: Measurements, options: EstimatorOptions, centred: Setup, share: bool
) -> Setup:
    """Prepare the same data without bin centring, to show how far centring moved each result.

    Sources of zero stand in for those of the reference, so that one compiled program fits both.
    """
    setup = prepare(data, options.replace(centring="none", q2_factor=None), share=share)
    sources = np.asarray(setup.problem.sources)
    lacking = max(centred.problem.sources.shape[1] - sources.shape[1], 0)
    problem = setup.problem.replace(sources=np.pad(sources, ((0, 0), (0, lacking))))
    return dataclasses.replace(setup, problem=problem)


def _with_shared(data: Measurements, options: EstimatorOptions) -> Fit:
    """Fit common values or forms by least squares, with the profile interval of each parameter."""
    methods.check_can_share([options.method])
    shared = prepare_shared(data, options)
    setup, scale = shared.setup, options.error_scale
    with progress.spinner("Fitting the shared parameters, and finding their intervals"):
        estimate = fit_once(setup.problem, shared.constraints, scale, intervals=True)
    uncentred = None
    if setup.centred:
        plain = _without_centring(data, options, setup, share=False)
        if plain.centres.equals(setup.centres):
            with progress.spinner("Fitting them again without bin centring"):
                again = fit_once(plain.problem, shared.constraints, scale, intervals=False)
                uncentred = np.asarray(again.values)
    result = label_fit(setup, options, "chi2", estimate, uncentred, shared.labelled(estimate))
    result.remark(fit_checks.of_shared_fit(shared, estimate))
    result.remark(fit_checks.check(setup, result.results))
    return result
