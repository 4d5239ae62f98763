"""Results as plain text, CSV and JSON. A name from a user's file stays text in each."""

import json
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bayes_sf.results.display.sections import Section, Table, plain
from bayes_sf.results.record import Record

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_NUMERIC = re.compile(r"[-(\d…]|inf|unmeasured|$")
_BRIEF_ROWS = 20


def printable(text: str) -> str:
    """With control characters, which a terminal would obey, spelled out."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def as_text(record: Record, sections: Sequence[Section]) -> str:
    """The verdict, then these tables."""
    return "\n\n".join([_lines(record.verdict()), *map(section_text, sections)])


def table_text(record: Record, name: str, table: pd.DataFrame) -> str:
    """The verdict, then one table with all of its columns."""
    return f"{_lines(record.verdict())}\n\n{section_text(Section(name, plain(table)))}"


def with_remarks(record: Record) -> str:
    notes = (f"Note: {note}" for note in record.info["notes"])
    return f"{as_text(record, record.sections())}\n{_lines([*notes, *_warnings(record)])}".rstrip()


def in_brief(record: Record) -> str:
    """What fits on a screen: the verdict, the warnings, the headline, the main table's ends."""
    opening = _lines([*record.verdict(), *_warnings(record)])
    sections = record.sections()
    shown = sections[: 1 + sum(section.headline for section in sections)]
    main = "\n\n".join(section_text(shortened(section, _BRIEF_ROWS)) for section in shown)
    return f"{opening}\n\n{main}\nprint() shows every table, and {len(record.info['notes'])} notes."


def shortened(section: Section, rows: int) -> Section:
    """With the middle of a longer table left out."""
    count = len(next(iter(section.table.values()), [])) if section.table else 0
    if section.table is None or count <= rows:
        return section
    half = rows // 2
    table = {name: [*cells[:half], "…", *cells[-half:]] for name, cells in section.table.items()}
    return section._replace(table=table, lines=(f"{2 * half} of {count} rows.", *section.lines))


def _warnings(record: Record) -> list[str]:
    return [f"Warning: {warning}" for warning in record.info["warnings"]]


def _lines(lines: Iterable[str]) -> str:
    return "\n".join(map(printable, lines))


def section_text(section: Section) -> str:
    rows = [] if section.table is None else _aligned(section.table)
    return _lines([section.title, *rows, *section.lines])


def is_numeric(cells: list[str]) -> bool:
    return all(map(_NUMERIC.match, cells))


def _aligned(table: Table) -> list[str]:
    columns = []
    for name, cells in table.items():
        numeric = is_numeric(cells)
        if numeric:
            parts = [cell.partition(" ± ") for cell in cells]
            tail = max((len(sign + error) for _, sign, error in parts), default=0)
            cells = [value + (sign + error).ljust(tail) for value, sign, error in parts]
        width = max(map(len, [name, *cells]))
        pad = str.rjust if numeric else str.ljust
        columns.append([pad(cell, width) for cell in (name, "─" * width, *cells)])
    return ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]


def as_csv(table: pd.DataFrame) -> str:
    """At full precision. Text that a spreadsheet would run as a formula gets a leading quote."""

    def inert(cell: object) -> object:
        if not isinstance(cell, str):
            return cell
        cell = re.sub(r";(?=\s*[=+\-@])", ";'", printable(cell))
        return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell

    texts = {
        str(key): column.map(inert) for key, column in table.items() if column.dtype.kind == "O"
    }
    table = table.assign(**texts).rename(columns=inert)
    return table.to_csv(index=False, lineterminator="\n")


def as_json(record: Record, table: pd.DataFrame) -> str:
    def strict(value: object) -> object:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(strict, value))
        return None if isinstance(value, float) and not np.isfinite(value) else value

    content = {"kind": record.kind, **record.info, "results": table.to_dict("records")}
    content["tables"] = {name: each.to_dict("records") for name, each in record.summaries().items()}
    return json.dumps(strict(content), indent=1) + "\n"
