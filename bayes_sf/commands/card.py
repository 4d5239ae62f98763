"""Cards: TOML files that hold the inputs and the options of an analysis.

A card's keys are the names of the flags. Its paths are relative to the card itself, so a folder
with a card and its data can be moved. ``bayes-sf inspect --card`` writes one to start from.
"""

import json
import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from bayes_sf.data import public
from bayes_sf.data.text import read_text
from bayes_sf.files import atomic
from bayes_sf.messages import InputError
from bayes_sf.options import Option, Options
from bayes_sf.usercode import names_python

VERSION = 1
_MOST_SUGGESTED = 40


class Card(NamedTuple):
    """A card as it was read: its place, its inputs and its other entries."""

    path: Path
    inputs: list[str]
    entries: dict[str, object]
    """With underscores in their keys, and their paths as written."""

    def located(self, declared: Mapping[str, Option[object]]) -> dict[str, object]:
        """The entries that are among these options, with their paths resolved."""
        folder, entries = self.path.parent, self.entries.items()
        return {k: _locate(declared[k], value, folder) for k, value in entries if k in declared}


def is_card(item: object) -> bool:
    """Whether an input is the path of a card."""
    return isinstance(item, str | os.PathLike) and str(item).lower().endswith(".toml")


def read_card(path: str) -> Card:
    """Read a card and check its version. Its options are checked later, by the command."""
    try:
        entries = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Put text in plain quotes, and paths with "
            "backslashes in single ones."
        ) from error
    version = entries.pop("version", VERSION)
    if version != VERSION:
        raise InputError(
            f"{path} has version {version!r}. Write version = {VERSION}, or upgrade bayes_sf if "
            "the card is from a newer one."
        )
    named = {key.replace("-", "_"): value for key, value in entries.items()}
    if len(named) < len(entries):
        raise InputError(f"{path} gives an option twice, with - and with _. Keep one.")
    inputs = named.pop("inputs", [])
    inputs = inputs if isinstance(inputs, list) else [inputs]
    if not all(isinstance(item, str) and not is_card(item) for item in inputs):
        raise InputError(f"{path}: inputs must be a list of data files.")
    return Card(Path(path), _located(inputs, Path(path).parent), named)


def write_card(
    path: str, inputs: Sequence[str], options: Options, unused: Sequence[str], to_do: Sequence[str]
) -> None:
    """A card of these inputs and options. Problems and ``unused`` columns become comments."""
    if not is_card(path) or os.path.lexists(path):
        raise InputError(f"--card {path}: give the name of a new file that ends in .toml.")
    back = Path(os.path.relpath(Path.cwd(), Path(path).resolve().parent))
    given = {
        name: _locate(options.declared()[name], list(v) if isinstance(v, tuple) else v, back)
        for name, v in options.changed().items()
    }
    rules = given.pop("column", [])
    assert isinstance(rules, list)
    lines = [
        *(f"# To settle: {_quoted(problem)[1:-1]}" for problem in to_do),
        f"version = {VERSION}",
        f"inputs = {_quoted(_located(inputs, back))}",
        *(f"{name} = {_quoted(value)}" for name, value in given.items()),
        *([] if "process" in given else ['# process = "nc"']),
        "",
        "# To use a column that was left out, remove its # and give its role: x, Q2, y, Elab,",
        "# value, NAME_u (uncorrelated), NAME_c (correlated) or NAME_f (factor). % marks percent.",
        "column = [",
        *(f"  {_quoted(rule)}," for rule in rules),
        *(f"  # {_quoted(f'{label}=ROLE')}," for label in unused[:_MOST_SUGGESTED]),
        "]",
    ]
    with atomic(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", "utf-8", errors="replace")


def _quoted(value: object) -> str:
    """TOML reads JSON's strings, numbers and lists alike."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _located(inputs: Sequence[str], folder: Path) -> list[str]:
    """The inputs, with their paths made relative to ``folder``. Names stay as they are."""
    names = ("nnpdf:", public.PREFIX)
    return [item if item.lower().startswith(names) else str(folder / item) for item in inputs]


def _locate(option: Option[object], value: object, folder: Path) -> object:
    """A value of this option, with every path in it made relative to ``folder``."""
    if isinstance(value, dict) and option.form == "items":
        value = [f"{name}={item}" for name, item in value.items()]
    if isinstance(value, list):
        return [_locate(option, item, folder) for item in value]
    if not isinstance(value, str):
        return value
    if public.is_public(value):
        # A list of curves may hold both public names and paths.
        parts = value.split(",")
        return ",".join(
            p if public.is_public(p.strip()) else str(_locate(option, p, folder)) for p in parts
        )
    if option.locate is not None:
        return option.locate(value, folder)
    return str(folder / value) if names_python(value) else value
