"""Joining the `Measurements` of several inputs in one set.

The points follow each other in the order of the inputs. Correlated sources are matched by name, in
any letter case, so that one source can move the points of several files. `experiments` first
renames those that belong to one experiment. Inputs that differ in process, in unit or in how they
treat a source are refused.
"""

import dataclasses
from typing import TypeVar

import numpy as np
import pandas as pd

from bayes_sf.data import experiments, text
from bayes_sf.data.measurements import REDUCED, Measurements
from bayes_sf.data.names import QUANTITY
from bayes_sf.messages import InputError

Stated = TypeVar("Stated")


def combine(parts: list[Measurements]) -> Measurements:
    """Stack the points of all parts. A source is zero for the points of a part that lacks it."""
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
    text.check_sources(size, len(known), "The input")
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
    if QUANTITY in points:
        points[QUANTITY] = points[QUANTITY].fillna(0.0)
    target, targets = _targets(parts)
    if targets is not None:
        points["target"] = targets
    apart = "Fit cross sections and asymmetries apart."
    asymmetry = _common(parts, [part.asymmetry for part in parts], "asymmetry", apart)
    has_raw = any(part.observables is not None for part in parts)
    kinds = (np.full(len(p), REDUCED) if p.observables is None else p.observables for p in parts)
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
        observables=np.concatenate(list(kinds)) if has_raw else None,
        proportional=tuple(dict.fromkeys(name for part in parts for name in part.proportional)),
        propagated=tuple(known[key][0] for key in _propagated(parts)),
        text=_stacked(parts, [part.text for part in parts]),
        joined=tuple(dict.fromkeys(name for part in parts for name in part.joined)),
        conflicts=_stacked(parts, [part.conflicts for part in parts]),
        accepted=frozenset().union(*(part.accepted for part in parts)),
    )


def _propagated(parts: list[Measurements]) -> list[str]:
    """The propagated sources, in lower case. Each must be so in every input that has it."""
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
    """Rename the own sources of different inputs of one name, so that they are not matched.

    Tables that are read one by one are all "DataFrame 1", and each has its own ``norm (DataFrame
    1)``.
    """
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
        is_same = names == part.source_names
        apart.append(part if is_same else experiments.with_sources(part, list(enumerate(names))))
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
    """Stack a table of each part, with NaN for the points of a part that has none."""
    if all(table is None for table in tables):
        return None
    filled = [
        pd.DataFrame(index=range(len(part))) if table is None else table
        for part, table in zip(parts, tables, strict=True)
    ]
    return pd.concat(filled, ignore_index=True)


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
    """The unit of all parts. Raw cross sections may differ in it, since each is converted by
    itself.
    """
    raw = {part.unit for part in parts if part.unit and part.observable != REDUCED}
    others = [part.unit if part.observable == REDUCED else None for part in parts]
    return ", ".join(sorted(raw)) or _common(parts, others, "unit", "Fit them apart.")


def _agreeing(parts: list[Measurements]) -> list[Measurements]:
    """Make a source multiplicative in all parts, if it was found to be proportional in any.

    That can happen only to data that were read apart.
    """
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
