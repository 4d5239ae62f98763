"""Several results, made comparable: at the same places, and under names that tell them apart."""

import os
from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from bayes_sf.errors import InputError
from bayes_sf.report.figures import style
from bayes_sf.results.derived.prediction import predict
from bayes_sf.results.extraction import Extraction, Series
from bayes_sf.results.info import Plain
from bayes_sf.results.record import Record

_ALONG_A_LINE = 60
"""Points."""
_IN_THE_LABEL = ("method", "prior")


def labels(records: Sequence[Record]) -> list[str]:
    """Each result's method, what ties its cells and, among the like, what else differs."""
    own = [", ".join([record.label, *_ties(record)]) for record in records]
    names = [
        ", ".join([label, *_differences(record, list(compress(records, np.equal(own, label))))])
        for record, label in zip(records, own, strict=True)
    ]
    return [f"{name} {i}" if names.count(name) > 1 else name for i, name in enumerate(names, 1)]


def _ties(record: Record) -> list[str]:
    if (table := record.tables.get("parameters")) is None:
        return []
    return [
        f"{'common' if kind == 'common' else 'form of'} {' and '.join(names.unique())}"
        for kind, names in table.groupby("kind")["quantity"]
    ]


def _differences(record: Record, alike: Sequence[Record]) -> list[str]:
    """Its first two options that another lacks, or else its files that another lacks."""
    options = [each.info.get("options", {}) for each in alike]
    if differing := [
        key
        for key in dict.fromkeys(key for each in options for key in each)
        if key not in _IN_THE_LABEL and any(e.get(key) != options[0].get(key) for e in options)
    ]:
        own = record.info["options"]
        return [f"{key.replace('_', ' ')} {_words(own[key])}" for key in differing if key in own][
            :2
        ]
    files = [{os.path.basename(i["name"]) for i in each.info.get("inputs", [])} for each in alike]
    own_files = files[alike.index(record)]
    if further := sorted(own_files - set.intersection(*files)):
        return [f"with {further[0]}" + (f" and {len(further) - 1} more" if further[1:] else "")]
    return []


def _words(value: Plain) -> str:
    if isinstance(value, list):
        pair = len(value) == 2 and isinstance(value[0], str) and value[0].isidentifier()
        return ("=" if pair else ", ").join(map(_words, value))
    return "of a table" if isinstance(value, dict) else os.path.basename(str(value))


def series_of(records: Mapping[str, Extraction], name: str) -> dict[str, Series]:
    """A continuous result is predicted where the first result that is not continuous lies."""
    series = {label: record.series(name) for label, record in records.items()}
    fixed = [label for label, record in records.items() if not _can_move(record, name)]
    anchor = (fixed or list(records))[0]
    if len(records) == 1:
        return series
    for label in fixed:
        series[label] = _with_its_line(label, series[label])
    places, words = _places(records[anchor], name, series[anchor])
    for label in records.keys() - {anchor, *fixed}:
        try:
            moved = predict(records[label], places).series(name)
        except InputError:
            continue  # It does not reach that far, and stays at its own cells.
        series[label] = moved._replace(where=words)
    return series


def _with_its_line(label: str, series: Series) -> Series:
    """A curve at one x or one Q² says so, since the results beside it may lie elsewhere."""
    for key in ("x", "Q2") if series.continuous else ():
        if key in series.rows and len(values := series.rows[key].dropna().unique()) == 1:
            place = style.where(key, values[0], values[0])
            return series._replace(where=f"{style.literal(label)} is at {place}.")
    return series


def _can_move(record: Extraction, name: str) -> bool:
    """A prediction, which has no points of its own, lies where the user asked for it."""
    is_prediction = not record.results["n"].any()
    return record.is_continuous(name) and record.common_values(name).empty and not is_prediction


def _places(record: Extraction, name: str, series: Series) -> tuple[pd.DataFrame, str]:
    """The result's cells or, for common values, a line through the cells that decide them."""
    cells = record.results[record.solved]
    axes = [key for key in ("x", "Q2") if cells[key].notna().all()]
    labelled = [key for key in axes if series.rows[key].notna().all()]
    if record.common_values(name).empty:
        shown = series.rows[series.rows["informative"]]
        if "Q2" in axes and cells["Q2"].duplicated().any() and len(shown):
            cells = cells[cells["Q2"].isin(shown["Q2"])]
        return cells[axes].drop_duplicates(ignore_index=True), ""
    along = (labelled or axes)[0]
    ends = series.rows[along] if labelled else cells[along]
    line = {along: np.geomspace(ends.min(), ends.max(), _ALONG_A_LINE)}
    if not (others := [key for key in axes if key != along]):
        return pd.DataFrame(line), ""
    weight = np.sqrt(_precision(record, name)[record.solved])
    powers = np.vander(np.log(cells[along] / line[along].mean()), 2) * weight[:, None]
    slope, middle = np.linalg.lstsq(powers, np.log(cells[others[0]]) * weight, rcond=1e-6)[0]
    other = np.exp(middle) * (line[along] / line[along].mean()) ** slope
    line[others[0]] = other = other.clip(cells[others[0]].min(), cells[others[0]].max())
    span = style.where(others[0], other.min(), other.max())
    return pd.DataFrame(line), f"Curves run along {span}, where the data measure {name} best."


def _precision(record: Extraction, name: str) -> np.ndarray:
    """(B,) how well each cell's own points give the last function in a quantity."""
    points, function = record.tables["points"], record.made_of(name)[-1]
    names = [each for each in record.functions if f"coef_{each}" in points and each != function]
    precision = np.zeros(len(record.results))
    for cell, rows in points.groupby("cell") if f"coef_{function}" in points else ():
        error = np.where(rows["error"] > 0, rows["error"], 1.0)[:, None]
        own, others = np.split(
            rows[[f"coef_{n}" for n in (function, *names)]].to_numpy() / error, [1], 1
        )
        precision[int(str(cell))] = np.sum((own - others @ np.linalg.lstsq(others, own)[0]) ** 2)
    return precision if precision.any() else np.ones(len(precision))
