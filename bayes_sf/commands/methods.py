"""From a method's name and the options to a function of a Problem."""

from collections.abc import Collection
from functools import lru_cache

import numpy as np

from bayes_sf.data.arguments import function_or_word
from bayes_sf.data.parsing import numbers
from bayes_sf.errors import InputError, did_you_mean
from bayes_sf.estimators.optimized_weights import CANNOT_IMPROVE
from bayes_sf.estimators.registry import METHODS
from bayes_sf.options import FUNCTION, NUMBERS, choice, integer, listed, parsed, repeated
from bayes_sf.preparation.options import PreparationOptions
from bayes_sf.preparation.setup import Setup
from bayes_sf.remarks import SILENCE, Remarks, warning
from bayes_sf.studies.methods import Estimator

_OF_OPTIMIZED = ("family", "degree", "objective", "factors", "optimizer", "steps")
_OPTIMIZERS = ("lbfgs", "sgd", "adam", "adamw", "nadam", "radam", "adabelief", "adagrad", "rmsprop")


def _factors(entries: tuple[str, ...]) -> tuple[float, ...]:
    return tuple(numbers.number(entry, "--factors") for entry in listed(entries))


def _optimizer(given: object) -> object:
    """An Optax optimizer, or None for the default."""
    return _named_optimizer(given) if isinstance(given, str) else given


# The same text gives the same object, so that its compiled descent is found again.
@lru_cache
def _named_optimizer(text: str) -> object:
    import optax

    name, _, rate = text.partition(":")
    if name not in _OPTIMIZERS or (name != "lbfgs" and not rate):
        raise InputError(
            f"Cannot use the optimizer {text!r}.{did_you_mean(name, set(_OPTIMIZERS) - {name})} "
            f"Give lbfgs, or NAME:RATE with one of {', '.join(_OPTIMIZERS[1:])}."
        )
    return getattr(optax, name)(numbers.number(rate, "--optimizer")) if rate else None


class WeightOptions(PreparationOptions):
    """Weights"""

    abscissa = choice(
        ("y", "Q2"), "abscissa", "The variable of the weight functions: y or Q2.", "y"
    )
    family = parsed(
        function_or_word("family"),
        "The optimized weights: polynomial, linear, power, exponential, free or FILE.py.",
        FUNCTION,
    )
    degree = integer("The degree of the polynomial family.", None)
    objective = parsed(
        function_or_word("objective"),
        "What the optimized weights minimize: exact, rough or FILE.py.",
        FUNCTION,
    )
    factors = repeated(
        _factors, "The factor of each function in that objective, such as 1,2.", NUMBERS
    )
    optimizer = parsed(
        _optimizer,
        "An Optax optimizer, with its learning rate if it has one: lbfgs, adam:0.05.",
        "str | tuple[Callable[..., object], Callable[..., object]]",
    )
    steps = integer("The most steps that the optimizer takes.", None)

    @property
    def weight_variable(self) -> str:
        return self.abscissa


def check_used(methods: Collection[str], options: WeightOptions) -> None:
    given = [name for name in _OF_OPTIMIZED if name in options.changed()]
    if given and "optimized" not in methods:
        raise InputError(f"--{given[0]} belongs to the method optimized. Choose it, or drop this.")


def check_can_share(methods: Collection[str]) -> None:
    if others := [name for name in methods if name in METHODS and name != "chi2"]:
        raise InputError(
            f"The method {others[0]} solves each cell alone, so it cannot serve --common or "
            "--form. Use chi2."
        )


def choose_estimator(
    method: str, setup: Setup, options: WeightOptions
) -> tuple[Estimator, Remarks]:
    settings: dict[str, object] = {"error_scale": options.error_scale}
    remarks = SILENCE
    if method == "optimized":
        given = options.changed()
        settings |= {name: getattr(options, name) for name in _OF_OPTIMIZED if name in given}
        if options.family == "linear" and options.degree is None:
            settings |= {"family": "polynomial", "degree": len(setup.functions) - 1}
            remarks = warning(CANNOT_IMPROVE)
        abscissa = setup.problem.abscissa
        if options.family == "power" and abscissa is not None and np.min(abscissa) <= 0:
            raise InputError("The power family cannot take a signed y. Use --family exponential.")
    return Estimator(METHODS[method], tuple(settings.items())), remarks
