"""What can be understood of inputs, even of those that are refused."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from bayes_sf.data.draft import Draft, Refusal
from bayes_sf.data.formats import registry
from bayes_sf.data.input_file import InputFile, name_of
from bayes_sf.data.measurements import Measurements
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.reading import read_inputs
from bayes_sf.data.validation import apply_options, validate
from bayes_sf.errors import InputError


class Survey(NamedTuple):
    columns: pd.DataFrame
    """A row for each column of each input: ``input``, ``format``, ``column`` and ``use``."""
    problems: list[str]
    data: Measurements | None
    """None if there are problems."""


def survey(inputs: Iterable[object], options: ReadOptions) -> Survey:
    """Never raises for a bad input."""
    items, data, rows, problems = list(inputs), None, [], []
    try:
        data = read_inputs(items, options)
        rows = _rows(data)
    except InputError as error:
        # Reading stopped at the first bad input. The others may have faults too.
        files = tuple(
            name_of(item, number)
            for number, item in enumerate(items, 1)
            if not isinstance(item, Measurements)
        )
        for number, item in enumerate(items, 1):
            own = options.for_file(name_of(item, number), files)
            found, wrong = _understood(item, number, own)
            rows += found
            problems += wrong
        problems = list(dict.fromkeys([*_problems(error), *problems]))
    return Survey(pd.DataFrame(rows, columns=["input", "format", "column", "use"]), problems, data)


def _problems(error: InputError) -> list[str]:
    return error.problems if isinstance(error, Refusal) else [str(error)]


def _rows(data: Measurements) -> list[tuple[str, str, str, str]]:
    return [(item.name, item.format, *role) for item in data.inputs for role in item.columns]


def _understood(
    item: object, number: int, options: ReadOptions
) -> tuple[list[tuple[str, str, str, str]], list[str]]:
    if isinstance(item, Measurements):
        return _rows(item), []
    name, draft, problems = name_of(item, number), None, []
    try:
        file = InputFile(item, number, options.encoding)
        if isinstance(found := registry.read(file, options), Draft):
            draft = found
            apply_options(draft, options)
            validate(draft, options)
    except InputError as error:
        problems = _problems(error)
        if isinstance(error, Refusal):
            return [(name, error.format, *role) for role in error.roles], problems
    return [(name, draft.format, *role) for role in draft.roles] if draft else [], problems
