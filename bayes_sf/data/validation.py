"""From a reader's draft to checked `Measurements`, by rules that every format shares.

A `Draft` holds the numbers of one input as they are printed. `apply_options` settles how each error
is treated. `validate` then skips incomplete rows, completes the kinematics, converts values and
errors to their final unit, and adds the uncorrelated errors in quadrature. On the way it refuses
errors that are not what they seem, such as absolute ones that are marked as percent. The checks
that a cut can cure come later, in `screening`.
"""

import numpy as np
import pandas as pd

from bayes_sf.data import kinematics, names, observables, text
from bayes_sf.data.draft import Draft, ErrorColumn, in_quadrature, some
from bayes_sf.data.measurements import Arrays, Input, Measurements, simplified
from bayes_sf.data.numbers import steps
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.reduced import find_reduction
from bayes_sf.messages import InputError
from bayes_sf.physics.kinematics import NEUTRINO_UNIT
from bayes_sf.physics.sizes import nucleus

_SMALLEST_PERCENT = 0.1
"""No cross section has been measured with an uncorrelated error below this percentage."""
_SMALLEST_COMMON_PERCENT = 0.02
"""The lower limit if all points have the same percentage, as those of a planned experiment may."""


_SLACK = 0.03
"""By this share of a total, the rounding of its parts may make their sum fall short."""


def _refuse_odd_neutrino_unit(name: str, value: np.ndarray) -> None:
    """Refuse values of (1/E) d²σ/dxdy that are far from 10⁻³⁸ cm²/GeV, their physical size."""
    typical = np.quantile(np.abs(value), 0.9)
    if not 1e-3 < typical < 6:
        raise InputError(
            f"{name}: the cross sections reach {typical:.3g} × {NEUTRINO_UNIT}, where about "
            "1 is physical, so the unit lacks a power of ten. Give --scale, the factor from the "
            f"printed values to {NEUTRINO_UNIT}; or, if they are per nucleus, --set per=nucleus."
        )


def _refuse_absolute_marked_as_percent(draft: Draft) -> None:
    """Refuse errors that are marked as percent, but are so small that they must be absolute.

    A small percentage that is the same for all points gets only a warning.
    """
    keep = draft.keep
    own = [e for e in draft.errors if e.treatment == "uncorrelated" and not e.is_rest]
    marked = [e for e in own if np.all(e.percent) and e.size[keep].any() and not e.has_stated_unit]
    tiny = [e for e in marked if np.abs(e.size[keep]).max() < _SMALLEST_PERCENT]
    if len(tiny) < len(own):
        tiny = [error for error in marked if _follows_value(error, draft.value, keep)]
    if not tiny:
        return
    words = (
        f"{draft.name}: {some([repr(error.label) for error in tiny])} is marked as percent, but "
        f"mostly stays below {_SMALLEST_PERCENT} %. {_unit_options(tiny)}"
    )
    sizes = np.abs([error.size[keep] for error in tiny])
    if np.ptp(sizes, axis=1).any() or sizes.max() < _SMALLEST_COMMON_PERCENT:
        raise InputError(words)
    draft.warnings.append(words)


def _unit_options(errors: list[ErrorColumn]) -> str:
    """The options that state the unit of these errors, for a message."""
    labels = {error.label: "_c" if error.is_source else "_u" for error in errors[:6]}
    absolute = " ".join(f"--column '{label}={suffix}[abs]'" for label, suffix in labels.items())
    percent = " ".join(f"--percent '{label}'" for label in labels)
    return f"If it is absolute, give {absolute}; if it is in percent, give {percent}."


def _follows_value(error: ErrorColumn, value: np.ndarray, keep: np.ndarray) -> bool:
    """Tell whether a tiny error grows with the value, which suggests that it is absolute."""
    rows = keep & (error.size > 0) & (value > 0)
    if error.signed or rows.sum() < 3 or np.median(error.size[rows]) >= _SMALLEST_PERCENT:
        return False
    sizes, values = np.log(error.size[rows]), np.log(value[rows])
    return bool(np.ptp(sizes) and np.ptp(values) and np.corrcoef(sizes, values)[0, 1] > 0.5)


def _refuse_percent_read_as_absolute(draft: Draft) -> None:
    """Refuse absolute errors that are as large as the values, if the values do not scatter so much.

    Noise of that size would make some values negative, so such errors are probably percentages.
    """
    keep, value = draft.keep, draft.value[draft.keep]
    marks = draft.kinematics.keys() & {"transverse", "helicity", "exposure"}
    may_vanish = draft.asymmetry or marks or (draft.quantity > names.F2).any()
    if len(value) < 4 or (value <= 0).any() or may_vanish or np.ptp(value) == 0:
        return
    large = [
        error
        for error in draft.errors
        if error.treatment != "ignore"
        and not (np.any(error.percent) or error.has_stated_unit)
        and np.median(np.abs(error.size[keep]) / value) > 0.75
        and (len(value) > 15 or value.std() < 0.7 * np.median(np.abs(error.size[keep])))
    ]
    if large:
        raise InputError(
            f"{draft.name}: {some([repr(error.label) for error in large])} is read as absolute, "
            f"but is as large as the values. {_unit_options(large)}"
        )


def _warn_of_unstated_correlations(draft: Draft) -> None:
    if labels := list(dict.fromkeys(repr(e.label) for e in draft.errors if e.basis == "default")):
        draft.warnings.append(
            f"{draft.name} does not say whether {some(labels)} is correlated between points. It is "
            "taken as uncorrelated, and so averages down. Settle it with --treat "
            f"{labels[0][:-1]}=uncorrelated', or =multiplicative."
        )


def _count_rest_of_totals(draft: Draft) -> None:
    """Add √(total² − Σ parts²) as an uncorrelated error, where a total exceeds its parts.

    A part that an option leaves out is still a part, so that the total does not bring it back.
    """
    for total in [error for error in draft.errors if error.is_total and error.basis != "option"]:
        parts = [e for e in draft.errors if e.treatment != "ignore" or e.basis == "option"]
        if total.treatment != "ignore":
            continue
        summed, size = in_quadrature(parts, draft.value), np.abs(total.absolute(draft.value))
        rounding = np.minimum(steps(total.size) / np.abs(total.size) / 2, 0.1)
        is_short = summed < size * (1 - _SLACK - rounding)
        rest = np.sqrt(np.where(is_short, size**2 - summed**2, 0))
        # Where the parts are in percent, the total often is too, and does not say so.
        as_percent = np.isclose(np.abs(total.size * draft.value) / 100, summed, rtol=0.15, atol=0)
        if not is_short.any() or as_percent.mean() > 0.8:
            continue
        label = f"rest of {total.label}"
        draft.errors.append(ErrorColumn(label, "uncorrelated", rest, is_rest=True))
        draft.notes.append(
            f"{draft.name}: {total.label!r} exceeds the sum of the other errors in "
            f"{is_short.sum()} rows, and the rest counts as an uncorrelated error. To leave it "
            f"out, give --column '{total.label}=ignore'."
        )


def apply_options(draft: Draft, options: ReadOptions) -> None:
    """Apply one file's --percent, --treat, --per-file and --set, and the units of --column."""
    text.check("points", len(draft.value), draft.name)
    for error in draft.errors:
        if rule := options.rule_for(error.label):
            stated = names.understand(rule.meaning)
            error.percent = False if stated.unit == "abs" else error.percent
            is_percent = stated.percent and bool(np.all(error.percent))
            error.has_stated_unit = stated.unit == "abs" or is_percent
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
        _count_rest_of_totals(draft)
    for _, role, value in options.set:
        if isinstance(value, str):
            _set_word(draft, role, value)
            continue
        known = draft.kinematic(role)
        differs = ~np.isnan(known) & ~np.isclose(known, value, rtol=1e-7, atol=0)
        draft.refuse(differs, f"the file gives another {role}. Use --set 'FILE:{role}={value:g}'")
        draft.kinematics[role] = np.full(len(draft.value), value)
    draft.asymmetry |= bool(draft.kinematics.keys() & {"unpolarized", "asymmetry_kind"})
    if options.constants.get("per") == "nucleus":
        draft.factors["1/A"] = 1 / _nucleons(draft)
    observables.recognize(draft, options)


def _set_word(draft: Draft, role: str, word: str) -> None:
    """Apply --set target or --set obs, unless that would change what a stated quantity is."""
    cure = f"Use --set 'FILE:{role}={word}'"
    if role == "target":
        is_ratio = (draft.quantity > 0) & observables.has_two_targets(draft)
        draft.refuse(is_ratio & ("/" not in word), f"the value is a ratio of two targets. {cure}")
        draft.target = names.target(word)
    elif role == "obs":
        stated, is_other = draft.quantity, ~np.isnan(draft.kinematic("asymmetry_kind"))
        observables.name_quantities(draft, word)
        is_other |= (stated != draft.quantity) & stated.any()
        draft.refuse(is_other | bool(draft.unit), f"the file gives another obs. {cure}")


def _treat(error: ErrorColumn, treatment: str) -> None:
    """Apply one --treat. A propagated source stays additive or multiplicative."""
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
    return np.where(draft.quantity == names.R, 1.0, masses)


def validate(draft: Draft, options: ReadOptions) -> Measurements:
    """Check a draft, and give its complete rows as `Measurements`.

    It also sets ``draft.keep``, the mask of those rows, and ``draft.factor``, the total factor on
    the printed values. `matrices` uses both to cut and rescale a covariance of the printed rows.
    """
    skipped, targets = _skip_incomplete_rows(draft), _targets(draft)
    keep = draft.keep
    columns, conflicts = kinematics.complete(draft, targets)
    observables.allow_for_polarization(draft, columns)
    factor = np.full(len(keep), options.scale or 1.0) * draft.factor
    for name, values in draft.factors.items():
        cure = f"Correct it, or give --column '{name}_f=ignore'"
        draft.refuse(keep & (values <= 0), f"the factor {name!r} is not positive. {cure}")
        factor = factor * values
    draft.factor, value = factor, draft.value * factor
    draft.refuse(keep & ~np.isfinite(value), "the value overflows. Check it and --scale")
    error, sources = _uncorrelated(draft) * np.abs(factor), _sources(draft)
    draft.refuse(keep & ~np.isfinite(error), "an error overflows. Check it and --scale")
    _warn_of_unstated_correlations(draft)
    _refuse_absolute_marked_as_percent(draft)
    _refuse_percent_read_as_absolute(draft)
    neutrino = draft.process == "neutrino" or draft.unit == NEUTRINO_UNIT
    cross_sections = value[keep & (draft.quantity == 0)]
    if options.scale is None and neutrino and draft.observables is None and len(cross_sections):
        _refuse_odd_neutrino_unit(draft.name, cross_sections)
    if draft.asymmetry and "transverse" in columns:
        columns.setdefault("asymmetry_kind", columns["transverse"])
    points = pd.DataFrame({"file": draft.name, "line": draft.lines, **columns})
    if draft.tables is not None:
        points["table"] = draft.tables
    if isinstance(draft.target, np.ndarray) or isinstance(draft.flavour, np.ndarray):
        points["target"] = targets
    alone = "asymmetry_kind" in columns and "unpolarized" not in columns
    notes = draft.notes
    if draft.format == "HEPData" and (empty := np.isnan(draft.value).sum()):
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
        warnings=tuple(draft.warnings),
        extra=_table(draft.extra, keep),
        factors=_table(draft.factors, keep),
        observables=None if draft.observables is None else draft.observables[keep],
        proportional=tuple(s.name for s in correlated if s.basis == "proportional"),
        propagated=tuple(s.name for s in correlated if s.propagated),
        text=_table(draft.text, keep, object),
        joined=tuple(s.name.lower() for s in correlated if s.joined),
        conflicts=_table({"refusal": conflicts} if pd.notna(conflicts).any() else {}, keep, object),
    )
    return find_reduction(simplified(data))


def _table(columns: Arrays, keep: np.ndarray, kind: type = float) -> pd.DataFrame | None:
    kept = {name: values[keep] for name, values in columns.items()}
    return pd.DataFrame(kept, dtype=kind) if columns else None


def _targets(draft: Draft) -> np.ndarray:
    """(N,) the target of each row with its flavour; empty where it is unknown."""
    if isinstance(draft.target, np.ndarray) or isinstance(draft.flavour, np.ndarray):
        label = np.frompyfunc(names.with_flavour, 2, 1)
        return np.asarray(label(np.asarray(draft.target, object), draft.flavour))
    only = np.array(names.with_flavour(draft.target, draft.flavour), object)
    return np.broadcast_to(only, len(draft.value))


def _skip_incomplete_rows(draft: Draft) -> list[str]:
    """Set ``draft.keep`` to the rows that have every number, and list why the others fail."""
    optional = (*draft.optional, *names.AUXILIARY, "W2", "massless")
    # A published quantity needs nothing beside its x and Q².
    is_placed = (draft.quantity > 0) & ~np.isnan(draft.kinematic("x") + draft.kinematic("Q2"))
    listed = {
        k: np.where(is_placed, 0, v) for k, v in draft.kinematics.items() if k not in optional
    }
    needed = [
        ("value", draft.value),
        *listed.items(),
        *draft.factors.items(),
        *((error.label, error.size) for error in draft.errors if error.treatment != "ignore"),
    ]
    keep = draft.keep = np.ones(len(draft.value), bool)
    skipped = []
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
        # HEPData prints bins without data, so there a missing value is nothing odd.
        if not (draft.format == "HEPData" and label == "value"):
            draft.warnings.append(
                f"{draft.name}: skipped {len(rows)} rows with no {label}: {some(places, 8)}."
            )
    if not keep.any():
        raise InputError(f"{draft.name} has no rows to read.")
    return skipped


def _uncorrelated(draft: Draft) -> np.ndarray:
    """(N,) the uncorrelated errors in quadrature, in the printed unit."""
    total = np.zeros(len(draft.value))
    for error in draft.errors:
        if error.treatment == "uncorrelated":
            message = f"the error in column {error.label!r} is negative. Give its size"
            draft.refuse(draft.keep & (error.size < 0) & (not error.signed), message)
            total = np.hypot(total, error.absolute(draft.value))
    return total


def _sources(draft: Draft) -> dict[str, np.ndarray]:
    """The (N,) shifts of each source: fractions if it is multiplicative."""
    sources = {}
    for error in (error for error in draft.errors if error.is_source):
        if (name := error.name) in sources:
            raise InputError(f"{draft.name}: two columns hold the source {name!r}. Rename one.")
        if error.treatment == "additive":
            shifts = error.absolute(draft.value) * draft.factor
            problem = "a shift overflows. Check it"
        else:
            fraction = np.where(error.size == 0, 0.0, error.size / draft.value)
            shifts = np.where(error.percent, error.size / 100, fraction)
            problem = f"a zero value has no fraction. Give --treat '{error.label}=additive'"
        draft.refuse(draft.keep & ~np.isfinite(shifts), problem)
        sources[error.name] = shifts
    return sources
