"""The options of a plan of runs."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from bayes_sf.data import numbers
from bayes_sf.messages import InputError, choose
from bayes_sf.options import (
    FUNCTION,
    NUMBERS,
    PAIRS,
    TABLE,
    choice,
    integer,
    listed,
    number,
    pairs,
    parsed,
    repeated,
    text,
)
from bayes_sf.physics.curves import assumed as truths
from bayes_sf.physics.curves.assumed import KnownOptions
from bayes_sf.physics.curves.given import in_card
from bayes_sf.preparation.cells import in_x_if_any, read_centres
from bayes_sf.usercode import function_or_word, path_unless_word


def _positive(name: str) -> Callable[[tuple[str, ...]], tuple[float, ...]]:
    def parse(entries: tuple[str, ...]) -> tuple[float, ...]:
        values = tuple(numbers.number(item, name) for item in listed(entries))
        if any(value <= 0 for value in values):
            raise InputError(f"{name} must be positive.")
        return values

    return parse


def _fractions(option: str) -> Callable[[tuple[str, ...]], dict[str, float]]:
    def parse(entries: tuple[str, ...]) -> dict[str, float]:
        sizes = {name: numbers.number(size, option) for name, size in pairs(entries, option)}
        if len(sizes) < len(entries):
            raise InputError(f"{option} names a source twice. Rename one.")
        return sizes

    return parse


def _asymmetries(entries: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(choose(name, ("Apa", "Ape"), "asymmetry of a run") for name in listed(entries))


def _cells(given: object) -> pd.DataFrame | None:
    if isinstance(given, Mapping):
        axes = [np.atleast_1d(values).tolist() for values in given.values()]
        given = pd.MultiIndex.from_product(axes, names=list(given)).to_frame(index=False)
    return None if given is None else in_x_if_any(read_centres(given))


class DesignOptions(KnownOptions):
    """Design"""

    process = parsed(
        function_or_word("coefficients"), "A process's name, or FILE.py.", FUNCTION, "nc"
    )
    extract = repeated(listed, "The unknown functions.")
    minimize = text("The function or derived quantity whose error counts.", None)
    truth = parsed(
        truths.parse_truth,
        "The expected functions: [C, alpha, beta, gamma] for each, a table or FILE.py.",
        f"{TABLE} | Callable[..., object]",
        locate=in_card,
    )
    cells = parsed(
        _cells,
        "A table of centres, or lists x and Q2, of which every pair is a cell.",
        TABLE,
        locate=path_unless_word,
    )
    vary = choice(
        ("sqrts", "Elab", "y"), "vary", "What differs between runs: sqrts, Elab or y.", "sqrts"
    )
    start = repeated(_positive("start"), "The setting of each run in the starting plan.", NUMBERS)
    asymmetries = repeated(
        _asymmetries, "For the process asymmetry, what each run measures: Apa or Ape."
    )
    shares = repeated(
        _positive("shares"), "Their shares of the luminosity; equal by default.", NUMBERS
    )
    limits = repeated(_positive("limits"), "The lowest and the highest setting.", NUMBERS)
    acceptance = repeated(
        _positive("acceptance"),
        "The lowest and the highest y that the detector sees.",
        NUMBERS,
        ("0.01", "0.95"),
    )
    luminosity = number(
        "The budget: in 1/fb for the noise 'rate', and otherwise in counts per unit of value.", 1.0
    )
    noise = choice(
        ("constant", "counts", "rate"),
        "noise",
        "A point's variance: 1/L (constant), value/L (counts), or from the NC event rate (rate). "
        "An asymmetry's is (1 − A²) over the counts or the events.",
        "counts",
    )
    uncorrelated = number("A systematic error on each point, as a fraction.", 0.0)
    sources = repeated(
        _fractions("sources"),
        "A normalization common to all runs, as 'NAME=FRACTION'. Repeatable.",
        PAIRS,
    )
    run_sources = repeated(
        _fractions("run_sources"),
        "A normalization that each run has for itself, as 'NAME=FRACTION'. Repeatable.",
        PAIRS,
    )
    set = repeated(
        tuple, "A constant that the process needs, such as 'charge=-1'. Repeatable.", PAIRS
    )
    starts = integer("The number of descents, of which the first begins at the starting plan.", 8)
    steps = integer("Steps in each descent.", 400)
    seed = integer("The seed of the other starts.", 0)
