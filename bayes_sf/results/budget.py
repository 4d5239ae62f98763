"""The error budget of a fit, as tables."""

import numpy as np
import pandas as pd

from bayes_sf.data.names import without_folders
from bayes_sf.results import printing
from bayes_sf.results.printing import Section
from bayes_sf.results.result import Result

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
