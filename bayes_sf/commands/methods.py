"""The options that choose a method, for ``fit`` and ``compare``.

`parse_method` reads what the user wrote, such as ``optimized:power:objective=rough`` or
``mine.py``, into a `Method`. `choose_estimator` then completes it with the `WeightOptions`.
"""

import ast
import dataclasses
import os
import re
from collections.abc import Collection
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import cast

import numpy as np

from bayes_sf.data import numbers
from bayes_sf.estimators import METHODS, own
from bayes_sf.estimators.optimized_weights import CANNOT_IMPROVE
from bayes_sf.messages import SILENCE, InputError, Remarks, choose, did_you_mean, note
from bayes_sf.options import FUNCTION, NUMBERS, choice, integer, listed, parsed, repeated
from bayes_sf.preparation.prepare import PreparationOptions
from bayes_sf.preparation.setup import Setup
from bayes_sf.studies.methods import BAYES, OWN, Method
from bayes_sf.usercode import function_or_word, load_function, names_python

_OF_OPTIMIZED = ("family", "degree", "objective", "factors", "optimizer", "steps")
_OPTIMIZERS = ("lbfgs", "sgd", "adam", "adamw", "nadam", "radam", "adabelief", "adagrad", "rmsprop")
_SUFFIXES = {"optimized": "family", BAYES: "prior"}
"""The option that a bare word after the colon sets, as in ``bayes:smooth``."""
_SETTINGS = {
    "optimized": _OF_OPTIMIZED,
    BAYES: ("prior", "likelihood", "nu", "sampler", "draws", "warmup"),
}
"""The options that one method can have for itself, besides ``error_scale``."""
HOW_ERRORS_WERE_FOUND = {
    "jacobian": "its errors come from its Jacobian at the measured values, to first order",
    "stated": "its errors are those that it states, with the correlations of its Jacobian",
    "estimate": "its errors are those of the Estimate that it returns",
}
"""For each ``errors_from`` of a user's method, the words of the note on it."""


def parse_method(given: object, kinds: Collection[str] = METHODS) -> Method:
    """Read a function, ``FILE.py[:NAME]``, or a name as in ``optimized:power:degree=3``."""
    if callable(given):
        name = next((name for name, each in METHODS.items() if each is given), None)
        # The partial lets JAX compare and hash any callable, by its identity.
        return Method(name, name) if name else Method(OWN, own.name_of(given), (), partial(given))
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"The method is {given!r}. Give a name, FILE.py or a function.")
    text = os.fspath(given).strip()
    name, colon, rest = text.partition(":")
    if name.lower() not in (*METHODS, BAYES) and names_python(text):
        function = cast(own.OwnMethod, load_function(text, _function_in(text)))
        return Method(OWN, Path(text).name, (), partial(function))
    kind = choose(name, kinds, "method")
    suffix, *pairs = re.split(r":(?=[\w-]+=)", colon + rest)
    if suffix[1:] and kind not in _SUFFIXES:
        raise InputError(f"The method {kind} has no family or prior. Drop {suffix!r}.")
    settings = [(_SUFFIXES[kind], suffix[1:])] if suffix[1:] else []
    for key, _, value in (pair.partition("=") for pair in pairs):
        known = (*_SETTINGS.get(kind, ()), "error_scale")
        settings.append((choose(key.replace("-", "_"), known, f"setting of {kind}"), value))
    return Method(kind, kind + colon + rest, tuple(settings))


def _function_in(path: str) -> str:
    """Name a file's estimator: ``method``, or the one named as the file, or the only public one."""
    with suppress(OSError, SyntaxError, ValueError):
        body = ast.parse(Path(path).read_bytes()).body
        assigned = [ast.unparse(each.targets[0]) for each in body if isinstance(each, ast.Assign)]
        defined = [each.name for each in body if isinstance(each, ast.FunctionDef)]
        public = [name for name in defined if not name.startswith("_")]
        if "method" not in (*assigned, *defined):
            if Path(path).stem in defined:
                return Path(path).stem
            return public[0] if len(public) == 1 else "method"
    return "method"


def files_in_card(text: str, folder: Path) -> str:
    """Take each ``FILE.py`` in the text from the card's folder."""
    return re.sub(r"[^,:=\s][^,:=]*\.py\b", lambda match: str(folder / match[0]), text)


def _factors(entries: tuple[str, ...]) -> tuple[float, ...]:
    return tuple(numbers.number(entry, "--factors") for entry in listed(entries))


def _optimizer(given: object) -> object:
    """Return an Optax optimizer, or None for the default."""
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


def check_used(methods: Collection[Method], options: WeightOptions) -> None:
    """Refuse an option of the optimized weights if no method would read it."""
    given = [name for name in _OF_OPTIMIZED if name in options.changed()]
    if given and all(each.kind != "optimized" for each in methods):
        raise InputError(f"--{given[0]} belongs to the method optimized. Choose it, or drop this.")


def check_can_share(methods: Collection[Method]) -> None:
    """Refuse a method that cannot fit common values or forms."""
    if any(each.kind == OWN for each in methods):
        raise InputError(
            "A method of your own knows nothing of --common or --form. Use chi2, or drop them and "
            "call sf.estimators.parametric in your method."
        )
    if others := [each.kind for each in methods if each.kind not in ("chi2", BAYES)]:
        raise InputError(
            f"The method {others[0]} solves each cell alone, so it cannot serve --common or "
            "--form. Use chi2."
        )


def choose_estimator(
    method: Method, setup: Setup, options: WeightOptions
) -> tuple[Method, Remarks]:
    """Complete an estimator with the options, to which its own settings have been applied."""
    given, remarks = options.changed() if method.kind == "optimized" else {}, SILENCE
    keywords = {name: getattr(options, name) for name in _OF_OPTIMIZED if name in given}
    if keywords.get("family") == "linear" and options.degree is None:
        keywords |= {"family": "polynomial", "degree": len(setup.functions) - 1}
        remarks = note(CANNOT_IMPROVE)
    abscissa = setup.problem.abscissa
    if keywords.get("family") == "power" and abscissa is not None and np.min(abscissa) <= 0:
        raise InputError("The power family cannot take a signed y. Use --family exponential.")
    scale = options.error_scale
    return dataclasses.replace(method, error_scale=scale, keywords=(*keywords.items(),)), remarks
