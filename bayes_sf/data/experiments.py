"""Several experiments in one analysis: a normalization for each, and sources of its own.

World data often come in one table, with a column ``exp`` and one column for each kind of error. The
experiments did not share those errors, so `with_own_sources` divides each source among them, unless
--join says otherwise. `normalize` adds the sources that --normalization asks for.

Some tables print a normalization error in absolute units.
Such a source follows each value's own fluctuation. Fitted as additive, it pulls the result down (G.
D'Agostini, Nucl. Instrum. Meth. A 346 (1994) 306). So a source that is proportional to the values,
within the rounding of both, is made multiplicative.
"""

import dataclasses
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bayes_sf.data import names, text
from bayes_sf.data.draft import Draft, ErrorColumn, is_source_named, some
from bayes_sf.data.measurements import Measurements, as_text, columns_of, take
from bayes_sf.data.names import without_folders
from bayes_sf.data.numbers import steps
from bayes_sf.data.options import NameRule, Normalization
from bayes_sf.messages import InputError, did_you_mean
from bayes_sf.physics.kinematics import epsilon
from bayes_sf.usercode import as_numbers, call_by_name, load_function

_NAMING_THE_EXPERIMENT = ("exp", "expt", "experiment", "col", "collab", "collaboration")
_LONG_TABLE = 50
"""Among more rows than this of one experiment, a single row with another name is a misprint."""


def normalize(data: Measurements, rules: Sequence[Normalization]) -> Measurements:
    """Add a multiplicative source, ``normalization (VALUE)``, for each value of each rule's column.

    Where several rules name one column for one file, the last holds.
    """
    if not rules:
        return data
    file = data.points["file"].to_numpy(object)
    covered = [data.rows_of(rule.files or "*", "--normalization") for rule in rules]
    of_columns = [rule for rule in rules if not rule.is_per_file]
    fractions: dict[str, np.ndarray] = {}
    experiment = np.array(data.points.get("experiment", file), object)
    for i, rule in reversed(list(enumerate(rules))):
        rows = covered[i].copy()
        for later, overriding in zip(rules[i + 1 :], covered[i + 1 :], strict=True):
            rows &= ~overriding | (later.column.lower() != rule.column.lower())
        if not rows.any():
            continue
        own = take(data, np.flatnonzero(rows))
        what = f"--normalization {rule}"
        values = as_text(own.column(rule.column, what))
        own.refuse(values == "", f"{what} needs a value of {rule.column} in every row. Fill it in")
        if not rule.is_per_file:
            # Two experiments that both ran at 200 GeV share no normalization.
            values = values if len(of_columns) == 1 else f"{rule.key}=" + values
            experiment[rows] = values
        which, distinct = pd.factorize(values)
        count = len(data.source_names) + len(fractions) + len(distinct)
        text.check_sources(len(data), count, what)
        shifts = np.zeros((len(distinct), len(data)))
        shifts[which, np.flatnonzero(rows)] = _fractions(own, rule)
        labels = (f"normalization ({value})" for value in distinct)
        fractions = dict(zip(labels, shifts, strict=True)) | fractions
    if again := set(fractions) & set(data.source_names):
        raise InputError(f"The data have the source {min(again)!r}. Give --normalization once.")
    note = f"--normalization adds the sources {some(names.without_folders(list(fractions)))}."
    return dataclasses.replace(
        data,
        points=data.points.assign(experiment=experiment) if of_columns else data.points,
        sources=np.column_stack([data.sources, *fractions.values()]),
        source_names=(*data.source_names, *fractions),
        multiplicative=np.append(data.multiplicative, np.ones(len(fractions), bool)),
        notes=(*data.notes, note, *_beside_own(data, np.any(covered, axis=0))),
    )


def add_sources(data: Measurements, rules: Sequence[NameRule]) -> Measurements:
    """Add the multiplicative sources of ``--source``, whose percentages a user's function gives."""
    for rule in rules:
        files, _, name = rule.pattern.rpartition(":")
        what = f"--source {rule.pattern}"
        if name.lower() in map(str.lower, data.source_names):
            raise InputError(f"{what}: the data have a source {name!r}. Choose another name.")
        rows = data.rows_of(files or "*", what)
        own = take(data, np.flatnonzero(rows))
        at = columns_of(own)
        if {"Q2", "y"} <= at.keys():
            at["epsilon"] = epsilon(at["x"], at["Q2"], at["y"])
        sizes = as_numbers(call_by_name(load_function(rule.meaning, name), at, what))
        if sizes is None or sizes.shape not in ((), (len(own),)):
            raise InputError(f"{what}: the function must return a percentage for each point.")
        shifts = np.zeros(len(data))
        shifts[rows] = sizes / 100
        data.refuse(~np.isfinite(shifts), f"{what} gives no number here. Narrow it with FILES:")
        data = dataclasses.replace(
            data,
            sources=np.column_stack([data.sources, shifts]),
            source_names=(*data.source_names, name),
            multiplicative=np.append(data.multiplicative, True),
        ).noting(f"--source adds the source {name!r}, of up to {np.abs(sizes).max():.2g} %.")
    return data


def _fractions(data: Measurements, rule: Normalization) -> np.ndarray | float:
    """The size of a rule's normalization error as a fraction: one for all points, or (N,)."""
    if not isinstance(rule.size, str):
        return rule.size
    sizes = data.column(rule.size, f"--normalization {rule}")
    bad = np.ones(len(data), bool) if sizes.dtype == object else (sizes < 0) | (sizes >= 100)
    needed = f"a percentage from 0 to 100 in {rule.size}"
    data.refuse(bad, f"--normalization {rule} needs {needed}. Correct it")
    return sizes / 100


def _beside_own(data: Measurements, rows: np.ndarray) -> list[str]:
    """A note, if any of these (N,) rows has a normalization error from its file already."""
    moving = zip(data.source_names, data.sources[rows].any(axis=0), strict=True)
    own = [name for name, moves in moving if moves and name.startswith("norm (")]
    if not own:
        return []
    return [
        f"They count beside the files' own {some(names.without_folders(own))}. To replace that, "
        "give --treat norm=ignore."
    ]


def join(parts: Sequence[Measurements], patterns: Sequence[str]) -> list[Measurements]:
    """Mark the sources that ``--join`` names as shared between experiments."""
    known = [name for part in parts for name in part.source_names]
    joined: list[str] = []
    for pattern in patterns:
        if not (found := [name.lower() for name in known if is_source_named(name, pattern)]):
            hint = did_you_mean(pattern, known)
            raise InputError(f"--join: no correlated source is {pattern!r}.{hint}")
        joined += found
    owners = {own.lower() for part in parts if joined for own in of_rows(part)} - {""}
    if apart := [name for name in joined if any(_without(name, own) != name for own in owners)]:
        raise InputError(f"{apart[0]!r} is one experiment's already. Give join to read().")
    return [dataclasses.replace(part, joined=(*part.joined, *joined)) for part in parts]


def with_own_sources(parts: Sequence[Measurements]) -> list[Measurements]:
    """Make a source that moves several experiments into one for each, ``NAME (EXPERIMENT)``.

    A column such as ``exp`` names each row's experiment, and all rows without one count as one
    more experiment, whose sources keep their names. So do the sources that are ``joined``.
    """
    rows = [of_rows(part) for part in parts]
    spelling = {own.lower(): own for each in reversed(rows) for own in pd.unique(each)}
    if len(spelling) < 2:
        return list(parts)
    rows = [pd.Series(each).str.lower().map(spelling).to_numpy(object) for each in rows]
    users: dict[str, dict[str, None]] = defaultdict(dict)
    for part, experiment in zip(parts, rows, strict=True):
        for name, shifts in zip(part.source_names, part.sources.T, strict=True):
            # Data that were read earlier may have divided the source already.
            for own in pd.unique(experiment[shifts != 0]):
                users[_without(name.lower(), own.lower())][own] = None
    joined = {name for part in parts for name in part.joined}
    shared = {name for name, owners in users.items() if len(owners) > 1} - joined
    return [_divided(part, each, shared) for part, each in zip(parts, rows, strict=True)]


def _divided(part: Measurements, experiment: np.ndarray, shared: set[str]) -> Measurements:
    """Divide each ``shared`` source, named in lower case, among the rows' (N,) experiments."""
    if not (divided := [name for name in part.source_names if name.lower() in shared]):
        return part
    pieces: list[tuple[int, str, str | None]] = []
    for i, name in enumerate(part.source_names):
        if name in divided:
            owners = pd.unique(experiment[part.sources[:, i] != 0])
            pieces += [(i, f"{name} ({own})" if own else name, own) for own in owners]
        else:
            pieces.append((i, name, None))
    text.check_sources(len(part), len(pieces), "The input")
    renamed = with_sources(part, [(i, name) for i, name, _ in pieces])
    for column, (_, _, own) in enumerate(pieces):
        if own is not None:
            renamed.sources[experiment != own, column] = 0
    stems = list(dict.fromkeys(name.partition(" (")[0] for name in divided))
    note = (
        f"Each experiment has its own source {some(list(map(repr, stems)))}. If they share one, "
        f"name it as in --join '{stems[0]}'."
    )
    points = part.points
    if "experiment" not in points and len(set(experiment)) > 1:
        points = points.assign(experiment=np.where(experiment == "", points["file"], experiment))
    return dataclasses.replace(renamed, points=points).noting(note)


def with_sources(data: Measurements, chosen: list[tuple[int, str]]) -> Measurements:
    """The data with a copy of each chosen source, given by its index and its new name."""
    origin, old = [i for i, _ in chosen], data.source_names
    return dataclasses.replace(
        data,
        sources=data.sources[:, origin],
        source_names=tuple(name for _, name in chosen),
        multiplicative=data.multiplicative[origin],
        proportional=tuple(name for i, name in chosen if old[i] in data.proportional),
        propagated=tuple(name for i, name in chosen if old[i] in data.propagated),
    )


def _without(name: str, experiment: str) -> str:
    return name.removesuffix(f" ({experiment})")


def of_rows(part: Measurements) -> np.ndarray:
    """(N,) the name of each row's experiment; empty where it has none."""
    found = named_in([(label, column.to_numpy()) for label, column in part.further], len(part))
    for rows in part.points.groupby("file").indices.values() if found.any() else ():
        # Spreadsheets often name an experiment only in its first row.
        words = pd.Series(found[rows]).mask(found[rows] == "").ffill().fillna("")
        counts = words.value_counts()
        is_misprint = len(counts) == 2 and counts.iloc[1] == 1 and len(rows) > _LONG_TABLE
        found[rows] = counts.index[0] if is_misprint else words.to_numpy(object)
    return found


def named_in(columns: Iterable[tuple[str, np.ndarray]], size: int) -> np.ndarray:
    """(N,) each row's experiment, from the first of these labelled columns that names it."""
    found = np.full(size, "", object)
    for label, column in columns:
        if label.lower() not in _NAMING_THE_EXPERIMENT:
            continue
        # Experiments may be numbered, but a column exp of fractions is an exposure or the like.
        if column.dtype.kind != "f" or not (np.nan_to_num(column) % 1).any():
            words = as_text(np.where(pd.isna(column), "", column.astype(object)))
            which, distinct = pd.factorize(words)
            plain = [unicodedata.normalize("NFKC", word).rstrip(".") for word in distinct]
            found = np.where(found == "", np.array(plain, object)[which], found)
    return found


_FEWEST_POINTS = 3
"""With fewer points than this, a source is too easily proportional to the values by chance."""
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
    named = named_in((draft.extra | draft.text).items(), len(draft.value))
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
