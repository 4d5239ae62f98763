"""Parsers that several options share: functions, tables, and the variables of a cell."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from bayes_sf.data import names
from bayes_sf.errors import InputError, choose
from bayes_sf.usercode import load_function, names_python

Function: TypeAlias = Callable[..., object]
"""A user's own function. Its parameters name the columns that it wants."""
Table: TypeAlias = str | pd.DataFrame | dict[str, object]
"""A path, or the columns themselves."""


def function_or_word(default_name: str) -> Callable[[object], Function | str | None]:
    """A parser that loads ``FILE.py``, taking the function ``default_name``, and keeps a word."""

    def parse(given: object) -> Function | str | None:
        if callable(given) or names_python(given):
            return load_function(given, default_name)
        return None if given is None else str(given)

    return parse


def table(given: object, option: str) -> Table:
    if isinstance(given, Mapping):
        return dict(given)
    if isinstance(given, str | pd.DataFrame):
        return given
    raise InputError(f"--{option} is a {type(given).__name__}. Give a path or a DataFrame.")


def axis_name(name: str, option: str, known: tuple[str, ...] = ("x", "Q2", "W2")) -> str:
    return choose(names.understand(name).role or name, known, f"variable of --{option}")


def path_unless_word(text: str, folder: Path) -> str:
    """In a card, a bare word such as ``auto`` names something built in, unless a file has it."""
    if re.fullmatch(r"[\w=, -]+", text) and (text == "auto" or not (folder / text).is_file()):
        return text
    return str(folder / text)
