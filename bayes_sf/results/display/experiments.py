"""The tables ``experiments`` and ``left_out``, as a reader sees them."""

import os
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayes_sf.results.display import sections
from bayes_sf.results.display.rounding import plus_minus, short
from bayes_sf.results.display.sections import Section
from bayes_sf.results.record import Record

_INTEGRAL = ("quantity", "target", "charge", "power")
"""What tells one integral from another."""


def short_names(names: Iterable[str]) -> list[str]:
    """Files without the folders that all of them share."""
    paths = [name.split(os.sep) for name in names]
    differ = (i for i, parts in enumerate(zip(*paths, strict=False)) if len(set(parts)) > 1)
    shared = next(differ, min(map(len, paths), default=1) - 1)
    return [os.sep.join(path[shared:]) for path in paths]


def of(record: Record) -> list[Section]:
    return [*_experiments(record), *_left_out(record)]


def _experiments(record: Record) -> list[Section]:
    rows = record.tables.get("experiments")
    if rows is None or len(rows) < 2:
        return []
    table = {
        "experiment": short_names(rows["name"]),
        "points": list(map(str, rows["n"])),
        "χ²": [f"{each:.1f}" for each in rows["chi2"]],
    }
    if rows["normalization"].notna().any():
        pairs = zip(rows["normalization"], rows["normalization_err"], strict=True)
        table["normalization"] = [
            plus_minus(*each) if np.isfinite(each[0]) else "" for each in pairs
        ]
    return [Section("Experiments", table, ("χ² is that of the points, after the shifts.",))]


def _left_out(record: Record) -> list[Section]:
    """For each group and quantity, how far the rows that both analyses have move without it."""
    if (rows := record.tables.get("left_out")) is None:
        return []
    whole = record.tables["results"]
    errors = {name: f"{name}_err" for name in record.info["quantities"] if name in whole}
    keys = [key for key in (sections.CELL_COLUMNS if errors else _INTEGRAL) if key in whole]
    both = rows.merge(whole, on=[key for key in keys if key in rows], suffixes=("", " of all"))
    if "value_of_all" in rows:
        # Without a group an integral may have a shorter range, and is compared over that.
        both = rows.rename(columns={"value_of_all": "value of all", "err_of_all": "err of all"})
        keys += ["x_min", "x_max"]
    lines, groups = [], list(rows["without"].unique())
    for group, label in zip(groups, short_names(groups), strict=True):
        for name, error in (errors or {"value": "err"}).items():
            own = both[(both["without"] == group) & (both[f"{error} of all"] > 0)]
            if name in record.info.get("ratios", ()) and f"{name}_median" in own:
                name = f"{name}_median"
            if len(own := own.dropna(subset=name)):
                lines.append((label, error.removesuffix("_err"), *_changes(own, name, error, keys)))
    heads = ("without", "quantity", "rows", "rms move", "largest", "at", "error grows by")
    explanation = (
        "Moves are in errors of the whole analysis, at the rows that both have; the growth is the "
        "median ratio of the errors. The table left_out has every value."
    )
    table = sections.plain(pd.DataFrame(lines, columns=heads).replace({"err": "integral"}))
    return [Section("Leaving out", table or None, (explanation,))]


def _changes(rows: pd.DataFrame, name: str, error: str, keys: list[str]) -> tuple[str, ...]:
    moves = (rows[name] - rows[f"{name} of all"]) / rows[f"{error} of all"]
    largest = int(np.argmax(moves.abs()))
    worst = rows[[key for key in keys if key in rows]].iloc[largest].dropna()
    place = (f"{k}={short(v, 3) if isinstance(v, float) else v}" for k, v in worst.items())
    return (
        str(len(rows)),
        f"{np.sqrt((moves**2).mean()):.2f}",
        f"{moves.iloc[largest]:z.2f}",
        ", ".join(place),
        f"{(rows[error] / rows[f'{error} of all']).median():.2f}",
    )
