"""YAML as plain lists, dictionaries and text, within the limits on nesting and aliases."""

import math
import re
from collections.abc import Iterable
from functools import cache
from typing import TYPE_CHECKING, ClassVar, TypeAlias, TypeVar

from bayes_sf.data import limits
from bayes_sf.errors import InputError

if TYPE_CHECKING:
    import yaml

Node: TypeAlias = "str | list[Node] | dict[str, Node] | None"
Kind = TypeVar("Kind")
_NULL, _MERGE = "tag:yaml.org,2002:null", "tag:yaml.org,2002:merge"


def load_all(text: str, name: str) -> list[Node]:
    """Every document of a file. Scalars stay text, so a tag can construct nothing."""
    import yaml

    limits.check("bytes in a YAML file", len(text), name)
    try:
        _check_limits(yaml.parse(text, _text_loader()), name)
        return list(yaml.load_all(text, _text_loader()))
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{name}, line {mark.line + 1}, column {mark.column + 1}" if mark else name
        problem = getattr(error, "problem", None) or "a control character"
        # A chain of aliases nests what the text does not, and libyaml has a limit of its own.
        if isinstance(error, RecursionError) or "nesting depth" in problem:
            limits.check("levels of YAML nesting", math.inf, name)
        raise InputError(f"{place}: not valid YAML ({problem}). Download it again.") from error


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
            limits.check("levels of YAML nesting", len(opened), name)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, first = opened.pop()
            sizes[anchor] = nodes - first
            limits.check("YAML nodes after alias expansion", nodes, name)


def field(node: Node, key: str, kind: type[Kind], place: str, default: Kind | None = None) -> Kind:
    """``node[key]``, checked to be of this kind. Without a default it must be there."""
    value = node.get(key) if isinstance(node, dict) else None
    if value is None and default is not None and isinstance(node, dict):
        return default
    if not isinstance(value, kind):
        raise InputError(f"{place}: {key!r} is missing or malformed. The file may be cut short.")
    return value


def entries(node: Node, key: str, place: str, optional: bool = False) -> list[Node]:
    """The list ``node[key]``."""
    return field(node, key, list, place, [] if optional else None)
