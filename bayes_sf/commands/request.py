"""From what a user passes, with a card among it, to a command's inputs and parsed options."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bayes_sf.bayes.options import ModelOptions
from bayes_sf.commands.card import Card, is_card, read_card
from bayes_sf.commands.compare_options import CompareOptions
from bayes_sf.commands.inputs import Input
from bayes_sf.commands.integrate import IntegralOptions
from bayes_sf.commands.registry import COMMANDS
from bayes_sf.data.options import ReadOptions
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError
from bayes_sf.options import Options
from bayes_sf.preparation import from_arrays
from bayes_sf.preparation.options import PreparationOptions

Chosen = TypeVar("Chosen", bound=Options)

OUTPUT_KEYS = ("out", "format", "hepdata", "show", "published", "separation")
"""What a card may say about output, which only the command line follows."""
_FOR_ARRAYS = {"error_scale", "seed", "extract"}
_ALSO_KINEMATIC = {"abscissa", "form", "leave_out", "published", "lhapdf"}


class Request(NamedTuple, Generic[Chosen]):
    inputs: list[Input]
    options: Chosen
    card: Card | None


def resolve(
    kind: type[Chosen], arguments: Iterable[Input | Sequence[Input]], given: Mapping[str, object]
) -> Request[Chosen]:
    """Options that are given override the card's."""
    inputs: list[Input] = []
    for argument in arguments:
        inputs += argument if isinstance(argument, list | tuple) else [argument]  # type: ignore[list-item]
    if any(isinstance(item, Problem) for item in inputs):
        return _of_problem(inputs, kind(**{k: v for k, v in given.items() if v is not None}))
    cards = [str(item) for item in inputs if is_card(item)]
    given = {key.replace("-", "_"): value for key, value in given.items() if value is not None}
    if not cards:
        return Request(inputs, kind(**given), None)
    if len(cards) > 1:
        raise InputError(f"{cards[0]} and {cards[1]} are both cards. Give one.")
    card = read_card(cards[0])
    passed_over = _of_other_commands(kind).union(OUTPUT_KEYS)
    kind.checked({k: v for k, v in card.entries.items() if k not in passed_over}, f"{cards[0]}: ")
    options = kind(**{**card.located(kind.declared()), **given})
    return Request([*card.inputs, *(item for item in inputs if not is_card(item))], options, card)


def _of_problem(inputs: list[Input], options: Chosen) -> Request[Chosen]:
    problem, given = inputs[0], options.changed()
    if len(inputs) > 1 or not isinstance(problem, Problem):
        raise InputError("A Problem stands alone. Give one, and its options as keywords.")
    kinematic = (PreparationOptions.declared().keys() - _FOR_ARRAYS) | _ALSO_KINEMATIC
    kinematic |= IntegralOptions.declared().keys()
    refused = sorted(given.keys() & kinematic)
    if isinstance(options, CompareOptions):
        each = [method.applied(options) for method in options.methods.values()]
        refused += ["a truth that is no array"] * (
            options.truth is not None and not isinstance(options.truth, np.ndarray)
        )
    else:
        each = []
    priors = [one.prior for one in (options, *each) if isinstance(one, ModelOptions)]
    refused += [f"the prior {prior}" for prior in priors if _joins_cells(prior)]
    if refused:
        raise InputError(
            f"A Problem has no kinematics and is prepared already, so it cannot take {refused[0]}. "
            "Drop that, or give the data as a table."
        )
    names = options.extract if isinstance(options, PreparationOptions) else ()
    return Request([from_arrays.measurements(problem, names)], options, None)


def _joins_cells(prior: object) -> bool:
    if not isinstance(prior, str) or prior == "normal":
        return False
    from bayes_sf.bayes.priors.registry import choose_prior

    return choose_prior(prior).structure != "cells"


def _of_other_commands(kind: type[Options]) -> set[str]:
    """One card can serve several commands, of which each takes the keys that it has."""
    reads = issubclass(kind, ReadOptions)
    alike = (each.options for each in COMMANDS if issubclass(each.options, ReadOptions) == reads)
    return {name for other in alike for name in other.declared()} - kind.declared().keys()
