"""Finding a table's named columns in delimited text, a workbook or a DataFrame.

The result is a `RawTable`, whose cells are not yet interpreted. People save tables with any
separator, with titles, comments and a line of units, so the line of names has to be searched for:
it is the line above the numbers in which the caller recognizes the most names. A row that does not
fit the names is refused, never guessed at.
"""

import contextlib
import csv
import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.data import numbers
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.text import check
from bayes_sf.messages import InputError, choose

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_DELIMITERS = {"\t": "\t", "tab": "\t", ";": ";", ",": ",", "|": "|", " ": " ", "space": " "}
COMMENT = re.compile(r'\s*"?(?:#(?!N/A|[A-Z/0]+[!?])+|//|!|[%*]+(?=\s))')
_BEFORE_NAMES = re.compile(r"(?i)[#!/:]*(?:\*+(?=\s))?(?:\s*(?:columns?|fields|format)\s*[:=]\s*)?")
"""The rest of a comment's mark, as in ``!*``, and a word that announces the names."""
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+(?:\[[^]]*\]|\([^)]*\)))?)')
_RULE = re.compile(r"[\s,;|:+\"]*(?:[-=_]{3}[-=_\s,;|:+]*)?")
HEADER_WITHIN = 500
"""The names of the columns are looked for in this many lines at the top."""

Recognize = Callable[[str], bool]
"""Whether a word may be the name of a column."""
Column = list[str] | np.ndarray
"""Text cells, or numbers."""


class _Candidate(NamedTuple):
    """A line that may be the header, as one delimiter splits it."""

    known: int
    """How many of its cells are names of columns."""
    commented: bool
    row: int
    delimiter: str
    cells: list[str]


@dataclass
class RawTable:
    """The columns of a table with N rows, under the names that it prints."""

    name: str
    headers: list[str]
    columns: list[Column]
    lines: np.ndarray
    """(N,) where each row stands in the file."""
    notes: list[str] = field(default_factory=list)

    def place(self, row: int, column: int) -> str:
        """Where a cell stands in the file, for a message."""
        return f"{self.name}, line {self.lines[row]}, column {self.headers[column]!r}"

    def decimal_mark(self, wanted: Sequence[int], given: str | None) -> str:
        """The decimal mark of the columns at these positions, unless --decimal has given one."""
        text = [cells for i in wanted if isinstance(cells := self.columns[i], list)]
        return numbers.decimal_mark(text, self.name, given)

    def text(self, index: int) -> list[str]:
        """The cells of a column as text. A missing number is empty."""
        cells = self.columns[index]
        return cells if isinstance(cells, list) else ["" if n != n else f"{n:g}" for n in cells]

    def parse(self, index: int, mark: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        """A column's (N,) numbers, with NaN for a missing one, and (N,) whether each ends in %.

        Without a decimal ``mark``, that of the column itself is taken.
        """
        cells, mark = self.columns[index], mark or self.decimal_mark([index], None)
        if not isinstance(cells, np.ndarray):
            return numbers.column(cells, lambda row: self.place(row, index), mark)
        if np.isinf(cells).any():
            place = self.place(int(np.argmax(np.isinf(cells))), index)
            raise InputError(f"{place}: the number is not finite. Correct it, or drop the row.")
        return cells, np.zeros(len(cells), bool)


def split(line: str, delimiter: str) -> list[str]:
    """Split a line into cells. Between spaces, a unit in brackets stays with the name before it."""
    if delimiter == " ":
        line = line.partition(" #")[0]
        if '"' in line or "[" in line or "(" in line:
            return [quoted or bare for quoted, bare in _WORD.findall(line)]
        return line.split()
    if '"' in line:
        with contextlib.suppress(csv.Error):
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return line.split(delimiter)


def delimiters(given: str | None) -> list[str]:
    """The separators to try, in order of preference, or the one that --delimiter gives."""
    if given is None:
        return ["\t", ";", ",", "|", " "]
    if given not in _DELIMITERS:
        raise InputError(f"--delimiter is {given!r}. Give ',', ';', '|', 'tab' or 'space'.")
    return [_DELIMITERS[given]]


def count_numeric(cells: Sequence[str]) -> int:
    """How many of the cells look like numbers."""
    return sum(map(numbers.looks_numeric, cells))


def lines_of(text: str, name: str) -> list[str]:
    """Split text into lines, once its size is known to be within the limits."""
    check("points", text.count("\n") - HEADER_WITHIN, name)
    # Finding that a separator is absent is much quicker than counting it.
    count = {mark: text.count(mark) if mark in text else 0 for mark in "\t;|, "}
    check("cells in a table", count["\t"] + count[";"] + count["|"], name)
    check("cells in a table", count[","], name)
    check("cells in a table", count[" "] and count[" "] - 2 * text.count("  "), name)
    return text.split("\n")


def from_text(text: str, name: str, recognize: Recognize, options: ReadOptions) -> RawTable:
    """Find the table in a text. Its header is the line above the data with the most known names.

    --header names the columns of a table that has no such line.
    """
    lines, choices, header = lines_of(text, name), delimiters(options.delimiter), options.header
    found = _find_header(lines, name, recognize, choices)
    if header and (found is None or found.known < 3 or found.commented):
        found = _under_header(lines, name, list(header), choices)
    if found is None:
        raise InputError(
            f"{name}: found no line of column names followed by numbers. Start the table with "
            "one, such as 'x,Q2,y,value,stat_u', give the names with --header, or name the "
            "separator with --delimiter."
        )
    at, delimiter, headers = found.row, found.delimiter, found.cells
    if at >= 0 and tuple(headers) != tuple(header):
        at, headers = _with_line_of_units(lines, found)
    if options.decimal != "," and (clean := _all_numbers(name, headers, lines, at + 1, delimiter)):
        return clean
    commented = []

    def rows() -> Iterator[tuple[int, list[str]]]:
        for number in range(at + 1, len(lines)):
            line = lines[number]
            if line[:1].isdigit() or not (COMMENT.match(line) or _RULE.fullmatch(line)):
                yield number + 1, split(line, delimiter)
            elif count_numeric(split(line, delimiter)) > 1:
                commented.append(number + 1)

    grid = from_rows(name, headers, rows())
    if commented:
        grid.notes.append(
            f"{name}: {len(commented)} lines with numbers are comments, and were not read "
            f"(the first is line {commented[0]})."
        )
    return grid


def _with_line_of_units(lines: list[str], header: _Candidate) -> tuple[int, list[str]]:
    """The last line of the heading, and the names with the units of any line under them.

    Between spaces a column without a unit leaves a gap, so each unit goes to the name above it.
    """
    below = range(header.row + 1, min(header.row + 4, len(lines)))
    at = next((at for at in below if not _RULE.fullmatch(lines[at])), header.row)
    names, line = header.cells, _without_comment_mark(lines[at])
    spaced = header.delimiter == " "
    cells = numbers.WORD.findall(line) if spaced else split(line, header.delimiter)
    is_remark = COMMENT.match(lines[at]) and not all(map(numbers.is_unit_or_none, cells))
    if at == header.row or is_remark or not numbers.are_units(cells):
        return header.row, names
    if spaced and len(cells) < len(names):
        cells = numbers.aligned(_without_comment_mark(lines[header.row]), names, line)
    if not cells or any(cell.strip() for cell in cells[len(names) :]):
        return header.row, names
    return at, numbers.with_units(names, cells)


def _without_comment_mark(line: str) -> str:
    """Put spaces in place of a line's comment mark, so that its columns stay where they are."""
    if not (comment := COMMENT.match(line)) or '"' in comment[0] or comment[0].strip() == "%":
        return line
    rest = _BEFORE_NAMES.sub("", line[comment.end() :], 1)
    return rest.rjust(len(line))


def _all_numbers(
    name: str, headers: list[str], lines: list[str], first: int, delimiter: str
) -> RawTable | None:
    """Read the rows at NumPy's speed if every cell is a plain number; else give None."""
    body, headers = lines[first : len(lines) - (not lines[-1])], [h.strip() for h in headers]
    if not all(headers) or not all(body) or len(body) < 2 or body[0].isspace():
        return None
    check("cells in a table", len(body) * len(headers), name)
    try:
        table = np.loadtxt(body, delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2)
    except ValueError:
        return None
    if table.shape != (len(body), len(headers)) or not np.isfinite(table).all():
        return None
    return RawTable(name, headers, list(table.T), np.arange(len(body)) + first + 1)


def _find_header(
    lines: list[str], name: str, recognize: Recognize, choices: list[str]
) -> _Candidate | None:
    """Find the line of names, and the separator that splits both it and the first row of data.

    The candidate with the most known names wins. Ties go to one that is no comment, then to one as
    wide as the data, and then to the lowest.
    """
    candidates: list[_Candidate] = []
    for at, line in enumerate(lines[:HEADER_WITHIN]):
        check("columns", max(map(line.count, "\t;,|")), f"{name}, line {at + 1},")
        check("columns", len(line) / 100, f"{name}, line {at + 1},")
        comment = COMMENT.match(line)
        if comment:
            quote = '"' if '"' in comment[0] else ""
            line = quote + _BEFORE_NAMES.sub("", line[comment.end() :], 1)
        splits = {mark: split(line, mark) for mark in choices}
        # Data start at the first line of numbers that is as wide as some header above it.
        viable = [
            (known, not hidden, -abs(len(cells) - len(splits[mark])), row, -choices.index(mark))
            for known, hidden, row, mark, cells in candidates
            if not comment and _is_data(splits[mark], cells)
        ]
        if viable and max(viable)[0] >= max(known for known, *_ in candidates):
            *_, row, choice = max(viable)
            rivals = {c.delimiter: c for c in candidates if c.row == row}
            if choices[-choice] != " ":
                return rivals[choices[-choice]]
            return _instead_of_spaces(rivals, splits, lines[row])
        for mark, cells in splits.items():
            named = [cell for cell in cells if cell.strip()]
            if named and 2 * count_numeric(named) < len(named):
                known = sum(map(recognize, named))
                candidates.append(_Candidate(known, bool(comment), at, mark, cells))
        if not comment and max(map(count_numeric, splits.values())) > 3 and viable:
            break
    return None


def _instead_of_spaces(
    rivals: dict[str, _Candidate], data: dict[str, list[str]], line: str
) -> _Candidate:
    """Split the header at tabs or wide gaps if that fits the data, since spaces cut ``lepton beam``
    in two.
    """
    spaced, tabbed = rivals[" "], rivals.get("\t")
    if tabbed and tabbed.known > 1 and len(tabbed.cells) == len(data["\t"]):
        one_number_each = all(count_numeric(cell.split()) < 2 for cell in data["\t"])
        if one_number_each:
            return tabbed
    wide = re.split(r"\s{2,}", line.strip("# \t"))
    fits_better = len(spaced.cells) > len(data[" "]) == len(wide)
    return spaced._replace(cells=wide) if fits_better else spaced


def _under_header(
    lines: list[str], name: str, header: list[str], choices: list[str]
) -> _Candidate | None:
    """Place the names of --header above the first line that is mostly numbers."""
    for at, line in enumerate(lines[:HEADER_WITHIN]):
        splits = {mark: split(line.rstrip(f" {mark}"), mark) for mark in choices}
        numeric = {
            mark: cells
            for mark, cells in splits.items()
            if count_numeric(cells) >= max(2, len(cells) / 2, len(header) / 3)
        }
        if COMMENT.match(line) or not numeric:
            continue
        mark = min(numeric, key=lambda mark: abs(len(numeric[mark]) - len(header)))
        if len(numeric[mark]) != len(header):
            raise InputError(
                f"{name}, line {at + 1}: {len(numeric[mark])} cells, but --header has "
                f"{len(header)} names. Name every column; call those to leave out 'ignore'."
            )
        return _Candidate(len(header), False, at - 1, mark, header)
    return None


def _is_data(cells: list[str], headers: list[str]) -> bool:
    named = sum(bool(header.strip()) for header in headers)
    return count_numeric(cells) >= min(2, named) and 2 * len(cells) >= named


def from_rows(name: str, headers: list[str], rows: Iterator[tuple[int, list[str]]]) -> RawTable:
    """Collect numbered rows under their headers, refusing any row that does not fit them."""
    headers = [header.strip() for header in headers]
    had_blank = bool(headers) and not headers[-1]
    while headers and not headers[-1]:
        headers.pop()
    if not headers:
        raise InputError(f"{name} has no column names. Add a line of them.")
    check("columns", len(headers), name)
    flat: list[str] = []
    lines: list[int] = []
    width, unnamed_index = len(headers), False
    for line, cells in rows:
        if not lines:
            unnamed_last = len(cells) == width + 1 and had_blank and cells[-1].strip() != ""
            if unnamed_last:
                headers, width = [*headers, ""], width + 1
            if numbers.are_units(cells):
                if len(cells) < width:
                    raise InputError(
                        f"{name}, line {line}: it is unclear which column each unit belongs to. "
                        "Put each right under its name, or write - for a column without one."
                    )
                headers = numbers.with_units(headers, cells)
                continue
            if len(cells) == width + 1 and cells[-1].strip() and cells[0].strip() in ("0", "1"):
                headers, width, unnamed_index = ["", *headers], width + 1, True
        if len(cells) != width:
            if len(cells) < width or any(cell.strip() for cell in cells[width:]):
                raise _misfit(name, line, len(cells), width)
            cells = cells[:width]
        if cells[-1].strip() == headers[-1] and [cell.strip() for cell in cells] == headers:
            continue
        flat += cells
        lines.append(line)
        if not len(lines) % 4096:
            check("cells in a table", len(flat), name)
    if not lines:
        raise InputError(f"{name} has column names but no rows.")
    columns: list[Column] = [flat[i::width] for i in range(width)]
    if unnamed_index:
        first = int(columns[0][0])
        counting = [str(first + i) for i in range(len(lines))]
        if len(lines) < 2 or [cell.strip() for cell in columns[0]] != counting:
            raise _misfit(name, lines[0], width, width - 1)
    return RawTable(name, headers, columns, np.array(lines))


def _misfit(name: str, line: int, found: int, width: int) -> InputError:
    return InputError(
        f"{name}, line {line}: {found} cells under {width} column names. Give every column a "
        "name and every row all its cells, quote decimal commas, and start remarks with #."
    )


def from_dataframe(
    frame: pd.DataFrame, name: str, recognize: Recognize, header: Sequence[str]
) -> RawTable:
    """The cells of a DataFrame, with its rows counted from 1. ``header`` replaces unknown names."""
    if any(level is not None for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    if frame.empty:
        raise InputError(f"{name} has no rows.")
    labels = list(map(str, frame.columns))
    if len(header) == len(labels) and not any(map(recognize, labels)):
        labels = list(header)
    return RawTable(
        name, labels, [_cells(each) for _, each in frame.items()], np.arange(len(frame)) + 1
    )


def _cells(series: pd.Series) -> Column:
    if series.dtype.kind not in "fiub":
        missing = series.isna().to_numpy()
        return ["" if gone else str(cell) for cell, gone in zip(series, missing, strict=True)]
    values = series.to_numpy(float, na_value=np.nan)
    narrow = {"float32": np.float32, "float16": np.float16}.get(str(series.dtype).lower())
    return numbers.as_printed(values.astype(narrow)) if narrow else values


def from_xlsx(content: bytes, name: str, recognize: Recognize, options: ReadOptions) -> RawTable:
    """Read the sheet that --sheet names, or else the only one with column names above numbers."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            titles = [page.title for page in book.worksheets]
            titles = (
                [choose(options.sheet, titles, f"sheet of {name}")] if options.sheet else titles
            )
            tables = {t: h for t in titles if (h := _header(book[t], recognize, options.header))}
            # A sheet of notes may mention a column or two; a table names at least three.
            tables = {title: h for title, h in tables.items() if h[0] >= 3} or tables
            # The CJ and JAM databases keep their table in the sheet of this name.
            tables = {"format": tables["format"]} if "format" in tables else tables
            if len(tables) != 1:
                raise InputError(
                    f"{name} has {len(tables)} sheets with column names above numbers, among "
                    f"{', '.join(map(repr, titles))}. Choose one with --sheet."
                )
            ((title, (_, at, headers)),) = tables.items()
            rows = (
                (line, cells + [""] * (len(headers) - len(cells)))
                for line, cells in _rows(book[title])
                if line > at and not cells[0].startswith("# ")
            )
            table = from_rows(name, headers, rows)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error type of its own
        raise InputError(f"{name} is not a readable workbook ({error}). Save it again.") from error
    if len(book.sheetnames) > 1:
        table.notes.append(f"{name}: read the sheet {title!r}.")
    return table


def _header(
    sheet: "Worksheet", recognize: Recognize, given: Sequence[str]
) -> tuple[int, int, list[str]] | None:
    """Find a sheet's header. Returns how many of its names are known, its line and its cells."""
    best = None
    for line, cells in itertools.islice(_rows(sheet), HEADER_WITHIN):
        if given and count_numeric(cells) >= 2 and (not best or best[0] < 3):
            return len(given), line - 1, list(given)
        if count_numeric(cells) >= 2 and (best or count_numeric(cells) > 3):
            return best
        cells[0] = cells[0].lstrip("# ")
        candidate = (sum(map(recognize, cells)), line, cells)
        best = max(best or candidate, candidate)
    return None


def _rows(sheet: "Worksheet") -> Iterator[tuple[int, list[str]]]:
    """The number and the cells of each row of a sheet that is not empty."""
    sheet.reset_dimensions()
    seen = 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        seen += len(row)
        check("cells in a table", seen, f"Sheet {sheet.title!r}")
        check("points", line, f"Sheet {sheet.title!r}")
        cells = [_text(cell.value, cell.number_format or "") for cell in row]
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield line, cells


def _text(value: object, number_format: str) -> str:
    """A cell of a workbook as text. One that shows 2.1% stores 0.021."""
    if isinstance(value, int | float) and re.search(r"(?<!\\)%$", number_format):
        return f"{value * 100:.15g}%"
    return "" if value is None else str(value)
