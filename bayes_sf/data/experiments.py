"""Several experiments in one analysis: a normalization for each, and their shared sources."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_sf.data import globs, limits, names
from bayes_sf.data.draft import some
from bayes_sf.data.measurements import Measurements, place, take
from bayes_sf.data.options import Normalization
from bayes_sf.data.selection import as_text
from bayes_sf.errors import InputError

_NAMING_THE_EXPERIMENT = ("exp", "expt", "experiment", "col", "collab", "collaboration")


def normalize(data: Measurements, rules: Sequence[Normalization]) -> Measurements:
    """Add a multiplicative source, ``normalization (VALUE)``, for each value of each rule's column.

    Where several rules name one column for one file, the last holds.
    """
    if not rules:
        return data
    file = data.points["file"].to_numpy(object)
    covered = [_rows_of(rule, data) for rule in rules]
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
        values = _values(own, rule)
        if not rule.is_per_file:
            # Two experiments that both ran at 200 GeV share no normalization.
            values = values if len(of_columns) == 1 else f"{rule.key}=" + values
            experiment[rows] = values
        which, distinct = pd.factorize(values)
        count = len(data.source_names) + len(fractions) + len(distinct)
        limits.check("sources", count, f"--normalization {rule}")
        limits.check("points × sources", count * len(data), f"--normalization {rule}")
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


def _rows_of(rule: Normalization, data: Measurements) -> np.ndarray:
    if not (named := globs.matching(rule.files or "*", data.files)):
        raise InputError(f"--normalization: {globs.no_match(rule.files, data.files)}")
    return data.points["file"].isin(named).to_numpy()


def _values(data: Measurements, rule: Normalization) -> np.ndarray:
    values = as_text(data.columns.named(rule.column, f"--normalization {rule}"))
    if (empty := values == "").any():
        raise InputError(
            f"{place(data.points, int(np.argmax(empty)))}: --normalization {rule} needs a value of "
            f"{rule.column} in every row. Fill it in."
        )
    return values


def _fractions(data: Measurements, rule: Normalization) -> np.ndarray | float:
    if not isinstance(rule.size, str):
        return rule.size
    sizes = data.columns.named(rule.size, f"--normalization {rule}")
    bad = np.ones(len(data), bool) if sizes.dtype == object else (sizes < 0) | (sizes >= 100)
    if bad.any():
        raise InputError(
            f"{place(data.points, int(np.argmax(bad)))}: --normalization {rule} needs a percentage "
            f"from 0 to 100 in {rule.size}. Correct it."
        )
    return sizes / 100


def _beside_own(data: Measurements, rows: np.ndarray) -> list[str]:
    own = [
        name
        for name, shifts in zip(data.source_names, data.sources.T, strict=True)
        if name.startswith("norm (") and shifts[rows].any()
    ]
    if not own:
        return []
    return [
        f"They count beside the files' own {some(names.without_folders(own))}. To replace that, "
        "give --treat norm=ignore."
    ]


def shared_between_experiments(parts: Sequence[Measurements]) -> list[str]:
    """A warning where one name is a source in inputs that say they are of different experiments."""
    spelling: dict[str, str] = {}
    users: dict[str, list[Counter[str]]] = defaultdict(list)
    for part in parts if len(parts) > 1 else ():
        if (experiment := _experiment(part)) is not None:
            for name, shifts in zip(part.source_names, part.sources.T, strict=True):
                if moved := Counter(experiment[(shifts != 0) & (experiment != "")]):
                    users[spelling.setdefault(name.lower(), name)].append(moved)
    shared = {
        name: sorted({moved.most_common(1)[0][0] for moved in found})
        for name, found in users.items()
        if any(first.keys().isdisjoint(second) for first in found for second in found)
    }
    if not shared:
        return []
    listing = some([f"{name!r} ({', '.join(between)})" for name, between in shared.items()])
    cure = " ".join(f"--per-file '{name}'" for name in list(shared)[:6])
    return [
        f"Files of different experiments share the source {listing}, since it has one name in "
        f"each. If the errors are unrelated, give {cure}."
    ]


def _experiment(part: Measurements) -> np.ndarray | None:
    """(N,) in lower case, where the input has a column that names it."""
    for table in part.columns.further:
        for label, column in table.items():
            if str(label).lower() in _NAMING_THE_EXPERIMENT:
                which, distinct = pd.factorize(as_text(column.astype(object).fillna("").to_numpy()))
                return np.array([word.lower() for word in distinct], object)[which]
    return None
