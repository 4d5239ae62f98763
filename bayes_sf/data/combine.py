"""Several inputs as one set of measurements, with an experiment's sources matched by name.

Normalizations that are printed in absolute units.

Such a source follows each value's own fluctuation. Fitted as additive, it pulls the result down,
so a source that is proportional to the values within their rounding is made multiplicative.
"""

import dataclasses
from collections import defaultdict
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from bayes_sf.data import experiments, text
from bayes_sf.data.draft import Draft, ErrorColumn, some
from bayes_sf.data.measurements import REDUCED, Measurements
from bayes_sf.data.names import without_folders
from bayes_sf.data.numbers import steps
from bayes_sf.messages import InputError

Stated = TypeVar("Stated")


def combine(parts: list[Measurements]) -> Measurements:
    parts = experiments.with_own_sources(_kept_apart(_agreeing(parts)))
    size = sum(map(len, parts))
    known: dict[str, tuple[str, bool, str]] = {}
    for part in parts:
        for name, relative in zip(part.source_names, part.multiplicative, strict=True):
            first = known.setdefault(name.lower(), (name, relative, _name(part)))
            if first[1] != relative:
                raise InputError(
                    f"The source {name!r} is additive in one of {first[2]} and {_name(part)}, and "
                    f"multiplicative in the other. Give --treat '{name}=multiplicative' or, if "
                    f"the two are unrelated, --per-file '{name}'."
                )
    for what, amount in (
        ("points", size),
        ("sources", len(known)),
        ("points × sources", size * len(known)),
    ):
        text.check(what, amount, "The input")
    columns = {key: i for i, key in enumerate(known)}
    sources, covariance, start = np.zeros((size, len(known))), None, 0
    if any(part.covariance is not None for part in parts):
        text.check("points in a dense covariance", size, "The input")
        covariance = np.zeros((size, size))
    for part in parts:
        rows = slice(start, start := start + len(part))
        where = [columns[name.lower()] for name in part.source_names]
        if len(set(where)) < len(where):
            raise InputError(f"{_name(part)}: two sources differ only in letter case. Rename one.")
        sources[rows, where] = part.sources
        if covariance is not None and part.covariance is not None:
            covariance[rows, rows] = part.covariance
    points = pd.concat([part.points for part in parts], ignore_index=True)
    if "experiment" in points:
        points["experiment"] = points["experiment"].fillna(points["file"])
    target, targets = _targets(parts)
    if targets is not None:
        points["target"] = targets
    apart = "Fit cross sections and asymmetries apart."
    asymmetry = _common(parts, [part.asymmetry for part in parts], "asymmetry", apart)
    return Measurements(
        points=points,
        value=np.concatenate([part.value for part in parts]),
        error=np.concatenate([part.error for part in parts]),
        sources=sources,
        source_names=tuple(name for name, _, _ in known.values()),
        multiplicative=np.array([relative for _, relative, _ in known.values()], bool),
        covariance=covariance,
        process=_common(parts, [part.process for part in parts], "process", "Fit them apart."),
        asymmetry=bool(asymmetry),
        target=target,
        unit=_unit(parts),
        inputs=tuple(item for part in parts for item in part.inputs),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        warnings=tuple(dict.fromkeys(warning for part in parts for warning in part.warnings)),
        extra=_stacked(parts, [part.extra for part in parts]),
        factors=_stacked(parts, [part.factors for part in parts]),
        observables=_observables(parts),
        proportional=tuple(dict.fromkeys(name for part in parts for name in part.proportional)),
        propagated=tuple(known[key][0] for key in _propagated(parts)),
        text=_stacked(parts, [part.text for part in parts]),
        joined=tuple(dict.fromkeys(name for part in parts for name in part.joined)),
        conflicts=_stacked(parts, [part.conflicts for part in parts]),
        accepted=frozenset().union(*(part.accepted for part in parts)),
    )


def _propagated(parts: list[Measurements]) -> list[str]:
    """In lower case, the sources that are only propagated, which they must be in every input."""
    keys = {name.lower(): _name(part) for part in parts for name in part.propagated}
    for part in parts:
        for name in part.source_names:
            if name.lower() in keys and name not in part.propagated:
                raise InputError(
                    f"The source {name!r} is propagated in {keys[name.lower()]}, and fitted in "
                    f"{_name(part)}. Give --treat '{name}=propagated' for both or, if the two are "
                    f"unrelated, --per-file '{name}'."
                )
    return list(keys)


def _kept_apart(parts: list[Measurements]) -> list[Measurements]:
    """A source of one input ends in its name, and tables read one by one are all "DataFrame 1"."""
    contents: dict[str, list[str]] = {}
    apart = []
    for part in parts:
        names = part.source_names
        for item in part.inputs:
            seen = contents.setdefault(item.name, [])
            seen += [item.sha256] * (item.sha256 not in seen)
            if number := seen.index(item.sha256):
                own, new = f"({item.name})", f"({item.name} #{number + 1})"
                names = tuple(name.replace(own, new) for name in names)
        renamed = dict(zip(part.source_names, names, strict=True))
        apart.append(
            dataclasses.replace(
                part,
                source_names=names,
                proportional=tuple(renamed[name] for name in part.proportional),
                propagated=tuple(renamed[name] for name in part.propagated),
            )
        )
    return apart


def _targets(parts: list[Measurements]) -> tuple[str | None, np.ndarray | None]:
    """The target of all points, or else that of each."""
    named = {part.target for part in parts if part.target is not None}
    several = len(named) > 1 or any("target" in part.points for part in parts)
    unnamed = [part for part in parts if part.target is None and "target" not in part.points]
    if unnamed and (several or any("flavour" in target for target in named)):
        raise InputError(
            f"{_name(unnamed[0])} names no target, and the other inputs hold several, or one "
            f"flavour. Give --set '{_name(unnamed[0])}:target=NAME'."
        )
    if not several:
        return next(iter(named), None), None
    columns = [part.points.get("target", [part.target] * len(part)) for part in parts]
    return None, np.concatenate([np.asarray(column, object) for column in columns])


def _stacked(parts: list[Measurements], tables: list[pd.DataFrame | None]) -> pd.DataFrame | None:
    if all(table is None for table in tables):
        return None
    filled = [
        pd.DataFrame(index=range(len(part))) if table is None else table
        for part, table in zip(parts, tables, strict=True)
    ]
    return pd.concat(filled, ignore_index=True)


def _observables(parts: list[Measurements]) -> np.ndarray | None:
    if all(part.observables is None for part in parts):
        return None
    return np.concatenate(
        [np.full(len(p), REDUCED) if p.observables is None else p.observables for p in parts]
    )


def _name(part: Measurements) -> str:
    return part.inputs[0].name if part.inputs else "the measurements"


def _common(parts: list[Measurements], stated: list[Stated], what: str, cure: str) -> Stated | None:
    """What the inputs agree on, where they state it."""
    seen = {kind: _name(part) for part, kind in zip(parts, stated, strict=True) if kind is not None}
    if len(seen) > 1:
        where = " and ".join(f"{kind!r} in {name}" for kind, name in seen.items())
        raise InputError(f"The inputs differ in {what}: {where}. {cure}")
    return next(iter(seen), None)


def _unit(parts: list[Measurements]) -> str | None:
    """Raw cross sections may differ in unit, since each is converted by itself."""
    raw = {part.unit for part in parts if part.unit and part.observable != REDUCED}
    others = [part.unit if part.observable == REDUCED else None for part in parts]
    return ", ".join(sorted(raw)) or _common(parts, others, "unit", "Fit them apart.")


def _agreeing(parts: list[Measurements]) -> list[Measurements]:
    """Data read apart may have a source that was seen to be proportional in only some of them."""
    promoted = {name.lower() for part in parts for name in part.proportional}
    agreeing = []
    for part in parts:
        named = np.array([name.lower() in promoted for name in part.source_names], bool)
        if (behind := named & ~part.multiplicative).any() and part.value.all():
            sources = part.sources / np.where(behind, part.value[:, None], 1)
            relative = part.multiplicative | behind
            part = dataclasses.replace(part, sources=sources, multiplicative=relative)
        agreeing.append(part)
    return agreeing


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
