"""From a path to text: the one place that deals with encodings and line endings."""

import os
from pathlib import Path

import chardet

from bayes_sf.data import limits
from bayes_sf.errors import InputError, did_you_mean

_DETECTED = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
"""The encodings that need no option. A table has too few letters to tell one code page from
another, and a wrong choice would change the ² of Q² or the µ of µb."""
_DOS_END = b"\x1a"
"""The mark with which DOS programs end a text file."""


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    file = Path(path)
    try:
        limits.check("bytes in a file", file.stat().st_size, str(path))
        with file.open("rb") as stream:
            # A pipe has no size to check in advance.
            content = stream.read(-1 if file.is_file() else limits.LIMITS["bytes in a file"] + 1)
    except FileNotFoundError:
        near = [entry.name for entry in file.parent.iterdir()] if file.parent.is_dir() else []
        raise InputError(f"{path}: no such file.{did_you_mean(file.name, near)}") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    limits.check("bytes in a file", len(content), str(path))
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
    return decode(read_bytes(path), str(path), encoding)
