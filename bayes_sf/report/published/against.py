"""A curve as the published values: taken at our own rows, so that each of them has a pull."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.curves import built_in, given
from bayes_sf.curves.curve import Curve
from bayes_sf.data import lhapdf
from bayes_sf.data.columns import Arrays
from bayes_sf.errors import InputError, did_you_mean
from bayes_sf.physics.partons import PartonSet
from bayes_sf.preparation.setup import columns_at
from bayes_sf.remarks import SILENCE, Remarks, note
from bayes_sf.report.published import pulls
from bayes_sf.results.derived.as_curves import is_saved
from bayes_sf.results.display.sections import CELL_COLUMNS
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.record import Record
from bayes_sf.usercode import names_python


def is_table(entry: object) -> bool:
    """A table's rows are matched with ours. ``NAME=TABLE`` is a curve through them."""
    if not isinstance(entry, str):
        return isinstance(entry, pd.DataFrame)
    if not os.path.exists(entry) or is_saved(entry) or names_python(entry):
        return False
    return not (any(Path(entry).glob("*.info")) if os.path.isdir(entry) else lhapdf.find(entry))


def check(entry: object) -> None:
    """Refuse a text that names nothing, before any long run."""
    if not isinstance(entry, str) or names_python(entry) or os.path.exists(entry):
        return
    if entry.startswith("errors="):
        raise InputError("--published needs a table: give a path or a DataFrame.")
    if not (given.is_word(entry) or given.is_list(entry) or lhapdf.find(entry)):
        words = [curve.words for _, curve in built_in.FITS.values()]
        raise InputError(
            f"--published {entry}: no such file, set or built-in curve."
            f"{did_you_mean(entry, words)} Check the path. Write a constant as R=0.2."
        )


class Held(NamedTuple):
    """Those of a result's quantities that a curve has."""

    curves: dict[str, Curve]

    @classmethod
    def of(cls, record: Extraction, curve: given.Given, pdf: PartonSet | None) -> "Held":
        names = (*record.quantities,)
        use = given.Use("--published", names, record.info["process"], pdf, some=True)
        if not (curves := given.to_curves(curve, use, _at(record, record.results[record.solved]))):
            raise InputError(f"--published has none of {', '.join(names)}. Give another curve.")
        return cls(curves)

    def beside(
        self, record: Extraction, quantities: Sequence[str]
    ) -> tuple[dict[str, pd.DataFrame], Remarks]:
        """For each quantity a table like that of `pulls.match`, within the curve's range."""
        if set(quantities) - self.curves.keys():
            held = ", ".join(self.curves)
            raise InputError(f"The published values are of {held}. Plot among that.")
        tables, remarks = {}, SILENCE
        for name in quantities or self.curves:
            curve, rows = self.curves[name], _rows(record, name)
            inside = curve.holds(_at(record, rows))
            if not inside.any():
                raise InputError(f"No cell lies in the range of {curve.words}. Give another curve.")
            if not inside.all():
                remarks += note(
                    f"{np.sum(~inside)} of {len(rows)} cells lie outside the range of "
                    f"{curve.words}, and have no pull."
                )
            rows = rows[inside]
            at = _at(record, rows)
            theirs = rows[rows.columns.intersection([*CELL_COLUMNS])].assign(
                published=np.asarray(curve.values(at), float),
                published_err=np.linalg.norm(curve.shifts(at), axis=1),
            )
            tables[name] = pulls.of_rows(rows, theirs)
            remarks += curve.remarks(at)
        return tables, remarks


def _rows(record: Extraction, name: str) -> pd.DataFrame:
    """The solved cells, or the common values where each has a place of its own."""
    rows = record.series(name).rows
    if all(key in rows and rows[key].notna().all() for key in ("x", "Q2")):
        return rows
    value, low, high = record.interval(name)
    cells = record.results[record.results.columns.intersection([*CELL_COLUMNS])]
    return cells.assign(value=value, low=low, high=high, spurious=record.spurious(name))[
        record.solved
    ]


def _at(record: Extraction, rows: pd.DataFrame) -> Arrays:
    return columns_at(rows.dropna(axis=1, how="all"), record.info.get("target"))


def verdicts(record: Record) -> list[str]:
    """The table ``published_chi2`` in words."""
    lines = []
    for _, row in record.tables.get("published_chi2", pd.DataFrame()).iterrows():
        test = f"p = {row['p_value']:.3g}" if row["ndf"] else "which tests nothing"
        lines.append(
            f"The data against {row['curve']}, {row['uncertainty']} its uncertainty: χ²/ndf = "
            f"{row['chi2']:.2f}/{row['ndf']}, {test}."
        )
    return lines
