"""The options of ``compare``."""

import re

import jax
import numpy as np

from bayes_sf.array_checks import as_array
from bayes_sf.bayes.options import ModelOptions
from bayes_sf.commands import integrate, methods
from bayes_sf.commands.integrate import IntegralOptions
from bayes_sf.commands.methods import BAYES, Choice, WeightOptions
from bayes_sf.commands.study import StudyOptions
from bayes_sf.estimators.registry import METHODS
from bayes_sf.messages import InputError
from bayes_sf.options import FUNCTION, TABLE, choice, items, number, parsed
from bayes_sf.physics.curves import assumed as truths
from bayes_sf.physics.curves.given import in_card
from bayes_sf.preparation.parameters import SharedOptions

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
        from bayes_sf.bayes.priors.registry import choose_prior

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
