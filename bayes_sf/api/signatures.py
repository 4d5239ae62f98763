"""The options of each function, shown to `help`, `inspect.signature`, editors and type checkers.

Editors and mypy read source, not objects, so `keywords.py` is written from the option classes:
``python -m bayes_sf.api.signatures`` does that, and a test keeps it current.
"""

import inspect
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from bayes_sf.bayes.options import PosteriorOptions
from bayes_sf.commands import registry
from bayes_sf.commands.methods import WeightOptions
from bayes_sf.data.options import ReadOptions
from bayes_sf.options import Option, Options
from bayes_sf.preparation.options import PreparationOptions

Function = TypeVar("Function", bound=Callable[..., object])

_HEAD = '''\
"""The keywords of each function. Written by `bayes_sf.api.signatures`: do not edit."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import TypedDict

from numpy.typing import ArrayLike
from pandas import DataFrame
'''


def takes(kind: type[Options]) -> Callable[[Function], Function]:
    """Spell out a function's ``**options`` in its signature and its docstring."""

    def decorate(function: Function) -> Function:
        signature, options = inspect.signature(function), kind.declared().values()
        own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
        further = [each for each in options if each.name not in signature.parameters]
        parameters = [*own, *map(_parameter, further)]
        vars(function)["__signature__"] = signature.replace(parameters=parameters)
        entries = (
            _wrapped(f"{each.name}: {each.described}", "    ", "        ") for each in options
        )
        function.__doc__ = "\n".join([f"{inspect.getdoc(function)}\n\nKeyword Args:", *entries])
        return function

    return decorate


def _parameter(option: Option[object]) -> inspect.Parameter:
    default = None if option.default == () else option.default
    annotation = option.accepts + (" | None" if default is None else "")
    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(option.name, keyword, default=default, annotation=annotation)


def _wrapped(text: str, first: str, later: str) -> str:
    return textwrap.fill(text, 96, initial_indent=first, subsequent_indent=later)


def keywords_source() -> str:
    """A TypedDict for each set of options. Each extends the largest earlier one within it."""
    kinds: list[type[Options]] = [
        ReadOptions,
        PreparationOptions,
        WeightOptions,
        PosteriorOptions,
    ]
    commands = (
        registry.FIT,
        registry.SAMPLE,
        registry.COMPARE,
        registry.CALIBRATE,
        registry.DESIGN,
    )
    kinds += [command.options for command in commands]
    classes = []
    for number, kind in enumerate(kinds):
        contained = [earlier for earlier in kinds[:number] if issubclass(kind, earlier)]
        base = max(contained, key=lambda earlier: len(earlier.declared()), default=None)
        lines = [f"class {_name(kind)}({_name(base) if base else 'TypedDict'}, total=False):"]
        for name, option in kind.declared().items():
            if base is None or name not in base.declared():
                lines.append(f"    {name}: {option.accepts} | None")
                lines.append(_wrapped(f'"""{option.described}"""', "    ", "    "))
        classes.append("\n".join(lines))
    return "\n\n\n".join([_HEAD.rstrip(), *classes]) + "\n"


def _name(kind: type[Options]) -> str:
    return kind.__name__.replace("Options", "Keywords")


if __name__ == "__main__":
    Path(__file__).with_name("keywords.py").write_text(keywords_source(), encoding="utf-8")
