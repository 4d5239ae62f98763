"""The options ``--common`` and ``--form``, parsed into what each asks for."""

import inspect
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayes_sf.data.arguments import Function, axis_name
from bayes_sf.errors import InputError
from bayes_sf.options import items, repeated
from bayes_sf.preparation.cells import layouts
from bayes_sf.preparation.options import PreparationOptions
from bayes_sf.usercode import as_numbers, is_variable, load_function, names_python

VARIABLES = ("x", "Q2", "W2", "target", "charge")
"""What a form may depend on."""


class Common(NamedTuple):
    """One entry of ``--common``."""

    name: str
    axis: str | None
    """The variable for each of whose values, or bins, there is one common value."""
    edges: np.ndarray | None


class Formula(NamedTuple):
    """One entry of ``--form``."""

    name: str
    function: Function
    variables: dict[str, str]
    """From the function's own spelling to that of `VARIABLES`."""
    start: dict[str, np.ndarray]
    """The starting value of each parameter, which may be an array."""

    @property
    def numbers(self) -> dict[str, float]:
        """The start of each number that is fitted: ``a``, or ``c[0]`` and ``c[1]`` of an array."""
        return {
            f"{name}[{','.join(map(str, index))}]" if index else name: float(number)
            for name, array in self.start.items()
            for index, number in np.ndenumerate(array)
        }


def _commons(entries: tuple[str, ...]) -> tuple[Common, ...]:
    return tuple(map(_common, entries))


def _common(entry: str) -> Common:
    name, colon, grouping = (part.strip() for part in entry.partition(":"))
    if not name or set(name) & set("=,") or (colon and not grouping):
        raise InputError(
            f"Cannot read --common {entry!r}. Give one quantity each time, as R, R:x, FL:Q2 or "
            "xF3:x=0.1,0.2,0.4."
        )
    if not colon:
        return Common(name, None, None)
    axis, equals, _ = grouping.partition("=")
    axis = axis_name(axis.strip(), "common")
    try:
        edges = layouts.parse_bins((grouping,))[axis] if equals else None
    except InputError as error:
        raise InputError(f"--common {entry}: give two or more rising edges, from 0 up.") from error
    return Common(name, axis, edges)


def _formulas(entries: tuple[object, ...]) -> tuple[Formula, ...]:
    return tuple(map(_formula, entries))


def _formula(entry: object) -> Formula:
    pair = entry.split("=", 1) if isinstance(entry, str) else entry
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError("Give --form as NAME=FILE.py or, from Python, as {NAME: function}.")
    name, source = str(pair[0]).strip(), pair[1]
    if isinstance(source, str | os.PathLike):
        source = os.fspath(source).strip()
    if not callable(source) and not names_python(source):
        raise InputError(f"--form {name}: give FILE.py, which defines {name}(x, Q2, a=0.3, ...).")
    function = load_function(source, name)
    return Formula(name, function, *_arguments(function, f"--form {name}"))


def _arguments(function: Function, what: str) -> tuple[dict[str, str], dict[str, np.ndarray]]:
    """Those that are kinematics, and those that are parameters, with their defaults."""
    spelled = {variable.lower(): variable for variable in VARIABLES}
    variables, start = {}, {}
    for name, argument in inspect.signature(function).parameters.items():
        default = argument.default
        if argument.kind not in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
            raise InputError(f"{what} must name each argument, as in (x, Q2, a=0.3, b=-0.1).")
        if name.lower() in spelled and is_variable(function, name, spelled[name.lower()], what):
            variables[name] = spelled[name.lower()]
        elif default is argument.empty:
            raise InputError(
                f"{what} takes {name!r}, which is none of {', '.join(VARIABLES)}. If it is a "
                f"parameter, give it a starting value: {name}=1.0."
            )
        elif (array := as_numbers(default)) is not None and array.size and np.isfinite(array).all():
            start[name] = array
        else:
            raise InputError(
                f"{what}: the starting value of {name} must be a finite number or an array of them."
            )
    if not start:
        raise InputError(
            f"{what} has no parameters. Add arguments with starting values, such as a=0.3, or "
            "give a known function with --assume."
        )
    return variables, start


def _in_card(entry: str, folder: Path) -> str:
    name, equals, path = entry.partition("=")
    return f"{name}={folder / path.strip()}" if equals else entry


class SharedOptions(PreparationOptions):
    """Common values and forms"""

    common = repeated(
        _commons,
        "One value for all cells (R), for each x or Q² (R:x, FL:Q2), or for each bin "
        "(xF3:x=0.1,0.2,0.4). Repeatable.",
    )
    form = items(
        _formulas,
        "NAME=FILE.py, with a function NAME(x, Q2, a=0.3, b=-0.1) whose defaults are the "
        "starting values of its parameters. Repeatable.",
        "str | Sequence[object] | Mapping[str, object]",
        _in_card,
    )

    @property
    def shares_parameters(self) -> bool:
        return bool(self.common or self.form)
