"""x"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.data import experiments
from bayes_sf.data.draft import Draft, ErrorColumn, some
from bayes_sf.data.names import without_folders
from bayes_sf.data.numbers import steps

_FEWEST_POINTS = 3


class _Printed(NamedTuple):
    """(N,) a source and the values, each with half of its last digit."""

    size: np.ndarray
    value: np.ndarray
    size_slack: np.ndarray
    value_slack: np.ndarray

    def at(self, rows: np.ndarray) -> "_Printed":
        return _Printed(*(array[rows] for array in self))


class _Verdict(NamedTuple):
    fractions: np.ndarray
    telling: bool
    """Whether a constant shift would not have passed as well."""


def promote(drafts: list[Draft]) -> list[str]:
    """Make the proportional sources of all inputs multiplicative. Returns a note on them."""
    by_source: dict[str, list[tuple[Draft, ErrorColumn]]] = defaultdict(list)
    for draft in drafts:
        for error in draft.errors:
            if error.is_source:
                by_source[error.name.lower()].append((draft, error))
    found = [words for columns in by_source.values() if (words := _promote_source(columns))]
    if not found:
        return []
    found = without_folders(found)
    return [
        f"Taken as multiplicative, being proportional to the values: {some(found)}. "
        "--treat NAME=additive overrides that."
    ]


def _promote_source(columns: list[tuple[Draft, ErrorColumn]]) -> str | None:
    """A source has one treatment, so it must be proportional in every file that has it."""
    additive = [(draft, error) for draft, error in columns if error.treatment == "additive"]
    if not additive or any(error.basis == "option" for _, error in additive):
        return None
    printed = [_printed(draft, error) for draft, error in additive]
    verdicts = []
    for (draft, _), numbers in zip(additive, printed, strict=True):
        if (verdict := _judge(numbers) or _judge_by_setting(numbers, draft)) is None:
            return None
        verdicts.append(verdict)
    if len(additive) == len(columns) and not any(verdict.telling for verdict in verdicts):
        pooled = _judge(_Printed(*map(np.concatenate, zip(*printed, strict=True))))
        if pooled is None or not pooled.telling:
            return None
    for (_, error), verdict in zip(additive, verdicts, strict=True):
        error.size = np.where(np.isnan(error.size), np.nan, 100 * verdict.fractions)
        error.percent, error.treatment, error.basis = True, "multiplicative", "proportional"
    largest = max(np.abs(verdict.fractions).max() for verdict in verdicts)
    return f"{additive[0][1].name} ({100 * largest:.3g} %)"


def _printed(draft: Draft, error: ErrorColumn) -> _Printed:
    size = error.absolute(draft.value)
    complete = np.isfinite(size) & np.isfinite(draft.value)
    size, value = np.where(complete, size, 0), np.where(complete, draft.value, 0)
    # A percentage is the same number in every row, or it is not proportional.
    size_slack = np.where(error.percent, 0, steps(np.where(error.percent, 0, size)) / 2)
    return _Printed(size, value, size_slack + 1e-6 * np.abs(size), steps(value) / 2)


def _judge(numbers: _Printed) -> _Verdict | None:
    """The one fraction that gives every size, in the rows that the source moves at all."""
    moved = numbers.size != 0
    if not moved.any():
        return _Verdict(np.zeros(len(moved)), False)
    size, value, size_slack, value_slack = numbers.at(moved)
    # Some tables of asymmetries print a normalization without the value's sign.
    if (size > 0).all():
        value = np.abs(value)
    if not value.any():
        return None
    fraction = size @ value / (value @ value)
    slack = size_slack + abs(fraction) * value_slack
    if (np.abs(size[value == 0]) > slack[value == 0]).any():
        return None
    ratio, margin = (array[value != 0] / value[value != 0] for array in (size, slack))
    lowest, highest = np.max(ratio - np.abs(margin)), np.min(ratio + np.abs(margin))
    if not lowest <= highest:
        return None
    fraction = np.clip(fraction, lowest, highest)
    rounded_away = np.abs(fraction * numbers.value) <= numbers.size_slack
    spread = np.max(size - 2 * slack) - np.min(size + 2 * slack)
    enough = len(size) >= _FEWEST_POINTS
    return _Verdict(np.where(moved | rounded_away, fraction, 0), bool(enough and spread > 0))


def _judge_by_setting(numbers: _Printed, draft: Draft) -> _Verdict | None:
    """The fraction may differ between the experiments, targets, beams or tables of one file."""
    settings = {role: draft.kinematics.get(role) for role in ("Elab", "sqrts", "charge")}
    columns = {**settings, "target": draft.target, "table": draft.tables}
    named = experiments.named_in((draft.extra | draft.text).items(), len(draft.value))
    columns["experiment"] = named if named.any() else None
    varying = {name: column for name, column in columns.items() if isinstance(column, np.ndarray)}
    if not varying:
        return None
    groups = pd.DataFrame(varying).groupby(list(varying), dropna=False).indices.values()
    if not 1 < len(groups) <= len(numbers.size) / _FEWEST_POINTS:
        return None
    fractions, telling = np.zeros(len(numbers.size)), 0
    for rows in map(np.asarray, groups):
        if (verdict := _judge(numbers.at(rows))) is None:
            return None
        fractions[rows] = verdict.fractions
        telling += verdict.telling * len(rows)
    return _Verdict(fractions, bool(2 * telling >= np.count_nonzero(numbers.size)))
