"""The columns of a plain table that are not in use, and whether any is an error that was missed.

Tables print sums of errors beside their parts, and errors of other quantities beside those of the
value. To count such a column makes the errors too large, and to leave out a real error makes them
too small. So each column that looks like an error is compared with the sums in quadrature of the
errors in use. If that does not explain it, the table is refused with the options that settle it.
"""

import contextlib
import dataclasses
import re
from collections.abc import Container

import numpy as np

from bayes_sf.data import names
from bayes_sf.data.draft import Draft, ErrorColumn, in_quadrature, some
from bayes_sf.data.grid import RawTable
from bayes_sf.data.measurements import Arrays
from bayes_sf.data.names import VALUES
from bayes_sf.data.numbers import steps
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.plain.columns import Roles
from bayes_sf.messages import InputError

_LIKE_AN_ERROR = re.compile(r"(?i)err|sys(?!tem(?!at))|stat(?!e|us|ion)|(?<!f)unc|norm|lumi|ptp|%")
_WORDS_OF_ERRORS = re.compile(
    r"err(?:or)?s?|syst?(?:ematic)?|stat(?:istical)?|unc(?:ert(?:ainty)?)?|tot(?:al)?|[%.,\[\]]"
)
_NORMALIZATION = re.compile("(?i)norm|lumi")
_MOST_ROWS = 2000
"""A sample of this many rows is enough to tell whether a column is a sum."""
ByPosition = dict[int, np.ndarray]


def split(
    grid: RawTable, layout: Roles, decimal: str, worded: Container[int]
) -> tuple[ByPosition, ByPosition]:
    """Parse the columns that cuts may name. Returns those of numbers and those of text, by
    position.

    They are the unused columns, the auxiliary kinematics, and the ``worded`` columns that `labels`
    reads.
    """
    numeric, text = {}, {}
    for i, header in enumerate(layout.headers):
        wanted = i not in layout.used or i in worded or header.role in names.AUXILIARY
        if not wanted or not header.name or header.role == "ignore":
            continue
        values = None
        with contextlib.suppress(InputError):
            values = None if i in worded else grid.parse(i, decimal)[0]
        if values is None:
            text[i] = np.array(grid.text(i), object)
        elif not np.isnan(values).all():
            numeric[i] = values
    return numeric, text


def by_name(grid: RawTable, layout: Roles, columns: ByPosition) -> Arrays:
    """Key columns by name, without decoration and unit where the names stay distinct."""
    named: Arrays = {}
    for i, values in columns.items():
        name = layout.headers[i].name
        named.setdefault(grid.headers[i] if name in named else name, values)
    return named


def unsettled_errors(draft: Draft, grid: RawTable, layout: Roles, columns: ByPosition) -> list[str]:
    """List the problem with each column named just "error" beside others, unless it is their total.

    The total is the other errors in quadrature, on the value or on an unused raw cross section.
    """
    raw = {grid.headers[i]: columns[i] for i in columns if layout.headers[i].role in VALUES}
    problems = []
    for i in layout.doubtful:
        label = grid.headers[i]
        owners = {"the value": draft.value} | raw if i in columns else {}
        for name, owner in owners.items():
            unit = owner / 100 if layout.headers[i].percent else 1
            if _is_total(draft, columns[i], unit, owner):
                note = f"{grid.name}: left out {label!r}, which is the total error of {name}."
                draft.notes.append(note)
                break
        else:
            problems.append(
                f"{grid.name}: column {label!r} could be the total of the other errors or one "
                f"more. Settle it with --column '{label}=ignore' or --column '{label}=extra_u'."
            )
    return problems


def misplaced_errors(
    draft: Draft, grid: RawTable, layout: Roles, options: ReadOptions
) -> list[str]:
    """List the problem with each absolute error that may belong to another cross section.

    That is one that follows an unused raw column, or any other where --column chose the raw one.
    """
    problems, at = [], layout.value or 0
    absolute = {error.label for error in draft.errors if not np.all(error.percent)}
    is_raw = names.understand(grid.headers[at]).role == "sigma" or options.unit is not None
    for i, header in layout.used.items():
        label, value = grid.headers[i], grid.headers[at]
        if label not in absolute or header.unit or options.rule_for(label, grid.headers):
            continue
        follows_raw = i > 0 and i - 1 not in layout.used and layout.headers[i - 1].role == "sigma"
        if header.role == "error" and follows_raw and "value" not in label.lower():
            other = grid.headers[i - 1]
        elif layout.displaced and is_raw and not (header.role == "error" and i == at + 1):
            roles = {each: names.understand(each).role for each in grid.headers if each != value}
            other = next(each for each, role in roles.items() if role in VALUES[:2])
        else:
            continue
        suffix = "_c" if header.role == "correlated" else "_u"
        problems.append(
            f"{grid.name}: the absolute error {label!r} could belong to {value!r} or to "
            f"{other!r}. For the first, give --column '{label}={suffix}'; otherwise fit the "
            f"second, with --column '{other}=value'."
        )
    return problems


def _is_total(
    draft: Draft, printed: np.ndarray, unit: np.ndarray | float, owner: np.ndarray
) -> bool:
    """Whether a column, times its unit, is a sum of the relative errors times the (N,) owner."""
    groups = (
        draft.errors,
        [error for error in draft.errors if not _NORMALIZATION.search(error.label)],
        [error for error in draft.errors if not error.is_source],
    )
    size = np.abs(printed * unit)
    slack = 0.03 * size + np.minimum(np.abs(steps(printed) * unit) / 2, 0.05 * size)
    is_value = np.allclose(owner, draft.value, rtol=0.1, atol=0, equal_nan=True)
    # An error as large as the only other one is no sum.
    for errors in (group for group in groups if len(group) > is_value):
        gap = np.abs(in_quadrature(errors, draft.value) * np.abs(owner / draft.value) - size)
        judged = np.isfinite(gap)
        if judged.sum() >= 3 and np.mean(gap[judged] <= slack[judged]) >= 0.9:
            return True
    return False


def take_errors(
    draft: Draft, grid: RawTable, layout: Roles, columns: ByPosition, options: ReadOptions
) -> list[str]:
    """Account for each unused column that looks like an error. Returns the problem with the rest.

    One that belongs to another column, or that the errors in use add up to, is not needed. A total
    counts with what it holds beyond them, and ``syst`` as it does beside ``stat``.
    """
    # A column that --normalization takes its sizes from is in use.
    headers, sizes = layout.headers, {str(rule.size).lower() for rule in options.normalization}
    spare = [i for i in columns if headers[i].name.lower() not in sizes]
    raw, missed = [columns[i] for i in spare if headers[i].role in VALUES], []
    # A total comes last, since it holds the systematic error too.
    for i in sorted(spare, key=lambda i: (headers[i].role != "syst", headers[i].role == "total")):
        label, header = grid.headers[i], layout.headers[i]
        is_named = header.role in ("syst", "total")
        percent = header.percent or any(names.matches(label, each) for each in options.percent)
        percent |= is_named and any("%" in cell for cell in grid.text(i))
        error = ErrorColumn(label, "uncorrelated", np.abs(columns[i]), percent, header.name)
        if header.role == "total":
            if not any(_is_total(draft, columns[i], 1, owner) for owner in raw):
                draft.errors.append(dataclasses.replace(error, treatment="ignore", is_total=True))
        elif header.role == "syst":
            if not _is_summed(draft, error):
                _take_systematic(draft, error)
        elif header.role in (None, "stat") and _may_be_error(draft, error, grid.headers, layout):
            missed += [] if _is_summed(draft, error) else [label]
    if not missed:
        return []
    return [
        f"{grid.name}: {some(missed)} may be errors, and would be left out. To use one, give "
        f"--treat '{missed[0]}=uncorrelated'. If it moves all points together, as a normalization "
        f"does, write multiplicative or additive there. If it is not needed, give "
        f"--column '{missed[0]}=ignore'."
    ]


def _take_systematic(draft: Draft, error: ErrorColumn) -> None:
    """Beside a smaller ``syst_c`` or ``syst_u``, a plain ``syst`` is the total they are part of."""
    parts = [each for each in draft.errors if each.name.lower().startswith("sys")]
    size, part = error.absolute(draft.value), in_quadrature(parts, draft.value)
    words = "as an uncorrelated error"
    if parts and np.mean(part > np.abs(size)) < 0.2:
        error.size, error.percent = np.sqrt(np.maximum(size**2 - part**2, 0)), False
        words += f", with what it holds beyond {some([repr(each.label) for each in parts])}"
    error.size = np.nan_to_num(error.size)
    draft.errors.append(error)
    draft.notes.append(
        f"{draft.name}: counted {error.label!r} {words}. If it is common to the points, give "
        f"--treat '{error.label}=multiplicative'; if the other errors hold it, --column "
        f"'{error.label}=ignore'."
    )


def _may_be_error(draft: Draft, error: ErrorColumn, labels: list[str], layout: Roles) -> bool:
    """Whether a column has the name and the size of an error of the value."""
    value = names.formula(layout.headers[layout.value or 0].name)
    key = names.formula(error.label)
    owner = _WORDS_OF_ERRORS.sub("", key)
    owners = {owner, re.sub("^(?:delta|d|δ)", "", owner)} - {""}
    if value not in owners and not _LIKE_AN_ERROR.search(error.label):
        return False
    # Such as g1(stat) beside g1, dFsyst beside F2, or x_err.
    others = {names.formula(names.understand(each).name) for each in set(labels) - {error.label}}
    others |= {other[0] for other in others if re.fullmatch("[fg][12l].?", other)}
    if owners & (others - {value}) and (owner != key.replace("%", "") or owner[:1] in "dδ"):
        return False
    size = error.size[error.size > 0]
    # An integrated luminosity or a polarization is too large for an error, even in percent.
    largest = 40 if error.percent else max(40, np.nanmedian(np.abs(draft.value)))
    return bool(len(size) and np.median(size) < largest)


def _is_summed(draft: Draft, column: ErrorColumn) -> bool:
    """Whether the errors in use hold this one: as a sum in quadrature, or divided by setting."""
    rows = slice(None, None, 1 + len(draft.value) // _MOST_ROWS)
    used = [error for error in draft.errors if error.treatment != "ignore"]
    size = np.abs(column.absolute(draft.value))[rows]
    step = size * steps(column.size[rows]) / column.size[rows]
    slack = 0.15 * size + np.minimum(np.nan_to_num(step) / 2, 0.1 * size)
    excess = np.nan_to_num(_sums(used, draft.value, column.label)[:, rows] - size)
    sources = [error.absolute(draft.value)[rows] for error in used if error.is_source]
    equal = np.isclose(np.abs(sources).reshape(-1, len(size)), size, rtol=1e-3, atol=0)
    is_divided = equal.any(axis=0).mean() >= 0.8 > equal.mean(axis=1).max(initial=0)
    numbered = [e for e in used if re.fullmatch(rf"{re.escape(column.name)}_?[0-9]+", e.name)]
    is_divided |= len(numbered) > 1 and not column.name.lower().startswith("sys")
    # Where one part alone exceeds a rounded total, tables print the others as zero.
    slack = np.nan_to_num(slack)
    agrees, holds = ((each <= slack).mean(axis=1) for each in (np.abs(excess), -excess))
    return bool(is_divided or ((agrees >= 0.5) & (holds >= 0.8)).any())


def _sums(errors: list[ErrorColumn], value: np.ndarray, label: str) -> np.ndarray:
    """(M, N) the sums in quadrature that tables print beside the parts, under such a label."""
    norm = [e for e in errors if e.is_source and _NORMALIZATION.search(e.label)]
    shared = [e for e in errors if e.is_source and not _NORMALIZATION.search(e.label)]
    stat = [e for e in errors if not e.is_source and re.search("(?i)stat|st_u", e.label)]
    own = [e for e in errors if not e.is_source and not re.search("(?i)stat|st_u", e.label)]
    groups = [shared, own + shared] + [shared + norm] * bool(shared)
    groups += [own + shared + norm] * bool(own + shared)
    if "sys" not in label.lower():
        # With nothing beside it, an error as large as the statistical one is no sum.
        groups += [stat + own, stat + own + shared, errors] if own + shared + norm else []
        groups += [stat] * ("stat" in label.lower())
    sums = [in_quadrature(group, value) for group in groups if group]
    return np.reshape(sums, (len(sums), len(value)))
