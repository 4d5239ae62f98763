"""The one error type for bad input, and the help that goes into its messages."""

import difflib
from collections.abc import Iterable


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
