"""Titled tables of text: what the terminal, a notebook and the page all show."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from bayes_sf.results.display.rounding import plus_minus, short

Table = dict[str, list[str]]

CELL_COLUMNS = ("target", "x", "Q2", "W2", "charge")
"""What can tell one cell from another."""


class Section(NamedTuple):
    title: str
    table: Table | None = None
    lines: tuple[str, ...] = ()
    """Under the table."""
    headline: bool = False
    """Whether it is a summary, which stands before the main table and the figures."""


def plain(table: pd.DataFrame) -> Table:
    """Without its empty columns."""
    return {
        str(key): [short(v) if isinstance(v, float) else str(v) for v in column.tolist()]
        for key, column in table.items()
        if not column.isna().all()
    }


def centres(table: pd.DataFrame) -> Table:
    return plain(table[[key for key in (*CELL_COLUMNS, "n") if key in table]])


def measured(values: Iterable[float], errors: Iterable[float]) -> list[str]:
    return list(map(plus_minus, values, errors))


def solved_cells(results: pd.DataFrame, solved: pd.Series) -> str:
    reasons = Counter(results["status"][~solved])
    words = ", ".join(f"{count} {reason}" for reason, count in reasons.most_common())
    failed = f" {reasons.total()} could not be solved: {words}." if reasons else ""
    return f"{solved.sum()} of {len(results)} cells solved.{failed}"
