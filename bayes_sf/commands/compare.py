"""``compare``: the bias, spread and coverage of several methods on the same pseudo-experiments.

The data give the kinematics and the errors. Their values are replaced by the means of a known
truth, around which `studies.toys` draws. This module settles that truth and completes each
`Method`. `studies.comparison` then runs them, and `studies.comparison_tables` makes the result.
"""

import dataclasses
import re
from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np

from bayes_sf.array_checks import as_array
from bayes_sf.bayes.options import ModelOptions
from bayes_sf.commands import integrate, methods, study
from bayes_sf.commands.command import Input, command
from bayes_sf.commands.integrate import IntegralOptions
from bayes_sf.commands.methods import WeightOptions
from bayes_sf.commands.study import StudyOptions
from bayes_sf.data.measurements import complete_columns
from bayes_sf.estimators import METHODS
from bayes_sf.estimators.cell import cell_status
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.forms import fit_once
from bayes_sf.messages import SILENCE, InputError, Remarks, note
from bayes_sf.options import FUNCTION, TABLE, choice, items, number, parsed
from bayes_sf.physics.curves import assumed as truths
from bayes_sf.physics.curves.given import in_card
from bayes_sf.physics.terms import coefficients_of, minor_shares
from bayes_sf.preparation.parameters import SharedOptions
from bayes_sf.preparation.prepare import least_squares, prepare
from bayes_sf.preparation.published import is_linear
from bayes_sf.preparation.setup import Setup
from bayes_sf.preparation.shared import Shared, prepare_shared, solved_part
from bayes_sf.results import fit_checks, labels
from bayes_sf.results.from_estimate import label_fit
from bayes_sf.results.other_kinds import Comparison
from bayes_sf.results.result import Result
from bayes_sf.studies.comparison import compare_batch
from bayes_sf.studies.methods import BAYES, OWN, Method
from bayes_sf.studies.parallel import digest
from bayes_sf.studies.quantities import StudiedQuantities
from bayes_sf.studies.synthetic import synthetic
from bayes_sf.studies.toys import Experiment

if TYPE_CHECKING:
    from bayes_sf.bayes.density import Model

_DEFAULT = [("", name) for name in ("chi2", "chi2-a", "orthogonal", "optimized", BAYES)]


def _methods(entries: tuple[object, ...]) -> dict[str, Method]:
    """Read ``--methods``, and return each under the name that tables give it."""
    chosen: dict[str, Method] = {}
    for label, given in [pair for entry in entries for pair in _labelled(entry)] or _DEFAULT:
        method = methods.parse_method(given, [*METHODS, BAYES])
        if (label := label or method.label) in chosen:
            raise InputError(
                f"--methods names {label} twice. Give each once, or name them: NAME=METHOD, or "
                "from Python a dict."
            )
        chosen[label] = dataclasses.replace(method, label=label)
    return chosen


def _labelled(entry: object) -> list[tuple[str, object]]:
    """Split an entry into pairs of a name, which may be empty, and a method."""
    if isinstance(entry, tuple) and len(entry) == 2:
        return [(str(entry[0]), entry[1])]
    if not isinstance(entry, str):
        return [("", entry)]
    # A comma within a setting, as in factors=1,2, does not start a new method.
    items = filter(str.strip, re.split(r",(?![\d.\s]+(?:[,:]|$))", entry))
    matches = (re.findall(r"(?s)(?:([^=:/]+)=)?(.+)", item.strip())[0] for item in items)
    return [(label.strip(), method) for label, method in matches]


def _truth(given: object) -> truths.Truth | np.ndarray | None:
    nested = isinstance(given, list | tuple) and all(np.ndim(row) == 1 for row in given)
    if nested or isinstance(given, np.ndarray | jax.Array):
        return np.asarray(as_array("truth", given, ("cells", "functions"), finite=False))
    return truths.parse_truth(given)


class CompareOptions(StudyOptions, WeightOptions, SharedOptions, IntegralOptions):
    """Pseudo-experiments"""

    methods = items(
        _methods,
        "Estimators and posteriors, such as chi2,optimized:power,mine.py,bayes:smooth. Each may "
        "have a name and settings: cubic=optimized:degree=3.",
        f"{FUNCTION} | Sequence[object] | Mapping[str, object]",
        methods.files_in_card,
    )
    truth = parsed(
        _truth,
        "The true functions: a table or FILE.py, or from Python an array (cells, functions). By "
        "default the fit to the data.",
        f"{TABLE} | Callable[..., object] | ArrayLike",
        locate=in_card,
    )
    errors = choice(
        ("true", "data"),
        "kind of errors",
        "Give each method the true errors (true), or recompute them from each draw (data).",
        "true",
    )
    bias = number("Shift each point's mean once, at random, by up to this fraction.", 0.0)

    def needing_kinematics(self) -> list[str]:
        each = (self, *(method.applied(self) for method in self.methods.values()))
        priors = [words for one in each for words in ModelOptions.needing_kinematics(one)]
        is_curve = self.truth is not None and not isinstance(self.truth, np.ndarray)
        return ["a truth that is no array"] * is_curve + priors


@command(CompareOptions, Result, is_study=True)
def compare(inputs: list[Input], options: CompareOptions) -> Comparison:
    """Measure each method's bias, variance and coverage on pseudo-experiments.

    Without inputs this is the paper's study, on built-in synthetic data.

    Example: ``compare(data, methods=["chi2", "orthogonal", "bayes:flat"], toys=2000)``
    """
    # xarray loads only for the commands that need it.
    from bayes_sf.studies.comparison_tables import label_comparison

    options = _checked(options)
    curves = None if isinstance(options.truth, np.ndarray) else options.truth
    curves = truths.BUILT_IN if options.truth is None and not inputs else curves
    data = study.read_if_given(inputs, options)
    data = data or synthetic(curves, process=options.process or "fg", noise=None)
    shared, fit, true_at = None, None, None
    if options.shares_parameters:
        shared, fit, status = solved_part(prepare_shared(data, options), options)
    whole = shared.setup if shared else prepare(data, options)
    if not is_linear(whole):
        raise InputError(
            "Pseudo-experiments are drawn for points that are linear in the functions of one cell. "
            "Leave out R, the neutron and ratios of targets with --select."
        )
    setup = whole if shared else study.solvable(whole)

    if isinstance(options.truth, np.ndarray):
        values = _of_studied_cells(options.truth, whole, setup)
        mean, remarks = np.asarray(setup.problem.mean(values)), SILENCE
    elif curves is None:
        fit = fit or least_squares(setup, options)
        values, mean = np.asarray(fit.values), np.asarray(fit.mean)
        remarks = note("The truth is the χ² fit to the data.") + fit_checks.of_joint_fit(setup, fit)
    else:
        values, mean, remarks = _evaluated(curves, setup, options)
        true_at = partial(truths.evaluate, curves, setup.process, options=options)
    if shared:
        shared, fit, said = _at_truth(shared, mean, options)
        remarks += study.left_out(status) + said
    mean = truths.with_random_bias(mean, options.bias, options.seed)
    experiment, setup = study.experiment_of(setup, mean, options, options.errors)
    shared = shared and shared._replace(setup=setup)

    chosen = []
    of_means: dict[str, Estimate | None] = dict.fromkeys(options.methods)
    for name, method in options.methods.items():
        if method.kind == BAYES:
            method, said = _posterior(method, setup, experiment, options, shared, fit)
        else:
            method, of_means[name], said = _estimator(method, setup, experiment, options, shared)
        # Without its name, a method compiles nothing anew when only that name changes.
        chosen.append(dataclasses.replace(method, label="", settings=()))
        remarks += said

    studied = _quantities(setup, options, shared, fit)
    truth, true_columns = studied.truth(values, true_at)
    forms = ""
    if options.checkpoint is not None and shared and (tied := shared.constraints).has_forms:
        forms = digest(partial(jax.jvp, tied.solved), (tied.start,), (tied.start,))
    toys, size = _sizes(experiment, chosen, options)
    constants, built_in = (experiment, truth, chosen), all(each.built_in for each in chosen)
    sums = study.run(
        "Pseudo-experiments", compare_batch, constants, options, toys, size, built_in, forms
    )

    info = labels.describe(setup, options)
    info.update({"toys": toys, "noise": experiment.noise, "methods": list(of_means)})
    result = label_comparison(studied, info, truth, true_columns, sums, of_means)
    result.remark(remarks)
    return result


def _checked(options: CompareOptions) -> CompareOptions:
    """Refuse options that no method would read. Shared parameters have other default methods."""
    if options.shares_parameters:
        if "methods" not in options.changed():
            options = options.replace(methods="chi2,bayes")
        methods.check_can_share(options.methods.values())
    methods.check_used(options.methods.values(), options)
    changed = options.changed().keys()
    if changed & IntegralOptions.declared().keys():
        integrate.check(options)
    posteriors = [each for each in options.methods.values() if each.kind == BAYES]
    if changed & {"hyper", "prior_mean"}:
        from bayes_sf.bayes.inference import check_settings
        from bayes_sf.bayes.priors import choose_prior

        check_settings([choose_prior(each.applied(options).prior) for each in posteriors], options)
    given = changed & {"prior", "likelihood", "sampler", "draws", "warmup"}
    if given and not posteriors:
        raise InputError(f"--{min(given)} belongs to the method bayes. Choose it, or drop this.")
    return options


def _of_studied_cells(truth: np.ndarray, whole: Setup, studied: Setup) -> np.ndarray:
    """Pick the cells that are studied from an array of the true functions in all cells."""
    if truth.shape != whole.problem.shape:
        raise InputError(
            f"truth has shape {truth.shape}. Give a row for each cell and a column for each "
            f"function: {whole.problem.shape}."
        )
    values = truth if studied is whole else truth[np.asarray(cell_status(whole.problem)) == 0]
    if not np.isfinite(values).all():
        raise InputError("truth is not finite in a cell that can be solved. Give it a number.")
    return values


def _evaluated(
    truth: truths.Truth, setup: Setup, options: CompareOptions
) -> tuple[np.ndarray, np.ndarray, Remarks]:
    """Evaluate true curves: the functions (B, K) at the centres, and the points' means (N,)."""
    process, assumed, points = setup.process, setup.assumed, complete_columns(setup.data)
    at_points = truths.evaluate(truth, process, points, options)
    known = {n: np.asarray(assumed[n].values(points)) for n in process.known if n in assumed}
    coefficients = coefficients_of(setup.data, process, at_points, known)
    mean = np.sum([coefficients[name] * at_points[name] for name in at_points], axis=0)
    for minor in setup.typical:
        # A study holds assumptions exact, so one that the truth is silent about is taken as true.
        if minor.name not in at_points:
            mean += minor_shares(setup.data, process, minor).typical * at_points.get(
                minor.leading, 0
            )
    at_centres = truths.evaluate(truth, process, setup.at_centres(), options)
    zero = np.zeros(len(setup.centres))
    values = np.stack([at_centres.get(name, zero) for name in setup.functions], axis=1)
    return values, setup.rows.values(mean), truths.remarks(truth, process, points, options)


def _at_truth(
    shared: Shared, mean: np.ndarray, options: CompareOptions
) -> tuple[Shared, Estimate, Remarks]:
    """Fit the true means (N,). The fitted parameters are the truth, and every fit starts there."""
    problem = shared.setup.problem.replace(value=mean)
    fit = fit_once(problem, shared.constraints, options.error_scale)
    if fit.status.any():
        raise InputError("The fit does not converge on this --truth. Give one that it can fit.")
    inexact = note(
        "The truth does not follow --common or --form exactly. The true parameters are those that "
        f"fit it best, with χ² = {fit.chi2:.3g}."
    )
    constraints = dataclasses.replace(shared.constraints, start=np.asarray(fit.parameters))
    return shared._replace(constraints=constraints), fit, inexact if fit.chi2 > 1e-3 else SILENCE


def _estimator(
    method: Method,
    setup: Setup,
    experiment: Experiment,
    options: CompareOptions,
    shared: Shared | None,
) -> tuple[Method, Estimate, Remarks]:
    """Complete an estimator, and run it on the true means, which gives the analytic columns."""
    method, remarks = methods.choose_estimator(method, setup, method.applied(options))
    problem = experiment.problem
    if shared:
        of_means = fit_once(problem, shared.constraints, method.error_scale)
        return dataclasses.replace(method, constraints=shared.constraints), of_means, remarks
    of_means = method.linearized(problem)
    if method.kind == OWN:
        how = methods.HOW_ERRORS_WERE_FOUND[of_means.errors_from]
        words = f"{method.label} is your own method: {how}. Its analytic columns are exact only if"
        return method, of_means, note(f"{words} it is linear.")
    correlated = problem.sources.size or problem.covariance is not None
    errors_move = experiment.errors_from_data or problem.relative_sources.size
    # Otherwise one set of weights serves all pseudo-experiments. chi2-a finds its own from each.
    refit = correlated or errors_move or method.kind == "chi2-a" or of_means.status.any()
    return method if refit else dataclasses.replace(method, fixed=of_means), of_means, remarks


def _posterior(
    method: Method,
    setup: Setup,
    experiment: Experiment,
    options: CompareOptions,
    shared: Shared | None,
    fit: Estimate | None,
) -> tuple[Method, Remarks]:
    """Complete a posterior with its model and its sampler. ``fit`` goes with ``shared``."""
    from bayes_sf.bayes.inference import shared_model, study_model, study_plan

    options, remarks = method.applied(options), SILENCE
    if shared and fit:
        model: Model = shared_model(shared, fit, options.prior, options, experiment.exposure)
        plan, flat = study_plan(model, options), str(options.prior).lower() == "flat"
        method = dataclasses.replace(method, constraints=shared.constraints, flat=flat)
        how = f"{plan.draws} exact draws"
    else:
        model, plan, remarks = study_model(setup, options.prior, experiment, options)
        method, how = dataclasses.replace(method, prior=model.prior), "exact"
    how = how if plan.exact else f"one NUTS chain of {plan.draws} draws"
    stated = note(
        f"{method.label}: the prior is {model.prior.description}; the posterior is {how}."
    )
    method = dataclasses.replace(method, likelihood=model.likelihood.name, nu=options.nu, plan=plan)
    method = dataclasses.replace(method, error_scale=options.error_scale, grid=model.grid)
    return method, stated + remarks


def _quantities(
    setup: Setup, options: CompareOptions, shared: Shared | None, fit: Estimate | None
) -> StudiedQuantities:
    """Choose the numbers to study. With ``shared``, ``fit`` is the fit of the true means."""
    integrates = options.changed().keys() & IntegralOptions.declared().keys()
    if not integrates and not setup.in_quantities:
        return StudiedQuantities(setup, shared)
    fit = fit if shared and fit else least_squares(setup, options)
    if not integrates:
        return StudiedQuantities(setup, shared, fit)
    expected = label_fit(setup, options, "chi2", fit, shared=shared)
    return StudiedQuantities(setup, shared, fit, (expected, integrate.request(expected, options)))


def _sizes(
    experiment: Experiment, chosen: list[Method], options: CompareOptions
) -> tuple[int, int]:
    """Choose the number of pseudo-experiments, and a batch of them that fits the CPU's cache."""
    problem, toys, shares = experiment.problem, options.toys, options.shares_parameters
    draws = any(each.plan is not None and (shares or not each.plan.exact) for each in chosen)
    if draws or problem.sources.size + problem.relative_sources.size > 10_000:
        return 200 if toys is None else toys, 1
    # A vectorized batch of minimizations takes as many steps as its slowest member.
    usual, largest = (2000, 16) if shares else (10_000, 128)
    batch = 2 ** np.floor(np.log2(6_500 / len(problem.value)))
    return usual if toys is None else toys, int(np.clip(batch, 1, largest))
