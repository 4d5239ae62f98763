"""The columns that have no role: their content, and whether any is an error that was missed."""

import re
from collections.abc import Container

import numpy as np

from bayes_sf.data import names
from bayes_sf.data.draft import Draft, some
from bayes_sf.data.formats.plain.columns import VALUES, Layout
from bayes_sf.data.parsing.grid import Grid
from bayes_sf.data.parsing.numbers import steps
from bayes_sf.errors import InputError

_LIKE_AN_ERROR = re.compile(r"(?i)err|sys|stat(?!e)|unc|norm|lumi|%")
_NORMALIZATION = re.compile("(?i)norm|lumi")
_MOST_ROWS = 2000


def split(
    grid: Grid, layout: Layout, decimal: str, worded: Container[int]
) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
    """By position, the unused and auxiliary columns of numbers, and all the columns of text."""
    numeric, text = {}, {}
    for i, header in enumerate(layout.headers):
        wanted = i not in layout.used or i in worded or header.role in names.AUXILIARY
        if not wanted or not header.name or header.role == "ignore":
            continue
        if i in worded:
            text[i] = np.array(grid.text(i), object)
            continue
        try:
            values = grid.parse(i, decimal)[0]
        except InputError:
            text[i] = np.array(grid.text(i), object)
        else:
            if not np.isnan(values).all():
                numeric[i] = values
    return numeric, text


def by_name(grid: Grid, layout: Layout, columns: dict[int, np.ndarray]) -> dict[str, np.ndarray]:
    """Without decoration and unit, where that leaves the names distinct."""
    named: dict[str, np.ndarray] = {}
    for i, values in columns.items():
        name = layout.headers[i].name
        named.setdefault(grid.headers[i] if name in named else name, values)
    return named


def unsettled_errors(
    draft: Draft, grid: Grid, layout: Layout, columns: dict[int, np.ndarray]
) -> list[str]:
    """The problem with each doubtful column, unless its numbers show it to be a total.

    That is the other errors in quadrature, on the value or on an unused raw cross section.
    """
    raw = {grid.headers[i]: columns[i] for i in columns if layout.headers[i].role in VALUES}
    problems = []
    for i in layout.doubtful:
        label = grid.headers[i]
        owners = {"the value": draft.value} | raw if i in columns else {}
        for name, owner in owners.items():
            unit = owner / 100 if layout.headers[i].percent else 1
            if _is_total(draft, columns[i], unit, owner):
                draft.notes.append(
                    f"{grid.name}: left out {label!r}, which is the total error of {name}."
                )
                break
        else:
            problems.append(
                f"{grid.name}: column {label!r} could be the total of the other errors or one "
                f"more. Settle it with --column '{label}=ignore' or --column '{label}=extra_u'."
            )
    return problems


def misplaced_error(grid: Grid, layout: Layout) -> list[str]:
    """A warning where the one absolute error follows an unused raw column, and not the value."""
    for i, header in layout.used.items():
        follows_raw = i > 0 and i - 1 not in layout.used and layout.headers[i - 1].role == "sigma"
        if header.role == "error" and follows_raw and not header.percent:
            label, value = grid.headers[i], grid.headers[layout.value or 0]
            raw = grid.headers[i - 1]
            if names.understand(label).role == "error" and "value" not in label.lower():
                return [
                    f"{grid.name}: {label!r} is taken as the error of {value!r}, but follows "
                    f"{raw!r}. If it belongs to that, give --column '{raw}=value'; if not, "
                    f"--column '{label}=stat_u'."
                ]
    return []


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
        with np.errstate(all="ignore"):
            total = np.sqrt(sum(error.absolute(draft.value) ** 2 for error in errors))
            gap = np.abs(total * np.abs(owner / draft.value) - size)
        judged = np.isfinite(gap)
        if judged.sum() >= 3 and np.mean(gap[judged] <= slack[judged]) >= 0.9:
            return True
    return False


def missed_errors(
    draft: Draft, grid: Grid, layout: Layout, columns: dict[int, np.ndarray]
) -> list[str]:
    """A warning of the columns that look like errors, unless the errors in use add up to them."""
    # Beside syst_c or syst_u, a plain syst is the total that they were split from.
    is_split = any(error.name.lower().startswith("sys") for error in draft.errors)
    sums_by_name = ("total", "error", *(["syst"] if is_split else []))
    # Such as g1(stat), beside A1 and g1.
    others = [
        names.formula(grid.headers[i])
        for i in columns
        if names.asymmetry(grid.headers[i]) or re.fullmatch("(?i)[fg][12l].?", grid.headers[i])
    ]
    suspects = [
        i
        for i in columns
        if _LIKE_AN_ERROR.search(grid.headers[i])
        and layout.headers[i].role not in (*sums_by_name, *VALUES)
        and not any(map(names.formula(grid.headers[i]).startswith, others))
    ]
    if not suspects:
        return []
    rows = slice(None, None, 1 + len(draft.value) // _MOST_ROWS)
    with np.errstate(all="ignore"):
        sums = _sums(draft, rows)
        missed = []
        for i in suspects:
            unit = draft.value[rows] / 100 if layout.headers[i].percent else 1
            size, step = np.abs(columns[i][rows] * unit), np.abs(steps(columns[i][rows]) * unit)
            agrees = np.abs(sums - size) <= 0.15 * size + np.minimum(step / 2, 0.1 * size)
            if not (agrees | np.isnan(size)).mean(axis=1).max() >= 0.8:
                missed.append(grid.headers[i])
    if not missed:
        return []
    return [
        f"{grid.name}: left out {some(missed)}, which may be errors. To use one, give --treat "
        f"'{missed[0]}=uncorrelated' (or additive, or multiplicative); to confirm that it is "
        f"not needed, --column '{missed[0]}=ignore'."
    ]


def _sums(draft: Draft, rows: slice) -> np.ndarray:
    """(5, N) the sums in quadrature that tables print beside the parts."""
    kinds = ("stat", "uncorrelated", "norm", "correlated")
    variance = {kind: np.zeros(len(draft.value[rows])) for kind in kinds}
    for error in draft.errors:
        if error.treatment == "uncorrelated":
            kind = "stat" if "stat" in error.label.lower() else "uncorrelated"
        else:
            kind = "norm" if _NORMALIZATION.search(error.label) else "correlated"
        variance[kind] += error.absolute(draft.value)[rows] ** 2
    stat, own, norm, shared = variance.values()
    systematic = [shared, shared + norm, own + shared, own + shared + norm]
    # With nothing beside it, an error as large as the statistical one is no sum.
    return np.sqrt([np.where(own > 0, stat + own, np.nan), *systematic])
