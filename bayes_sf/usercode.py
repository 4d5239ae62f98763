"""What a user may give in place of a word: a function of their own, or a table.

A function is given from Python, or named as ``FILE.py`` or ``FILE.py:NAME``, which runs that file.
It is called with the columns that its parameters name, such as ``x`` and ``Q2``, so that it need
take only those that it uses.
"""

import inspect
import os
import re
import runpy
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_sf.data import names
from bayes_sf.messages import InputError, choose, did_you_mean

UserValue: TypeAlias = Any
"""What a user's function returns. Its caller checks it."""
UserFunction: TypeAlias = Callable[..., UserValue]
Function: TypeAlias = Callable[..., object]
"""A user's own function. Its parameters name the columns that it wants."""
Table: TypeAlias = str | pd.DataFrame | dict[str, object]
"""A path, or the columns themselves."""


def names_python(spec: object) -> bool:
    """Whether an option's value names a Python file."""
    if not isinstance(spec, str | os.PathLike):
        return False
    return str(spec).endswith(".py") or str(spec).rpartition(":")[0].endswith(".py")


def load_function(spec: object, default_name: str) -> UserFunction:
    """Return ``spec`` if it is callable; otherwise run the file it names and take the function."""
    if callable(spec):
        return spec
    text = str(spec)
    path, name = (text, default_name) if text.endswith(".py") else text.rsplit(":", 1)
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    try:
        defined = runpy.run_path(path)
    except Exception as error:
        raise InputError(f"{path} failed to run: {type(error).__name__}: {error}") from error
    if not callable(defined.get(name)):
        raise InputError(
            f"{path} defines no function {name!r}.{did_you_mean(name, defined)} "
            f"Define it, or name another as {path}:NAME."
        )
    return defined[name]


def as_numbers(default: object) -> np.ndarray | None:
    """An argument's default as an array, if it is a real number or an array of such."""
    try:
        array = np.asarray(default)
    except ValueError:
        return None
    return array.astype(float) if array.dtype.kind in "biuf" else None


def is_variable(function: UserFunction, name: str, variable: str, what: str) -> bool:
    """Whether an argument that is named like a kinematic variable is that variable.

    With numbers as its default it may be one of the function's own parameters. It is so in a
    series such as ``w0, w1, w2``, and where another argument takes the variable. Otherwise only
    the variable's exact spelling, as in ``Q2=10``, leaves no doubt.
    """
    arguments = inspect.signature(function).parameters
    if as_numbers(arguments[name].default) is None:
        return True
    others = [other for other in arguments if other != name]
    stem = name.rstrip("0123456789")
    if stem != name and any(re.fullmatch(rf"{stem}[013-9]", other) for other in others):
        return False
    if name == variable or any(other.lower() == name.lower() for other in others):
        return name == variable and not any(
            other.lower() == name.lower() and as_numbers(arguments[other].default) is None
            for other in others
        )
    raise InputError(
        f"{what} takes {name!r} with a default, so it could be a parameter or the variable "
        f"{variable}. For a parameter, choose another name; for the variable, drop the default."
    )


def call_by_name(function: UserFunction, columns: Mapping[str, object], what: str) -> UserValue:
    """Call a function with the columns that its parameters name, in any letter case."""
    spelled = {name.lower(): name for name in columns}
    arguments = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if name.lower() in spelled and is_variable(function, name, spelled[name.lower()], what):
            arguments[name] = columns[spelled[name.lower()]]
        elif parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD:
            raise InputError(
                f"{what} takes {name!r}, which the data do not have. "
                f"Name its parameters from: {', '.join(columns)}."
            )
    try:
        return function(**arguments)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{what} failed: {type(error).__name__}: {error}") from error


def function_or_word(default_name: str) -> Callable[[object], Function | str | None]:
    """A parser that loads ``FILE.py``, taking the function ``default_name``, and keeps a word."""

    def parse(given: object) -> Function | str | None:
        if callable(given) or names_python(given):
            return load_function(given, default_name)
        return None if given is None else str(given)

    return parse


def table(given: object, option: str) -> Table:
    """The value of an option that takes a table: a path, a DataFrame or a dict of columns."""
    if isinstance(given, Mapping):
        return dict(given)
    if isinstance(given, str | pd.DataFrame):
        return given
    raise InputError(f"--{option} is a {type(given).__name__}. Give a path or a DataFrame.")


def axis_name(name: str, option: str, known: tuple[str, ...] = ("x", "Q2", "W2")) -> str:
    """The usual spelling of a kinematic variable that an option names, such as Q2 for ``q^2``."""
    return choose(names.understand(name).role or name, known, f"variable of --{option}")


def path_unless_word(text: str, folder: Path) -> str:
    """In a card, a bare word such as ``auto`` names something built in, unless a file has it."""
    if re.fullmatch(r"[\w=, -]+", text) and (text == "auto" or not (folder / text).is_file()):
        return text
    return str(folder / text)
