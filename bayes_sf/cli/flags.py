"""Flags from the option classes, so that cards, keywords and flags cannot drift apart."""

import ast
import dataclasses
import inspect
import itertools
import typing
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

_GROUPS = {
    "ReadOptions": "Reading",
    "Options": "Process and cells",
    "WeightOptions": "Weights",
    "ModelOptions": "Posterior",
    "SampleOptions": "Posterior",
    "StudyOptions": "Pseudo-experiments",
    "CompareOptions": "Pseudo-experiments",
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Output:
    format: str = "table"
    """table, csv or json."""
    out: str | None = None
    """A folder for the CSV and netCDF files, the figures and the HTML report."""
    hepdata: str | None = None
    """A folder for a HEPData submission."""
    budget: bool = False
    """Print the error budget of each result."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Devices:
    device: str | None = None
    """cpu or gpu; by default a GPU if JAX has one."""
    distributed: bool = False
    """Share the work with the other processes of a SLURM job."""
    coordinator: str | None = None
    """HOST:PORT of process 0, to share the work without SLURM."""
    processes: int | None = None
    """How many processes join the coordinator."""
    process_id: int | None = None
    """This process's number, from 0."""


def flags(kind: type, without: tuple[str, ...] = ()) -> list[inspect.Parameter]:
    """A keyword for each field. All default to None, so that only a given flag overrides a card."""
    found = []
    for owner in kind.__mro__[:-1]:
        for name, hint in inspect.get_annotations(owner).items():
            if name in without:
                continue
            default, words = getattr(owner, name), _docstrings(owner)[name]
            if default and not isinstance(default, tuple):
                words += f" Default: {default}."
            group = _GROUPS.get(owner.__name__, owner.__name__.removesuffix("Options"))
            settings = Parameter(help=words, group=group, negative="", show_default=False)
            annotation = Annotated[_flag_type(hint) | None, settings]  # type: ignore[valid-type]
            keyword = inspect.Parameter.KEYWORD_ONLY
            found.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))
    return found


def _flag_type(hint: Any) -> Any:
    if typing.get_origin(hint) is tuple:
        return list[str]
    return str if hint is Any else (typing.get_args(hint) or [hint])[0]


@cache
def _classes(path: str) -> dict[str, ast.ClassDef]:
    body = ast.parse(Path(path).read_bytes()).body
    return {node.name: node for node in body if isinstance(node, ast.ClassDef)}


@cache
def _docstrings(owner: type) -> dict[str, str]:
    return {
        ast.unparse(field.target): ast.literal_eval(after.value)
        for field, after in itertools.pairwise(
            _classes(inspect.getfile(owner))[owner.__name__].body
        )
        if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr)
    }
