"""Reading published structure functions, which --published sets beside ours.

They come from a plain table or a HEPData record, opened as data files are. Unlike a data file, such
a table holds results such as R or F2, and each value needs only one total error, since it is
compared with ours and never fitted.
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
