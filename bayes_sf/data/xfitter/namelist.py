"""The header and the rows of an xFitter file."""

import contextlib
import io
import re
import warnings
from dataclasses import dataclass

import numpy as np

from bayes_sf.data import grid
from bayes_sf.data import text as limits
from bayes_sf.messages import InputError

_END = re.compile(r"(?im)^[^!'\"\n]*?(?:&end\b|/[ \t]*$)")
_PLOT = re.compile(r"(?i)(?:\s|[*!].*\n)*+&plotdesc\b")


def opening(group: str) -> re.Pattern[str]:
    return re.compile(rf"(?im)^[ \t]*&{group}\b")


@dataclass(frozen=True)
class Namelist:
    file: str
    entries: dict[str, object]
    """By lower-case name."""
    body: list[tuple[int, str]]
    """The numbered lines that follow, without comments."""

    def listed(self, key: str) -> list[object]:
        value = self.entries.get(key.lower(), [])
        items = list(value) if isinstance(value, list) else [value]
        while items and items[-1] is None:
            items.pop()
        return items

    def words(self, key: str) -> list[str]:
        return [str(item).strip() for item in self.listed(key)]

    def text(self, key: str) -> str:
        return " ".join(self.words(key))

    def count(self, key: str, least: int = 1) -> int:
        value = self.entries.get(key.lower())
        if not isinstance(value, int) or value < least:
            raise InputError(f"{self.file}: {key} is {value}. Give it as a whole number.")
        limits.check("cells in a table", value, self.file)
        return value

    def table(self, count: int, labels: list[str], key: str) -> "Table":
        """The first ``count`` rows, as the header's entry ``key`` says."""
        limits.check("points", count, self.file)
        limits.check("cells in a table", count * len(labels), self.file)
        if len(self.body) < count:
            raise InputError(
                f"{self.file}: {key} is {count}, but {len(self.body)} rows follow. The file may "
                "be cut short."
            )
        lines = np.array([number for number, _ in self.body[:count]])
        values, notes = _numbers(self.file, [line for _, line in self.body[:count]], lines, labels)
        unread = [
            f"{self.file}: {key} is {count}, so line {number} on was not read."
            for number, _ in self.body[count : count + 1]
        ]
        return Table(values, lines, notes, unread)


@dataclass(frozen=True)
class Table:
    values: np.ndarray
    lines: np.ndarray
    notes: list[str]
    warnings: list[str]


def parse(text: str, name: str, group: str) -> Namelist:
    import f90nml

    text = text.replace("\xa0", " ")
    start = opening(group).search(text)
    end = _END.search(text, start.end()) if start else None
    if start is None or end is None:
        raise InputError(f"{name}: the &{group} header has no &End. The file may be cut short.")
    source = text[start.start() : end.end()]
    limits.check("bytes in an xFitter header", len(source), name)
    # Repeat counts and indices would make the parser allocate whatever they say.
    bare = re.sub(r"'[^'\n]*'|\"[^\"\n]*\"|!.*", "", source)
    sizes = re.findall(r"(?<![0-9])([0-9]+)\s*\*|[(:]\s*[-+]?([0-9]+)", bare)
    limits.check("columns", sum(float(a or b) for a, b in sizes) / 4, name)
    if re.search(r"\([^()]*,", bare):
        raise InputError(f"{name}: the &{group} header has a two-dimensional array. Remove it.")
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            parser = f90nml.Parser()
            parser.global_start_index = 1
            entries = dict(parser.reads(source.replace("−", "-") + "\n")[group.lower()])
    except Exception as error:  # f90nml has no error type of its own
        raise InputError(
            f"{name}: the &{group} header is not a Fortran namelist. Check it."
        ) from error
    position = end.end()
    if (plot := _PLOT.match(text, position)) and (close := _END.search(text, plot.end())):
        position = close.end()
    lines = enumerate(grid.lines_of(text[position:], name)[1:], text.count("\n", 0, position) + 2)
    body = [(n, line) for n, line in lines if line.lstrip()[:1] not in ("", "*", "!", "#")]
    # Some files close the header twice.
    while body and body[0][1].strip().lower() == "&end":
        body.pop(0)
    return Namelist(name, entries, body)


def _numbers(
    name: str, body: list[str], lines: np.ndarray, labels: list[str]
) -> tuple[np.ndarray, list[str]]:
    """As in xFitter, numbers past the last column are dropped. Returns a note if any were."""
    width = len(labels)
    with contextlib.suppress(ValueError):
        table = np.loadtxt(body, ndmin=2, comments="!")
        if table.shape == (len(body), width) and np.isfinite(table).all():
            return table, []
    cells = [line.partition("!")[0].replace(",", " ").split() for line in body]
    for line, text, row in zip(lines, body, cells, strict=True):
        # A decimal comma would pass for one more number, and shift the rest.
        if len(row) < width or (len(row) > width and "," in text and "." not in text):
            raise InputError(
                f"{name}, line {line}: {len(row)} numbers where the header has {width} columns. "
                "Make them agree; the format has decimal points only."
            )
    if len({len(row) for row in cells}) > 1:
        line = next(n for n, row in zip(lines, cells, strict=True) if len(row) != len(cells[0]))
        raise InputError(
            f"{name}, line {line}: not as many numbers as on line {lines[0]}. Make them agree."
        )
    flat = grid.Grid(name, labels, [list(column) for column in zip(*cells, strict=True)], lines)
    columns = flat.numbers(range(width), ".")
    if any(percent.any() for _, percent in columns.values()):
        raise InputError(f"{name}: a number ends in %. Use the header's Percent list instead.")
    surplus = len(cells[0]) - width
    notes = [f"{name}: dropped {surplus} numbers past the last column of each row."]
    return np.stack([values for values, _ in columns.values()], axis=1), notes if surplus else []
