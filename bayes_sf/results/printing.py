"""Numbers rounded to their errors, and titled tables of such text.

A result describes itself as a list of `Section`, whose cells are text already. The terminal, the
notebook, the HTML page and the LaTeX file all show these, so that they agree to the last digit.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import pandas as pd

Table = dict[str, list[str]]
"""The text of each cell, by the heading of its column."""

CELL_COLUMNS = ("target", "x", "Q2", "W2", "charge")
"""The columns that can tell one cell from another."""


class Section(NamedTuple):
    """A title, a table and some sentences, of which the last two may be missing."""

    title: str
    table: Table | None = None
    lines: tuple[str, ...] = ()
    """Sentences under the table."""
    headline: bool = False
    """Whether it is a summary, which stands before the main table and the figures."""


def two_digits(error: float) -> int:
    """Return the power of ten of an error's second digit."""
    return math.floor(math.log10(float(f"{error:.2g}"))) - 1


def plus_minus(value: float, error: float) -> str:
    """Write ``value ± error``, with the error to two digits and the value to the same place."""
    if math.isnan(value):
        return ""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.4g} ± {error:.2g}"
    return _rounded(two_digits(error), value, error)


def split(error: float, *parts: float) -> str:
    """Write the parts of an error in brackets, rounded to the same place as the error is."""
    if not 0 < error < math.inf:
        return ""
    last = two_digits(error)
    style = f".{max(-last, 0)}f" if -6 <= last <= 4 else ".2g"
    return f"({', '.join(format(round(part, -last), style) for part in parts)})"


def short(value: float, digits: int = 4) -> str:
    """Write a number to so many significant digits, and nothing for NaN."""
    if math.isnan(value):
        return ""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.0f}" if 10**digits <= abs(rounded) < 1e6 else f"{value:.{digits}g}"


def interval(
    value: float, low: float, high: float, place: Callable[[float], int] = two_digits
) -> str:
    """Write ``value +up −down`` to the ``place`` of the nearer end, or "unmeasured"."""
    if math.isnan(low) or math.isnan(high):
        return ""
    if not -math.inf < low <= high < math.inf:
        return "unmeasured"
    up, down = high - value, value - low
    nearer = min(abs(up), abs(down))
    if not nearer > 0:
        return f"{value:.4g} {up:+.2g} {-down:+.2g}"
    last = place(nearer)
    style = f".{max(-last, 0)}f" if -7 <= last <= 4 else ".3g"
    middle, above, below = (round(each, -last) + 0.0 for each in (value, up, -down))
    return f"{middle:{style}} {above:+{style}} {below:+{style}}"


def paper_place(error: float) -> int:
    """Return the power of ten of the last digit to keep, by the Particle Data Group's rule.

    An error whose three leading digits are 100 to 354 keeps two, and from 355 to 949 it keeps one.
    From 950 it is rounded up to 1000, of which two digits are kept.
    """
    leading, exponent = f"{error:.2e}".split("e")
    return int(exponent) - (float(leading) < 3.55)


def for_paper(value: float, *errors: float) -> str:
    """Write ``value ± error ± error``, all to the place that the largest error sets."""
    if not (0 < max(errors) < math.inf and math.isfinite(value)):
        return plus_minus(value, max(errors))
    return _rounded(paper_place(max(errors)), value, *errors)


def _rounded(last: int, value: float, *errors: float) -> str:
    """Round all to the power of ten ``last``. Very large or small numbers share an exponent."""
    first = math.floor(math.log10(max(abs(value), *errors)))
    power = 0 if -4 <= first <= 5 else first
    rounded = (round(each, -last) / 10.0**power + 0.0 for each in (value, *errors))
    text = " ± ".join(f"{each:.{max(power - last, 0)}f}" for each in rounded)
    return f"({text})e{power}" if power else text


def plain(table: pd.DataFrame) -> Table:
    """Write a table as text, without its empty columns."""
    return {
        str(key): [short(v) if isinstance(v, float) else str(v) for v in column.tolist()]
        for key, column in table.items()
        if not column.isna().all()
    }


def centres(table: pd.DataFrame) -> Table:
    """Write the columns that say which cell each row is, and how many points it has, if any has."""
    return plain(table.filter([*CELL_COLUMNS, *["n"] * bool("n" in table and table["n"].any())]))


def measured(values: Iterable[float], errors: Iterable[float]) -> list[str]:
    """Write each value with its error."""
    return list(map(plus_minus, values, errors))


def solved_cells(results: pd.DataFrame, solved: pd.Series) -> str:
    """Say how many cells were solved, and why the others were not."""
    if solved.all() and "n" in results and not results["n"].any():
        return f"The functions are given at {len(results)} chosen places."
    reasons = Counter(results["status"][~solved])
    words = ", ".join(f"{count} {reason}" for reason, count in reasons.most_common())
    failed = f" {reasons.total()} could not be solved: {words}." if reasons else ""
    return f"{solved.sum()} of {len(results)} cells solved.{failed}"
