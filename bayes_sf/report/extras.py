"""What a report shows beside the result itself: published values, a cell, other results."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from bayes_sf.data import names
from bayes_sf.data.draft import some
from bayes_sf.files import is_result
from bayes_sf.messages import SILENCE, InputError, Remarks, choose, note, warning
from bayes_sf.options import listed
from bayes_sf.physics.curves import given
from bayes_sf.physics.partons import PartonSet
from bayes_sf.report import published as reading
from bayes_sf.report import pulls, text
from bayes_sf.results.extraction import Extraction, extraction
from bayes_sf.results.printing import Section
from bayes_sf.results.result import Result

Published: TypeAlias = reading.Source | given.Given | Mapping[str, object] | Sequence[object]
"""Tables, among them the settings ``QUANTITY=COLUMN`` and ``errors=GLOB,GLOB``; or curves."""

_SETTING = re.compile(r"(\w+)=(.+)")


@dataclass(frozen=True)
class Extras:
    published: dict[str, pd.DataFrame] = field(default_factory=dict)
    """For each quantity, as `pulls.match` gives it."""
    cell: int | None = None
    """The row whose separation is to be drawn."""
    remarks: Remarks = SILENCE
    beside: Sequence[Result] = ()
    """All the results of one report."""

    def sections(self, record: Result, detailed: bool = False) -> list[Section]:
        """The record's, with the agreement after its headline."""
        own = [*record.sections(detailed), *text.experiment_sections(record)]
        agreement = [pulls.section(self.published)] if self.published else []
        agreement = [s._replace(lines=(*s.lines, *pulls.verdicts(record))) for s in agreement]
        return sorted([*own, *agreement], key=lambda section: not section.headline)

    def agreements(self, record: Result) -> list[str]:
        found = {name: pulls.agreement(table) for name, table in self.published.items()}
        lines = [f"Published {name}, {each.words}." for name, each in found.items() if each.points]
        return lines + pulls.verdicts(record)

    def table(self) -> pd.DataFrame:
        """The table ``published``."""
        table = pd.concat(self.published, names=["quantity", "row"])
        return table.reset_index("quantity").reset_index(drop=True)


def is_setting(entry: object) -> bool:
    return isinstance(entry, str) and bool(_SETTING.fullmatch(entry)) and not os.path.exists(entry)


def beside_card(entry: str, folder: Path) -> str:
    if (folder / entry).exists():
        return str(folder / entry)
    name, _, value = entry.rpartition("=")
    is_column = is_setting(entry) and not (folder / value.partition(":")[0]).exists()
    return (
        entry
        if name == "errors" or (is_column and "," not in value)
        else given.in_card(entry, folder)
    )


def as_entries(published: object) -> list[object]:
    """A dict names the function of each curve, unless it is a table, with the key x."""
    if isinstance(published, dict) and "x" not in published:
        return list(published.items())
    if isinstance(published, list | tuple):
        return list(published)
    return (
        []
        if published is None
        else [given.opened(published) if is_result(published) else published]
    )


def parse(entries: tuple[object, ...]) -> list[object]:
    return [os.fspath(each) if isinstance(each, os.PathLike) else each for each in entries]


def curve_among(entries: Sequence[object]) -> given.Given | None:
    """What the entries give together, if they are curves. Beside a table, ``R=…`` is a setting."""
    tables = [entry for entry in entries if pulls.is_table(entry)]
    curves = [e for e in entries if not pulls.is_table(e) and not (tables and is_setting(e))]
    for entry in curves:
        pulls.check(entry)
    if tables and curves:
        raise InputError("--published takes tables or curves, not both. Compare with each in turn.")
    return given.together(curves, "published") if curves else None


def curves_for(
    record: Extraction, entries: Sequence[object], pdf: PartonSet | None = None
) -> pulls.Held | None:
    curve = curve_among(entries)
    return None if curve is None else pulls.Held.of(record, curve, pdf)


def gather(
    record: Result,
    published: Published | None = None,
    separation: int | str | None = None,
    quantities: Sequence[str] = (),
) -> Extras:
    """``quantities`` narrows what is looked for among the published values.

    Without any, they are those that the result was made with.
    """
    entries, remarks = parse((*as_entries(published),)), SILENCE
    if not entries:
        kept = record.tables.get("published", pd.DataFrame(columns=["quantity"]))
        tables = {
            str(name): rows.drop(columns="quantity").reset_index(drop=True)
            for name, rows in kept.groupby("quantity", sort=False)
        }
    elif isinstance(entries[0], pulls.Held):
        tables, remarks = entries[0].beside(extraction(record), quantities)
    elif held := curves_for(extraction(record), entries):
        tables, remarks = held.beside(extraction(record), quantities)
    else:
        tables, remarks = _compare(extraction(record), entries, quantities)
    if separation is None:
        return Extras(tables, None, remarks)
    from bayes_sf.report.figures.fits import find_cell

    return Extras(tables, find_cell(extraction(record), separation), remarks)


def _compare(
    record: Extraction, entries: list[object], quantities: Sequence[str]
) -> tuple[dict[str, pd.DataFrame], Remarks]:
    sources = [e for e in entries if isinstance(e, str | pd.DataFrame) and not is_setting(e)]
    wanted = _wanted(record, [str(entry) for entry in entries if is_setting(entry)])
    found = [values for source in sources for values in reading.read(source, wanted)]
    held = list(dict.fromkeys(values.quantity for values in found))
    if set(quantities) - set(held):
        raise InputError(f"The published values are of {', '.join(held)}. Plot among that.")
    tables, remarks = {}, SILENCE
    for name in quantities or held:
        parts = [values for values in found if values.quantity == name]
        rows = _of_our_targets(record, pd.concat([p.rows for p in parts], ignore_index=True))
        series = record.series(name)
        constant = series.continuous and len(record.common_values(name)) > 0
        tables[name] = table = pulls.match(series, rows, constant)
        errors = some(list(dict.fromkeys(error for part in parts for error in part.errors)), 6)
        remarks += note(f"The error of the published {name} is taken from {errors}.")
        if not table["pull"].notna().any():
            remarks += warning(
                f"No published {name} lies at the centre of one solved cell, so there are no "
                "pulls. Fit at the published centres (--cells FILE), or share values as the table "
                "does (--common)."
            )
    return tables, remarks


def _wanted(record: Extraction, settings: list[str]) -> reading.Wanted:
    columns: dict[str, str] = {}
    errors: tuple[str, ...] = ()
    for key, _, value in (setting.partition("=") for setting in settings):
        key = choose(key, [*record.quantities, "errors"], "setting of --published")
        if key == "errors":
            errors += listed([value])
        else:
            columns[names.squeeze(value)] = key
    return reading.Wanted(record.quantities, columns, errors)


def _of_our_targets(record: Extraction, rows: pd.DataFrame) -> pd.DataFrame:
    ours = set(record.results.get("target", [record.info.get("target")])) - {None}
    if "target" not in rows or not ours:
        return rows
    kept = rows[rows["target"].isna() | rows["target"].isin(ours)]
    if kept.empty:
        theirs = ", ".join(rows["target"].unique())
        raise InputError(
            f"The published values are for the target {theirs}, and the result is for "
            f"{', '.join(sorted(map(str, ours)))}. Give a table for the same target."
        )
    return kept
