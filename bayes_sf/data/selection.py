"""Columns by name, and cuts such as ``2<=Q2<=800``, ``exp!=e140`` or ``bcdms*:line!=198``.

Cuts are parsed, never evaluated.
"""

import operator
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.data import names, numbers, options
from bayes_sf.data.draft import some
from bayes_sf.messages import InputError, choose, did_you_mean
from bayes_sf.physics.kinematics import hadronic_mass2

_COMPARE = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": lambda a, b: np.isclose(a, b, rtol=1e-9, atol=0),
    "!=": lambda a, b: ~np.isclose(a, b, rtol=1e-9, atol=0),
    "<": operator.lt,
    ">": operator.gt,
    "=": lambda a, b: np.isclose(a, b, rtol=1e-9, atol=0),
}
_SIGN = re.compile(f"({'|'.join(_COMPARE)})")


class Columns(NamedTuple):
    """All that is known of some points. Each table has a row for each of them."""

    points: pd.DataFrame
    target: str | None
    """That of all points, if they have no column of them."""
    further: Sequence[pd.DataFrame]
    """The columns of plain tables that are not among the points."""

    def at(self, rows: np.ndarray) -> "Columns":
        return Columns(self.points[rows], self.target, [table[rows] for table in self.further])

    def named(self, name: str, what: str) -> np.ndarray:
        """(N,) numbers, or else text. ``what`` needs the column, and is named in errors."""
        values = self._find(name)
        if (missing := pd.isna(values)).any():
            files = list(dict.fromkeys(self.points["file"]))
            file, line = self.points[["file", "line"]][missing].iloc[0]
            if not missing[self.points["file"] == file].all():
                raise InputError(f"{what} needs {name}, which {file} lacks in line {line}. Add it.")
            having = self.points["file"][~missing]
            narrow = (
                f", or put {options.prefix(having.iloc[0], files)!r} first" if len(having) else ""
            )
            give = "Add the column" if values.dtype == object else "Give it with --set"
            raise InputError(f"{what} needs {name}, which {file} lacks. {give}{narrow}.")
        return values

    def _find(self, name: str) -> np.ndarray:
        """NaN where a point lacks it."""
        key = names.understand(name).role or name
        known = {str(label): column for label, column in self.points.items()}
        if key == "target" and "target" not in known:
            if self.target is None:
                raise InputError("The input names no target. Give one, as in --set target=p.")
            return np.full(len(self.points), self.target, object)
        if key in ("W2", "W") and "Q2" in known:
            derived = hadronic_mass2(known["x"].to_numpy(), known["Q2"].to_numpy())
            printed = np.asarray(known.get("W2", derived))
            w2 = np.where(np.isnan(printed), derived, printed)
            return w2 if key == "W2" else np.sqrt(np.maximum(w2, 0))
        further = [(str(k), column) for table in self.further for k, column in table.items()]
        own = [column for label, column in further if label.lower() == name.lower()]
        own = own or [column for label, column in further if names.understand(label).role == key]
        among_points = [column for label, column in known.items() if label.lower() == key.lower()]
        # The experiment among the points is that of --normalization, not the file's own column.
        found = (own or among_points) if key.lower() == "experiment" else (among_points or own)
        if not found:
            choose(name, dict.fromkeys([*known, "W2", "W", *dict(further)]), "column")
            raise InputError(f"{name} needs Q2, which the input lacks. Give it with --set.")
        return _merged(found)


def _merged(columns: list[pd.Series]) -> np.ndarray:
    """Files may spell one column's name in several ways, or hold numbers where others hold text."""
    if len(columns) == 1 and columns[0].dtype.kind == "f":
        return columns[0].to_numpy()
    columns = [column for column in columns if column.notna().any()] or columns
    is_text = any(column.dtype.kind not in "fiu" for column in columns)
    merged = np.full(len(columns[0]), np.nan, object if is_text else float)
    for column in reversed(columns):
        given = column.notna().to_numpy()
        values = column.to_numpy()[given]
        merged[given] = as_text(values) if is_text else values
    return merged


def as_text(values: np.ndarray) -> np.ndarray:
    """(N,) text without its padding, each word in its first letter case; numbers as printed."""
    which, distinct = pd.factorize(values)
    words = [each.strip() if isinstance(each, str) else f"{each:.12g}" for each in distinct]
    first = {word.lower(): word for word in reversed(words)}
    return np.array([first[word.lower()] for word in words], object)[which]


def passes(columns: Columns, cut: str, files: tuple[str, ...]) -> np.ndarray:
    """Which points pass one cut. Those of the files that its glob does not name all do."""
    glob, colon, _ = _SIGN.split(cut)[0].rpartition(":")
    if not colon:
        return _passes(columns, cut, cut)
    if not (named := options.matching(glob, files)):
        raise InputError(f"The cut {cut!r}: {options.no_match(glob, files)}")
    rows = columns.points["file"].isin(named).to_numpy()
    keep = ~rows
    if rows.any():
        keep[rows] = _passes(columns.at(rows), cut[len(glob) + 1 :], cut)
    return keep


def _passes(columns: Columns, condition: str, cut: str) -> np.ndarray:
    parts = [part.strip() for part in _SIGN.split(condition)]
    terms, signs = parts[::2], parts[1::2]
    variables = [term for term in terms if not numbers.looks_numeric(term)]
    unreadable = InputError(
        f"Cannot read the cut {cut!r}. Write it like 'Q2>=10', '2<=Q2<=800' or 'exp!=e140'."
    )
    if len(terms) not in (2, 3) or not variables or not variables[0]:
        raise unreadable
    name = variables[0]
    values = columns.named(name, f"The cut {cut!r}")
    if values.dtype == object:
        if len(terms) != 2 or terms[0] != name or signs[0] not in ("==", "=", "!="):
            word = next((each for each in values if not numbers.looks_numeric(each)), values[0])
            raise InputError(
                f"The cut {cut!r}: {name} holds text, such as {word!r}, which has no order. Write "
                f"'{name}==VALUE' or '{name}!=VALUE'."
            )
        return _is_among(values, name, terms[1], cut) ^ (signs[0] == "!=")
    if "," in condition:
        raise InputError(f"The cut {cut!r} has a comma. Write numbers like 1000 or 0.5.")
    if len(variables) > 1:
        raise unreadable
    sides = [values if term == name else numbers.number(term, f"Cut {cut!r}") for term in terms]
    tests = [_COMPARE[sign](a, b) for sign, a, b in zip(signs, sides, sides[1:], strict=False)]
    return np.logical_and.reduce(tests)


def _is_among(values: np.ndarray, name: str, given: str, cut: str) -> np.ndarray:
    """Which texts are the given one, or fit one of some globs that commas separate."""
    distinct = tuple(dict.fromkeys(values))
    given = given.strip("'\"")
    is_one = given.lower() in map(str.lower, distinct)
    chosen: list[str] = []
    for word in [given] if is_one else [each.strip("'\" ") for each in given.split(",")]:
        if not (found := _fitting(word, name.lower(), distinct)):
            raise InputError(
                f"The cut {cut!r}: no row has the {name} {word!r}.{did_you_mean(word, distinct)} "
                f"The rows have {some(list(map(repr, distinct)), 12)}."
            )
        chosen += found
    return pd.Series(values, dtype=object).isin(chosen).to_numpy()


def _fitting(word: str, name: str, distinct: tuple[str, ...]) -> list[str]:
    if name == "file":
        return list(options.matching(word, distinct))
    if name == "target":
        # Tables of asymmetries write h for helium-3, and others for hydrogen.
        word = "he3" if word == "h" and "he3" in distinct else names.target(word)
        return [each for each in distinct if names.target(each) == word]
    return [each for each in distinct if names.matches(each, word)]
