"""Writing a result as a HEPData submission.

A submission is a folder with the index ``submission.yaml`` and a YAML file for each table. A table
has independent variables, which tell its rows apart, and dependent ones, which are values with
errors. We write the cells, the parameters, their differences and the experiments, or the integrals,
and the correlation matrix of each table that has one. The index names the targets and reactions.
"""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from math import isfinite
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import yaml

from bayes_sf.files import write_all
from bayes_sf.messages import InputError
from bayes_sf.results import parameters
from bayes_sf.results.extraction import Extraction, extraction
from bayes_sf.results.other_kinds import Integral
from bayes_sf.results.result import Result
from bayes_sf.uncertain import PARAMETERS, is_bounded

Entry = dict[str, object]

_INDEX = "submission.yaml"
_AXES = {"x": {"name": "X"}} | {f"{v}2": {"name": f"{v}**2", "units": "GEV**2"} for v in "QW"}
_PLACES = ("x", "x_min", "x_max", "Q2", "Q2_min", "Q2_max", "charge", "W2", "W2_min", "W2_max")
# An earlier export is known by the comment in its index, and its files by their names there.
_OWN_COMMENT = re.compile(r"\A\{?comment:[^\n]*(?:\n  [^\n]*)*\b(?:with|by)\s+bayes_sf")
_OWN_FILES = re.compile(
    r"(correlation_of_)?(structure_functions|correlation|parameters|differences|integrals|experiments)"
    r"(_[0-9]+)?\.(yaml|csv)"
)
# HEPData takes 10 MB in a data file. These keep to that with the longest numbers.
_MOST_BYTES, _MOST_VALUES, _MOST_COEFFICIENTS = 10_000_000, 40_000, 700_000
_INCLUSIVE = ("nc", "ratio", "asymmetry", "polarized", "polarized-ew")
_REACTIONS = dict.fromkeys(_INCLUSIVE, "LEPTON {0} --> LEPTON {1}X") | {
    "cc": "LEPTON {0} --> NU {1}X",
    "neutrino": "NU {0} --> {1}X",
    "elastic": "LEPTON {0} --> LEPTON {0}",
}
"""Each process in HEPData's notation, with places for the target and a tagged flavour. A result may
join electrons and muons of both charges, so it names no particular lepton."""


class ExportedTable(NamedTuple):
    """One table of a submission, before it is split to fit HEPData's limit."""

    title: str
    independent: Mapping[str, list[Entry]]
    dependent: Mapping[str, list[Entry]]
    covariance: pd.DataFrame | None = None
    """The covariance matrix of the values, with a label for each."""
    reaction: str = ""
    """The qualifier RE of the values, if they all have the same."""


def export(result: Result, folder: Path) -> None:
    """Write the submission, and remove what is left of an earlier export in that folder."""
    if isinstance(result, Integral):
        tables, names = [_integrals(result)], list(result.tables["results"]["quantity"].unique())
        head: Entry = {"comment": f"Integrals over x of {', '.join(names)}, by bayes_sf."}
    else:
        result = extraction(result)
        tables, names = [_cells(result), *_summaries(result)], result.functions
        head = {"comment": f"{', '.join(names)}, extracted with bayes_sf by {result.how}."}
    index, files, (subject, reactions) = [head], {}, _subject(result)
    if len(reactions) == 1:
        tables[0] = tables[0]._replace(reaction=reactions[0])
    for title, file, text in (part for t in tables for part in _files(t, t is tables[0])):
        files[file] = text
        if file.endswith(".yaml"):
            words = f"{title}, from the total uncertainties. {subject}"
            entry: Entry = {"name": title, "description": words}
            keywords = [{"name": "observables", "values": list(names)}]
            keywords += [{"name": "reactions", "values": list(reactions)}] * bool(reactions)
            index.append(entry | {"keywords": keywords, "data_file": file})
    if large := [file for file in files if file.endswith(".csv")]:
        words = "Rows of a correlation matrix, too large for a table."
        head["additional_resources"] = [{"location": file, "description": words} for file in large]
    files[_INDEX] = _yaml(index)
    earlier = earlier_export(folder, files)
    write_all({folder / name: text.encode() for name, text in files.items()}, earlier)


def _subject(result: Result) -> tuple[str, list[str]]:
    """Say what was measured: a sentence with the process and the targets, and the reactions."""
    process, reactions = result.info.get("process", ""), []
    stated = result.info.get("target") or ("p" if process == "elastic" else "")
    targets = [t for t in result.tables["results"].get("target", [stated]) if isinstance(t, str)]
    targets = list(dict.fromkeys(filter(None, targets or [stated])))
    for target in targets if process in _REACTIONS else ():
        name, _, flavour = target.upper().partition("(FLAVOUR ")
        tag = {"C)": "CHARM ", "B)": "BOTTOM "}.get(flavour, "")
        reactions.append(_REACTIONS[process].format(name.strip() or "TARGET", tag))
    corrected = ", corrected to an isoscalar one" * ("isoscalar" in result.info.get("options", {}))
    words = f"Target: {', '.join(targets) or 'not stated'}{corrected}."
    return words + f" Process: {process}." * bool(process), reactions


def earlier_export(folder: Path, wanted: Iterable[str] = (_INDEX,)) -> list[Path]:
    """List the files of an earlier export. Refuse if another file has a name that is wanted."""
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


def _files(table: ExportedTable, main: bool) -> Iterator[tuple[str, str, str]]:
    """Yield the title, name and text of each file of a table and of its correlation matrix.

    A long table is split, and a matrix that is too large for a table becomes CSV files.
    """
    stem, count = table.title.lower().replace(" ", "_"), len(next(iter(table.dependent.values())))
    for n, rows in _parts(count, _MOST_VALUES // (len(table.independent) + len(table.dependent))):
        yield table.title + n.replace("_", " "), f"{stem}{n}.yaml", _table_text(table, rows)
    if table.covariance is None:
        return
    errors, labels = np.sqrt(np.diag(table.covariance)), list(table.covariance.index)
    matrix = table.covariance.div(errors).div(errors, axis=0).round(10)
    title = "Correlation matrix" if main else f"Correlation matrix of the {table.title.lower()}"
    stem = "correlation" if main else f"correlation_of_{stem}"
    if matrix.size * 2 * (max(len(label.encode()) for label in labels) + 29) < _MOST_BYTES:
        first, second = [label for label in labels for _ in labels], labels * len(labels)
        values = {"Correlation": _entries(matrix.to_numpy().ravel().tolist())}
        pairs = ExportedTable(title, {"First": _entries(first), "Second": _entries(second)}, values)
        yield title, f"{stem}.yaml", _table_text(pairs, slice(None))
        return
    for n, rows in _parts(len(labels), _MOST_COEFFICIENTS // len(labels)):
        yield title, f"{stem}{n}.csv", matrix.iloc[rows].to_csv(na_rep="nan", lineterminator="\n")


def _parts(count: int, most: int) -> Iterator[tuple[str, slice]]:
    """Split ``count`` rows into parts, each with the suffix of its file: none if there is one."""
    for number, start in enumerate(range(0, count, most := max(1, most)), 1):
        yield f"_{number}" * (count > most), slice(start, start + most)


def _table_text(table: ExportedTable, rows: slice) -> str:
    content: Entry = {}
    reaction = table.reaction
    for side, columns, headers in ("in", table.independent, _AXES), ("", table.dependent, {}):
        content[f"{side}dependent_variables"] = [
            {"header": headers.get(name, {"name": name}), "values": values[rows]}
            | ({"qualifiers": [{"name": "RE", "value": reaction}]} if reaction and not side else {})
            for name, values in columns.items()
        ]
    return _yaml([content])


def _yaml(documents: list[Entry]) -> str:
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    return str(yaml.dump_all(documents, None, dumper, sort_keys=False, default_flow_style=None))


def _entries(values: Iterable[object]) -> list[Entry]:
    """Write values without errors. HEPData marks a missing one with a dash."""
    return [{"value": "-" if isinstance(v, float) and not isfinite(v) else v} for v in values]


def _with_errors(values: Iterable[float], errors: Iterable[float]) -> list[Entry]:
    """Write values with symmetric errors."""
    pairs = zip(map(float, values), map(float, errors), strict=True)
    return [_entry(v, {"symerror": e}, e) if isfinite(v + e) else {"value": "-"} for v, e in pairs]


def _with_intervals(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[Entry]:
    """Write values with asymmetric errors, or "unmeasured" where the interval is unbounded."""
    entries: list[Entry] = [{"value": "unmeasured"} for _ in values]
    for i in np.flatnonzero(is_bounded(low, high) & np.isfinite(values)):
        plus, minus = float(high[i] - values[i]), float(low[i] - values[i])
        error: Entry = {"asymerror": {"plus": plus, "minus": minus}}
        entries[i] = _entry(float(values[i]), error, plus - minus)
    return entries


def _entry(value: float, error: Entry, size: float) -> Entry:
    """Write a value with its total error, unless that is zero, which HEPData rejects."""
    return {"value": value, "errors": [error | {"label": "total"}]} if size else {"value": value}


def _places(table: pd.DataFrame, *first: str) -> dict[str, list[Entry]]:
    """Write the columns that tell the rows apart, as far as the table has them."""
    keys = [key for key in (*first, *_PLACES, "target") if key in table]
    return {key: _entries(table[key].tolist()) for key in keys if table[key].notna().any()}


def _cells(result: Extraction) -> ExportedTable:
    solved = result.solved.to_numpy()
    if not solved.any():
        raise InputError("No cell is solved, so there is nothing to export.")
    rows = result.results[solved].assign(Cell=range(1, solved.sum() + 1))
    values = {name: _with_errors(rows[name], rows[f"{name}_err"]) for name in result.quantities}
    for name in result.ratios:
        values[name] = _with_intervals(*(each[solved] for each in result.interval(name)))
    labels = [f"{name}, cell {cell}" for cell in rows["Cell"] for name in result.functions]
    covariance = result.uncertain.take(np.flatnonzero(solved)).covariance(result.functions)
    matrix = pd.DataFrame(covariance, labels, labels)
    return ExportedTable("Structure functions", _places(rows, "Cell"), values, matrix)


def _summaries(result: Extraction) -> Iterator[ExportedTable]:
    for name in (name for name in ("parameters", "differences") if name in result.tables):
        rows, matrix = result.tables[name], None
        if name == "parameters" and len(rows) > 1 and PARAMETERS in result.uncertain.columns:
            labels = parameters.labels(rows)
            matrix = pd.DataFrame(result.uncertain.covariance([PARAMETERS]), labels, labels)
        values = {"value": _with_intervals(*rows[["value", "lo", "hi"]].to_numpy(float).T)}
        yield ExportedTable(name.capitalize(), _places(rows, "name", "quantity"), values, matrix)
    if len(rows := result.tables.get("experiments", pd.DataFrame())) > 1:
        values = {key: _entries(map(float, rows[key])) for key in ("n", "chi2")}
        values["normalization"] = _with_errors(rows["normalization"], rows["normalization_err"])
        yield ExportedTable("Experiments", _places(rows, "name"), values)


def _integrals(result: Integral) -> ExportedTable:
    rows = result.tables["results"].assign(Integral=lambda table: range(1, len(table) + 1))
    values = {"integral": _with_errors(rows["value"], rows["err"])}
    values["grid error"] = _entries(rows["grid_err"].tolist())
    labels = [f"integral {row}" for row in rows["Integral"]]
    places = _places(rows, "Integral", "quantity", "power")
    return ExportedTable(
        "Integrals", places, values, pd.DataFrame(result.covariance(), labels, labels)
    )
