"""Numbers as people write them, and how finely they were printed."""

import math
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from bayes_sf.errors import InputError

_MISSING = {"", "-", "--", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"}
_SPELLING = str.maketrans({"−": "-", "–": "-", "—": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?")
_ANY_MARK = re.compile(r"[-+−]?[.,]?[0-9][0-9.,]*(?:[eEdD][-+−]?[0-9]+)?\s?%?")
_MOST_DIGITS = 12
_UNUSUAL = re.compile(r"[^0-9eE+\-. \n]")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[, '][0-9]{3})+(?:\.[0-9]*)?"),
    ",": re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[. '][0-9]{3})+(?:,[0-9]*)?"),
}


def looks_numeric(cell: str) -> bool:
    return _ANY_MARK.fullmatch(cell.strip()) is not None


def parse(cell: str, decimal: str = ".") -> tuple[float, bool]:
    """A cell's number (NaN if it is missing) and whether it ends in %. Raises ValueError."""
    text = cell.translate(_SPELLING).strip()
    if text.lower() in _MISSING:
        return math.nan, False
    percent = text.endswith("%")
    text = text.removesuffix("%").rstrip()
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(r"[, ']" if decimal == "." else r"[. ']", "", text)
    if decimal == ",":
        text = text.translate(str.maketrans(",.", ".,"))
    if not _NUMBER.fullmatch(text):
        raise ValueError(cell)
    number = float(text.lower().replace("d", "e"))
    if math.isinf(number):
        raise ValueError(cell)
    return number, percent


def number(cell: object, place: str, decimal: str = ".") -> float:
    """One plain number, or an error that names its place."""
    try:
        value, percent = parse(str(cell), decimal)
    except ValueError:
        value, percent = math.nan, False
    if percent or math.isnan(value):
        raise InputError(f"{place}: {str(cell)[:40]!r} is not a finite number. Correct it.")
    return value


def column(
    cells: Sequence[str], place: Callable[[int], str], decimal: str = "."
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of many cells, and which of them end in %."""
    if decimal == "." and not _UNUSUAL.search("\n".join(cells)):
        try:
            values = np.array(cells, dtype=float)
            if np.isfinite(values).all():
                return values, np.zeros(len(cells), bool)
        except ValueError:
            pass
    values, percent = np.empty(len(cells)), np.empty(len(cells), bool)
    for i, cell in enumerate(cells):
        try:
            values[i], percent[i] = parse(cell, decimal)
        except ValueError:
            raise InputError(
                f"{place(i)}: {cell[:40]!r} is not a finite number with the decimal mark "
                f"{decimal!r}. Correct it, or leave the cell empty to skip the row."
            ) from None
    return values, percent


def decimal_mark(columns: Iterable[Sequence[str]], name: str, given: str | None) -> str:
    """The decimal mark that a file's numbers use, unless they leave room for doubt."""
    if given is not None:
        if given not in (".", ","):
            raise InputError(f"--decimal is {given!r}. Give '.' or ','.")
        return given
    commas: list[str] = []
    dotted = None
    for cells in columns:
        if "," in "".join(cells):
            commas += [cell.strip() for cell in cells if "," in cell and looks_numeric(cell)]
        dotted = dotted or next((c for c in cells if "." in c and looks_numeric(c)), None)
    if not commas:
        return "."
    if dotted is None and not all(_GROUPED["."].fullmatch(cell) for cell in commas):
        return ","
    beside = f" beside {dotted.strip()!r}" if dotted else ""
    raise InputError(
        f"{name}: {commas[0]!r}{beside} could hold a decimal comma or a thousands separator. "
        "Use decimal points alone or, for a data file, settle it with --decimal , or --decimal ."
    )


def steps(values: np.ndarray) -> np.ndarray:
    """The last digit's worth in each of some numbers that were printed alike.

    They may have a fixed number of decimals or of significant digits, and trailing zeros are
    lost, so each gets the coarser of the two steps that the longest numbers show.
    """
    size = np.abs(values)
    shown = np.isfinite(size) & (size > 1e-290)
    if not shown.any():
        return np.zeros(size.shape)
    leading = 10.0 ** np.floor(np.log10(np.where(shown, size, 1)) + 1e-13)
    mantissa = size[shown] / leading[shown]
    digits = np.full(len(mantissa), _MOST_DIGITS)
    for count in range(_MOST_DIGITS - 1, 0, -1):
        digits[np.abs(mantissa.round(count - 1) - mantissa) < 1e-13] = count
    by_decimals = np.min(leading[shown] * 10.0 ** (1 - digits))
    by_digits = np.where(shown, leading * 10.0 ** (1 - digits.max()), 0)
    return np.asarray(np.maximum(by_decimals, by_digits))


def as_printed(values: np.ndarray) -> np.ndarray:
    """Double precision, in which numbers that passed through single precision are as it prints.

    So 0.1 from a float32 column is the 0.1 of any other, and lies on the edge of the cut x ≤ 0.1.
    """
    with np.errstate(over="ignore"):
        narrow = values if values.dtype.itemsize < 8 else values.astype(np.float32)
    if not np.array_equal(narrow, values, equal_nan=True):
        return values
    distinct, inverse = np.unique(narrow, return_inverse=True)
    return np.asarray(distinct.astype(str).astype(float)[inverse].reshape(values.shape))
