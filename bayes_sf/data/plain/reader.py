"""Reading a plain table into a draft.

Each column that has a role is taken as a value, an error, a factor or a kinematic variable, and the
columns of text say what the values are. Reading goes on past a fault, so that a refusal lists
everything that is wrong with the table at once.
"""

import contextlib

import numpy as np

from bayes_sf.data import names, numbers, observables
from bayes_sf.data import text as limits
from bayes_sf.data.draft import Draft, ErrorColumn, Refusal
from bayes_sf.data.grid import RawTable
from bayes_sf.data.input_file import InputFile
from bayes_sf.data.measurements import JOINED, PROPAGATED, REDUCED
from bayes_sf.data.names import ERRORS, Header, squeeze
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.plain import columns, labels, unused
from bayes_sf.data.plain.columns import TEXT, Roles
from bayes_sf.messages import InputError
from bayes_sf.physics.kinematics import NEUTRINO_UNIT

_FIXING_X = {"x", "Q2", "y", "W2", "Elab", "sqrts", *names.AUXILIARY}


def read(file: InputFile, options: ReadOptions) -> Draft:
    """Read a plain table, or raise a `Refusal` that lists all that is wrong with it."""

    def could_be_name(label: str) -> bool:
        header = options.header_of(label)
        is_value = names.asymmetry(label) or names.quantity(label)
        return bool(header.role or names.mean_of(header.name) or is_value)

    printed = file.table(could_be_name, options)
    grid = labels.stacked(printed, options)
    layout = columns.arrange(grid.name, grid.headers, options)
    is_planned = options.is_planned and grid is printed and "counts" not in layout.roles
    if is_planned and layout.value is None and not any(map(names.quantity, grid.headers)):
        grid = RawTable(**vars(grid))
        grid.headers, grid.columns = [*grid.headers, "value"], [*grid.columns, 0.0 * grid.lines]
        layout = columns.arrange(grid.name, grid.headers, options)
    limits.check("sources", sum(h.role == "correlated" for h in layout.used.values()), grid.name)
    worded = {
        i: header
        for i, header in layout.used.items()
        if header.role in TEXT or (header.role == "charge" and labels.holds_words(grid, i))
    }
    counted = [i for i in layout.used if i not in worded]
    decimal = grid.decimal_mark(counted, options.decimal)
    draft = Draft(grid.name, file.format, grid.lines, np.ones(len(grid.lines)), notes=grid.notes)
    draft.used_options = {"header"} if tuple(printed.headers) == options.header else set()
    problems = list(layout.problems)
    for i in counted:
        try:
            _take_column(draft, grid, layout, i, decimal)
        except InputError as error:
            # A table that gives x and Q² does not depend on the rest of its kinematics.
            if (
                layout.used[i].role not in (*names.AUXILIARY, "W2")
                or not {"x", "Q2"} <= layout.roles
            ):
                problems.append(str(error))
    # One number in every row of a plan, or none, only holds the place of the values.
    if is_planned and not np.ptp(np.nan_to_num(draft.value)):
        draft.value = np.array([options.expected.get((grid.name, n), 1.0) for n in grid.lines])
    said, wrong_words = labels.read(draft, grid, worded)
    extra, text = unused.split(grid, layout, decimal, worded)
    wrong_meaning = []
    if layout.value is not None:
        problems += unused.unsettled_errors(draft, grid, layout, extra)
        problems += unused.misplaced_errors(draft, grid, layout, options)
        problems += [] if problems else unused.take_errors(draft, grid, layout, extra, options)
        try:
            _take_meaning(draft, grid, layout, said, options)
        except InputError as error:
            wrong_meaning.append(str(error))
    missing = _missing(grid.name, layout, options, observables.is_elastic(draft, options))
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
        raise Refusal(problems, file.format, draft.roles)
    draft.extra, draft.text = (unused.by_name(grid, layout, each) for each in (extra, text))
    draft.notes += [
        f"{grid.name}: left out {label!r}, which beside '{label[:-1]}i' seems to mean final. If it "
        f"is a factor on the values, give --column '{label}=factor'."
        for label, header in zip(grid.headers, layout.headers, strict=True)
        if header.role is None and columns.is_final(label, grid.headers)
    ]
    return draft


def _take_column(draft: Draft, grid: RawTable, layout: Roles, index: int, decimal: str) -> None:
    """Parse the column at ``index``, and put it into the draft according to its role."""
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
        draft.kinematics[role] = size * numbers.kinematic_factor(role, header.unit, place)
    draft.columns.append((label, role))


def _error(
    file: str, label: str, header: Header, size: np.ndarray, percent: np.ndarray
) -> ErrorColumn:
    """One error column. A source in percent is multiplicative, and ``norm`` belongs to its file."""
    percent = percent | header.percent
    treatment = "uncorrelated"
    if header.role == "correlated":
        relative = percent.any() and (percent | (size == 0) | np.isnan(size)).all()
        treatment = "multiplicative" if relative else "additive"
    source = f"norm ({file})" if header.name.lower() == "norm" else header.name
    tags = header.unit.split() if header.role == "correlated" else []
    error = ErrorColumn(label, treatment, size, percent, source)
    error.propagated, error.joined = PROPAGATED in tags, JOINED in tags
    return error


def _missing(file: str, layout: Roles, options: ReadOptions, elastic: bool) -> list[str]:
    """What the table lacks, as far as its names show."""
    roles, problems = layout.roles | options.constants.keys(), []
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
    draft: Draft, grid: RawTable, layout: Roles, said: labels.Labels, options: ReadOptions
) -> None:
    """Set the draft's observable, unit, process, beam charge and kind of asymmetry."""
    at = layout.value or 0
    value = layout.used[at]
    if said.charge is not None and "charge" not in draft.kinematics:
        draft.kinematics["charge"] = said.charge
        draft.optional += ("charge",)
    kind = draft.kinematics.get("asymmetry_kind", said.asymmetry_kind)
    if _is_published(draft, grid, layout, said, options):
        observables.name_quantities(draft, grid.headers[at])
        value, kind, said.is_ratio = value._replace(unit=""), None, False
    elif said.words is not None:
        observables.name_quantities(draft, said.words)
    # A value's column named Apar or A1n says what the other columns leave open.
    if named := names.asymmetry(grid.headers[at]):
        roles = layout.roles | options.constants.keys()
        if kind is None and not roles & {"asymmetry_kind", "transverse"}:
            kind = np.full(len(grid.lines), named[0])
        draft.target = named[1] or None if draft.target is None else draft.target
    if kind is not None:
        draft.kinematics["asymmetry_kind"], draft.asymmetry, draft.process = kind, True, "polarized"
        if (kind < 2).any():
            draft.kinematics["transverse"] = np.where(kind < 2, kind, np.nan)
        # A1 and A2 do not depend on the beam.
        draft.optional += ("transverse", "Elab", "y") if (kind >= 2).any() else ()
    draft.asymmetry |= value.role == "asymmetry"
    stated, unit = _stated(grid.headers[at], value, said, layout.displaced)
    observables.resolve(draft, stated, unit, options, grid.name)
    raw = draft.observables is not None
    polarized = draft.asymmetry or draft.kinematics.keys() & {"spin", "transverse", "helicity"}
    if draft.unit == NEUTRINO_UNIT or (raw and said.neutrino):
        draft.process = "neutrino"
    elif said.observable == REDUCED or ((raw or stated) and not polarized):
        draft.process = said.current
    if said.is_ratio:
        draft.process = "ratio"
    if draft.quantity.any() or "obs" in options.constants:
        draft.process = "neutrino" if said.neutrino else draft.process or said.current
    elif said.is_ratio or observables.has_two_targets(draft).any():
        observables.refuse_other_ratios(draft, said.neutrino or said.current == "cc")
    if value.role == "counts":
        _from_counts(draft, options)
    for i, header in layout.used.items():
        if header.role in ERRORS and not _same_unit(header.unit, value.unit or unit):
            raise InputError(
                f"{grid.name}, column {grid.headers[i]!r}: the unit {header.unit!r} is not that "
                "of the value. Give errors in the value's unit or in %."
            )


def _is_published(
    draft: Draft, grid: RawTable, layout: Roles, said: labels.Labels, options: ReadOptions
) -> bool:
    """Whether the name of the value's column says which published quantity the rows are.

    Where --column chose it, it may be a cross section under another name, if an option says so.
    """
    label = grid.headers[layout.value or 0]
    if not (named := names.quantity(label)) or layout.used[layout.value or 0].role != "value":
        return False
    is_chosen = options.rule_for(label, grid.headers) is not None
    if is_chosen and (options.observable or options.stated_process == "ratio"):
        return False
    is_stated = said.words is not None or said.observable or said.has_spin
    if is_stated and not layout.displaced and is_chosen:
        return False
    if said.words is not None and not layout.displaced:
        stated = {names.quantity(word) for word in set(said.words) - {""}}
        is_stated = {each and each.code for each in stated} != {named.code}
        if not is_stated and stated != {names.Quantity(named.code)}:
            return False
    # Ratios of two targets' cross sections are often called R as well.
    of_two = observables.has_two_targets(draft).any() or "/" in str(options.constants.get("target"))
    is_ratio = named.code == names.R and not named.target and (of_two or said.is_ratio)
    if is_ratio and said.words is None and "obs" not in options.constants:
        is_stated = True
    if is_stated and not is_chosen:
        raise InputError(
            f"{grid.name}: the column {label!r} may not be the structure function of that name. To "
            f"take it as what the columns obs and target say, give --column '{label}=value'."
        )
    if named.target and isinstance(draft.target, np.ndarray):
        raise InputError(
            f"{grid.name}: {label!r} names one target, and the rows several. Rename it."
        )
    return layout.displaced or not is_stated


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
    """Whether what stands in brackets after an error's name agrees with the unit of the value."""
    if squeeze(error) in ("1", "abs", squeeze(value)) or {*error.split()} <= {PROPAGATED, JOINED}:
        return True
    with contextlib.suppress(InputError):
        return numbers.value_factor(error, "") == numbers.value_factor(value, "")
    return False


def _from_counts(draft: Draft, options: ReadOptions) -> None:
    """Divide counts by the exposure, with the Poisson error √counts if the table gives none."""
    if not any(error.treatment == "uncorrelated" for error in draft.errors):
        size = np.sqrt(np.maximum(draft.value, 1))
        draft.errors.append(ErrorColumn("√counts, at least 1", "uncorrelated", size))
    if "exposure" not in draft.kinematics and "exposure" in options.constants:
        raise InputError(f"{draft.name} has counts but no column 'exposure'. Add it.")
    draft.factor = draft.factor / draft.kinematics.get("exposure", 1.0)
