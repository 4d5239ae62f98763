"""From a path to text, and from text to YAML, within limits on their size.

This is the one place that deals with encodings and line endings. `LIMITS` keeps a damaged or absurd
input from exhausting the memory: each limit is checked before the memory is taken. YAML is loaded
as plain lists, dictionaries and text, so it cannot run code.
"""

import gc
import math
import os
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, TypeAlias, TypeVar

import chardet

from bayes_sf.messages import InputError, did_you_mean

if TYPE_CHECKING:
    import yaml


LIMITS = {
    "bytes in a file": 256_000_000,
    "bytes in a YAML file": 32_000_000,
    "bytes in an xFitter header": 200_000,
    "unpacked bytes in an archive": 256_000_000,
    "files in an archive": 20_000,
    "points": 5_000_000,
    "columns": 20_000,
    "cells in a table": 30_000_000,
    "sources": 5_000,
    "points × sources": 100_000_000,
    "points in a dense covariance": 5_000,
    "levels of YAML nesting": 50,
    "YAML nodes after alias expansion": 5_000_000,
}
"""The largest inputs that are read, far above real use."""
_DETECTED = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
"""The encodings that need no option. A table has too few letters to tell one code page from
another, and a wrong choice would change the ² of Q² or the µ of µb."""
_DOS_END = b"\x1a"
"""The mark with which DOS programs end a text file."""
Node: TypeAlias = "str | list[Node] | dict[str, Node] | None"
Kind = TypeVar("Kind")
_NULL, _MERGE = "tag:yaml.org,2002:null", "tag:yaml.org,2002:merge"


def check_sources(points: int, sources: int, place: str) -> None:
    """Refuse a table of correlated sources that would be too large, before it is built."""
    check("points", points, place)
    check("sources", sources, place)
    check("points × sources", points * sources, place)


def check(what: str, amount: float, place: str) -> None:
    """Refuse an amount that exceeds the entry ``what`` of `LIMITS`. ``place`` names the input."""
    if amount > LIMITS[what]:
        raise InputError(
            f"{place} is past the limit of {LIMITS[what]:,} {what}. Split the input, or build a "
            "Problem from arrays."
        )


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The content of a file or a pipe. If there is none, the error suggests a similar name."""
    file = Path(path)
    try:
        check("bytes in a file", file.stat().st_size, str(path))
        with file.open("rb") as stream:
            # A pipe has no size to check in advance.
            content = stream.read(-1 if file.is_file() else LIMITS["bytes in a file"] + 1)
    except FileNotFoundError:
        near = [entry.name for entry in file.parent.iterdir()] if file.parent.is_dir() else []
        raise InputError(f"{path}: no such file.{did_you_mean(file.name, near)}") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    check("bytes in a file", len(content), str(path))
    return content


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    """The text of a file, with ``\\n`` line endings. Without an encoding, chardet detects it.

    A byte that the detected encoding lacks becomes U+FFFD. That can garble a name, but a number
    that holds it is refused.
    """
    used = encoding or chardet.detect(
        content.rstrip(_DOS_END), max_bytes=len(content) + 1, include_encodings=_DETECTED
    ).get("encoding")
    try:
        text = content.decode(used, "strict" if encoding else "replace") if used else None
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Give one such as cp1252.") from None
    except UnicodeError as error:
        raise InputError(f"{name} is not valid {encoding} text. Set --encoding.") from error
    if text is None or "\0" in text:
        raise InputError(f"{name} is not a text file. Save it as CSV or xlsx, or set --encoding.")
    text = text.lstrip("\ufeff").rstrip(_DOS_END.decode())
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        raise InputError(f"{name} is empty.")
    return text


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """The text of a file, as `decode` gives it."""
    return decode(read_bytes(path), str(path), encoding)


def load_all(text: str, name: str) -> list[Node]:
    """Load every document of a YAML text. Scalars stay text, so a tag can construct nothing."""
    import yaml

    check("bytes in a YAML file", len(text), name)
    # Python's garbage collector would walk the growing tree again and again, which doubles the
    # time.
    collects = gc.isenabled()
    gc.disable()
    try:
        _check_limits(yaml.parse(text, _text_loader()), name)
        return list(yaml.load_all(text, _text_loader()))
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{name}, line {mark.line + 1}, column {mark.column + 1}" if mark else name
        problem = getattr(error, "problem", None) or "a control character"
        # A chain of aliases nests what the text does not, and libyaml has a limit of its own.
        if isinstance(error, RecursionError) or "nesting depth" in problem:
            check("levels of YAML nesting", math.inf, name)
        raise InputError(f"{place}: not valid YAML ({problem}). Download it again.") from error
    finally:
        if collects:
            gc.enable()


@cache
def _text_loader() -> "type[yaml.SafeLoader]":
    """PyYAML's safe loader, without its types of scalars and with a check for repeated keys.

    YAML 1.1 would read 010 as 8 and 1:30 as 90, and keep only the last value of a repeated key.
    """
    import yaml

    class TextLoader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
        yaml_implicit_resolvers: ClassVar[dict[str, object]] = {}
        yaml_constructors: ClassVar = {_NULL: yaml.SafeLoader.construct_yaml_null}

        def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> object:
            keys = {k.value for k, _ in node.value if isinstance(k.value, str) and k.tag != _NULL}
            if len(keys) < len(node.value):
                problem = "a key of this mapping is repeated or is not text"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
            return super().construct_mapping(node, deep)

    TextLoader.add_implicit_resolver(_NULL, re.compile("(~|null|)$"), ["~", "n", ""])
    TextLoader.add_implicit_resolver(_MERGE, re.compile("<<$"), ["<"])
    return TextLoader


def _check_limits(events: "Iterable[yaml.Event]", name: str) -> None:
    """Count the levels and the nodes before any is built, since PyYAML takes 500 bytes a node."""
    import yaml

    nodes = 0
    opened: list[tuple[str | None, int]] = []  # Each open collection's anchor and first node.
    sizes: dict[str | None, int] = {}
    for event in events:
        if isinstance(event, yaml.ScalarEvent):
            nodes += 1
        elif isinstance(event, yaml.AliasEvent):
            nodes += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, nodes))
            nodes += 1
            check("levels of YAML nesting", len(opened), name)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, first = opened.pop()
            sizes[anchor] = nodes - first
            check("YAML nodes after alias expansion", nodes, name)


def field(node: Node, key: str, kind: type[Kind], place: str, default: Kind | None = None) -> Kind:
    """Take ``node[key]``, which must be of this kind, and be there unless it has a default."""
    value = node.get(key) if isinstance(node, dict) else None
    if value is None and default is not None and isinstance(node, dict):
        return default
    if not isinstance(value, kind):
        raise InputError(f"{place}: {key!r} is missing or malformed. The file may be cut short.")
    return value


def entries(node: Node, key: str, place: str, optional: bool = False) -> list[Node]:
    """Take the list ``node[key]``. If it is optional and absent, it is empty."""
    return field(node, key, list, place, [] if optional else None)
