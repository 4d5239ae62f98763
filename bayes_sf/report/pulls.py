"""Matching published points with ours, and how well they agree.

A curve as the published values: taken at our own rows, so that each of them has a pull.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.data import lhapdf
from bayes_sf.data.measurements import Arrays
from bayes_sf.files import is_saved
from bayes_sf.messages import SILENCE, InputError, Remarks, did_you_mean, note
from bayes_sf.physics.curves import built_in, given
from bayes_sf.physics.curves.curve import Curve
from bayes_sf.physics.partons import PartonSet
from bayes_sf.preparation.setup import columns_at
from bayes_sf.results.extraction import Extraction, Series
from bayes_sf.results.printing import CELL_COLUMNS, Section, short
from bayes_sf.results.result import Result
from bayes_sf.uncertain import is_bounded
from bayes_sf.usercode import names_python

DEFINITION = "A pull is (ours − published) over both errors in quadrature."
_TOLERANCE = 0.025
"""Of a centre, relative: tables round them."""


def match(ours: Series, published: pd.DataFrame, constant: bool = False) -> pd.DataFrame:
    """The published rows with ``ours``, ``ours_err`` and ``pull``; NaN where we have no value.

    Points match if they agree in each variable that both have, or one lies in the other's bin.
    A ``constant`` of ours matches every point of its target. Our error is the side of the interval
    that faces the published value.
    """
    rows = ours.rows.reset_index(drop=True)
    keys = ["W2" if _has(rows, "W2") and _has(published, "W2") else "x", "Q2"]
    ignored = [key for key in keys if _has(rows, key) and not _has(published, key)]
    keys = [key for key in keys if _has(rows, key) and _has(published, key) and not constant]
    nearest = [_nearest(rows, point, keys, ignored) for _, point in published.iterrows()]
    found = rows.reindex(nearest if keys or constant else [-1] * len(published))
    return of_rows(found, published, constant)


def of_rows(found: pd.DataFrame, published: pd.DataFrame, constant: bool = False) -> pd.DataFrame:
    """The same, for rows of ours that are paired with the published ones."""
    value, low, high = (found[key].to_numpy(float) for key in ("value", "low", "high"))
    theirs = published["published"].to_numpy()
    error = np.where(theirs < value, value - low, high - value)
    usable = is_bounded(low, high) & np.not_equal(found.get("spurious", False), True)
    value, error = (np.where(usable, each, np.nan) for each in (value, error))
    pull = (value - theirs) / np.hypot(error, published["published_err"].to_numpy())
    table = published.assign(ours=value, ours_err=error, pull=pull).reset_index(drop=True)
    for key in ("x", "Q2", "W2"):
        # What the table leaves unsaid is that of the cell, so that both are drawn in one place.
        if key not in table and (key != "W2" or (key in found and found[key].notna().any())):
            table[key] = found[key].to_numpy(float) if not constant else np.nan
    first = ["x", "Q2", "ours", "ours_err", "published", "published_err", "pull"]
    return table[first + [key for key in ("W2", "target") if key in table]]


def _has(table: pd.DataFrame, key: str) -> bool:
    return key in table and bool(table[key].notna().all())


def _nearest(rows: pd.DataFrame, point: pd.Series, keys: list[str], ignored: list[str]) -> int:
    """−1 if there is none, or if several differ only in what the table does not say."""
    near, distance = np.ones(len(rows), bool), np.zeros(len(rows))
    if "target" in rows and pd.notna(point.get("target")):
        near &= (rows["target"] == point["target"]).to_numpy()
    for key in keys:
        own = rows[key].to_numpy(float)
        apart = np.abs(np.log(own / point[key]))
        inside = (point.get(f"{key}_min", np.nan) <= own) & (own <= point.get(f"{key}_max", np.nan))
        if f"{key}_min" in rows:
            inside |= (
                (rows[f"{key}_min"] <= point[key]) & (point[key] < rows[f"{key}_max"])
            ).values
        # W² bins are narrower than the rounding of other centres.
        near &= inside | (apart <= (_TOLERANCE / 5 if key == "W2" else _TOLERANCE))
        distance += apart**2
    unsaid = [*ignored, "charge", *([] if pd.notna(point.get("target")) else ["target"])]
    if not near.any() or any(rows[key][near].nunique() > 1 for key in unsaid if key in rows):
        return -1
    return int(np.argmin(np.where(near, distance, np.inf)))


class Agreement(NamedTuple):
    points: int
    mean: float
    rms: float
    ratio: float
    """The median of ours over published."""

    @property
    def words(self) -> str:
        return (
            f"{self.points} points: mean pull {self.mean:+z.2f}, rms {self.rms:.2f}; "
            f"median ratio {self.ratio:.3f}"
        )


def agreement(table: pd.DataFrame) -> Agreement:
    rows = table[table["pull"].notna()]
    ratio = (rows["ours"] / rows["published"])[rows["published"] != 0]
    return Agreement(
        len(rows), rows["pull"].mean(), (rows["pull"] ** 2).mean() ** 0.5, ratio.median()
    )


def section(tables: dict[str, pd.DataFrame]) -> Section:
    """Overall, and in thirds of the points by x: a trend can hide behind a good mean."""
    lines = []
    for name, table in tables.items():
        rows = table[table["pull"].notna()]
        parts = [("all", rows, f"{len(rows)} of {len(table)}")]
        if len(rows) >= 12 and rows["x"].nunique() >= 3:
            thirds = rows.groupby(np.searchsorted(rows["x"].quantile([1 / 3, 2 / 3]), rows["x"]))
            for _, part in thirds:
                span = f"{short(part['x'].min(), 3)} to {short(part['x'].max(), 3)}"
                parts.append((span, part, str(len(part))))
        for span, part, count in parts:
            each = agreement(part)
            mean = f"{each.mean:z.2f}" if each.points else ""
            mean += f" ± {part['pull'].std() / each.points**0.5:.2f}" if each.points > 1 else ""
            rest = (f"{each.rms:.2f}", f"{each.ratio:.3f}") if each.points else ("", "")
            lines.append((name, span, count, mean, *rest))
    heads = ("quantity", "x", "points", "mean pull", "rms pull", "median ratio")
    columns = dict(zip(heads, map(list, zip(*lines, strict=True)), strict=True))
    return Section("Beside the published values", columns, (DEFINITION,), headline=True)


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
            tables[name] = of_rows(rows, theirs)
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


def verdicts(record: Result) -> list[str]:
    """The table ``published_chi2`` in words."""
    lines = []
    for _, row in record.tables.get("published_chi2", pd.DataFrame()).iterrows():
        test = f"p = {row['p_value']:.3g}" if row["ndf"] else "which tests nothing"
        lines.append(
            f"The data against {row['curve']}, {row['uncertainty']} its uncertainty: χ²/ndf = "
            f"{row['chi2']:.2f}/{row['ndf']}, {test}."
        )
    return lines
