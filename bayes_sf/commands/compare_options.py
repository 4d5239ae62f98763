"""The options of ``compare``."""

import re
from pathlib import Path

from bayes_sf.commands import integrate, methods
from bayes_sf.commands.integrate import IntegralOptions
from bayes_sf.commands.methods import WeightOptions
from bayes_sf.commands.study import StudyOptions
from bayes_sf.curves import truth as truths
from bayes_sf.curves.given import in_card
from bayes_sf.data.arguments import Function
from bayes_sf.errors import InputError, choose
from bayes_sf.estimators.registry import METHODS
from bayes_sf.options import TABLE, TEXTS, Option, choice, listed, number, parsed
from bayes_sf.preparation.posterior.options import parse_prior
from bayes_sf.preparation.shared.options import SharedOptions

_DEFAULT = ("chi2", "chi2-a", "orthogonal", "optimized", "bayes")


def _methods(entries: tuple[str, ...]) -> dict[str, Function | str | None]:
    """Each method's name, with the prior that follows ``bayes:``."""
    chosen = {}
    for entry in listed(entries) or _DEFAULT:
        name, colon, prior = entry.partition(":")
        name = choose(name, ["bayes"] if colon else [*METHODS, "bayes"], "method") + colon + prior
        if name in chosen:
            raise InputError("--methods names a method twice. Give each once.")
        chosen[name] = parse_prior(prior) if prior else None
    return chosen


def _priors_in_card(entry: str, folder: Path) -> str:
    return re.sub(r"bayes:([^,]+\.py)", lambda match: f"bayes:{folder / match[1]}", entry)


class CompareOptions(StudyOptions, WeightOptions, SharedOptions, IntegralOptions):
    """Pseudo-experiments"""

    methods = Option(
        "texts",
        "Estimators and posteriors, such as chi2,orthogonal,bayes,bayes:smooth.",
        TEXTS,
        (),
        _methods,
        _priors_in_card,
    )
    truth = parsed(
        truths.parse,
        "The true functions: a table or FILE.py. By default the fit to the data.",
        f"{TABLE} | Callable[..., object]",
        locate=in_card,
    )
    errors = choice(
        ("true", "data"),
        "kind of errors",
        "Give each method the true errors (true), or recompute them from each draw (data).",
        "true",
    )
    bias = number("Shift each point's mean once, at random, by up to this fraction.", 0.0)


def check_used(options: CompareOptions) -> None:
    methods.check_used(options.methods, options)
    if options.changed().keys() & IntegralOptions.declared().keys():
        integrate.check(options)
    given = {"prior", "likelihood", "sampler", "draws", "warmup"} & options.changed().keys()
    if given and options.methods.keys() <= METHODS.keys():
        raise InputError(f"--{min(given)} belongs to the method bayes. Choose it, or drop this.")


def with_defaults(options: CompareOptions) -> CompareOptions:
    """Only two methods can fit common values and forms."""
    if not options.shares_parameters:
        return options
    chosen = options if "methods" in options.changed() else options.replace(methods="chi2,bayes")
    methods.check_can_share(chosen.methods)
    return chosen
