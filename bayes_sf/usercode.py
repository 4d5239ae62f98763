"""Users' own functions: given from Python, or named as ``FILE.py`` or ``FILE.py:NAME``."""

import inspect
import os
import re
import runpy
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from bayes_sf.errors import InputError, did_you_mean

UserValue: TypeAlias = Any
"""What a user's function returns. Its caller checks it."""
UserFunction: TypeAlias = Callable[..., UserValue]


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
