"""From the cells of a plain table to a draft."""

import contextlib

import numpy as np

from bayes_sf.data import grid as grids
from bayes_sf.data import names, numbers, observables, validation
from bayes_sf.data import text as limits
from bayes_sf.data.draft import Draft, ErrorColumn, Refusal
from bayes_sf.data.grid import Grid
from bayes_sf.data.input_file import InputFile
from bayes_sf.data.measurements import JOINED, PROPAGATED, REDUCED
from bayes_sf.data.names import Header, squeeze
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.plain import columns, labels, unused
from bayes_sf.data.plain.columns import ERRORS, TEXT, Layout
from bayes_sf.messages import InputError
from bayes_sf.physics.kinematics import NEUTRINO_UNIT

_FIXING_X = {"x", "Q2", "y", "W2", "Elab", "sqrts", *names.AUXILIARY}


def recognizes(file: InputFile) -> bool:
    return file.files is None


def read(file: InputFile, options: ReadOptions) -> Draft:
    def known(label: str) -> bool:
        return columns.is_known(label, options.column)

    name, header = file.name, options.header
    if file.frame is not None:
        format, grid = "DataFrame", grids.from_dataframe(file.frame, name)
        if len(header) == len(grid.headers) and not any(map(known, grid.headers)):
            grid.headers = list(header)
    elif file.is_workbook:
        format = "xlsx"
        grid = grids.from_xlsx(file.content, name, known, options.sheet, header)
    else:
        format = "table"
        grid = grids.from_text(file.text, name, known, options.delimiter, options.decimal, header)
    draft = _interpret(labels.stacked(grid, options), format, options)
    if tuple(grid.headers) == header:
        draft.used_options.add("header")
    return draft


def _interpret(grid: Grid, format: str, options: ReadOptions) -> Draft:
    layout = columns.arrange(grid.name, grid.headers, options)
    limits.check("sources", sum(h.role == "correlated" for h in layout.used.values()), grid.name)
    worded = {
        i: header
        for i, header in layout.used.items()
        if header.role in TEXT or (header.role == "charge" and labels.holds_words(grid, i))
    }
    counted = [i for i in layout.used if i not in worded]
    decimal = grid.decimal_mark(counted, options.decimal)
    draft = Draft(grid.name, format, grid.lines, np.ones(len(grid.lines)), notes=list(grid.notes))
    problems = list(layout.problems)
    for i in counted:
        try:
            _take_column(draft, grid, layout, i, decimal)
        except InputError as error:
            # A table that gives x and Q² does not depend on the rest of its kinematics.
            if layout.used[i].role not in (*names.AUXILIARY, "W2") or not _has_x_and_q2(layout):
                problems.append(str(error))
    said, wrong_words = labels.read(grid, worded, ~np.isnan(draft.value))
    labels.label(grid, layout, said, options)
    extra, text = unused.split(grid, layout, decimal, worded)
    if layout.value is not None:
        problems += unused.unsettled_errors(draft, grid, layout, extra)
        problems += unused.misplaced_errors(draft, grid, layout, options)
        sizes = {str(rule.size).lower() for rule in options.normalization}
        spare = {
            i: each for i, each in extra.items() if layout.headers[i].name.lower() not in sizes
        }
        problems += [] if problems else unused.take_errors(draft, grid, layout, spare, options)
    wrong_meaning = []
    if layout.value is not None:
        try:
            _take_meaning(draft, grid, layout, said, options)
        except InputError as error:
            wrong_meaning.append(str(error))
    missing = _missing(grid.name, layout, options, validation.is_elastic(draft, options))
    problems += wrong_words + missing + wrong_meaning
    draft.columns += [(grid.headers[i], str(header.role)) for i, header in worded.items()]
    taken = {label for label, _ in draft.roles}
    draft.columns += [
        (label, "left out")
        for i, label in enumerate(grid.headers)
        if label
        and (label not in taken or (i not in layout.used and grid.headers.count(label) > 1))
    ]
    if problems:
        raise Refusal(problems, format, draft.roles)
    draft.extra, draft.text = (unused.by_name(grid, layout, each) for each in (extra, text))
    draft.notes += [
        f"{grid.name}: left out {label!r}, which beside '{label[:-1]}i' seems to mean final. If it "
        f"is a factor on the values, give --column '{label}=factor'."
        for label, header in zip(grid.headers, layout.headers, strict=True)
        if header.role is None and columns.is_final(label, grid.headers)
    ]
    return draft


def _has_x_and_q2(layout: Layout) -> bool:
    return {"x", "Q2"} <= {header.role for header in layout.used.values()}


def _take_column(draft: Draft, grid: Grid, layout: Layout, index: int, decimal: str) -> None:
    header, label = layout.used[index], grid.headers[index]
    size, percent = grid.parse(index, decimal)
    role = str(header.role)
    if role in ERRORS:
        draft.errors.append(_error(grid.name, label, header, size, percent))
        return
    if percent.any() or header.percent:
        raise InputError(
            f"{grid.place(int(np.argmax(percent)), index)}: only an error can be in percent. "
            "Give a plain number."
        )
    if index == layout.value:
        role, draft.value = "value", size
    elif role == "factor":
        draft.factors[header.name] = size
    elif role == "coefficient":
        role = f"coef_{header.name}"
        draft.kinematics[role] = size
    else:
        place = f"{grid.name}, column {label!r}"
        with np.errstate(over="ignore"):
            draft.kinematics[role] = size * numbers.kinematic_factor(role, header.unit, place)
    draft.columns.append((label, role))


def _error(
    file: str, label: str, header: Header, size: np.ndarray, percent: np.ndarray
) -> ErrorColumn:
    percent = percent | header.percent
    treatment = "uncorrelated"
    if header.role == "correlated":
        relative = percent.any() and (percent | (size == 0) | np.isnan(size)).all()
        treatment = "multiplicative" if relative else "additive"
    source = f"norm ({file})" if header.name.lower() == "norm" else header.name
    tags = header.unit.split() if header.role == "correlated" else []
    return ErrorColumn(
        label,
        treatment,
        size,
        percent,
        source,
        propagated=PROPAGATED in tags,
        joined=JOINED in tags,
    )


def _missing(file: str, layout: Layout, options: ReadOptions, elastic: bool) -> list[str]:
    """What the table lacks, as far as its names show."""
    roles = {header.role for header in layout.used.values()}
    roles |= {constant.role for constant in options.set}
    problems = []
    fixing = roles & _FIXING_X
    two_suffice = len(fixing & {"Q2", "nu"}) + bool(fixing & {"W2", "W"}) >= 2
    if not elastic and "x" not in roles and len(fixing) < 3 and not two_suffice:
        problems.append(
            f"{file}: there is no x, nor enough other kinematics to find it. Name its column "
            "with --column NAME=x."
            + " If it is elastic, give --process elastic."
            * (len(fixing) > 1)
        )
    has_error = any(header.role in (*ERRORS, "counts") for header in layout.headers)
    if not has_error and not roles & set(ERRORS) and options.covariance is None:
        problems.append(
            f"{file}: the points have no uncertainty. Add a column such as stat_u, or name one "
            "with --column NAME=stat_u."
        )
    if "counts" in roles and "exposure" not in roles:
        problems.append(f"{file} has counts but no column 'exposure'. Add it.")
    return problems


def _take_meaning(
    draft: Draft, grid: Grid, layout: Layout, said: labels.Labels, options: ReadOptions
) -> None:
    """The observable with its unit, the process, the beam and the target."""
    at = layout.value or 0
    value = layout.used[at]
    _take_labels(draft, said)
    draft.asymmetry |= value.role == "asymmetry"
    stated, unit = _stated(grid.headers[at], value, said, layout.displaced)
    meaning = observables.resolve(stated, unit, options, grid.name)
    draft.factor, draft.unit = meaning.factor, meaning.unit
    draft.used_options |= meaning.used_options
    raw = meaning.observable != REDUCED
    if raw:
        draft.observables = np.full(len(draft.value), meaning.observable)
    polarized = draft.asymmetry or draft.kinematics.keys() & {"spin", "transverse", "helicity"}
    if draft.unit == NEUTRINO_UNIT or (raw and said.neutrino):
        draft.process = "neutrino"
    elif said.observable == REDUCED or ((raw or stated) and not polarized):
        draft.process = said.current
    if said.is_ratio:
        draft.process = "ratio"
    if draft.process == "ratio" or validation.has_two_targets(draft).any():
        validation.refuse_other_ratios(draft, said.neutrino or said.current == "cc")
    if value.role == "counts":
        _from_counts(draft, options)
    for i, header in layout.used.items():
        if header.role in ERRORS and not _same_unit(header.unit, value.unit or unit):
            raise InputError(
                f"{grid.name}, column {grid.headers[i]!r}: the unit {header.unit!r} is not that "
                "of the value. Give errors in the value's unit or in %."
            )


def _stated(
    label: str, value: Header, said: labels.Labels, displaced: bool
) -> tuple[str | None, str]:
    """The observable and the unit that the table states for the chosen column."""
    named = REDUCED if value.role == "reduced" else None
    named = named or names.raw_observable(names.understand(label).name)
    # The columns obs and unit describe the table's own value, not a raw column beside it.
    if displaced:
        return named, value.unit
    unit = value.unit or said.unit
    with contextlib.suppress(InputError):
        if said.observable == REDUCED and numbers.value_factor(unit, "")[1]:
            return named, unit
    return named or said.observable, unit


def _same_unit(error: str, value: str) -> bool:
    if squeeze(error) in ("1", "abs", squeeze(value)) or {*error.split()} <= {PROPAGATED, JOINED}:
        return True
    with contextlib.suppress(InputError):
        return numbers.value_factor(error, "") == numbers.value_factor(value, "")
    return False


def _take_labels(draft: Draft, said: labels.Labels) -> None:
    draft.target, draft.flavour = said.target, said.flavour
    draft.notes += said.notes
    if said.charge is not None and "charge" not in draft.kinematics:
        draft.kinematics["charge"] = said.charge
        draft.optional += ("charge",)
    kind = draft.kinematics.get("asymmetry_kind", said.asymmetry_kind)
    if kind is None:
        return
    draft.kinematics["asymmetry_kind"] = kind
    draft.asymmetry, draft.process = True, "polarized"
    if (kind < 2).any():
        draft.kinematics["transverse"] = np.where(kind < 2, kind, np.nan)
    # A1 and A2 do not depend on the beam.
    if (kind >= 2).any():
        draft.optional += ("transverse", "Elab", "y")


def _from_counts(draft: Draft, options: ReadOptions) -> None:
    if not any(error.treatment == "uncorrelated" for error in draft.errors):
        size = np.sqrt(np.maximum(draft.value, 1))
        draft.errors.append(ErrorColumn("√counts, at least 1", "uncorrelated", size))
    if "exposure" not in draft.kinematics and any(c.role == "exposure" for c in options.set):
        raise InputError(f"{draft.name} has counts but no column 'exposure'. Add it.")
    with np.errstate(all="ignore"):
        draft.factor = draft.factor / draft.kinematics.get("exposure", 1.0)
