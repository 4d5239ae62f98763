"""True functions, for synthetic data, studies and designs."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayes_sf.curves import built_in, tables
from bayes_sf.curves.assumed import KnownOptions
from bayes_sf.curves.power_law import PowerLaw
from bayes_sf.data import arguments
from bayes_sf.data.arguments import Function, Table
from bayes_sf.data.columns import Arrays
from bayes_sf.data.reading import read_columns
from bayes_sf.errors import InputError, choose
from bayes_sf.processes.process import Process
from bayes_sf.usercode import call_by_name, load_function, names_python

Truth: TypeAlias = Function | Table
"""A function that returns a dict, a table, built-in words such as ``NMC95,R1998``, or a dict whose
entries are functions, numbers, such words or the parameters of a power law."""

BUILT_IN: Truth = {"f": PowerLaw(1.0, -0.2, 3.0), "g": PowerLaw(1.5, 0.5, 3.5)}
"""Synthetic shapes, like a sea and a valence distribution. They describe no measurement."""


def parse(given: object) -> Truth | None:
    if callable(given) or names_python(given):
        return load_function(given, "truth")
    return None if given is None else arguments.table(given, "truth")


def evaluate(
    truth: Truth, process: Process, columns: Arrays, options: KnownOptions | None = None
) -> Arrays:
    """Each function that the truth has, at the columns x, Q2 and target. The others are zero."""
    at: Arrays = {key: columns[key] for key in ("x", "Q2", "target") if key in columns}
    at = {key: column for key, column in at.items() if not pd.isna(column).any()}
    pdf = None if options is None else options.pdf
    with_charge = at | {key: columns[key] for key in ("charge",) if key in columns}

    def shape_of(name: str, entry: object) -> tables.Curve:
        if isinstance(entry, str) and built_in.is_word(entry):
            fit = built_in.look_up(entry, name, process.name, pdf)
            return lambda _: fit.value(with_charge)
        return _shape(name, entry)

    if (named := built_in.named_in(truth, process.name, pdf)) is not None:
        each = {name: fit.value(with_charge) for name, fit in named.items()}
        fits = built_in.with_longitudinal(each, at)
        shapes = {name: tables.from_function(lambda: fits, "The truth", name) for name in fits}
    elif isinstance(truth, dict):
        shapes = {name: shape_of(name, entry) for name, entry in truth.items()}
    elif isinstance(truth, str | pd.DataFrame):
        names = read_columns(truth, process.functions)[1]
        shapes = {name: tables.from_table(truth, name)[0] for name in names}
    else:
        values = call_by_name(truth, at, "The truth")
        if not isinstance(values, Mapping):
            raise InputError(
                "The truth must return a dict from each function's name to its values."
            )
        shapes = {name: tables.from_function(lambda: values, "The truth", name) for name in values}
    if not shapes:
        raise InputError(f"The truth has none of {', '.join(process.functions)}. Add them.")
    what = f"function of {process.name}"
    return {
        choose(name, process.functions, what): np.asarray(shape(at), float)
        for name, shape in shapes.items()
    }


def _shape(name: str, entry: object) -> tables.Curve:
    if callable(entry):
        return tables.from_function(entry, f"The truth of {name}")
    given = list(entry) if isinstance(entry, list | tuple) else [entry, 0, 0]
    numbers = [each for each in given if isinstance(each, int | float)]
    if len(given) not in (3, 4) or len(numbers) < len(given):
        raise InputError(
            f"The truth of {name} is {entry!r}. Give a number, [C, alpha, beta] or "
            "[C, alpha, beta, gamma]."
        )
    return tables.from_function(PowerLaw(*numbers), f"The truth of {name}")


def with_random_bias(mean: np.ndarray, fraction: float, seed: int) -> np.ndarray:
    """Each point's mean, moved once by up to this fraction."""
    if not 0 <= fraction < 1:
        raise InputError(f"bias is {fraction:g}. Give a fraction from 0 to 1.")
    return mean * (1 + fraction * np.random.default_rng([seed, 1]).uniform(-1, 1, len(mean)))
