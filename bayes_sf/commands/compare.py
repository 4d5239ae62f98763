"""``compare``: the same pseudo-experiments through several methods.

A method as ``compare`` runs it, and the two that fit common values and forms.

The options of ``compare``.
"""

import dataclasses
import re
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np

from bayes_sf.array_checks import as_array
from bayes_sf.bayes.options import ModelOptions
from bayes_sf.commands import integrate, methods, progress, study
from bayes_sf.commands.command import Input, command
from bayes_sf.commands.integrate import IntegralOptions
from bayes_sf.commands.methods import BAYES, Choice, WeightOptions
from bayes_sf.commands.study import StudyOptions
from bayes_sf.data.measurements import Measurements, complete_columns
from bayes_sf.estimators import METHODS
from bayes_sf.estimators.cell import cell_status
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.forms import fit_once
from bayes_sf.estimators.padding import Padded, Solution
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import SILENCE, InputError, Remarks, note
from bayes_sf.options import FUNCTION, TABLE, choice, items, number, parsed
from bayes_sf.physics.curves import assumed as truths
from bayes_sf.physics.curves.given import in_card
from bayes_sf.physics.terms import coefficients_of, minor_shares
from bayes_sf.preparation.parameters import SharedOptions
from bayes_sf.preparation.prepare import prepare
from bayes_sf.preparation.setup import Setup
from bayes_sf.preparation.shared import Shared, prepare_shared, solved_part
from bayes_sf.results import fit_checks, labels
from bayes_sf.results.from_estimate import label_fit
from bayes_sf.results.other_kinds import Comparison
from bayes_sf.results.result import Result
from bayes_sf.studies.methods import (
    Compiled,
    Method,
    Posterior,
    Sampling,
    SharedMethod,
    with_parameters,
)
from bayes_sf.studies.studied import Studied
from bayes_sf.studies.synthetic import synthetic
from bayes_sf.studies.toys import Experiment

_DEFAULT = [("", name) for name in ("chi2", "chi2-a", "orthogonal", "optimized", BAYES)]


def _methods(entries: tuple[object, ...]) -> dict[str, Choice]:
    """Each method by the name that tables give it."""
    chosen: dict[str, Choice] = {}
    for label, given in [pair for entry in entries for pair in _labelled(entry)] or _DEFAULT:
        method = methods.parse_method(given, [*METHODS, BAYES])
        if (label := label or method.label) in chosen:
            raise InputError(
                f"--methods names {label} twice. Give each once, or name them: NAME=METHOD, or "
                "from Python a dict."
            )
        chosen[label] = method._replace(label=label)
    return chosen


def _labelled(entry: object) -> list[tuple[str, object]]:
    if isinstance(entry, tuple) and len(entry) == 2:
        return [(str(entry[0]), entry[1])]
    if not isinstance(entry, str):
        return [("", entry)]
    # The comma of factors=1,2 starts no method.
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


def check_used(options: CompareOptions) -> None:
    methods.check_used(options.methods.values(), options)
    if options.changed().keys() & IntegralOptions.declared().keys():
        integrate.check(options)
    if options.changed().keys() & {"hyper", "prior_mean"}:
        from bayes_sf.bayes.inference import check_settings
        from bayes_sf.bayes.priors import choose_prior

        posteriors = (each for each in options.methods.values() if each.kind == BAYES)
        check_settings([choose_prior(each.applied(options).prior) for each in posteriors], options)
    given = {"prior", "likelihood", "sampler", "draws", "warmup"} & options.changed().keys()
    if given and all(each.kind != BAYES for each in options.methods.values()):
        raise InputError(f"--{min(given)} belongs to the method bayes. Choose it, or drop this.")


def with_defaults(options: CompareOptions) -> CompareOptions:
    """Only two methods can fit common values and forms."""
    if not options.shares_parameters:
        return options
    chosen = options if "methods" in options.changed() else options.replace(methods="chi2,bayes")
    methods.check_can_share(chosen.methods.values())
    return chosen


class StudiedMethod(NamedTuple):
    method: Method
    extra: object
    """What it wants beside the draws: fixed weights, the prior's grid, or the constraints."""
    of_means: Estimate | None
    """An estimator's answer to the true means."""
    remarks: Remarks
    draws: bool = False
    """Whether it draws from a posterior, which is slow."""


class SharedStudy(NamedTuple):
    shared: Shared
    fit: Estimate
    """To the data or, once the truth is set, to the true means."""
    remarks: Remarks

    @classmethod
    def of(cls, data: Measurements, options: CompareOptions) -> "SharedStudy":
        shared, fit, status = solved_part(prepare_shared(data, options), options)
        words = f"{np.count_nonzero(status)} of {len(status)} cells cannot be solved, and are left"
        return cls(shared, fit, note(f"{words} out of the study.") if status.any() else SILENCE)

    @property
    def setup(self) -> Setup:
        return self.shared.setup

    def with_truth(
        self, values: np.ndarray, mean: np.ndarray, options: CompareOptions
    ) -> tuple["SharedStudy", np.ndarray]:
        """The true parameters are those fitted to the true means (N,). Every fit starts there.

        The true functions (B, K) come back `with_parameters`.
        """
        fit = self._fitted(self.setup.problem.replace(value=mean), options)
        if fit.status.any():
            raise InputError("The fit does not converge on this --truth. Give one that it can fit.")
        remarks = self.remarks
        if fit.chi2 > 1e-3:
            remarks += note(
                "The truth does not follow --common or --form exactly. The true parameters are "
                f"those that fit it best, with χ² = {fit.chi2:.3g}."
            )
        constraints = dataclasses.replace(self.shared.constraints, start=np.asarray(fit.parameters))
        truth = np.asarray(with_parameters(values, constraints.reported(constraints.start)))
        return SharedStudy(self.shared._replace(constraints=constraints), fit, remarks), truth

    def contender(
        self, method: Choice, experiment: Experiment, options: CompareOptions
    ) -> StudiedMethod:
        constraints, scale = self.shared.constraints, options.error_scale
        if method.kind == "chi2":
            of_means = self._fitted(experiment.problem, options)
            return StudiedMethod(SharedMethod(scale), constraints, of_means, SILENCE)
        from bayes_sf.bayes.inference import shared_model, study_plan

        prior = options.prior
        model = shared_model(self.shared, self.fit, prior, options, experiment.exposure)
        plan = study_plan(model, options)
        sampling = Sampling(str(prior).lower() == "flat", model.likelihood.name, options.nu, plan)
        how = f"{plan.draws} exact draws" if plan.exact else f"one NUTS chain of {plan.draws} draws"
        stated = note(f"{method.label}: the prior is {model.prior.words}; the posterior is {how}.")
        return StudiedMethod(SharedMethod(scale, sampling), constraints, None, stated, draws=True)

    def _fitted(self, problem: Problem, options: CompareOptions) -> Estimate:
        return fit_once(problem, self.shared.constraints, options.error_scale)


@command(CompareOptions, Result, is_study=True)
def compare(inputs: list[Input], options: CompareOptions) -> Comparison:
    """Measure each method's bias, variance and coverage on pseudo-experiments.

    Without inputs this is the paper's study, on built-in synthetic data.

    Example: ``compare(data, methods=["chi2", "orthogonal", "bayes:flat"], toys=2000)``
    """
    from bayes_sf.studies import comparison
    from bayes_sf.studies.comparison_tables import label_comparison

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
        return study.fit if study else fit_checks.least_squares(setup, options)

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
        fit = shared.fit if shared else fit_checks.least_squares(setup, options)
        remarks = note("The truth is the χ² fit to the data.") + fit_checks.of_joint_fit(setup, fit)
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
    from bayes_sf.bayes.inference import study_model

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
