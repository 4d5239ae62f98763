"""The table in an xlsx workbook, or in a DataFrame."""

import io
import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_sf.data import limits
from bayes_sf.data.parsing import grid, numbers
from bayes_sf.errors import InputError, choose

# openpyxl ships no types.
Worksheet: TypeAlias = Any
Cell: TypeAlias = Any


def from_dataframe(frame: pd.DataFrame, name: str) -> grid.Grid:
    """Lines count the rows from 1."""
    if any(level is not None for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    if frame.empty:
        raise InputError(f"{name} has no rows.")
    columns = [_cells(series) for _, series in frame.items()]
    return grid.Grid(name, list(map(str, frame.columns)), columns, np.arange(len(frame)) + 1)


def _cells(series: pd.Series) -> grid.Column:
    if series.dtype.kind not in "fiub":
        missing = series.isna().to_numpy()
        return ["" if gone else str(cell) for cell, gone in zip(series, missing, strict=True)]
    values = series.to_numpy(float, na_value=np.nan)
    narrow = {"float32": np.float32, "float16": np.float16}.get(str(series.dtype).lower())
    return numbers.as_printed(values.astype(narrow)) if narrow else values


def from_xlsx(
    content: bytes,
    name: str,
    recognize: grid.Recognize,
    sheet: str | None,
    header: Sequence[str] = (),
) -> grid.Grid:
    """``header`` names the columns of a sheet that does not."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            titles = [page.title for page in book.worksheets]
            titles = titles if sheet is None else [choose(sheet, titles, f"sheet of {name}")]
            found = {title: _header(book[title], recognize, header) for title in titles}
            tables = {title: h for title, h in found.items() if h is not None}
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
            table = grid.from_rows(name, headers, rows)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error type of its own
        raise InputError(f"{name} is not a readable workbook ({error}). Save it again.") from error
    if len(book.sheetnames) > 1:
        table.notes.append(f"{name}: read the sheet {title!r}.")
    return table


def _header(
    sheet: Worksheet, recognize: grid.Recognize, given: Sequence[str]
) -> tuple[int, int, list[str]] | None:
    """The number of known names, the line and the cells of the header."""
    best = None
    for line, cells in itertools.islice(_rows(sheet), grid.HEADER_WITHIN):
        if given and grid.count_numeric(cells) >= 2 and (not best or best[0] < 3):
            return len(given), line - 1, list(given)
        if grid.count_numeric(cells) >= 2 and (best or grid.count_numeric(cells) > 3):
            return best
        cells[0] = cells[0].lstrip("# ")
        candidate = (sum(map(recognize, cells)), line, cells)
        best = max(best or candidate, candidate)
    return None


def _rows(sheet: Worksheet) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()
    seen = 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        seen += len(row)
        limits.check("cells in a table", seen, f"Sheet {sheet.title!r}")
        limits.check("points", line, f"Sheet {sheet.title!r}")
        cells = [_text(cell) for cell in row]
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield line, cells


def _text(cell: Cell) -> str:
    if cell.value is None:
        return ""
    # A cell that shows 2.1% stores 0.021.
    percent = cell.number_format.endswith("%") and not cell.number_format.endswith("\\%")
    if percent and isinstance(cell.value, int | float):
        return f"{cell.value * 100:.15g}%"
    return str(cell.value)
