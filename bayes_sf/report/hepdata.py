"""A result as the tables of a HEPData submission.

Writing results as a HEPData submission.
"""

import csv
import io
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.files import write_all
from bayes_sf.messages import InputError
from bayes_sf.results import parameters
from bayes_sf.results.extraction import Extraction, extraction
from bayes_sf.results.other_kinds import Integral
from bayes_sf.results.result import Result
from bayes_sf.uncertain import PARAMETERS, is_bounded

Entry = dict[str, object]

_AXES = {
    "x": {"name": "X"},
    "Q2": {"name": "Q**2", "units": "GEV**2"},
    "W2": {"name": "W**2", "units": "GEV**2"},
}
_INDEX = "submission.yaml"
_OWN_COMMENT = re.compile(r"\A\{?comment:[^\n]*(?:\n  [^\n]*)*\b(?:with|by)\s+bayes_sf")
_OWN_FILES = re.compile(
    r"(correlation_of_)?(structure_functions|correlation|parameters|differences|integrals|experiments)"
    r"(_[0-9]+)?\.(yaml|csv)"
)
# HEPData takes 10 MB in a data file. These keep to that with the longest numbers.
_MOST_VALUES = 40_000
_MOST_BYTES = 10_000_000
_MOST_COEFFICIENTS = 700_000


Variable = tuple[dict[str, str], list[Entry]]


class Numbers(NamedTuple):
    """(n,) each. ``ends`` replace the error; where one is not finite, the value is "unmeasured"."""

    values: np.ndarray
    errors: np.ndarray | None = None
    ends: tuple[np.ndarray, np.ndarray] | None = None


class Table(NamedTuple):
    title: str
    rows: Mapping[str, Sequence[object]]
    """The numbers or text that tell the rows apart."""
    results: Mapping[str, Numbers]
    correlation: tuple[list[str], np.ndarray] | None = None
    """Labels, and the matrix between what they name."""


def write_submission(
    folder: Path, tables: Sequence[Table], comment: str, observables: list[str]
) -> None:
    """The first table is the main one.

    What is too large for one of HEPData's tables is split, and a large matrix becomes CSV files
    among the additional resources.
    """
    parts: list[tuple[str, str, Entry]] = []
    resources: dict[str, str] = {}
    for table in tables:
        stem = table.title.lower().replace(" ", "_")
        axes = [_variable(_AXES.get(key, {"name": key}), each) for key, each in table.rows.items()]
        results = [({"name": name}, _values(*each)) for name, each in table.results.items()]
        parts += _result_tables(table.title, stem, axes, results)
        if table.correlation is None:
            continue
        (labels, matrix), main = table.correlation, table is tables[0]
        title = "Correlation matrix" if main else f"Correlation matrix of the {table.title.lower()}"
        stem = "correlation" if main else f"correlation_of_{stem}"
        if matrix.size * 2 * (max(len(label.encode()) for label in labels) + 29) < _MOST_BYTES:
            parts.append((title, f"{stem}.yaml", _pairs(labels, matrix)))
        else:
            resources |= _matrix_files(stem, labels, matrix)
    head: Entry = {"comment": comment}
    if resources:
        words = "Rows of a correlation matrix, too large for a table."
        head["additional_resources"] = [{"location": f, "description": words} for f in resources]
    index = [head] + [
        {
            "name": title,
            "description": f"{title}, from the total uncertainties.",
            "keywords": [{"name": "observables", "values": list(observables)}],
            "data_file": file,
        }
        for title, file, _ in parts
    ]
    files = {file: _yaml([table]) for _, file, table in parts}
    files = {_INDEX: _yaml(index), **files, **resources}
    earlier = earlier_export(folder, files)
    write_all({folder / name: text.encode() for name, text in files.items()}, earlier)


def _variable(header: dict[str, str], values: Sequence[object]) -> Variable:
    missing = [isinstance(value, float) and not math.isfinite(value) for value in values]
    return header, [{"value": "-" if gone else v} for v, gone in zip(values, missing, strict=True)]


def _values(
    values: np.ndarray, errors: np.ndarray | None, ends: tuple[np.ndarray, np.ndarray] | None
) -> list[Entry]:
    entries: list[Entry] = []
    errors = np.zeros(len(values)) if errors is None else errors
    for cell, (value, error) in enumerate(zip(values.tolist(), errors.tolist(), strict=True)):
        if ends is None:
            known, size = math.isfinite(value + error), error
            shown: Entry = {"symerror": error, "label": "total"}
        else:
            minus, plus = (float(end[cell]) - value for end in ends)
            known, size = math.isfinite(minus + plus), plus - minus
            shown = {"asymerror": {"plus": plus, "minus": minus}, "label": "total"}
        if not known:
            entries.append({"value": "-" if ends is None else "unmeasured"})
        else:
            # HEPData rejects an error of zero.
            entries.append({"value": value, "errors": [shown]} if size else {"value": value})
    return entries


def _table(independent: list[Variable], dependent: list[Variable], rows: slice) -> Entry:
    sides = {"independent_variables": independent, "dependent_variables": dependent}
    return {
        side: [{"header": dict(header), "values": values[rows]} for header, values in variables]
        for side, variables in sides.items()
    }


def _result_tables(
    title: str, stem: str, axes: list[Variable], results: list[Variable]
) -> Iterator[tuple[str, str, Entry]]:
    cells, step = len(axes[0][1]), max(1, _MOST_VALUES // (len(axes) + len(results)))
    for part, start in enumerate(range(0, cells, step), 1):
        number, suffix = (f" {part}", f"_{part}") if cells > step else ("", "")
        table = _table(axes, results, slice(start, start + step))
        yield title + number, f"{stem}{suffix}.yaml", table


def _pairs(labels: list[str], correlation: np.ndarray) -> Entry:
    first = _variable({"name": "First"}, [label for label in labels for _ in labels])
    second = _variable({"name": "Second"}, labels * len(labels))
    matrix = _variable({"name": "Correlation"}, correlation.ravel().round(10).tolist())
    return _table([first, second], [matrix], slice(None))


def _matrix_files(
    stem: str, labels: list[str], correlation: np.ndarray
) -> Iterator[tuple[str, str]]:
    step = max(1, _MOST_COEFFICIENTS // len(labels))
    for part, start in enumerate(range(0, len(labels), step), 1):
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["", *labels])
        for row in range(start, min(start + step, len(labels))):
            writer.writerow([labels[row], *correlation[row].round(10).tolist()])
        yield f"{stem}{f'_{part}' if len(labels) > step else ''}.csv", text.getvalue()


def _yaml(documents: list[Entry]) -> str:
    import yaml

    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    return str(yaml.dump_all(documents, None, dumper, sort_keys=False, default_flow_style=None))


def earlier_export(folder: Path, wanted: Iterable[str] = (_INDEX,)) -> list[Path]:
    """The files of an earlier export. Refuses if another file has one of the ``wanted`` names."""
    index = folder / _INDEX
    text = index.read_text("utf-8", errors="replace") if index.is_file() else ""
    own = {_INDEX, *(m[0] for m in _OWN_FILES.finditer(text))} if _OWN_COMMENT.match(text) else ()
    for name in wanted:
        if name not in own and os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} is not part of an earlier export, and this one would replace it. "
                "Choose another folder."
            )
    return [folder / name for name in sorted(own) if (folder / name).exists()]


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


def export(record: Result, folder: str | os.PathLike[str]) -> None:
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
