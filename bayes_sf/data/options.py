"""The options that say how to read files."""

import dataclasses
import os
import types
import typing
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

from bayes_sf.errors import InputError, did_you_mean


@dataclass(frozen=True, kw_only=True)
class Checked:
    """Options whose names and types are checked."""

    @classmethod
    def from_mapping(cls, given: Mapping[str, Any], place: str = "") -> Self:
        """Check the names and types of options that come from Python or from a card."""
        hints = typing.get_type_hints(cls)
        checked = {}
        for key, value in given.items():
            name = key.replace("-", "_")
            if name not in hints:
                raise InputError(f"{place}Unknown option {key!r}.{did_you_mean(name, hints)}")
            if value is not None:
                checked[name] = _coerce(value, hints[name], f"{place}Option {key}")
        return cls(**checked)

    def changed(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        pairs = ((field, getattr(self, field.name)) for field in dataclasses.fields(self))
        return {
            field.name: value
            for field, value in pairs
            if type(value) is not type(field.default) or value != field.default
        }


@dataclass(frozen=True, kw_only=True)
class ReadOptions(Checked):
    column: tuple[str, ...] = ()
    """What a column is, as 'NAME=ROLE': 'xs=value', 'dxs=%stat_u', 'old=ignore'. Repeatable."""
    treat: tuple[str, ...] = ()
    """How to treat an error, as 'LABEL=uncorrelated|additive|multiplicative|ignore'. Repeatable."""
    set: tuple[str, ...] = ()
    """A constant that the file lacks: 'Elab=11', 'target=p', or 'run2*:charge=-1'. Repeatable."""
    tables: tuple[str, ...] = ()
    """The HEPData tables to read, by name or number: '25-60,72'."""
    scale: float | None = None
    """Multiply values and absolute errors by this, in place of any unit conversion."""
    covariance: str | None = None
    """A file with a covariance matrix, added to the other errors."""
    correlation: str | None = None
    """A file with the correlation matrix of the errors that would be uncorrelated."""
    decimal: str | None = None
    """The decimal mark, '.' or ',', where a file is ambiguous."""
    delimiter: str | None = None
    """The column separator: ',', ';', '|', 'tab' or 'space'."""
    encoding: str | None = None
    """The text encoding, such as cp1251."""
    sheet: str | None = None
    """The sheet of a workbook."""


def _coerce(value: Any, hint: Any, what: str) -> Any:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if typing.get_origin(hint) is tuple:
        if isinstance(value, Mapping):
            if typing.get_args(hint)[0] is Any:
                return tuple(value.items())
            return tuple(f"{key}={item}" for key, item in value.items())
        items = value if isinstance(value, list | tuple) else [value]
        return tuple(item if typing.get_args(hint)[0] is Any else str(item) for item in items)
    kinds = typing.get_args(hint) if isinstance(hint, types.UnionType) else (hint,)
    if Any in kinds:
        return value
    number = not isinstance(value, bool | str) and hasattr(value, "__float__")
    if number and float in kinds:
        return float(value)
    if number and int in kinds and float(value).is_integer():
        return int(value)
    if not number and isinstance(value, kinds):
        return value
    wanted = {int: "a whole number", float: "a number", str: "text", bool: "true or false"}
    raise InputError(f"{what} is {value!r}. Give {wanted[kinds[0]]}.")


def pairs(entries: tuple[str, ...], option: str) -> Iterator[tuple[str, str]]:
    """Split each ``NAME=VALUE`` of a repeatable option."""
    for entry in entries:
        name, equals, value = entry.rpartition("=")
        if not (equals and name.strip() and value.strip()):
            raise InputError(f"--{option} {entry!r} is not of the form NAME=VALUE.")
        yield name.strip(), value.strip()


def listed(entries: tuple[str, ...]) -> list[str]:
    """The items of an option that may be repeated or separated by commas."""
    return [item.strip() for entry in entries for item in entry.split(",") if item.strip()]
