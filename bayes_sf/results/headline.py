"""The summaries of a fit or a posterior, which stand around its table of cells.

The headline has the common values and the parameters of forms, or else each quantity at a
glance. The verdict gets advice where most cells measure nothing, and says whether the data or the
prior decide. A fit also has an error budget: the array ``budget`` of shape (B, Q,
parts) holds the variance that each file and source gives to each of Q quantities in B cells.
"""

import math

import numpy as np
import pandas as pd

from bayes_sf.data.names import without_folders
from bayes_sf.results import printing
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.parameters import NUMBERS
from bayes_sf.results.printing import Section, Table, short
from bayes_sf.results.result import Result

_DIAGNOSES = {"prior": "the prior decides", "conflict": "prior and data conflict on"}
_FEW_CELLS = 24
"""A table with at most this many rows needs no summary."""
_LARGEST_PARTS = 8
"""The mean budget shows so many parts, and sums up the rest."""


def parameter_sections(result: Result) -> list[Section]:
    """Show the common values and parameters, and their differences, if the result has any."""
    if "parameters" not in result.tables:
        return []
    table = result.tables["parameters"]
    kinds = {"common": "Common values", "form": "Parameters"}
    title = " and ".join(kinds[kind] for kind in table["kind"].unique()).capitalize()
    how = "Δχ² = 1" if result.kind == "fit" else "68 % of the posterior"
    found = [Section(f"{title}, with their intervals ({how})", _printed(table))]
    if "differences" in result.tables:
        found.append(Section("Differences between targets", _printed(result.tables["differences"])))
    return found


def _printed(table: pd.DataFrame) -> Table:
    keys = ["name", "target", "charge"]
    if (table["name"] != table["quantity"]).any():
        keys.insert(0, "quantity")
    for axis in ("x", "Q2", "W2"):
        binned = f"{axis}_min" in table
        keys += [f"{axis}_min", f"{axis}_max"] if binned else []
        keys += [] if binned and table[f"{axis}_min"].count() == table[axis].count() else [axis]
    shown = printing.plain(table.filter(keys))
    shown["value"] = [_value(*row) for row in table[list(NUMBERS)].to_numpy()]
    if (table["status"] != "ok").any():
        shown["status"] = table["status"].tolist()
    return shown


def _value(value: float, error: float, low: float, high: float) -> str:
    """Write a parameter with its error, its asymmetric interval, or its one bound."""
    if math.isnan(low) or math.isnan(high):
        return printing.plus_minus(value, error)
    if math.isinf(low) != math.isinf(high):
        bound = f"above {low:.3g}" if math.isinf(high) else f"below {high:.3g}"
        return f"{value:.3g} ({bound})"
    if low < high < math.inf and math.isclose(value - low, high - value, rel_tol=0.05):
        return printing.plus_minus(value, (high - low) / 2)
    return printing.interval(value, low, high)


def sections(result: Extraction) -> list[Section]:
    """Return the headline: the parameters, which a paper quotes, or the cells at a glance."""
    own = [section._replace(headline=True) for section in parameter_sections(result)]
    return own if result.modelled else [*_at_a_glance(result), *own]


def _at_a_glance(result: Extraction) -> list[Section]:
    """Say for each quantity how many cells measure it, what they find, and how well.

    A cell in which the prior decides does not count as a measurement.
    """
    # Places that the user chose are the result itself, and no data to be summed up.
    if result.solved.sum() <= _FEW_CELLS or not result.results["n"].any():
        return []
    rows, decided = (
        [],
        result.tables.get("sensitivity", pd.DataFrame(columns=["cell", "quantity", "diagnosis"])),
    )
    for name in (each for each in result.measured if each not in result.assumed):
        by_prior = decided["cell"][
            (decided["quantity"] == name) & (decided["diagnosis"] == "prior")
        ]
        measuring = (result.errors_over_size(name) <= 1) & ~result.results.index.isin(by_prior)
        value, low, high = (pd.Series(each[measuring]) for each in result.interval(name))
        span = f"{short(value.min(), 2)} to {short(value.max(), 2)}" if len(value) else ""
        medians = short(value.median(), 2), short((high - low).median() / 2, 2)
        rows.append((name, f"{len(value)} of {result.solved.sum()}", span, *medians))
    heads = ("quantity", "cells that measure it", "values", "median", "median error")
    rule = "A cell measures a quantity if the error is below its typical size"
    rule += ", and the prior does not decide." if len(decided) else "."
    table = printing.plain(pd.DataFrame(rows, columns=heads))
    return [Section("At a glance", table, (rule,), headline=True)]


def who_decides(result: Extraction) -> tuple[str, ...]:
    """Sum up the table ``sensitivity`` of a posterior in a sentence."""
    table, phrases = result.tables.get("sensitivity"), []
    if table is None or table.empty:
        return ()
    at, word = ("in", "cell") if result.results["n"].any() else ("at", "place")
    for diagnosis, words in _DIAGNOSES.items():
        counts = [
            f"{name!s} {at} {count} of {len(rows)} {word}s"
            for name, rows in table.groupby("quantity", sort=False)
            if name in result.measured and (count := (rows["diagnosis"] == diagnosis).sum())
        ]
        phrases += [f"{words} {', '.join(counts)}"] if counts else []
    found = "; ".join(phrases) or f"the data decide every quantity {at} every {word}"
    assumed = ", ".join(name for name in result.measured if name in result.assumed)
    return (
        f"By power scaling, {found}." + f" Not measured, but assumed: {assumed}." * bool(assumed),
    )


def advice(result: Extraction) -> tuple[str, ...]:
    """Say what to try for each function of which most cells measure nothing."""
    solved, lines = int(result.solved.sum()), []
    for name in result.functions:
        if solved < 4 or result.is_continuous(name) or result.is_shared(name):
            continue
        count = int(np.sum(result.errors_over_size(name) <= 1))
        if count < solved / 2:
            lines.append(
                f"Most cells measure nothing of {name}: its error is below its size in only "
                f"{count} of {solved}. Let cells share it (--common {_sharing(result, name)}), or "
                "sample it as a smooth function (--prior smooth)."
            )
    return tuple(lines)


def _sharing(result: Extraction, name: str) -> str:
    """Suggest what experiments publish: FL for each Q², and other functions for each x."""
    cells = result.results[result.solved]
    if name == "xF3" and "xF3gZ" in result.quantities:
        name = "xF3gZ"  # It hardly depends on Q², while xF3 grows with it.
    axes = ("Q2", "x") if name == "FL" else ("x",)
    repeated = [key for key in axes if 0 < cells[key].nunique() <= len(cells) / 2]
    return f"{name}:{repeated[0]}" if repeated else name


def part_names(result: Result) -> list[str]:
    """Name the parts of a fit's budget: each file's uncorrelated errors, and each source."""
    parts = result.tables["parts"]
    pairs = zip(parts["kind"], parts["name"], strict=True)
    return without_folders([f"uncorrelated ({n})" if kind == "file" else n for kind, n in pairs])


def shares(result: Result) -> np.ndarray:
    """Return each part's share of the variance, (B, Q, parts); NaN for unsolved cells."""
    budget = result.arrays["budget"]
    with np.errstate(invalid="ignore"):
        return budget / budget.sum(axis=-1, keepdims=True)


def split(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Return the uncorrelated and the correlated part of each error, (B, Q) each."""
    budget, own = result.arrays["budget"], (result.tables["parts"]["kind"] == "file").to_numpy()
    return np.sqrt(budget[..., own].sum(-1)), np.sqrt(np.abs(budget[..., ~own].sum(-1)))


def long_table(result: Result) -> pd.DataFrame:
    """Make the table ``budget``, with a row for each solved cell, quantity and part."""
    budget, parts = result.arrays["budget"], result.tables["parts"]
    cell, quantity, part = np.nonzero(~np.isnan(budget))
    cells = result.tables["results"].iloc[cell].reset_index(names="cell")
    table = cells[["cell", "x", "Q2"]].assign(
        quantity=np.array(result.info["quantities"], object)[quantity],
        kind=parts["kind"].to_numpy()[part],
        name=parts["name"].to_numpy()[part],
        variance=budget[cell, quantity, part],
        share=shares(result)[cell, quantity, part],
    )
    return table.join(cells.filter(["target", "W2", "charge"]))


def mean_section(result: Result) -> list[Section]:
    """Show the largest shares of the variance, averaged over the cells, if there are several."""
    names = part_names(result)
    if len(names) < 2:
        return []
    each = shares(result)
    mean = np.nansum(each, axis=0) / np.maximum(np.isfinite(each).sum(axis=0), 1)
    order = np.argsort(-mean.max(axis=0), kind="stable")
    largest, rest = order[:_LARGEST_PARTS], order[_LARGEST_PARTS:]
    table = {"part": [names[i] for i in largest] + [f"{len(rest)} others"] * bool(len(rest))}
    for name, row in zip(result.info["quantities"], mean, strict=True):
        if not row.any():  # An assumption fixes it.
            continue
        shown = [*row[largest], row[rest].sum()][: len(table["part"])]
        table[name] = [f"{share:.1%}" for share in shown]
    return [Section("Error budget: shares of the variance, averaged over the cells", table)]


def cell_section(result: Result) -> Section:
    """Show the five largest parts of the variance of each quantity in each cell."""
    names, each = part_names(result), shares(result)
    cell, quantity = np.nonzero(np.isfinite(each).all(axis=-1))
    table = printing.centres(result.tables["results"].iloc[cell].drop(columns="n"))
    table["result"] = [result.info["quantities"][q] for q in quantity]
    table["largest parts"] = [
        ", ".join(f"{names[i]} {row[i]:.0%}" for i in np.argsort(-row)[:5] if row[i] >= 0.005)
        for row in each[cell, quantity]
    ]
    return Section("Error budget of each result", table)
