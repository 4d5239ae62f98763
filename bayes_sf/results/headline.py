"""What opens a fit or a posterior: its results at a glance, and advice where they say little.

What a reader sees of common values and of a form's parameters.

The error budget of a fit, as tables.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_sf.data.names import without_folders
from bayes_sf.results import printing
from bayes_sf.results.parameters import NUMBERS
from bayes_sf.results.printing import Section, Table, short
from bayes_sf.results.result import Result

if TYPE_CHECKING:
    from bayes_sf.results.extraction import Extraction


def parameter_sections(record: Result) -> list[Section]:
    """What a reader sees of the parameters; nothing if the result has none."""
    if "parameters" not in record.tables:
        return []
    table = record.tables["parameters"]
    kinds = {"common": "Common values", "form": "Parameters"}
    title = " and ".join(kinds[kind] for kind in table["kind"].unique()).capitalize()
    how = "Δχ² = 1" if record.kind == "fit" else "68 % of the posterior"
    found = [Section(f"{title}, with their intervals ({how})", _printed(table))]
    if "differences" in record.tables:
        found.append(Section("Differences between targets", _printed(record.tables["differences"])))
    return found


def _printed(table: pd.DataFrame) -> Table:
    keys = ["name", "target", "charge"]
    if (table["name"] != table["quantity"]).any():
        keys.insert(0, "quantity")
    for axis in ("x", "Q2", "W2"):
        binned = f"{axis}_min" in table
        keys += [f"{axis}_min", f"{axis}_max"] if binned else []
        keys += [] if binned and table[f"{axis}_min"].count() == table[axis].count() else [axis]
    shown = printing.plain(table[[key for key in keys if key in table]])
    shown["value"] = [_value(*row) for row in table[list(NUMBERS)].to_numpy()]
    if (table["status"] != "ok").any():
        shown["status"] = table["status"].tolist()
    return shown


def _value(value: float, error: float, low: float, high: float) -> str:
    if math.isnan(low) or math.isnan(high):
        return printing.plus_minus(value, error)
    if math.isinf(low) != math.isinf(high):
        bound = f"above {low:.3g}" if math.isinf(high) else f"below {high:.3g}"
        return f"{value:.3g} ({bound})"
    if low < high < math.inf and math.isclose(value - low, high - value, rel_tol=0.05):
        return printing.plus_minus(value, (high - low) / 2)
    return printing.interval(value, low, high)


_DIAGNOSES = {"prior": "the prior decides", "conflict": "prior and data conflict on"}
_FEW_CELLS = 24
"""A table of no more rows is its own summary."""


def sections(record: "Extraction") -> list[Section]:
    """The common values and parameters, if there are any. They are what a paper quotes."""
    own = [section._replace(headline=True) for section in parameter_sections(record)]
    return own if record.modelled else [*_at_a_glance(record), *own]


def _at_a_glance(record: "Extraction") -> list[Section]:
    """For each quantity: how many cells measure it, what they find, and how well."""
    if record.solved.sum() <= _FEW_CELLS:
        return []
    rows = []
    for name in record.measured:
        measuring = (record.errors_over_size(name) <= 1) & ~_prior_decides(record, name)
        value, low, high = (each[measuring] for each in record.interval(name))
        count = f"{len(value)} of {record.solved.sum()}"
        if not len(value):
            rows.append((name, count, "", "", ""))
            continue
        span = f"{short(value.min(), 2)} to {short(value.max(), 2)}"
        medians = short(np.median(value), 2), short(np.median((high - low) / 2), 2)
        rows.append((name, count, span, *medians))
    heads = ("quantity", "cells that measure it", "values", "median", "median error")
    table = dict(zip(heads, map(list, zip(*rows, strict=True)), strict=True))
    return [Section("At a glance", table, headline=True)]


def _prior_decides(record: "Extraction", name: str) -> np.ndarray:
    """(B,) by the table ``sensitivity``, which only a posterior has."""
    table = record.tables.get("sensitivity")
    if table is None:
        return np.zeros(len(record.results), bool)
    decided = table[(table["quantity"] == name) & (table["diagnosis"] == "prior")]
    return record.results.index.isin(decided["cell"])


def who_decides(record: "Extraction") -> tuple[str, ...]:
    """The table ``sensitivity`` in a sentence."""
    table, phrases = record.tables.get("sensitivity"), []
    if table is None or table.empty:
        return ()
    for diagnosis, words in _DIAGNOSES.items():
        counts = [
            f"{name!s} in {count} of {len(rows)} cells"
            for name, rows in table.groupby("quantity", sort=False)
            if name in record.measured and (count := (rows["diagnosis"] == diagnosis).sum())
        ]
        phrases += [f"{words} {', '.join(counts)}"] if counts else []
    found = "; ".join(phrases) or "the data decide every quantity in every cell"
    return (f"By power scaling, {found}.",)


def advice(record: "Extraction") -> tuple[str, ...]:
    """A sentence for each function of which most cells measure nothing."""
    solved = int(record.solved.sum())
    lines = []
    for name in record.functions:
        if solved < 4 or record.is_continuous(name) or record.is_shared(name):
            continue
        count = int(np.sum(record.errors_over_size(name) <= 1))
        if count < solved / 2:
            lines.append(
                f"Most cells measure nothing of {name}: its error is below its size in only "
                f"{count} of {solved}. Let cells share it (--common {_sharing(record, name)}), or "
                "sample it as a smooth function (--prior smooth)."
            )
    return tuple(lines)


def _sharing(record: "Extraction", name: str) -> str:
    """What experiments publish: FL for each Q², and other functions for each x."""
    cells = record.results[record.solved]
    if name == "xF3" and "xF3gZ" in record.quantities:
        name = "xF3gZ"  # It hardly depends on Q², while xF3 grows with it.
    axes = ("Q2", "x") if name == "FL" else ("x",)
    repeated = [key for key in axes if 0 < cells[key].nunique() <= len(cells) / 2]
    return f"{name}:{repeated[0]}" if repeated else name


_LARGEST_PARTS = 8


def part_names(record: Result) -> list[str]:
    parts = record.tables["parts"]
    pairs = zip(parts["kind"], parts["name"], strict=True)
    return without_folders([f"uncorrelated ({n})" if kind == "file" else n for kind, n in pairs])


def shares(record: Result) -> np.ndarray:
    """(B, Q, parts) of each result's variance; NaN for unsolved cells."""
    budget = record.arrays["budget"]
    with np.errstate(invalid="ignore"):
        return budget / budget.sum(axis=-1, keepdims=True)


def split(record: Result) -> tuple[np.ndarray, np.ndarray]:
    """(B, Q) the uncorrelated and the correlated part of each error."""
    budget, own = record.arrays["budget"], (record.tables["parts"]["kind"] == "file").to_numpy()
    return np.sqrt(budget[..., own].sum(-1)), np.sqrt(np.abs(budget[..., ~own].sum(-1)))


def long_table(record: Result) -> pd.DataFrame:
    """A row for each solved cell, quantity and part."""
    budget, parts = record.arrays["budget"], record.tables["parts"]
    cell, quantity, part = np.nonzero(~np.isnan(budget))
    centres = record.tables["results"][["x", "Q2"]].iloc[cell].reset_index(names="cell")
    table = centres.assign(
        quantity=np.array(record.info["quantities"], object)[quantity],
        kind=parts["kind"].to_numpy()[part],
        name=parts["name"].to_numpy()[part],
        variance=budget[cell, quantity, part],
        share=shares(record)[cell, quantity, part],
    )
    later = [key for key in ("target", "W2", "charge") if key in record.tables["results"]]
    return table.assign(**{key: record.tables["results"][key].to_numpy()[cell] for key in later})


def mean_section(record: Result) -> list[Section]:
    """Nothing, if the budget has only one part."""
    names = part_names(record)
    if len(names) < 2:
        return []
    each = shares(record)
    mean = np.nansum(each, axis=0) / np.maximum(np.isfinite(each).sum(axis=0), 1)
    order = np.argsort(-mean.max(axis=0), kind="stable")
    largest, rest = order[:_LARGEST_PARTS], order[_LARGEST_PARTS:]
    table = {"part": [names[i] for i in largest] + [f"{len(rest)} others"] * bool(len(rest))}
    for name, row in zip(record.info["quantities"], mean, strict=True):
        if not row.any():  # An assumption fixes it.
            continue
        shown = [*row[largest], row[rest].sum()][: len(table["part"])]
        table[name] = [f"{share:.1%}" for share in shown]
    return [Section("Error budget: shares of the variance, averaged over the cells", table)]


def cell_section(record: Result) -> Section:
    names, each = part_names(record), shares(record)
    cell, quantity = np.nonzero(np.isfinite(each).all(axis=-1))
    table = printing.centres(record.tables["results"].iloc[cell].drop(columns="n"))
    table["result"] = [record.info["quantities"][q] for q in quantity]
    table["largest parts"] = [
        ", ".join(f"{names[i]} {row[i]:.0%}" for i in np.argsort(-row)[:5] if row[i] >= 0.005)
        for row in each[cell, quantity]
    ]
    return Section("Error budget of each result", table)
