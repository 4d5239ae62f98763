"""The columns that have no role: their numbers, and whether any is an error that was missed."""

import contextlib
import re

import numpy as np

from bayes_sf.data import names
from bayes_sf.data.draft import Draft, some
from bayes_sf.data.formats.plain.columns import VALUES, Layout
from bayes_sf.data.parsing.grid import Grid
from bayes_sf.data.parsing.numbers import steps
from bayes_sf.errors import InputError

_LIKE_AN_ERROR = re.compile(r"(?i)err|sys|stat(?!e)|unc|norm|lumi|%")
_MOST_ROWS = 2000


def numeric(grid: Grid, layout: Layout, decimal: str) -> dict[int, np.ndarray]:
    """The unused and auxiliary columns that hold numbers, by position."""
    found = {}
    for i, header in enumerate(layout.headers):
        unused = i not in layout.used or header.role in names.AUXILIARY
        if unused and header.name and header.role != "ignore":
            with contextlib.suppress(InputError):
                found[i] = grid.parse(i, decimal)[0]
    return {i: values for i, values in found.items() if not np.isnan(values).all()}


def by_name(grid: Grid, layout: Layout, columns: dict[int, np.ndarray]) -> dict[str, np.ndarray]:
    """Without decoration and unit, where that leaves the names distinct."""
    named: dict[str, np.ndarray] = {}
    for i, values in columns.items():
        name = layout.headers[i].name
        named.setdefault(grid.headers[i] if name in named else name, values)
    return named


def missed_errors(
    draft: Draft, grid: Grid, layout: Layout, columns: dict[int, np.ndarray]
) -> list[str]:
    """A warning of the columns that look like errors, unless the errors in use add up to them."""
    # Beside syst_c or syst_u, a plain syst is the total that they were split from.
    is_split = any(error.name.lower().startswith("sys") for error in draft.errors)
    sums_by_name = ("total", "error", *(["syst"] if is_split else []))
    suspects = [
        i
        for i in columns
        if _LIKE_AN_ERROR.search(grid.headers[i])
        and layout.headers[i].role not in (*sums_by_name, *VALUES)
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
            kind = "norm" if re.search("(?i)norm|lumi", error.label) else "correlated"
        variance[kind] += error.absolute(draft.value)[rows] ** 2
    stat, own, norm, shared = variance.values()
    systematic = [shared, shared + norm, own + shared, own + shared + norm]
    # With nothing beside it, an error as large as the statistical one is no sum.
    return np.sqrt([np.where(own > 0, stat + own, np.nan), *systematic])
