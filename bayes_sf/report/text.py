"""Results as plain text, CSV and JSON. A name from a user's file stays text in each.

The tables ``experiments`` and ``left_out``, as a reader sees them.
"""

import json
import os
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bayes_sf.messages import printable
from bayes_sf.results import printing
from bayes_sf.results.printing import Section, Table, plain, plus_minus, short
from bayes_sf.results.result import Result

_NUMERIC = re.compile(r"[-(\d…]|inf|unmeasured|$")
_BRIEF_ROWS = 20


def as_text(record: Result, sections: Sequence[Section]) -> str:
    """The verdict, then these tables."""
    return "\n\n".join([_lines(record.verdict()), *map(section_text, sections)])


def table_text(record: Result, name: str, table: pd.DataFrame) -> str:
    """The verdict, then one table with all of its columns."""
    return f"{_lines(record.verdict())}\n\n{section_text(Section(name, plain(table)))}"


def with_remarks(record: Result) -> str:
    notes = (f"Note: {note}" for note in record.info["notes"])
    return f"{as_text(record, record.sections())}\n{_lines([*notes, *_warnings(record)])}".rstrip()


def in_brief(record: Result) -> str:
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


def _warnings(record: Result) -> list[str]:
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


def as_json(record: Result, table: pd.DataFrame) -> str:
    def strict(value: object) -> object:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(strict, value))
        return None if isinstance(value, float) and not np.isfinite(value) else value

    content = {"kind": record.kind, **record.info, "results": table.to_dict("records")}
    content["tables"] = {name: each.to_dict("records") for name, each in record.summaries().items()}
    return json.dumps(strict(content), indent=1) + "\n"


_INTEGRAL = ("quantity", "target", "charge", "power")
"""What tells one integral from another."""


def short_names(names: Iterable[str]) -> list[str]:
    """Files without the folders that all of them share."""
    paths = [name.split(os.sep) for name in names]
    differ = (i for i, parts in enumerate(zip(*paths, strict=False)) if len(set(parts)) > 1)
    shared = next(differ, min(map(len, paths), default=1) - 1)
    return [os.sep.join(path[shared:]) for path in paths]


def experiment_sections(record: Result) -> list[Section]:
    return [*_experiments(record), *_left_out(record)]


def _experiments(record: Result) -> list[Section]:
    rows = record.tables.get("experiments")
    if rows is None or len(rows) < 2:
        return []
    table = {
        "experiment": short_names(rows["name"]),
        "points": list(map(str, rows["n"])),
        "χ²": [f"{each:.1f}" for each in rows["chi2"]],
    }
    if rows["normalization"].notna().any():
        pairs = zip(rows["normalization"], rows["normalization_err"], strict=True)
        table["normalization"] = [
            plus_minus(*each) if np.isfinite(each[0]) else "" for each in pairs
        ]
    return [Section("Experiments", table, ("χ² is that of the points, after the shifts.",))]


def _left_out(record: Result) -> list[Section]:
    """For each group and quantity, how far the rows that both analyses have move without it."""
    if (rows := record.tables.get("left_out")) is None:
        return []
    whole = record.tables["results"]
    errors = {name: f"{name}_err" for name in record.info["quantities"] if name in whole}
    keys = [key for key in (printing.CELL_COLUMNS if errors else _INTEGRAL) if key in whole]
    both = rows.merge(whole, on=[key for key in keys if key in rows], suffixes=("", " of all"))
    if "value_of_all" in rows:
        # Without a group an integral may have a shorter range, and is compared over that.
        both = rows.rename(columns={"value_of_all": "value of all", "err_of_all": "err of all"})
        keys += ["x_min", "x_max"]
    lines, groups = [], list(rows["without"].unique())
    for group, label in zip(groups, short_names(groups), strict=True):
        for name, error in (errors or {"value": "err"}).items():
            own = both[(both["without"] == group) & (both[f"{error} of all"] > 0)]
            if name in record.info.get("ratios", ()) and f"{name}_median" in own:
                name = f"{name}_median"
            if len(own := own.dropna(subset=name)):
                lines.append((label, error.removesuffix("_err"), *_changes(own, name, error, keys)))
    heads = ("without", "quantity", "rows", "rms move", "largest", "at", "error grows by")
    explanation = (
        "Moves are in errors of the whole analysis, at the rows that both have; the growth is the "
        "median ratio of the errors. The table left_out has every value."
    )
    table = printing.plain(pd.DataFrame(lines, columns=heads).replace({"err": "integral"}))
    return [Section("Leaving out", table or None, (explanation,))]


def _changes(rows: pd.DataFrame, name: str, error: str, keys: list[str]) -> tuple[str, ...]:
    moves = (rows[name] - rows[f"{name} of all"]) / rows[f"{error} of all"]
    largest = int(np.argmax(moves.abs()))
    worst = rows[[key for key in keys if key in rows]].iloc[largest].dropna()
    place = (f"{k}={short(v, 3) if isinstance(v, float) else v}" for k, v in worst.items())
    return (
        str(len(rows)),
        f"{np.sqrt((moves**2).mean()):.2f}",
        f"{moves.iloc[largest]:z.2f}",
        ", ".join(place),
        f"{(rows[error] / rows[f'{error} of all']).median():.2f}",
    )
