"""The option ``--published``: what its entries mean, and the table ``published`` that they give.

An entry is a table of published points, a setting for such tables (``R=COLUMN`` or
``errors=GLOB,GLOB``), or a curve. `published` reads the tables. A table's points are matched with
our cells or, if the result is a smooth function, with its values at their own places. A curve is
evaluated at the cells. `pulls` then compares the two.
"""

import copy
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayes_sf.data import lhapdf, names, public
from bayes_sf.data.draft import some
from bayes_sf.data.measurements import Arrays
from bayes_sf.files import is_result, is_saved
from bayes_sf.messages import SILENCE, InputError, Remarks, choose, did_you_mean, note, warning
from bayes_sf.options import listed
from bayes_sf.physics.curves import built_in, given
from bayes_sf.physics.curves.curve import Curve
from bayes_sf.physics.partons import PartonSet
from bayes_sf.preparation.setup import columns_at
from bayes_sf.report import published as reading
from bayes_sf.results.extraction import Extraction, extraction
from bayes_sf.results.prediction import predict
from bayes_sf.results.printing import CELL_COLUMNS
from bayes_sf.results.result import Result
from bayes_sf.usercode import names_python

Published: TypeAlias = reading.Source | given.Given | Mapping[str, object] | Sequence[object]
"""What ``published=`` takes: tables with their settings, or curves."""


class PublishedCurves(NamedTuple):
    """The curve for each of a result's quantities that the entries give."""

    curves: dict[str, Curve]


class Agreement(NamedTuple):
    """How a result agrees with published values, and what there is to say about that."""

    by_quantity: dict[str, pd.DataFrame]
    remarks: Remarks

    def table(self) -> pd.DataFrame:
        """Return the table ``published``."""
        table = pd.concat(self.by_quantity, names=["quantity", "row"])
        return table.reset_index("quantity").reset_index(drop=True)


def _is_setting(entry: object) -> bool:
    return isinstance(entry, str) and bool(re.match(r"\w+=.", entry)) and not os.path.exists(entry)


def _is_table(entry: object) -> bool:
    """Whether an entry is a table of points. ``NAME=TABLE`` is a curve through them instead."""
    if not isinstance(entry, str):
        return isinstance(entry, pd.DataFrame)
    if not os.path.exists(entry) or is_saved(entry) or names_python(entry):
        return False
    return not (any(Path(entry).glob("*.info")) if os.path.isdir(entry) else lhapdf.find(entry))


def beside_card(entry: str, folder: Path) -> str:
    """Make the paths in an entry of a card relative to the card's folder."""
    if (folder / entry).exists():
        return str(folder / entry)
    name, _, value = entry.rpartition("=")
    is_column = _is_setting(entry) and not (folder / value.partition(":")[0]).exists()
    is_kept = name == "errors" or (is_column and "," not in value)
    return entry if is_kept else given.in_card(entry, folder)


def as_entries(published: object) -> list[object]:
    """List the entries of ``published=``. A dict names each curve, unless it has the key x."""
    published = public.local(published)
    if isinstance(published, dict) and "x" not in published:
        return list(published.items())
    if published is None or isinstance(published, list | tuple):
        return list(published or ())
    return [given.opened(published) if is_result(published) else published]


def parse(entries: Sequence[object]) -> list[object]:
    """Turn the paths among the entries into text."""
    return [os.fspath(each) if isinstance(each, os.PathLike) else each for each in entries]


def curve_among(entries: Sequence[object]) -> given.Given | None:
    """Return the curve that the entries give together, or None if they are tables.

    A text that names nothing is refused here, so that this can be checked before a long run.
    """
    has_tables = any(map(_is_table, entries))
    curves = [e for e in entries if not _is_table(e) and not (has_tables and _is_setting(e))]
    for entry in curves:
        if not isinstance(entry, str) or names_python(entry) or os.path.exists(entry):
            continue
        if entry.startswith("errors="):
            raise InputError("--published needs a table: give a path or a DataFrame.")
        if not (given.is_word(entry) or given.is_list(entry) or lhapdf.find(entry)):
            words = [curve.words for _, curve in built_in.FITS.values()]
            raise InputError(
                f"--published {entry}: no such file, set or built-in curve."
                f"{did_you_mean(entry, words)} Check the path. Write a constant as R=0.2."
            )
    if has_tables and curves:
        raise InputError("--published takes tables or curves, not both. Compare with each in turn.")
    return given.together(curves, "published") if curves else None


def curves_for(
    result: Extraction, entries: Sequence[object], pdf: PartonSet | None = None
) -> PublishedCurves | None:
    """Return the entries' curves for this result's quantities, or None if they are tables."""
    if (curve := curve_among(entries)) is None:
        return None
    use = given.Use("--published", (*result.quantities,), result.info["process"], pdf, some=True)
    if not (curves := given.to_curves(curve, use, _at(result, result.results[result.solved]))):
        raise InputError(f"--published has none of {', '.join(result.quantities)}. Give another.")
    return PublishedCurves(curves)


def with_published(
    result: Result, published: Published | None, quantities: Sequence[str] = ()
) -> Result:
    """Return a copy of the result whose table ``published`` compares it with these values."""
    if not as_entries(published):
        return result
    found, info = gather(result, published, quantities), result.info.copy()
    tables = {name: table for name, table in result.tables.items() if name != "published_chi2"}
    info["notes"], info["warnings"] = list(info["notes"]), list(info["warnings"])
    other = copy.copy(result)
    other.tables, other.info = tables | {"published": found.table()}, info
    other.remark(found.remarks)
    return other


def gather(
    result: Result, published: Published | None, quantities: Sequence[str] = ()
) -> Agreement:
    """Compare a result with published values: of these quantities, or of all that they hold."""
    ours, entries = extraction(result), parse(as_entries(published))
    held = entries[0] if isinstance(entries[0], PublishedCurves) else curves_for(ours, entries)
    found = [] if held else list(_read(ours, entries))
    offered = list(held.curves if held else dict.fromkeys(values.quantity for values in found))
    if set(quantities) - set(offered):
        raise InputError(f"The published values are of {', '.join(offered)}. Plot among that.")
    tables, remarks = {}, SILENCE
    for name in quantities or offered:
        parts = [values for values in found if values.quantity == name]
        tables[name], said = (
            _beside_curve(ours, name, held.curves[name]) if held else _beside(ours, name, parts)
        )
        remarks += said
    return Agreement(tables, remarks)


def _read(result: Extraction, entries: list[object]) -> Iterator[reading.Values]:
    """Read the tables among the entries, as the settings among them say."""
    columns: dict[str, str] = {}
    errors: tuple[str, ...] = ()
    for key, _, value in (str(entry).partition("=") for entry in entries if _is_setting(entry)):
        if (
            key := choose(key, [*result.quantities, "errors"], "setting of --published")
        ) == "errors":
            errors += listed([value])
        else:
            columns[names.squeeze(value)] = key
    for entry in entries:
        if isinstance(entry, str | pd.DataFrame) and not _is_setting(entry):
            yield from reading.read(entry, reading.Wanted(result.quantities, columns, errors))


def _beside(
    result: Extraction, name: str, parts: list[reading.Values]
) -> tuple[pd.DataFrame, Remarks]:
    """Match the published points of one quantity, and of our targets, with our values."""
    rows = pd.concat([part.rows for part in parts], ignore_index=True)
    targets = set(result.results.get("target", [result.info.get("target")])) - {None}
    if "target" in rows and targets:
        if not (kept := rows["target"].isna() | rows["target"].isin(targets)).any():
            raise InputError(
                f"The published values are for the target {', '.join(rows['target'].unique())}, "
                f"and the result is for {', '.join(sorted(map(str, targets)))}. Give a table for "
                "the same target."
            )
        rows = rows[kept]
    ours, places = result.values_of(name), rows.reindex(columns=["x", "Q2"]).drop_duplicates()
    if result.is_smooth(name):
        with suppress(InputError):  # If the table lacks x or Q², it is matched with the cells.
            ours = predict(result, places).values_of(name)
    is_constant = bool(ours["continuous"].any()) and len(result.common_values(name)) > 0
    table = reading.match(ours, rows, is_constant)
    errors = some(list(dict.fromkeys(error for part in parts for error in part.errors)), 6)
    remarks = note(f"The error of the published {name} is taken from {errors}.")
    if table["pull"].isna().all():
        remarks += warning(
            f"No published {name} lies at the centre of one solved cell, so there are no pulls. "
            "Fit at the published centres (--cells FILE), or share values as the table does "
            "(--common)."
        )
    return table, remarks


def _beside_curve(result: Extraction, name: str, curve: Curve) -> tuple[pd.DataFrame, Remarks]:
    """Evaluate a curve at our cells, or at our common values if each has an x and a Q²."""
    rows, remarks = result.values_of(name), SILENCE
    if rows[["x", "Q2"]].isna().any(axis=None):
        rows = result.in_cells(name)
    if not (inside := curve.holds(_at(result, rows))).any():
        raise InputError(f"No cell lies in the range of {curve.words}. Give another curve.")
    if not inside.all():
        remarks += note(
            f"{np.sum(~inside)} of {len(rows)} cells lie outside the range of {curve.words}, and "
            "have no pull."
        )
    at = _at(result, rows := rows[inside])
    theirs = rows[rows.columns.intersection([*CELL_COLUMNS])].assign(
        published=np.asarray(curve.values(at), float),
        published_err=np.linalg.norm(curve.shifts(at), axis=1),
    )
    return reading.of_pairs(rows, theirs), remarks + curve.remarks(at)


def _at(result: Extraction, rows: pd.DataFrame) -> Arrays:
    return columns_at(rows.dropna(axis=1, how="all"), result.info.get("target"))
