"""The options of a Bayesian model and its sampler. Reading them does not import NumPyro."""

import math

from bayes_sf.data import numbers
from bayes_sf.messages import InputError, choose
from bayes_sf.options import (
    FUNCTION,
    PAIRS,
    choice,
    integer,
    items,
    number,
    pairs,
    parsed,
    repeated,
)
from bayes_sf.physics.curves import given
from bayes_sf.preparation.parameters import SharedOptions
from bayes_sf.preparation.prepare import PreparationOptions
from bayes_sf.usercode import Function, function_or_word


def parse_prior(given: object) -> Function | str:
    """Read ``--prior``: a built-in prior's name, a Python file or a function."""
    return function_or_word("prior")(given) or "normal"


def _means(entries: tuple[object, ...]) -> tuple[given.Given, ...]:
    """Read ``--prior-mean``. A dict arrives as its pairs, so a table's columns are joined again."""
    named = dict(entry for entry in entries if isinstance(entry, tuple) and len(entry) == 2)
    rest = [entry for entry in entries if not (isinstance(entry, tuple) and len(entry) == 2)]
    return tuple(given.parse(each, "prior-mean", "mean") for each in rest + [named] * bool(named))


def _hyperparameters(entries: tuple[str, ...]) -> dict[str, tuple[float, float]]:
    """Read ``--hyper``: two ends for each ``NAME`` or ``FUNCTION.NAME``, equal if it is fixed."""
    found = {}
    for key, text in pairs(entries, "hyper"):
        function, dot, name = key.rpartition(".")
        known = ("amplitude", "length_x", "length_Q2", "basis_x", "basis_Q2")
        name = choose(name, known, "hyperparameter")
        # From Python, a pair (1, 4) arrives as its text.
        parts = text[1:-1].split(", ") if text[0] + text[-1] in ("()", "[]") else text.split(":")
        ends = [numbers.number(part, f"--hyper {key}") for part in parts]
        if len(ends) > 2 or "," in "".join(parts) or not 0 < ends[0] <= ends[-1] < math.inf:
            raise InputError(
                f"--hyper {key} is {text}. Give a positive number, or a rising range such as 0.5:2."
            )
        if name.startswith("basis") and (dot or len(ends) > 1 or ends[0] not in range(2, 1001)):
            raise InputError(
                f"--hyper {name} is one whole number from 2 to 1000, for all functions."
            )
        if function + dot + name in found:
            raise InputError(f"--hyper {key} is given twice. Keep one.")
        found[function + dot + name] = ends[0], ends[-1]
    return found


class ModelOptions(PreparationOptions):
    """Posterior"""

    prior = parsed(
        parse_prior,
        "flat, normal, positive, power-law, smooth, positive-smooth or FILE.py.",
        FUNCTION,
        "normal",
    )
    prior_mean = items(
        _means,
        "The curve that a smooth prior varies around, such as 'F2=NMC95' or 'R=0.2'. Repeatable.",
        "str | Sequence[object] | Mapping[str, object]",
        given.in_card,
    )
    hyper = repeated(
        _hyperparameters,
        "Of a smooth prior: amplitude, length_x or length_Q2, fixed ('length_x=2') or with its "
        "central 90 % ('F2.length_x=1:4'); or basis_x or basis_Q2, the number of basis functions. "
        "Repeatable.",
        PAIRS,
    )
    likelihood = choice(
        ("normal", "student-t", "poisson"), "likelihood", "normal, student-t or poisson.", "normal"
    )
    nu = number("The degrees of freedom of Student's t.", 5.0)
    sampler = choice(("auto", "exact", "nuts"), "sampler", "auto, exact or nuts.", "auto")
    draws = integer("Draws per chain. By default, chains stop once they have mixed.", None)
    warmup = integer("Tuning steps per chain.", None)
    target_accept = number(
        "The mean acceptance that tuning aims at. Raise it towards 1 against divergences.", None
    )
    max_tree_depth = integer(
        "A trajectory has fewer than 2 to this power steps; 10 by default.", None
    )

    def needing_kinematics(self) -> list[str]:
        if not isinstance(self.prior, str) or self.prior == "normal":
            return []
        from bayes_sf.bayes.priors import choose_prior

        return [f"the prior {self.prior}"] * (choose_prior(self.prior).structure != "cells")


class PosteriorOptions(ModelOptions, SharedOptions):
    """Posterior"""
