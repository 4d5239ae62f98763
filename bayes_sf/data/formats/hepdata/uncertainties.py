"""The errors of a HEPData record. It does not store correlations, so their labels must tell."""

import dataclasses
import math
import re
from collections import Counter

import numpy as np

from bayes_sf.data import limits
from bayes_sf.data.draft import ErrorColumn
from bayes_sf.data.formats.hepdata.blocks import Block
from bayes_sf.data.parsing import numbers
from bayes_sf.errors import InputError

_CORRELATED = r"corr?(?:el|elated|elation|elations)?"
# Tried in this order, each on whole words.
_KINDS = {
    "uncorrelated": rf"(?:un|non|not|de) ?{_CORRELATED}|unc sys\w*|point to point|ptp",
    "statistical": r"^(?:total |tot )?d?stat(?:s|istic\w*|err\w*|unc\w*)?",
    "normalization": r"norm|normali[sz]\w+|lumi|luminosity",
    "correlated": _CORRELATED,
    "partly statistical": r"stat(?:s|istic\w*)?",
}
_ONLY_AN_ERROR = {"error", "errors", "err", "uncertainty", "unc", "exp", "experimental", "delta"}
_TOTAL = {"tot", "total"}


def collect(blocks: list[Block], name: str, scope: str) -> tuple[list[ErrorColumn], list[str]]:
    """A column for each label of each record, over the rows of all blocks, and remarks on them."""
    size = sum(len(block.values) for block in blocks)
    shifts: dict[tuple[str, str], np.ndarray] = {}
    percent: dict[tuple[str, str], np.ndarray] = {}
    signed = set()
    remarks: dict[str, None] = {}
    rows = ((block, row, errors) for block in blocks for row, errors in enumerate(block.errors))
    for at, (block, row, errors) in enumerate(rows):
        repeats: Counter[str] = Counter()
        for label, plus, minus in errors:
            repeats[label] += 1
            label = label if repeats[label] == 1 else f"{label} #{repeats[label]}"
            if (key := (block.record or scope, label)) not in shifts:
                limits.check("sources", len(shifts), name)
                limits.check("points × sources", size * len(shifts), name)
                shifts[key], percent[key] = np.zeros(size), np.zeros(size, bool)
            place = f"{name}, {block.table}, row {row + 1}, error {label!r}"
            shifts[key][at], percent[key][at], remark = _shift(plus, minus, place, block.decimal)
            remarks[remark] = None
            if minus is not None:
                signed.add(key)
    columns = [
        ErrorColumn(key[1], "", sizes, percent[key], f"{key[1]} ({key[0]})", key in signed)
        for key, sizes in shifts.items()
    ]
    for column in columns:
        column.treatment, column.basis = _treatment(column)
    return columns, list(filter(None, remarks))


def _shift(plus: str, minus: str | None, place: str, decimal: str) -> tuple[float, bool, str]:
    """One signed shift, whether it is in percent, and a remark if the two sides differ."""
    sides, percent = numbers.column([plus, minus or ""], lambda _: place, decimal)
    up, down = map(float, np.nan_to_num(sides))
    if up and down and percent[0] != percent[1]:
        raise InputError(f"{place}: one side is in percent and one is not. Make them agree.")
    if minus is None or up == -down:
        return up, bool(percent.any()), ""
    if up and down:
        shift = math.copysign((abs(up) + abs(down)) / 2, up - down)
        return shift, bool(percent[0]), "took the mean size of the two sides of asymmetric errors."
    return up - down, bool(percent.any()), "took a one-sided error at its full size, both ways."


def _words(label: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).lower())


def _kind(label: str) -> str | None:
    text = " ".join(_words(label))
    return next(
        (kind for kind, words in _KINDS.items() if re.search(rf"\b(?:{words})\b", text)), None
    )


def _treatment(error: ErrorColumn) -> tuple[str, str]:
    kind = _kind(error.label)
    if kind == "normalization" or (kind == "correlated" and np.any(error.percent)):
        return "multiplicative", "file"
    if kind == "correlated":
        return "additive", "file"
    silent = kind is None and set(_words(error.label)) - _ONLY_AN_ERROR - _TOTAL
    return "uncorrelated", "default" if silent and error.size.any() else "file"


def without_totals(errors: list[ErrorColumn], value: np.ndarray) -> list[ErrorColumn]:
    """Leave out each total whose parts are given, but for the rows that have no parts."""
    totals = [error for error in errors if _TOTAL & set(_words(error.label))]
    parts = [error for error in errors if not any(error is total for total in totals)]
    # A grand total is judged last, since the partial ones are among its parts.
    totals.sort(key=lambda total: _is_grand(total.label))
    kept = list(errors)
    for total in totals:
        size = np.abs(total.absolute(value))
        squares = (part.absolute(value) ** 2 for part in parts if _belongs(part, total.label))
        summed = np.sqrt(sum(squares, np.zeros(len(value))))
        split = (size > 0) & (summed > 0)
        share = np.median(summed[split] / size[split]) if split.any() else 0.0
        if not split.any() or not (_is_grand(total.label) or 0.85 < share < 1.15):
            parts.append(total)
            continue
        if (alone := (size > 0) & ~split).any():
            rest = np.where(alone, total.size, 0)
            label = f"{total.label}, where alone"
            kept.append(
                dataclasses.replace(total, label=label, size=rest, source=f"{total.source} alone")
            )
        total.treatment, total.basis = "ignore", "file"
        total.is_total = _is_grand(total.label)
    return kept


def _is_grand(label: str) -> bool:
    words = set(_words(label)) - _ONLY_AN_ERROR - _TOTAL
    both = any(w.startswith("stat") for w in words) and any(w.startswith("sys") for w in words)
    return both or not words - {"d", "rm", "text", "mathrm"}


def _belongs(part: ErrorColumn, total: str) -> bool:
    """Whether an error is of the kind that the total of this label sums."""
    if _is_grand(total):
        return True
    if _kind(total) is None:
        return _kind(part.label) != "statistical"
    if _kind(total) == "correlated":
        return _kind(part.label) in ("correlated", "normalization", None)
    return _kind(part.label) in (
        _kind(total),
        "statistical" if _kind(total) == "uncorrelated" else "",
    )
