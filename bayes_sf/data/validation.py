"""From a reader's draft to checked Measurements: the rules that every format shares."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.data import checks, kinematics, limits, names, observables, separations, totals
from bayes_sf.data.draft import Draft, ErrorColumn, some
from bayes_sf.data.formats.plain.columns import rule_for
from bayes_sf.data.measurements import Input, Measurements, with_one_target
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.reduced import find_reduction
from bayes_sf.errors import InputError
from bayes_sf.physics.kinematics import NEUTRINO_UNIT
from bayes_sf.physics.sizes import nucleus


class Validated(NamedTuple):
    data: Measurements
    keep: np.ndarray
    """Which of the draft's rows are points."""
    factor: np.ndarray
    """For each of the draft's rows, its value over the printed one."""


def apply_options(draft: Draft, options: ReadOptions) -> None:
    """This file's --percent, --treat, --per-file, --set, and the units that --column gives."""
    limits.check("points", len(draft.value), draft.name)
    for error in draft.errors:
        named = rule_for(error.label, options.column)
        if named and names.understand(named.meaning).unit == "abs":
            error.percent, error.has_stated_unit = False, True
        error.has_stated_unit |= bool(
            named and names.understand(named.meaning).percent and np.all(error.percent)
        )
        if any(map(error.is_named, options.percent)):
            error.percent = error.has_stated_unit = True
            error.treatment = error.treatment.replace("additive", "multiplicative")
        for rule in options.treat:
            if error.is_named(rule.pattern):
                _treat(error, rule.meaning)
        own = f" ({draft.name})"
        if error.is_source and any(map(error.is_named, options.per_file)):
            error.source = error.name.removesuffix(own) + own
    # A matrix may hold what the columns lack of a total.
    if options.covariance is None:
        totals.count_rest(draft)
    for constant in options.set:
        role, value = constant.role, constant.value
        if isinstance(value, str):
            draft.target = names.target(value) if role == "target" else draft.target
            continue
        known = draft.kinematics.get(role, np.full(len(draft.value), np.nan))
        differs = ~np.isnan(known) & ~np.isclose(known, value, rtol=1e-7, atol=0)
        draft.refuse(differs, f"the file gives another {role}. Use --set 'FILE:{role}={value:g}'")
        draft.kinematics[role] = np.full(len(draft.value), value)
    draft.asymmetry |= bool(draft.kinematics.keys() & {"unpolarized", "asymmetry_kind"})
    if [constant.value for constant in options.set if constant.role == "per"][-1:] == ["nucleus"]:
        draft.factors["1/A"] = 1 / _nucleons(draft)
    separations.recognize(draft, options)


def _treat(error: ErrorColumn, treatment: str) -> None:
    error.signed |= error.treatment != "uncorrelated"
    error.propagated = treatment == "propagated"
    if not error.propagated:
        error.treatment, error.basis = treatment, "option"
    elif not error.is_source:
        error.treatment = "multiplicative" if np.all(error.percent) else "additive"
        error.basis = "file"


def _nucleons(draft: Draft) -> np.ndarray:
    """(N,) the mass number of each row's target."""
    if draft.asymmetry:
        raise InputError(f"{draft.name}: an asymmetry is not per nucleus. Drop --set per=nucleus.")
    which, targets = pd.factorize(_targets(draft))
    masses = np.array([each.A if (each := nucleus(name)) else np.nan for name in targets])[which]
    draft.refuse(
        np.isnan(masses) & ~np.isnan(draft.value),
        "--set per=nucleus needs the target's mass number. Give it as in --set target=fe56",
    )
    return masses


def validate(draft: Draft, options: ReadOptions) -> Validated:
    keep, skipped, warnings = _complete_rows(draft)
    targets = _targets(draft)
    with np.errstate(all="ignore"):
        columns, disagreements = kinematics.complete(draft, keep, targets)
        conflicts, notes = kinematics.judge(draft, keep, disagreements)
        notes += observables.allow_for_polarization(draft, columns)
        factor = _total_factor(draft, keep, options)
        value = draft.value * factor
        draft.refuse(keep & ~np.isfinite(value), "the value overflows. Check it and --scale")
        error = _uncorrelated(draft, keep) * np.abs(factor)
        sources = _sources(draft, keep, factor)
        draft.refuse(keep & ~np.isfinite(error), "an error overflows. Check it and --scale")
        warnings += checks.unstated_correlations(draft)
        warnings += checks.absolute_marked_as_percent(draft, keep)
        checks.refuse_percent_read_as_absolute(draft, keep)
    neutrino = draft.process == "neutrino" or draft.unit == NEUTRINO_UNIT
    if options.scale is None and neutrino and draft.observables is None:
        checks.refuse_odd_neutrino_unit(draft.name, value[keep])
    if draft.asymmetry and "transverse" in columns:
        columns.setdefault("asymmetry_kind", columns["transverse"])
    points = pd.DataFrame({"file": draft.name, "line": draft.lines, **columns})
    if draft.tables is not None:
        points["table"] = draft.tables
    if isinstance(draft.target, np.ndarray) or isinstance(draft.flavour, np.ndarray):
        points["target"] = targets
    alone = "asymmetry_kind" in columns and "unpolarized" not in columns
    notes = [*draft.notes, *notes]
    if draft.has_empty_bins and (empty := np.isnan(draft.value).sum()):
        notes.append(f"{draft.name}: {empty} bins have no value, and were skipped.")
    if draft.factors:
        notes.append(f"{draft.name}: multiplied values and errors by {' × '.join(draft.factors)}.")
    correlated = [error for error in draft.errors if error.is_source]
    data = Measurements(
        points=points[keep].reset_index(drop=True),
        value=value[keep],
        error=error[keep],
        sources=np.array(list(sources.values())).reshape(len(sources), len(value)).T[keep],
        source_names=tuple(sources),
        multiplicative=np.array([s.treatment == "multiplicative" for s in correlated], bool),
        process="asymmetry" if alone else draft.process,
        asymmetry=draft.asymmetry,
        target=None if "target" in points else str(targets[0]) or None,
        unit=draft.unit,
        inputs=(Input(draft.name, draft.format, draft.sha256, draft.roles, tuple(skipped)),),
        notes=tuple(notes),
        warnings=(*draft.warnings, *warnings),
        extra=_table(draft.extra, keep),
        factors=_table(draft.factors, keep),
        observables=None if draft.observables is None else draft.observables[keep],
        proportional=tuple(s.name for s in correlated if s.basis == "proportional"),
        propagated=tuple(s.name for s in correlated if s.propagated),
        text=_table(draft.text, keep, object),
        joined=tuple(s.name.lower() for s in correlated if s.joined),
        conflicts=_table({"refusal": conflicts} if pd.notna(conflicts).any() else {}, keep, object),
    )
    return Validated(find_reduction(with_one_target(data)), keep, factor)


def _table(
    columns: dict[str, np.ndarray], keep: np.ndarray, kind: type = float
) -> pd.DataFrame | None:
    kept = {name: values[keep] for name, values in columns.items()}
    return pd.DataFrame(kept, dtype=kind) if columns else None


def _targets(draft: Draft) -> np.ndarray:
    """(N,) the target of each row with its flavour; empty where it is unknown."""
    if isinstance(draft.target, np.ndarray) or isinstance(draft.flavour, np.ndarray):
        label = np.frompyfunc(names.with_flavour, 2, 1)
        return np.asarray(label(np.asarray(draft.target, object), draft.flavour))
    only = np.array(names.with_flavour(draft.target, draft.flavour), object)
    return np.broadcast_to(only, len(draft.value))


def _complete_rows(draft: Draft) -> tuple[np.ndarray, list[str], list[str]]:
    """Which rows have every number; each of the others with its reason; and the warnings."""
    optional = (*draft.optional, *names.AUXILIARY, "W2", "massless")
    needed = [
        ("value", draft.value),
        *((role, values) for role, values in draft.kinematics.items() if role not in optional),
        *draft.factors.items(),
        *((error.label, error.size) for error in draft.errors if error.treatment != "ignore"),
    ]
    keep = np.ones(len(draft.value), bool)
    skipped, warnings = [], []
    for label, values in needed:
        if not len(rows := np.flatnonzero(keep & np.isnan(values))):
            continue
        keep[rows] = False
        if not keep.any():
            raise InputError(
                f"{draft.name}: no row is complete, since {label!r} is missing. Fill it in, or "
                f"give --column '{label}=ignore'."
            )
        places = [draft.place(int(row)).removeprefix(f"{draft.name}, ") for row in rows]
        places = [place.replace(", ", " ") for place in places]
        skipped += [f"{place}: no {label}" for place in places]
        if not (draft.has_empty_bins and label == "value"):
            warnings.append(
                f"{draft.name}: skipped {len(rows)} rows with no {label}: {some(places, 8)}."
            )
    if not keep.any():
        raise InputError(f"{draft.name} has no rows to read.")
    return keep, skipped, warnings


def _total_factor(draft: Draft, keep: np.ndarray, options: ReadOptions) -> np.ndarray:
    factor = np.full(len(keep), options.scale or 1.0) * draft.factor
    for name, values in draft.factors.items():
        cure = f"Correct it, or give --column '{name}_f=ignore'"
        draft.refuse(keep & (values <= 0), f"the factor {name!r} is not positive. {cure}")
        factor = factor * values
    return factor


def _uncorrelated(draft: Draft, keep: np.ndarray) -> np.ndarray:
    """(N,) the uncorrelated errors in quadrature, in the printed unit."""
    total = np.zeros(len(keep))
    for error in draft.errors:
        if error.treatment == "uncorrelated":
            if not error.signed:
                message = f"the error in column {error.label!r} is negative. Give its size"
                draft.refuse(keep & (error.size < 0), message)
            total = np.hypot(total, error.absolute(draft.value))
    return total


def _sources(draft: Draft, keep: np.ndarray, factor: np.ndarray) -> dict[str, np.ndarray]:
    """The (N,) shifts of each source: fractions if it is multiplicative."""
    sources = {}
    for error in draft.errors:
        if not error.is_source:
            continue
        if error.name in sources:
            raise InputError(
                f"{draft.name}: two columns hold the source {error.name!r}. Rename one."
            )
        if error.treatment == "additive":
            shifts, problem = error.absolute(draft.value) * factor, "a shift overflows. Check it"
        else:
            fraction = np.where(error.size == 0, 0.0, error.size / draft.value)
            shifts = np.where(error.percent, error.size / 100, fraction)
            problem = f"a zero value has no fraction. Give --treat '{error.label}=additive'"
        draft.refuse(keep & ~np.isfinite(shifts), problem)
        sources[error.name] = shifts
    return sources
