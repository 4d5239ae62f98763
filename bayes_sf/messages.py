"""What the package tells its user: errors for bad input, and notes and warnings beside a result.

An error stops the analysis, and names the place and the cure. A step that can go on returns
`Remarks` instead, which end up in the result's ``info`` and on the screen.
"""

import difflib
import re
from collections.abc import Iterable
from dataclasses import dataclass

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


class InputError(ValueError):
    """Input that cannot be used. The message names the place and the cure."""


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Return ``" Did you mean 'x'?"`` for the closest known name, or nothing if none is close."""
    spelled = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), spelled, n=1, cutoff=0.5)
    return f" Did you mean {spelled[close[0]]!r}?" if close else ""


def choose(name: str, known: Iterable[str], what: str) -> str:
    """Return the known spelling of ``name``, whatever its letter case, or list the choices."""
    options = list(known)
    if name in options:
        return name
    for option in options:
        if option.lower() == str(name).strip().lower():
            return option
    raise InputError(
        f"Unknown {what} {name!r}.{did_you_mean(name, options)} Choose from: {', '.join(options)}."
    )


@dataclass(frozen=True)
class Remarks:
    """Notes state what was done. Warnings say that a number may be wrong, and what to try."""

    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __add__(self, other: "Remarks") -> "Remarks":
        return Remarks(
            tuple(dict.fromkeys(self.notes + other.notes)),
            tuple(dict.fromkeys(self.warnings + other.warnings)),
        )


SILENCE = Remarks()


def note(text: str) -> Remarks:
    """Remarks that hold one note, which states what was done."""
    return Remarks(notes=(text,))


def warning(text: str) -> Remarks:
    """Remarks that hold one warning, which says that a number may be wrong, and what to try."""
    return Remarks(warnings=(text,))


def printable(text: str) -> str:
    """The text with its control characters spelled out, since a terminal would obey them."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)
