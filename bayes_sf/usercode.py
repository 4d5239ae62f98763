"""Users' own functions: given from Python, or named as ``FILE.py`` or ``FILE.py:NAME``."""

import inspect
import os
import runpy
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from bayes_sf.errors import InputError, did_you_mean


def names_python(spec: Any) -> bool:
    """Whether an option's value names a Python file."""
    if not isinstance(spec, str | os.PathLike):
        return False
    return str(spec).endswith(".py") or str(spec).rpartition(":")[0].endswith(".py")


def load_function(spec: Any, default_name: str) -> Callable[..., Any]:
    """Return ``spec`` if it is callable; otherwise run the file it names and take the function."""
    if callable(spec):
        return spec
    path, name = (str(spec), default_name) if str(spec).endswith(".py") else spec.rsplit(":", 1)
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


def call_by_name(function: Callable[..., Any], columns: Mapping[str, Any], what: str) -> Any:
    """Call a function with the columns that its parameters name, in any letter case."""
    known = {name.lower(): column for name, column in columns.items()}
    arguments = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if name.lower() in known:
            arguments[name] = known[name.lower()]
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
