"""Several experiments in one analysis: a normalization for each, and sources of its own.

World data often come in one table, with a column ``exp`` and one column for each kind of error. The
experiments did not share those errors, so `with_own_sources` divides each source among them, unless
--join says otherwise. `normalize` adds the sources that --normalization asks for.
"""

import dataclasses
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bayes_sf.data import names, text
from bayes_sf.data.draft import is_source_named, some
from bayes_sf.data.measurements import Measurements, as_text, take
from bayes_sf.data.options import Normalization
from bayes_sf.messages import InputError, did_you_mean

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
