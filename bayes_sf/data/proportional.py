"""Recognizing normalization errors that are printed in absolute units.

Such a source follows each value's own fluctuation. Fitted as additive, it pulls the result down (G.
D'Agostini, Nucl. Instrum. Meth. A 346 (1994) 306). So a source that is proportional to the values,
within the rounding of both, is made multiplicative.
"""

from collections import defaultdict

import numpy as np
import pandas as pd

from bayes_sf.data import experiments
from bayes_sf.data.draft import Draft, ErrorColumn, some
from bayes_sf.data.names import without_folders
from bayes_sf.data.numbers import steps

_FEWEST_POINTS = 3
"""Fewer points than this are proportional by chance too easily."""
Verdict = tuple[np.ndarray, bool]
"""The (N,) fractions that give a source's sizes, and whether the evidence is telling: it is if a
constant shift would not have passed as well."""


def promote(drafts: list[Draft]) -> list[str]:
    """Make the proportional sources of all inputs multiplicative. Returns a note on them."""
    by_source: dict[str, list[tuple[Draft, ErrorColumn]]] = defaultdict(list)
    for draft in drafts:
        for error in draft.errors:
            if error.is_source:
                by_source[error.name.lower()].append((draft, error))
    found = [words for columns in by_source.values() if (words := _promote_source(columns))]
    words = f"being proportional to the values: {some(without_folders(found))}"
    note = f"Taken as multiplicative, {words}. --treat NAME=additive overrides that."
    return [note] if found else []


def _promote_source(columns: list[tuple[Draft, ErrorColumn]]) -> str | None:
    """Make one source multiplicative if it is proportional in every file that has it.

    Returns its name and size for the note, or None if it stays additive.
    """
    additive = [(draft, error) for draft, error in columns if error.treatment == "additive"]
    if not additive or any(error.basis == "option" for _, error in additive):
        return None
    printed = [_printed(draft, error) for draft, error in additive]
    fractions, is_telling = [], len(additive) < len(columns)
    for (draft, _), numbers in zip(additive, printed, strict=True):
        if (verdict := _judge(numbers) or _judge_by_setting(numbers, draft)) is None:
            return None
        fractions.append(verdict[0])
        is_telling |= verdict[1]
    if not is_telling and not ((pooled := _judge(np.hstack(printed))) and pooled[1]):
        return None
    for (_, error), fraction in zip(additive, fractions, strict=True):
        error.size = np.where(np.isnan(error.size), np.nan, 100 * fraction)
        error.percent, error.treatment, error.basis = True, "multiplicative", "proportional"
    largest = np.abs(np.concatenate(fractions)).max()
    return f"{additive[0][1].name} ({100 * largest:.3g} %)"


def _printed(draft: Draft, error: ErrorColumn) -> np.ndarray:
    """(4, N) a source's sizes, the values, and how far rounding may have moved each of the two."""
    size = error.absolute(draft.value)
    complete = np.isfinite(size) & np.isfinite(draft.value)
    size, value = np.where(complete, size, 0), np.where(complete, draft.value, 0)
    # A percentage is the same number in every row, or it is not proportional.
    size_slack = np.where(error.percent, 0, steps(np.where(error.percent, 0, size)) / 2)
    return np.stack([size, value, size_slack + 1e-6 * np.abs(size), steps(value) / 2])


def _judge(numbers: np.ndarray) -> Verdict | None:
    """Look for one fraction f with size = f × value in every row that the source moves.

    ``numbers`` is as `_printed` gives it. Each row allows an interval of f, within its rounding.
    The least-squares f is moved into the intersection of the intervals, and the result is None if
    that is empty.
    """
    sizes, values, roundings, _ = numbers
    moved = sizes != 0
    if not moved.any():
        return np.zeros(len(moved)), False
    size, value, size_slack, value_slack = numbers[:, moved]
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
    rounded_away = np.abs(fraction * values) <= roundings
    spread = np.max(size - 2 * slack) - np.min(size + 2 * slack)
    enough = len(size) >= _FEWEST_POINTS
    return np.where(moved | rounded_away, fraction, 0), bool(enough and spread > 0)


def _judge_by_setting(numbers: np.ndarray, draft: Draft) -> Verdict | None:
    """Like `_judge`, with a fraction for each experiment, target, beam and table of one file."""
    settings = {role: draft.kinematics.get(role) for role in ("Elab", "sqrts", "charge")}
    columns = {**settings, "target": draft.target, "table": draft.tables}
    named = experiments.named_in((draft.extra | draft.text).items(), len(draft.value))
    columns["experiment"] = named if named.any() else None
    varying = {name: column for name, column in columns.items() if isinstance(column, np.ndarray)}
    if not varying:
        return None
    groups = pd.DataFrame(varying).groupby(list(varying), dropna=False).indices.values()
    if not 1 < len(groups) <= len(numbers[0]) / _FEWEST_POINTS:
        return None
    fractions, telling = np.zeros(len(numbers[0])), 0
    for rows in map(np.asarray, groups):
        if (verdict := _judge(numbers[:, rows])) is None:
            return None
        fractions[rows], is_telling = verdict
        telling += is_telling * len(rows)
    return fractions, bool(2 * telling >= np.count_nonzero(numbers[0]))
