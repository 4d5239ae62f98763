"""``compare``: the same pseudo-experiments through several methods."""

import dataclasses
from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from bayes_sf.commands import cross_checks, integrate, methods, progress, study
from bayes_sf.commands.compare_options import CompareOptions, check_used, with_defaults
from bayes_sf.commands.contenders import SharedStudy, StudiedMethod
from bayes_sf.commands.inputs import Input
from bayes_sf.commands.methods import Choice
from bayes_sf.core.estimate import Estimate
from bayes_sf.core.padding import Padded, Solution
from bayes_sf.core.rank import cell_status
from bayes_sf.curves import truth as truths
from bayes_sf.data.columns import complete_columns
from bayes_sf.errors import InputError
from bayes_sf.preparation.prepare import prepare
from bayes_sf.preparation.setup import Setup
from bayes_sf.preparation.synthetic import synthetic
from bayes_sf.processes.terms import coefficients_of, minor_shares
from bayes_sf.remarks import SILENCE, Remarks, note
from bayes_sf.results.comparison import Comparison
from bayes_sf.results.derived.studied import Studied
from bayes_sf.results.diagnostics import fit_warnings
from bayes_sf.results.labelling import labels
from bayes_sf.results.labelling.fits import label_fit
from bayes_sf.studies.methods import Posterior
from bayes_sf.studies.own_methods import Compiled
from bayes_sf.studies.toys import Experiment


def run(inputs: Sequence[Input], options: CompareOptions) -> Comparison:
    from bayes_sf.results.labelling.comparisons import label_comparison
    from bayes_sf.studies import comparison

    options = with_defaults(options)
    check_used(options)
    data, truth = study.read_if_given(inputs, options), options.truth
    if data is None:
        truth = truths.BUILT_IN if truth is None else truth
        data = synthetic(
            None if isinstance(truth, np.ndarray) else truth,
            process=options.process or "fg",
            noise=None,
        )
    shared = SharedStudy.of(data, options) if options.shares_parameters else None
    whole = shared.setup if shared else prepare(data, options)
    setup = whole if shared else study.solvable(whole)
    if isinstance(truth, np.ndarray):
        (values, mean), truth, remarks = _from_array(truth, whole, setup), None, SILENCE
    else:
        values, mean, remarks = _true_values(setup, truth, options, shared)
    if shared:
        shared, values = shared.with_truth(values, mean, options)
        remarks += shared.remarks
    mean = truths.with_random_bias(mean, options.bias, options.seed)
    experiment = study.experiment_of(setup, mean, options, options.errors)
    setup = dataclasses.replace(setup, problem=experiment.problem)

    contenders = {
        name: shared.contender(method, experiment, method.applied(options))
        if shared
        else _contender(method, setup, experiment, method.applied(options))
        for name, method in options.methods.items()
    }
    chosen = {name: each.method for name, each in contenders.items()}
    extras = [each.extra for each in contenders.values()]
    toys, batch = _sizes(experiment, list(contenders.values()), options)
    studied = _studied(setup, shared, options)
    cells, of_parameters = np.split(values, [len(setup.centres)])
    given = (
        None if truth is None else partial(truths.evaluate, truth, setup.process, options=options)
    )
    true = studied.truth(cells, of_parameters[:, 0], given)
    # A shared ratio has the interval of its parameters, not Fieller's.
    ratios = [n for n in setup.quantities.ratios if not shared or n not in shared.shared.groups]
    sides = _sides(setup, ratios)
    with progress.bar("Pseudo-experiments", toys) as advance:
        schedule = study.schedule(options, toys, experiment, advance)
        outcomes = comparison.compare(
            experiment, values, chosen, extras, batch, schedule, sides, studied.derived(true)
        )

    info = labels.describe(setup, options)
    info.update({"toys": toys, "noise": experiment.noise, "methods": list(chosen)})
    of_means = {name: each.of_means for name, each in contenders.items()}
    result = label_comparison(studied, info, true, outcomes, of_means, ratios)
    result.remark(sum((each.remarks for each in contenders.values()), remarks))
    return result


def _studied(setup: Setup, study: SharedStudy | None, options: CompareOptions) -> Studied:
    """``setup`` holds the true means."""
    shared = study and study.shared._replace(setup=setup)

    @cache
    def fit() -> Estimate:
        return study.fit if study else cross_checks.least_squares(setup, options)

    studied = Studied.of(setup, shared, fit)
    if not options.changed().keys() & integrate.IntegralOptions.declared().keys():
        return studied
    solution = Solution(fit(), fit(), Padded(setup.problem, setup.problem))
    expected = label_fit(setup, options, "chi2", solution, shared=shared)
    return studied.integrating(expected, integrate.request(expected, options))


def _sides(setup: Setup, ratios: list[str]) -> tuple[np.ndarray, np.ndarray]:
    quantities = setup.quantities
    places = [quantities.names.index(name) for name in ratios]
    return quantities.numerator[:, places], quantities.denominator[:, places]


def _from_array(truth: np.ndarray, whole: Setup, studied: Setup) -> tuple[np.ndarray, np.ndarray]:
    """The functions of the cells that are studied, and their points' means, from those of all."""
    if truth.shape != whole.problem.shape:
        raise InputError(
            f"truth has shape {truth.shape}. Give a row for each cell and a column for each "
            f"function: {whole.problem.shape}."
        )
    values = truth if studied is whole else truth[np.asarray(cell_status(whole.problem)) == 0]
    if not np.isfinite(values).all():
        raise InputError("truth is not finite in a cell that can be solved. Give it a number.")
    return values, np.asarray(studied.problem.mean(values))


def _true_values(
    setup: Setup, truth: truths.Truth | None, options: CompareOptions, shared: SharedStudy | None
) -> tuple[np.ndarray, np.ndarray, Remarks]:
    """The functions (B, K) at the centres, and the mean (N,) of each row."""
    if truth is None:
        fit = shared.fit if shared else cross_checks.least_squares(setup, options)
        remarks = note("The truth is the χ² fit to the data.") + fit_warnings.of_joint_fit(
            setup, fit
        )
        return np.asarray(fit.values), np.asarray(fit.mean), remarks
    process, assumed, points = setup.process, setup.unknowns.assumed, complete_columns(setup.data)
    at_points = truths.evaluate(truth, process, points, options)
    known = {n: np.asarray(assumed[n].values(points)) for n in process.known if n in assumed}
    coefficients = coefficients_of(setup.data, process, at_points, known)
    mean = np.sum([coefficients[name] * at_points[name] for name in at_points], axis=0)
    for minor in setup.unknowns.typical:
        # A study holds assumptions exact, so one that the truth is silent about is taken as true.
        if minor.name not in at_points:
            mean += minor_shares(setup.data, process, minor).typical * at_points.get(
                minor.leading, 0
            )
    at_centres = truths.evaluate(truth, process, setup.at_centres(), options)
    zero = np.zeros(len(setup.centres))
    values = np.stack([at_centres.get(name, zero) for name in setup.functions], axis=1)
    return values, setup.rows.values(mean), truths.remarks(truth, process, points, options)


def _contender(
    method: Choice, setup: Setup, experiment: Experiment, options: CompareOptions
) -> StudiedMethod:
    if method.kind == methods.BAYES:
        return _posterior(method, setup, experiment, options)
    problem = experiment.problem
    estimator, remarks = methods.choose_estimator(method, setup, options)
    if isinstance(estimator.solve, Compiled):
        (of_means, origin), linear = estimator.solve.tangent(problem), False
        remarks = note(
            f"{method.label} is your own method: {methods.HOW_ERRORS_WERE_FOUND[origin]}. Its "
            "analytic columns are exact only if it is linear."
        )
    else:
        # chi2-a finds its weights from the values, so it always runs in full.
        of_means, linear = estimator.once(problem), method.kind != "chi2-a"
    errors_move = experiment.errors_from_data or problem.relative_sources.shape[1]
    independent = not problem.sources.shape[1] and problem.covariance is None
    same_weights = independent and not errors_move and linear
    fixed = of_means if same_weights and not of_means.status.any() else None
    return StudiedMethod(estimator, fixed, of_means, remarks)


def _posterior(
    method: Choice, setup: Setup, experiment: Experiment, options: CompareOptions
) -> StudiedMethod:
    from bayes_sf.preparation.posterior.inference import study_model

    model, plan, remarks = study_model(setup, options.prior, experiment, options)
    how = "exact" if plan.exact else f"one NUTS chain of {plan.draws} draws"
    as_printed = options.error_scale == "data"
    posterior = Posterior(model.prior, model.likelihood.name, options.nu, plan, as_printed)
    stated = note(f"{method.label}: the prior is {model.prior.words}; the posterior is {how}.")
    return StudiedMethod(posterior, model.grid, None, stated + remarks, draws=not plan.exact)


def _sizes(
    experiment: Experiment, contenders: list[StudiedMethod], options: CompareOptions
) -> tuple[int, int]:
    """The number of pseudo-experiments, and how many of them fit the cache at once."""
    problem, toys = experiment.problem, options.toys
    sources = problem.sources.size + problem.relative_sources.size
    if any(each.draws for each in contenders) or sources > 10_000:
        return 200 if toys is None else toys, 1
    # A batch of searches takes as many steps as its slowest.
    usual, largest = (2000, 16) if options.shares_parameters else (10_000, 128)
    batch = 2 ** np.floor(np.log2(6_500 / len(problem.value)))
    return usual if toys is None else toys, int(np.clip(batch, 1, largest))
