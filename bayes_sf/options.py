"""How an option is declared, once, for flags, cards and keywords.

A subclass of `Options` lists them. Reading one gives its parsed, typed value::

    class CutOptions(Options):
        "The heading of these flags in --help"

        select = repeated(parse_cuts, "A cut, such as 'Q2>=1000'. Repeatable.")

    CutOptions(select="Q2>=1000").select    # what parse_cuts returned
"""

import copy
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, Literal, Self, TypeVar, cast, overload

from bayes_sf import messages
from bayes_sf.data import public
from bayes_sf.messages import InputError, did_you_mean

Parsed = TypeVar("Parsed")
Default = TypeVar("Default")

Form = Literal["text", "number", "integer", "switch", "texts", "items", "object"]
"""What is given: one value, several that are text, several of any type, or any one object."""
Locate = Callable[[str, Path], str]
"""From a text in a card and the card's folder to that text with its paths resolved."""

TEXTS = "str | Sequence[str]"
PAIRS = "str | Sequence[str] | Mapping[str, str | float]"
NUMBERS = "str | float | Sequence[str | float]"
PATH = "str | PathLike[str]"
TABLE = f"{PATH} | DataFrame | Mapping[str, object]"
FUNCTION = f"{PATH} | Callable[..., object]"
"""Annotations for ``accepts``, which `help` and editors show."""


@dataclass(eq=False)
class Option(Generic[Parsed]):
    """One option: how its value is given, checked and parsed, and the help that describes it.

    Make it with `text`, `choice`, `number`, `repeated` and their like.
    """

    form: Form
    help: str
    accepts: str
    """The annotation of the keyword."""
    default: object
    parse: Callable[..., Parsed]
    locate: Locate | None = None
    name: str = ""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    @overload
    def __get__(self, options: None, owner: type) -> Self: ...
    @overload
    def __get__(self, options: "Options", owner: type) -> Parsed: ...
    def __get__(self, options: "Options | None", owner: type) -> "Self | Parsed":
        return self if options is None else cast(Parsed, options._parsed[self.name])

    @property
    def described(self) -> str:
        """The help, with the default where that says something."""
        telling = self.default and not isinstance(self.default, tuple)
        return f"{self.help} Default: {self.default}." if telling else self.help

    def read(self, value: object) -> Parsed:
        """Parse a value. Where the option names files to read, a public name serves as a path."""
        # The options that name a place to write to are of the form "text".
        reads_files = self.locate is not None and self.form != "text"
        return self.parse(public.local(value) if reads_files else value)

    def normalized(self, value: object, what: str) -> object:
        """The value in the plain form in which it is parsed, and which a result records."""
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        if self.form == "object":
            return value
        if self.form in ("texts", "items"):
            return _several(value, as_text=self.form == "texts")
        if isinstance(value, {"text": str, "switch": bool}.get(self.form, ())):
            return value
        if not isinstance(value, bool | str) and hasattr(value, "__float__"):
            if self.form == "number":
                return float(value)
            if self.form == "integer" and float(value).is_integer():
                return int(cast(int, value))
        wanted = {"integer": "a whole number", "number": "a number", "switch": "true or false"}
        raise InputError(f"{what} is {value!r}. Give {wanted.get(self.form, 'text')}.")


def _several(value: object, as_text: bool) -> tuple[object, ...]:
    """A repeatable option's entries, from one value, a list, or a dict of names and values."""
    if isinstance(value, Mapping):
        return tuple(f"{key}={item}" if as_text else (key, item) for key, item in value.items())
    given = value if isinstance(value, list | tuple) else [value]
    return tuple(map(str, given)) if as_text else tuple(given)


class Options:
    """A set of options, with names and types checked and every value parsed."""

    def __init__(self, **given: object) -> None:
        self._given = self.checked(given)
        self._parsed = {
            name: option.read(self._given.get(name, option.default))
            for name, option in self.declared().items()
        }

    @classmethod
    def declared(cls) -> Mapping[str, Option[object]]:
        """Every option of this class by name, the most general first."""
        members = (member for owner in reversed(cls.__mro__) for member in vars(owner).values())
        return {member.name: member for member in members if isinstance(member, Option)}

    @classmethod
    def checked(cls, given: Mapping[str, object], place: str = "") -> dict[str, object]:
        """The given values in plain form. None stands for the default."""
        known, plain = cls.declared(), {}
        for key, value in given.items():
            name = key.replace("-", "_")
            if name not in known:
                raise InputError(f"{place}Unknown option {key!r}.{did_you_mean(name, known)}")
            if value is not None:
                plain[name] = known[name].normalized(value, f"{place}Option {key}")
        return plain

    def needing_kinematics(self) -> list[str]:
        """Name those of the given values that need x and Q², which a bare `Problem` lacks."""
        return []

    def stated(self, name: str) -> bool:
        """Whether the user gave this option, even if with its default value."""
        return self._given.get(name) is not None

    def changed(self) -> dict[str, object]:
        """The options that differ from their defaults, as they were given."""
        defaults = {name: option.default for name, option in self.declared().items()}
        given = ((name, self._given[name]) for name in defaults if name in self._given)
        return {
            name: value
            for name, value in given
            if type(value) is not type(defaults[name]) or value != defaults[name]
        }

    def replace(self, **given: object) -> Self:
        """A copy with these options given anew; None restores a default."""
        other, plain = copy.copy(self), self.checked(given)
        other._given = {k: v for k, v in self._given.items() if k not in given} | plain
        other._parsed = dict(self._parsed)
        for name in given:
            option = self.declared()[name]
            other._parsed[name] = option.read(plain.get(name, option.default))
        return other


def beside_card(path: str, folder: Path) -> str:
    """Resolve a path that a card gives, which is relative to the card's own folder."""
    return str(folder / path)


def _same(value: Parsed) -> Parsed:
    return value


def text(help: str, default: Default, locate: Locate | None = None) -> Option[str | Default]:
    """An option whose value is one text. With ``locate`` it is a path."""
    accepts = "str" if locate is None else PATH
    return Option("text", help, accepts, default, _same, locate)


def choice(known: Iterable[str], what: str, help: str, default: Default) -> Option[str | Default]:
    """An option that takes one of the ``known`` words. Messages call it ``what``."""

    def parse(word: str | None) -> str | Default:
        return default if word is None else messages.choose(word, known, what)

    return Option("text", help, "str", default, parse)


def number(help: str, default: Default) -> Option[float | Default]:
    """An option whose value is a real number."""
    return Option("number", help, "float", default, _same)


def integer(help: str, default: Default) -> Option[int | Default]:
    """An option whose value is a whole number."""
    return Option("integer", help, "int", default, _same)


def switch(help: str) -> Option[bool]:
    """An option that is off unless it is given."""
    return Option("switch", help, "bool", False, _same)


def repeated(
    parse: Callable[[tuple[str, ...]], Parsed],
    help: str,
    accepts: str = TEXTS,
    default: tuple[str, ...] = (),
) -> Option[Parsed]:
    """A flag that may be repeated. In Python and in cards it is a list, or a dict of NAME=VALUE."""
    return Option("texts", help, accepts, default, parse)


def items(
    parse: Callable[[tuple[object, ...]], Parsed],
    help: str,
    accepts: str,
    locate: Locate | None = None,
) -> Option[Parsed]:
    """Like `repeated`, but the entries may be any objects, and a dict gives (name, value) pairs."""
    return Option("items", help, accepts, (), parse, locate)


def parsed(
    parse: Callable[[object], Parsed],
    help: str,
    accepts: str,
    default: object = None,
    locate: Locate | None = None,
) -> Option[Parsed]:
    """An option that is text on the command line, and any object from Python.

    ``parse`` turns either into the value that the code reads, and is applied to the default too.
    """
    return Option("object", help, accepts, default, parse, locate)


def pairs(entries: Iterable[str], option: str) -> Iterator[tuple[str, str]]:
    """Split each ``NAME=VALUE`` of a repeatable option."""
    for entry in entries:
        name, equals, value = entry.rpartition("=")
        if not (equals and name.strip() and value.strip()):
            raise InputError(f"--{option} {entry!r} is not of the form NAME=VALUE.")
        yield name.strip(), value.strip()


def listed(entries: Iterable[str]) -> tuple[str, ...]:
    """The items of an option that may be repeated or separated by commas."""
    return tuple(item.strip() for entry in entries for item in entry.split(",") if item.strip())
