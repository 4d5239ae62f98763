"""What a report shows beside the result itself: published values, a cell, other results."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from bayes_sf.data import names
from bayes_sf.data.draft import some
from bayes_sf.errors import InputError, choose
from bayes_sf.options import listed
from bayes_sf.remarks import SILENCE, Remarks, note, warning
from bayes_sf.report.published import pulls, reading
from bayes_sf.results.display.sections import Section
from bayes_sf.results.extraction import Extraction, extraction
from bayes_sf.results.record import Record

Published: TypeAlias = reading.Source | Sequence[reading.Source]
"""Tables, and among them the settings ``QUANTITY=COLUMN`` and ``errors=GLOB,GLOB``."""

_SETTING = re.compile(r"(\w+)=(.+)")


@dataclass(frozen=True)
class Extras:
    published: dict[str, pd.DataFrame] = field(default_factory=dict)
    """For each quantity, as `pulls.match` gives it."""
    cell: int | None = None
    """The row whose separation is to be drawn."""
    remarks: Remarks = SILENCE
    beside: Sequence[Record] = ()
    """All the results of one report."""

    def sections(self, record: Record, detailed: bool = False) -> list[Section]:
        """The record's, with the agreement after its headline."""
        own = record.sections(detailed)
        agreement = [pulls.section(self.published)] if self.published else []
        return sorted([*own, *agreement], key=lambda section: not section.headline)

    def agreements(self) -> list[str]:
        found = {name: pulls.agreement(table) for name, table in self.published.items()}
        return [f"Published {name}, {each.words}." for name, each in found.items() if each.points]


def is_setting(entry: object) -> bool:
    return isinstance(entry, str) and bool(_SETTING.fullmatch(entry)) and not os.path.exists(entry)


def beside_card(entry: str, folder: Path) -> str:
    return entry if is_setting(entry) and not (folder / entry).exists() else str(folder / entry)


def gather(
    record: Record,
    published: Published | None = None,
    separation: int | str | None = None,
    quantities: Sequence[str] = (),
) -> Extras:
    """``quantities`` narrows what is looked for among the published values."""
    entries = [published] if isinstance(published, reading.SOURCES) else list(published or ())
    tables, remarks = (
        _compare(extraction(record), entries, quantities) if entries else ({}, SILENCE)
    )
    if separation is None:
        return Extras(tables, None, remarks)
    from bayes_sf.report.figures.separation import find_cell

    return Extras(tables, find_cell(extraction(record), separation), remarks)


def _compare(
    record: Extraction, entries: list[reading.Source], quantities: Sequence[str]
) -> tuple[dict[str, pd.DataFrame], Remarks]:
    sources = [entry for entry in entries if not is_setting(entry)]
    if not sources or not all(isinstance(s, reading.SOURCES) for s in sources):
        raise InputError("--published needs a table: give a path or a DataFrame.")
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
