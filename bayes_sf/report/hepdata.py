"""A result as the tables of a HEPData submission."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_sf.data.formats.hepdata.export import Numbers, Table, write_submission
from bayes_sf.errors import InputError
from bayes_sf.results.derived import parameters
from bayes_sf.results.extraction import Extraction, extraction
from bayes_sf.results.integral import Integral
from bayes_sf.results.record import Record
from bayes_sf.uncertain.base import PARAMETERS
from bayes_sf.uncertain.intervals import is_bounded

_PLACES = (
    "x",
    "x_min",
    "x_max",
    "Q2",
    "Q2_min",
    "Q2_max",
    "charge",
    "W2",
    "W2_min",
    "W2_max",
    "target",
)


def export(record: Record, folder: str | os.PathLike[str]) -> None:
    """The solved cells, and whatever else the screen shows, each with its correlations."""
    if isinstance(record, Integral):
        tables, names = [_integrals(record)], list(record.tables["results"]["quantity"].unique())
        comment = f"Integrals over x of {', '.join(names)}, by bayes_sf."
    else:
        record = extraction(record)
        tables, names = [_cells(record), *_summaries(record)], record.functions
        comment = f"{', '.join(names)}, extracted with bayes_sf by {record.how}."
    write_submission(Path(folder), tables, comment, names)


def _rows(table: pd.DataFrame, *first: str) -> dict[str, Sequence[object]]:
    return {
        key: table[key].tolist()
        for key in (*first, *_PLACES)
        if key in table and table[key].notna().any()
    }


def _ends(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    bounded = is_bounded(low, high)
    return np.where(bounded, low, -np.inf), np.where(bounded, high, np.inf)


def _correlation(labels: list[str], covariance: np.ndarray) -> tuple[list[str], np.ndarray]:
    errors = np.sqrt(covariance.diagonal())
    with np.errstate(invalid="ignore"):
        return labels, covariance / errors / errors[:, None]


def _cells(record: Extraction) -> Table:
    solved = record.solved.to_numpy()
    if not solved.any():
        raise InputError("No cell is solved, so there is nothing to export.")
    rows, results = record.results[solved], {}
    for name in record.quantities:
        value, low, high = (each[solved] for each in record.interval(name))
        ends = _ends(low, high) if name in record.ratios else None
        results[name] = Numbers(value, rows[f"{name}_err"].to_numpy(), ends)
    cells = range(1, len(rows) + 1)
    labels = [f"{name}, cell {cell}" for cell in cells for name in record.functions]
    matrix = record.uncertain.take(np.flatnonzero(solved)).covariance(record.functions)
    return Table(
        "Structure functions", {"Cell": cells, **_rows(rows)}, results, _correlation(labels, matrix)
    )


def _summaries(record: Extraction) -> Iterator[Table]:
    for name in ("parameters", "differences"):
        if (table := record.tables.get(name)) is None:
            continue
        value, error, low, high = (table[key].to_numpy(float) for key in parameters.NUMBERS)
        between = None
        if name == "parameters" and len(table) > 1 and PARAMETERS in record.uncertain.columns:
            between = _correlation(
                parameters.labels(table), record.uncertain.covariance([PARAMETERS])
            )
        results = {"value": Numbers(value, error, _ends(low, high))}
        yield Table(name.capitalize(), _rows(table, "name", "quantity"), results, between)
    if (table := record.tables.get("experiments")) is not None and len(table) > 1:
        results = {key: Numbers(table[key].to_numpy(float)) for key in ("n", "chi2")}
        results["normalization"] = Numbers(
            *table[["normalization", "normalization_err"]].to_numpy(float).T
        )
        yield Table("Experiments", _rows(table, "name"), results)


def _integrals(record: Integral) -> Table:
    table = record.tables["results"]
    results = {"integral": Numbers(*table[["value", "err"]].to_numpy(float).T)}
    results["grid error"] = Numbers(table["grid_err"].to_numpy())
    labels = [f"integral {row}" for row in range(1, len(table) + 1)]
    rows = {"Integral": range(1, len(table) + 1), **_rows(table, "quantity", "power")}
    return Table("Integrals", rows, results, _correlation(labels, record.covariance()))
