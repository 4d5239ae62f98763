"""Results as plain text, CSV and JSON.

A result gives its verdict and its titled tables (`printing.Section`). This module adds those that
any kind of result may have, on experiments and on published values, and aligns them for a terminal.
A name from a user's file stays text: control characters are spelled out, and no cell of a CSV file
starts a spreadsheet's formula.
"""

import json
import os
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bayes_sf.messages import printable
from bayes_sf.report import published
from bayes_sf.results import printing
from bayes_sf.results.printing import Section, Table, short
from bayes_sf.results.result import Result

_NUMERIC = re.compile(r"[-(\d…]|inf|unmeasured|$")
_ON_READING = re.compile(r"^Columns of |^nnpdf:\S+ (used the variant|.* and read so\.$)")
"""The notes that only say how columns were understood. Saved results hold them as text."""
_BRIEF_ROWS = 20
_INTEGRAL = ("quantity", "target", "charge", "power", "Q2")
"""The columns that tell one integral from another."""


def sections(result: Result, detailed: bool = False) -> list[Section]:
    """List all that the screen and the page show beside the verdict, the headline first."""
    further = [*_experiments(result), *_left_out(result), *published.sections(result)]
    return sorted([*result.sections(detailed), *further], key=lambda each: not each.headline)


def as_text(result: Result, sections: Sequence[Section]) -> str:
    """Write these tables so that a screen ends with the verdict and the result.

    The result is the headline or else the main table, and whatever else there is goes before it.
    """
    last = [each for each in sections if each.headline] or [*sections[:1]]
    before = [each for each in sections if each not in last][::-1]
    if result.kind == "inspect":
        before, last = [*sections], []
    parts = [*map(section_text, before), _lines(result.verdict()), *map(section_text, last)]
    return "\n\n".join(parts)


def notes(result: Result) -> list[str]:
    """List the notes for a screen. How the inputs were read is for ``inspect`` and the report."""
    every = result.info["notes"]
    return every if result.kind == "inspect" else [n for n in every if not _ON_READING.search(n)]


def with_remarks(result: Result) -> str:
    """Write the notes, every table, the verdict and the warnings, as the command line does."""
    noted, warned = _lines(f"Note: {note}" for note in notes(result)), _lines(_warnings(result))
    return f"{noted}\n\n{as_text(result, result.sections())}\n{warned}".strip("\n")


def in_brief(result: Result) -> str:
    """Write what fits on a screen: the verdict, warnings, headline and the main table's ends."""
    opening = _lines([*result.verdict(), *_warnings(result)])
    sections = result.sections()
    shown = sections[: 1 + sum(section.headline for section in sections)]
    main = "\n\n".join(section_text(shortened(section, _BRIEF_ROWS)) for section in shown)
    return f"{opening}\n\n{main}\nprint() shows every table, and {len(notes(result))} notes."


def shortened(section: Section, rows: int) -> Section:
    """Leave out the middle of a table that has more than this many rows."""
    count = len(next(iter(section.table.values()), [])) if section.table else 0
    if section.table is None or count <= rows:
        return section
    half = rows // 2
    table = {name: [*cells[:half], "…", *cells[-half:]] for name, cells in section.table.items()}
    return section._replace(table=table, lines=(f"{2 * half} of {count} rows.", *section.lines))


def _warnings(result: Result) -> list[str]:
    return [f"Warning: {warning}" for warning in result.info["warnings"]]


def _lines(lines: Iterable[str]) -> str:
    return "\n".join(map(printable, lines))


def section_text(section: Section) -> str:
    """Write a title, its table in aligned columns, and the lines under it."""
    rows = [] if section.table is None else _aligned(section.table)
    return _lines([section.title, *rows, *section.lines])


def is_numeric(cells: list[str]) -> bool:
    """Whether a column holds numbers, which are aligned to the right."""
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
    """Write a table at full precision. Text that a spreadsheet would run gets a leading quote."""

    def inert(cell: object) -> object:
        if not isinstance(cell, str):
            return repr(cell) if type(cell) is float else cell
        cell = re.sub(r";(?=\s*[=+\-@])", ";'", printable(cell))
        return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell

    def written(column: pd.Series) -> pd.Series:
        # A long table repeats its names and places, so each distinct one is written only once.
        codes, distinct = pd.factorize(column)
        cells = np.array([*map(inert, distinct.tolist()), ""], object)
        return pd.Series(cells[codes], column.index, object)

    slow = table.select_dtypes(["object", "string", "category", "float64"])
    texts = {str(key): written(column) for key, column in slow.items()}
    table = table.assign(**texts).rename(columns=inert)
    return table.to_csv(index=False, lineterminator="\n")


def as_json(result: Result, table: pd.DataFrame) -> str:
    """Write a table with the result's info and short tables. JSON has no NaN, so that is null."""

    def strict(value: object) -> object:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(strict, value))
        return None if isinstance(value, float) and not np.isfinite(value) else value

    content = {"kind": result.kind, **result.info, "results": table.to_dict("records")}
    content["tables"] = {name: each.to_dict("records") for name, each in result.summaries().items()}
    return json.dumps(strict(content), indent=1) + "\n"


def short_names(names: Iterable[str]) -> list[str]:
    """Drop the folders that all of these paths share, and the prefix of a named input."""
    paths = [name.removeprefix("nnpdf:").removeprefix("public:").split(os.sep) for name in names]
    differ = (i for i, parts in enumerate(zip(*paths, strict=False)) if len(set(parts)) > 1)
    shared = next(differ, min(map(len, paths), default=1) - 1)
    return [os.sep.join(path[shared:]) for path in paths]


def _experiments(result: Result) -> list[Section]:
    """Show the table ``experiments``, if it has more than one row."""
    rows = result.tables.get("experiments")
    if rows is None or len(rows) < 2:
        return []
    table = {
        "experiment": short_names(rows["name"]),
        "points": list(map(str, rows["n"])),
        "χ²": [f"{each:.1f}" for each in rows["chi2"]],
    }
    if rows["normalization"].notna().any():
        table["normalization"] = printing.measured(rows["normalization"], rows["normalization_err"])
    return [Section("Experiments", table, ("χ² is that of the points, after the shifts.",))]


def _left_out(result: Result) -> list[Section]:
    """Show how far each quantity moves when each group of the table ``left_out`` is left out."""
    if (rows := result.tables.get("left_out")) is None:
        return []
    whole = result.tables["results"]
    errors = {name: f"{name}_err" for name in result.info["quantities"] if name in whole}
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
            if name in result.info.get("ratios", ()) and f"{name}_median" in own:
                name = f"{name}_median"
            if (own := own.dropna(subset=name)).empty:
                continue
            moves = (own[name] - own[f"{name} of all"]) / own[f"{error} of all"]
            worst = own.filter(keys).loc[largest := moves.abs().idxmax()].dropna()
            at = (f"{k}={short(v, 3) if isinstance(v, float) else v}" for k, v in worst.items())
            growth = (own[error] / own[f"{error} of all"]).median()
            numbers = map("{:z.2f}".format, [(moves**2).mean() ** 0.5, moves[largest], growth])
            lines.append((label, error.removesuffix("_err"), len(own), *numbers, ", ".join(at)))
    heads = ("without", "quantity", "rows", "rms move", "largest", "error grows by", "largest at")
    explanation = (
        "Moves are in errors of the whole analysis, at the rows that both have; the growth is the "
        "median ratio of the errors. The table left_out has every value."
    )
    table = printing.plain(pd.DataFrame(lines, columns=heads).replace({"err": "integral"}))
    return [Section("Leaving out", table or None, (explanation,))]
