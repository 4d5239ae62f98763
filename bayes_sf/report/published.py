"""Reading published structure functions, which --published sets beside ours.

They come from a plain table or a HEPData record, opened as data files are. Unlike a data file, such
a table holds results such as R or F2, and each value needs only one total error, since it is
compared with ours and never fitted.

A pull is the distance of our value from the published one, in units of both errors in quadrature.
`match` pairs each published point with one of our values. The pairs make up a result's table
``published``, which the other functions here sum up for the screen, the page and the figures.
"""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.data import grid, names, numbers
from bayes_sf.data.draft import some
from bayes_sf.data.hepdata import tables
from bayes_sf.data.input_file import open_input
from bayes_sf.data.options import ReadOptions
from bayes_sf.messages import InputError
from bayes_sf.results.printing import Section
from bayes_sf.results.result import Result
from bayes_sf.uncertain import is_bounded

Source = str | os.PathLike[str] | pd.DataFrame

_AXES = ("x", "Q2", "W2")
_EDGES = {f"{axis.lower()}{end}": f"{axis}_{end}" for axis in _AXES for end in ("min", "max")}
_SPELLINGS = {"sig(l)/sig(t)": "r", "sigl/sigt": "r", "g1/f1": "g1f1", "g2/f1": "g2f1"}
_OF_TARGET = re.compile(r"(.+?)\(?(p|d|n|deut)\)?")
_PARTS = ("stat", "syst", "uncorrelated", "correlated")


class Wanted(NamedTuple):
    """The quantities to look for, and what the user says about the table's columns."""

    quantities: Sequence[str]
    columns: Mapping[str, str]
    """The quantity that the user says a column holds, by the `names.squeeze` of its name."""
    errors: Sequence[str]
    """Globs of the errors to use; none for all of them."""

    def meaning(self, header: str) -> tuple[str, str | None] | None:
        """The quantity that a name means, if any, and the target of a name such as ``G1P``."""
        key = names.squeeze(header)
        if key in self.columns:
            return self.columns[key], None
        known = {names.squeeze(q): q for q in self.quantities if q not in self.columns.values()}
        if (key := _SPELLINGS.get(key, key)) in known:
            return known[key], None
        match = _OF_TARGET.fullmatch(key)
        return (known[match[1]], names.target(match[2])) if match and match[1] in known else None

    def takes(self, error: str) -> bool:
        """Whether the user names this error."""
        return any(fnmatchcase(error.lower(), glob.lower()) for glob in self.errors)


class Values(NamedTuple):
    """The published values of one quantity, from one column or one HEPData table."""

    quantity: str
    rows: pd.DataFrame
    """``published``, ``published_err``, and what the table has of x, Q2, W2, their bins' edges
    and target."""
    errors: list[str]
    """The names of the errors that were added in quadrature."""


def read(source: Source, wanted: Wanted) -> list[Values]:
    """Read every wanted quantity of a table or a record, without the rows that lack a value."""
    name = "The published table" if isinstance(source, pd.DataFrame) else str(source)
    file = open_input(source, name)
    if file.format.startswith("HEPData"):
        blocks = tables.blocks_of(file, ReadOptions())
        found = [each for block in blocks for each in _from_block(block, name, wanted)]
        headers = list(dict.fromkeys(block.name for block in blocks))
    else:
        table = file.table(
            lambda h: bool(names.understand(h).role or wanted.meaning(h)), ReadOptions()
        )
        found, headers = list(_from_table(table, wanted)), table.headers
    if not found:
        raise InputError(
            f"{name} has none of {', '.join(wanted.quantities)} among "
            f"{some([each for each in headers if each], 12)}. Name the column, as in --published "
            f"{wanted.quantities[-1]}=COLUMN."
        )
    found = [each._replace(rows=each.rows.dropna(subset="published")) for each in found]
    for quantity, rows, errors in found:
        axes = [key for key in _AXES if key in rows]
        if not axes or not (rows[axes] > 0).all(axis=None):
            raise InputError(
                f"{name}: every published value needs a positive x, Q2 or W2. Add them."
            )
        if not errors or rows["published_err"].isna().any():
            raise InputError(
                f"{name}: some values of {quantity} have no error. Complete them, or name the "
                "errors' columns, as in --published errors=stat,sys."
            )
    return found


def _from_table(table: grid.RawTable, wanted: Wanted) -> Iterator[Values]:
    """Find the quantities of a plain table, in their own columns or in ``value`` by ``obs``."""
    headers = [names.understand(header) for header in table.headers]
    column = {header.role: i for i, header in enumerate(headers)}
    meant = {i: each for i, text in enumerate(table.headers) if (each := wanted.meaning(text))}
    meant = {i: each for i, each in meant.items() if headers[i].role not in _AXES}
    for i, (quantity, target) in meant.items():
        rows, errors = _rows(table, i, wanted, alone=len(meant) == 1)
        yield Values(quantity, rows.assign(target=target) if target else rows, errors)
    if not meant and "value" in column and "obs" in column:
        rows, errors = _rows(table, column["value"], wanted, alone=True)
        for observable, part in rows.groupby(np.array(table.columns[column["obs"]])):
            if meaning := wanted.meaning(str(observable)):
                yield Values(meaning[0], part, errors)


def _place(table: grid.RawTable) -> pd.DataFrame:
    """The x, Q2, W2, bin edges and target of each row, as far as the table has them."""
    place: dict[str, np.ndarray | list[str]] = {}
    for i, header in enumerate(map(names.understand, table.headers)):
        key = header.role if header.role in _AXES else _EDGES.get(names.squeeze(header.name))
        if key in place:
            raise InputError(f"{table.name}: two columns mean {key}. Remove one.")
        if key:
            factor = numbers.kinematic_factor(key.partition("_")[0], header.unit, table.name)
            place[key] = table.parse(i)[0] * factor
        elif header.role == "target":
            place["target"] = [names.target(str(cell)) for cell in table.columns[i]]
    return pd.DataFrame(place, range(len(table.lines)))


def _error_columns(table: grid.RawTable, value: int, wanted: Wanted, alone: bool) -> list[int]:
    """The columns of the errors to add: those that the user names, else a total, else all parts.

    An error that is not named after the quantity counts only if that is ``alone`` in the table.
    """
    own, keys = names.squeeze(table.headers[value]), list(map(names.squeeze, table.headers))
    roles = {
        i: names.understand(key.removeprefix(own) if key.startswith(own) else header).role
        for i, (key, header) in enumerate(zip(keys, table.headers, strict=True))
        if i != value and (alone or key.startswith(own))
    }
    if wanted.errors:
        return [i for i in roles if wanted.takes(table.headers[i])]
    totals = [i for i, role in roles.items() if role == "total"]
    single = [i for i, role in roles.items() if role == "error"]
    parts = [i for i, role in roles.items() if role in _PARTS]
    if not totals and (len(single) > 1 or (single and parts)):
        raise InputError(
            f"{table.name}: column {table.headers[single[0]]!r} could be the total of the other "
            "errors or one more. Name those to add, as in --published errors=stat,sys."
        )
    return totals[:1] or single or parts


def _rows(
    table: grid.RawTable, at: int, wanted: Wanted, alone: bool
) -> tuple[pd.DataFrame, list[str]]:
    """The rows of the quantity in column ``at``, and the names of the errors that were added."""
    place, errors = _place(table), _error_columns(table, at, wanted, alone)
    mark = table.decimal_mark([at, *errors], None)
    value, squares = table.parse(at, mark)[0], pd.DataFrame(index=place.index)
    for i in errors:
        size, percent = table.parse(i, mark)
        percent = percent | names.understand(table.headers[i]).percent
        squares[i] = np.where(percent, size * value / 100, size) ** 2
    error = np.sqrt(squares.sum(axis=1, min_count=1).to_numpy(float))
    return place.assign(published=value, published_err=error), [table.headers[i] for i in errors]


def _from_block(block: tables.Block, name: str, wanted: Wanted) -> Iterator[Values]:
    """The values of one HEPData variable, if it is wanted. An error counts with its sides' mean
    size.
    """
    if (meaning := wanted.meaning(block.name)) is None:
        return
    where = f"{name}, {block.table}"

    def parse(cells: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        return numbers.column(cells, lambda row: f"{where}, row {row + 1}", block.decimal)

    value = parse(block.values)[0]
    rows = pd.DataFrame({"published": value})
    target = meaning[1]
    for variable in block.variables:
        role = names.understand(variable.name).role
        if names.squeeze(variable.name) in ("re", "reaction") and variable.cells:
            beam_and_target = variable.cells[0][0].partition("-->")[0].split()
            named = names.target(beam_and_target[-1]) if beam_and_target else None
            target = target or (named if named in ("p", "d", "n") else None)
        # A qualifier such as W² > 4 is a cut, and places no point.
        cut = any(each and not numbers.looks_numeric(each) for each, _, _ in variable.cells)
        if role in _AXES and role not in rows and variable.cells and not cut:
            factor = numbers.kinematic_factor(role, variable.unit, where)
            centre, low, high = (parse(c)[0] * factor for c in zip(*variable.cells, strict=True))
            rows[role] = np.where(np.isnan(centre), (low + high) / 2, centre)
            rows[f"{role}_min"], rows[f"{role}_max"] = low, high

    used: dict[str, None] = {}
    errors = np.full(len(value), np.nan)
    for row, entries in enumerate(block.errors):
        totals = [e for e in entries if re.fullmatch(r"(?i)tot(al)?( error)?", e[0])]
        taken = [e for e in entries if wanted.takes(e[0])] if wanted.errors else totals or entries
        for label, plus, minus in taken:
            sizes, percent = parse([plus, minus or plus])
            sides = np.abs(np.where(percent, sizes * value[row] / 100, sizes))
            errors[row] = np.hypot(np.nan_to_num(errors[row]), np.nan_to_num(sides).mean())
            used[label] = None
    rows = rows.assign(published_err=errors, **({"target": target} if target else {}))
    yield Values(meaning[0], rows, list(used))


DEFINITION = "A pull is (ours − published) over both errors in quadrature."
_TOLERANCE = 0.025
"""Centres that agree to this fraction are the same, since tables round them."""


def match(ours: pd.DataFrame, published: pd.DataFrame, constant: bool = False) -> pd.DataFrame:
    """Add ``ours``, ``ours_err`` and ``pull`` to the published rows; NaN where we have no value.

    Points match if they agree in each variable that both have, or one lies in the other's bin.
    A ``constant`` of ours matches every point of its target. ``ours`` has the rows of
    `Extraction.values_of`.
    """
    rows = ours.reset_index(drop=True)
    keys = ["W2" if _has(rows, "W2") and _has(published, "W2") else "x", "Q2"]
    ignored = [key for key in keys if _has(rows, key) and not _has(published, key)]
    keys = [key for key in keys if _has(rows, key) and _has(published, key) and not constant]
    nearest = [_nearest(rows, point, keys, ignored) for _, point in published.iterrows()]
    found = rows.reindex(nearest if keys or constant else [-1] * len(published))
    return of_pairs(found, published, constant)


def of_pairs(found: pd.DataFrame, published: pd.DataFrame, constant: bool = False) -> pd.DataFrame:
    """Compute the pull of each row of ours against the published row in the same position.

    Our error is the side of the interval that faces the published value. A value whose interval is
    unbounded, or that is spurious, has no pull.
    """
    value, low, high = (found[key].to_numpy(float) for key in ("value", "low", "high"))
    theirs = published["published"].to_numpy()
    error = np.where(theirs < value, value - low, high - value)
    usable = is_bounded(low, high) & np.not_equal(found.get("spurious", False), True)
    value, error = (np.where(usable, each, np.nan) for each in (value, error))
    pull = (value - theirs) / np.hypot(error, published["published_err"].to_numpy())
    table = published.assign(ours=value, ours_err=error, pull=pull).reset_index(drop=True)
    for key in ("x", "Q2", "W2"):
        # What the table leaves unsaid is that of the cell, so that both are drawn in one place.
        if key not in table and (key != "W2" or (key in found and found[key].notna().any())):
            table[key] = found[key].to_numpy(float) if not constant else np.nan
    first = ["x", "Q2", "ours", "ours_err", "published", "published_err", "pull"]
    return table[first + [key for key in ("W2", "target") if key in table]]


def _has(table: pd.DataFrame, key: str) -> bool:
    return key in table and bool(table[key].notna().all())


def _nearest(rows: pd.DataFrame, point: pd.Series, keys: list[str], ignored: list[str]) -> int:
    """Return our row for a point; −1 if none, or if several differ in what the table omits."""
    near, distance = np.ones(len(rows), bool), np.zeros(len(rows))
    if "target" in rows and pd.notna(point.get("target")):
        near &= (rows["target"] == point["target"]).to_numpy()
    for key in keys:
        own = rows[key].to_numpy(float)
        apart = np.abs(np.log(own / point[key]))
        inside = (point.get(f"{key}_min", np.nan) <= own) & (own <= point.get(f"{key}_max", np.nan))
        if f"{key}_min" in rows:
            inside |= (
                (rows[f"{key}_min"] <= point[key]) & (point[key] < rows[f"{key}_max"])
            ).values
        # W² bins are narrower than the rounding of other centres.
        near &= inside | (apart <= (_TOLERANCE / 5 if key == "W2" else _TOLERANCE))
        distance += apart**2
    unsaid = [*ignored, "charge", *([] if pd.notna(point.get("target")) else ["target"])]
    if not near.any() or any(rows[key][near].nunique() > 1 for key in unsaid if key in rows):
        return -1
    return int(np.argmin(np.where(near, distance, np.inf)))


def by_quantity(result: Result) -> dict[str, pd.DataFrame]:
    """Split the table ``published`` by quantity. A result without that table gives nothing."""
    table = result.tables.get("published", pd.DataFrame(columns=["quantity"]))
    return {str(name): rows for name, rows in table.groupby("quantity", sort=False)}


def in_words(table: pd.DataFrame) -> str:
    """State the mean and the rms of the pulls, and the median of ours over published."""
    rows = table[table["pull"].notna()]
    ratio = (rows["ours"] / rows["published"])[rows["published"] != 0]
    return (
        f"{len(rows)} points: mean pull {rows['pull'].mean():+z.2f}, rms "
        f"{(rows['pull'] ** 2).mean() ** 0.5:.2f}; median ratio {ratio.median():.3f}"
    )


def verdicts(result: Result) -> list[str]:
    """Sum up each quantity of the table ``published``, and each row of ``published_chi2``."""
    paired = {name: rows for name, rows in by_quantity(result).items() if rows["pull"].count()}
    lines = [f"Published {name}, {in_words(rows)}." for name, rows in paired.items()]
    for _, row in result.tables.get("published_chi2", pd.DataFrame()).iterrows():
        test = f"p = {row['p_value']:.3g}" if row["ndf"] else "which tests nothing"
        lines.append(
            f"The data against {row['curve']}, {row['uncertainty']} its uncertainty: χ²/ndf = "
            f"{row['chi2']:.2f}/{row['ndf']}, {test}."
        )
    return lines


def sections(result: Result) -> list[Section]:
    """Return the verdicts as a section of the headline, if there are any."""
    lines = (*verdicts(result), DEFINITION)
    return [Section("Beside the published values", None, lines, headline=True)] * (len(lines) > 1)
