"""Parsing HEPData's YAML, JSON and CSV tables into one form, the `Block`.

A HEPData table has independent variables, such as x, and one or more dependent variables, such as a
cross section. Each dependent variable has its errors and its qualifiers, which hold for all its
rows, such as the reaction or √s. A block is one dependent variable with all of that, still as text.
"""

import posixpath
import re
from collections.abc import Iterator
from typing import NamedTuple

from bayes_sf.data import grid
from bayes_sf.data.input_file import InputFile, from_text
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.text import Node, decode, entries, field, load_all
from bayes_sf.messages import InputError

Cell = tuple[str, str, str]
"""A value, a low edge and a high edge, as text."""
Error = tuple[str, str, str | None]
"""A label, the upward shift, and the downward one (None where the error is symmetric)."""

_WITH_UNIT = re.compile(r"(.*?)\s*\[([^]]*)\]|(.*?)\s+IN\s+(\S+)")
_METADATA = re.compile(r"(?i)(table_doi|name|description|data_file|keyword \w+):\s*(.*)")
# A spreadsheet that writes decimal commas leaves the points in comment lines. One before exactly
# three digits may separate thousands, and is left to be refused.
_DECIMAL_POINT = re.compile(r"(?<=[0-9])\.(?![0-9]{3}(?![0-9]))(?=[0-9])|(?<=\b0)\.(?=[0-9])")


class Variable(NamedTuple):
    """An independent variable or a qualifier, with a cell for each row."""

    name: str
    unit: str
    cells: list[Cell]
    is_qualifier: bool = False


class Block(NamedTuple):
    """One dependent variable of one table."""

    table: str
    name: str
    unit: str
    values: list[str]
    errors: list[list[Error]]
    variables: list[Variable]
    """The independent variables, then the qualifiers."""
    decimal: str = "."
    record: str | None = None
    reactions: tuple[str, ...] = ()
    """Those among the table's keywords."""


def _split_unit(header: str) -> tuple[str, str]:
    """Split ``Q**2 [GEV**2]``, or the older ``Q**2 IN GEV**2``, into its name and its unit."""
    match = _WITH_UNIT.fullmatch(header[:500])
    return (match[1] or match[3] or "", match[2] or match[4] or "") if match else (header, "")


def _stem(file: str) -> str:
    return posixpath.splitext(posixpath.basename(file))[0]


def _record_of(doi: str) -> str | None:
    """The record in a table's DOI: ``hepdata.6187.v1`` in ``10.17182/hepdata.6187.v1/t23``."""
    return doi.rpartition("/")[0].partition("/")[2] or None


def blocks_of(file: InputFile, options: ReadOptions) -> list[Block]:
    """Every dependent variable of a HEPData file, folder or archive."""
    if file.format == "HEPData record":
        return _from_files(file.files, file.name, options)
    is_csv = file.format == "HEPData CSV"
    return _from_csv(file.text, file.name, options) if is_csv else _from_yaml(file)


def _from_csv(text: str, name: str, options: ReadOptions) -> list[Block]:
    """Parse HEPData's CSV, in which each block is ``#:`` qualifiers, a header and rows."""
    lines = _without_descriptions(grid.lines_of(text, name))
    bare = [line for line in lines if not line.lstrip('" ').startswith("#")][:50]
    marks = [mark for mark in grid.delimiters(options.delimiter) if mark != " "] or [","]
    mark = max(marks, key=lambda mark: sum(bool(re.search(rf' \+"?\s*[{mark}]', b)) for b in bare))
    if not any(mark in line for line in bare):
        mark = marks[-1] if len(marks) == 1 else ","
    metadata: dict[str, str] = {}
    blocks = []
    for qualifiers, headers, rows in _sections(lines, mark, metadata):
        table = grid.from_rows(name, headers, iter(rows))
        decimal = table.decimal_mark(range(len(table.headers)), options.decimal)
        title = metadata.get("name", _stem(name))
        record = _record_of(metadata.get("table_doi", ""))
        reactions = tuple(filter(None, metadata.get("keyword reactions", "").split("|")))
        if decimal == ",":
            qualifiers = [[*q[:-1], _DECIMAL_POINT.sub(",", q[-1])] for q in qualifiers]
        block = _block_of_csv(table, title, qualifiers)
        blocks.append(block._replace(decimal=decimal, record=record, reactions=reactions))
    return blocks


def _without_descriptions(lines: list[str]) -> list[str]:
    """Blank the later lines of each description, which runs on unmarked up to ``#: data_file:``."""
    kept, start = list(lines), None
    for number, line in enumerate(lines):
        if not (marked := line.lstrip('" ').lower()).startswith("#:"):
            continue
        if start is not None and marked.startswith("#: data_file:"):
            kept[start:number] = [""] * (number - start)
        start = number + 1 if marked.startswith("#: description:") else None
    return kept


def _sections(
    lines: list[str], mark: str, metadata: dict[str, str]
) -> Iterator[tuple[list[list[str]], list[str], list[tuple[int, list[str]]]]]:
    """The qualifiers, header and numbered rows of each block. It also fills in ``metadata``."""
    qualifiers: list[list[str]] = []
    headers: list[str] = []
    rows: list[tuple[int, list[str]]] = []
    for number, line in enumerate(lines, 1):
        cells = [cell.strip() for cell in grid.split(line, mark)]
        if cells[0].startswith("#:") and not any(cells[1:]):
            # A program that changes the separator may leave comment lines as they were.
            cells = [cell.strip() for cell in grid.split(cells[0], ",")]
        if not any(cells):
            continue
        # A block without qualifiers begins with its header.
        is_header = rows and cells[0] == headers[0] and cells != headers
        if rows and (is_header or cells[0].startswith("#:")):
            yield qualifiers, headers, rows
            qualifiers, headers, rows = [], [], []
        if cells[0].startswith("#:"):
            cells[0], headers = cells[0][2:].strip(), []
            if entry := _METADATA.fullmatch(cells[0]):
                metadata[entry[1].lower()] = entry[2]
            elif any(cells[1:]):
                qualifiers.append([cell for cell in cells if cell])
        elif cells[0].startswith("#") and grid.COMMENT.match(cells[0]):
            continue
        elif rows or (headers and grid.count_numeric(cells)):
            rows.append((number, cells))
        else:
            headers = cells
    if headers or qualifiers:
        yield qualifiers, headers, rows


def _block_of_csv(table: grid.RawTable, title: str, qualifiers: list[list[str]]) -> Block:
    """Make a block of the columns, which are the variables, the value, and two for each error."""
    headers, size = table.headers, len(table.lines)
    columns = [table.text(i) for i in range(len(headers))]
    first = next((i for i, header in enumerate(headers) if header.endswith("+")), len(headers))
    stems = [header[:-1].strip() for header in headers[first:]]
    signs = "".join(header[-1:] for header in headers[first:]).replace("−", "-")
    if first < 1 or stems[::2] != stems[1::2] or signs != "+-" * (len(stems) // 2):
        raise InputError(
            f"{table.name}, above line {table.lines[0]}: expected the variables, the value, then "
            "'LABEL +' and 'LABEL -' for each error. Keep HEPData's order of columns."
        )
    axes: dict[str, list[list[str]]] = {}
    for header, cells in zip(headers[: first - 1], columns, strict=False):
        name, _, edge = header.rpartition(" ")
        slot = {"LOW": 1, "HIGH": 2}.get(edge.upper(), 0)
        axes.setdefault(name if slot else header, [[""] * size] * 3)[slot] = cells
    variables = [
        Variable(*_split_unit(header), list(zip(value, low, high, strict=True)))
        for header, (value, low, high) in axes.items()
    ]
    variables += [Variable(*_split_unit(q[0]), [(q[-1], "", "")] * size, True) for q in qualifiers]
    labelled = list(zip(stems[::2], columns[first::2], columns[first + 1 :: 2], strict=True))
    errors: list[list[Error]] = [
        [(k, up[i], down[i]) for k, up, down in labelled] for i in range(size)
    ]
    return Block(title, *_split_unit(headers[first - 1]), columns[first - 1], errors, variables)


def _from_files(files: dict[str, bytes], name: str, options: ReadOptions) -> list[Block]:
    """The blocks of a folder or archive: from its YAML and JSON files if it has any."""

    def opened(file: str) -> InputFile:
        return from_text(f"{name}/{file}", decode(files[file], f"{name}/{file}", options.encoding))

    indexes = [file for file in files if posixpath.basename(file) == "submission.yaml"]
    blocks = []
    for index in indexes:
        folder = posixpath.dirname(index)
        for entry in load_all(opened(index).text, f"{name}/{index}"):
            if not isinstance(entry, dict) or "data_file" not in entry:
                continue
            file = posixpath.join(folder, str(entry["data_file"]))
            if file not in files:
                raise InputError(f"{name}: {index} lists {file}, which is missing. Restore it.")
            found = _from_yaml(opened(file), entry)
            # Each submission of an archive is a record of its own.
            own = folder if len(indexes) > 1 else None
            blocks += [block._replace(record=block.record or own) for block in found]
    ordered = [] if blocks else sorted(files, key=_natural)
    for file in (file for file in ordered if not file.lower().endswith(".csv")):
        blocks += _from_yaml(opened(file))
    for file in [] if blocks else (file for file in ordered if file.lower().endswith(".csv")):
        if (table := opened(file)).format != "HEPData CSV":
            raise InputError(f"{name}/{file} is not a HEPData table. Give plain tables one by one.")
        blocks += _from_csv(table.text, table.name, options)
    if not blocks:
        raise InputError(f"{name} holds no HEPData table. Give a record, or files one by one.")
    return blocks


def _natural(name: str) -> list[str]:
    """A key that sorts Table2 before Table10."""
    return [part.zfill(9) if part.isdigit() else part for part in re.split(r"([0-9]+)", name)]


def _from_yaml(file: InputFile, entry: dict[str, Node] | None = None) -> list[Block]:
    """The blocks of a YAML or JSON file. ``entry`` is what submission.yaml says of it."""
    blocks, name = [], file.name
    # JSON is YAML, but for indentation with tabs.
    text = file.text.replace("\t", " ") if file.format == "HEPData JSON" else file.text
    for document in load_all(text, name):
        if not isinstance(document, dict):
            continue
        is_web = {"headers", "values"} <= document.keys()
        if not is_web and not any("dependent_var" in key for key in document):
            continue
        web = {"name": document.get("name"), "table_doi": document.get("doi")}
        about = (web if is_web else document) | (entry or {})
        record, reactions = _record_of(str(about.get("table_doi"))), _reactions(about)
        title = str(about.get("name") or _stem(name))
        found = (_from_web if is_web else _from_data_file)(document, title, name)
        blocks += [block._replace(record=record, reactions=reactions) for block in found]
    return blocks


def _from_data_file(document: Node, title: str, name: str) -> list[Block]:
    """Parse a table as it is submitted, which lists the values of each variable in turn."""
    axes, blocks = [], []
    for axis in entries(document, "independent_variables", name):
        axes.append(
            _variable(field(axis, "header", dict, name), entries(axis, "values", name), name)
        )
    for variable in entries(document, "dependent_variables", name):
        rows, header = entries(variable, "values", name), field(variable, "header", dict, name)
        if any(len(axis.cells) != len(rows) for axis in axes):
            raise InputError(f"{name}: its variables differ in length. It may be cut short.")
        qualifiers = entries(variable, "qualifiers", name, optional=True)
        blocks.append(_block_of(title, header, rows, axes, qualifiers, name))
    return blocks


def _block_of(
    title: str, header: Node, rows: list[Node], axes: list[Variable], stated: list[Node], name: str
) -> Block:
    qualifiers = [_variable(each, [each] * len(rows), name, True) for each in stated]
    values = [field(row, "value", str, name) for row in rows]
    errors = [[_error(e, name) for e in entries(row, "errors", name, True)] for row in rows]
    return Block(title, *_named(header, name), values, errors, axes + qualifiers)


def _variable(header: Node, cells: list[Node], name: str, is_qualifier: bool = False) -> Variable:
    parts = ([field(c, key, str, name, "") for c in cells] for key in ("value", "low", "high"))
    return Variable(*_named(header, name), list(zip(*parts, strict=True)), is_qualifier)


def _reactions(about: dict[str, Node]) -> tuple[str, ...]:
    keywords = about.get("keywords")
    for keyword in keywords if isinstance(keywords, list) else []:
        if isinstance(keyword, dict) and keyword.get("name") == "reactions":
            values = keyword.get("values")
            return tuple(map(str, values)) if isinstance(values, list) else ()
    return ()


def _from_web(table: dict[str, Node], title: str, name: str) -> list[Block]:
    """Parse the JSON that the web site serves, which has a list x and a list y in each row."""
    rows, headers = entries(table, "values", name), _spread(table, "headers", name)
    xs, ys = ([entries(row, axis, name) for row in rows] for axis in "xy")
    count = len(xs[0]) if rows else 0
    if any(len(x) != count or count + len(y) != len(headers) for x, y in zip(xs, ys, strict=True)):
        raise InputError(f"{name}: its rows do not fit its headers. It may be cut short.")
    groups: dict[str, Node] = field(table, "qualifiers", dict, name, {})
    spread = {key: _spread(groups, key, name) for key in groups}
    axes = [_variable(headers[i], [x[i] for x in xs], name) for i in range(count)]
    blocks = []
    for i, header in enumerate(headers[count:]):
        stated = {k: field(v[i], "value", str, name, "") for k, v in spread.items() if i < len(v)}
        qualifiers: list[Node] = [{"name": key, "value": value} for key, value in stated.items()]
        blocks.append(_block_of(title, header, [y[i] for y in ys], axes, qualifiers, name))
    return blocks


def _spread(node: Node, key: str, name: str) -> list[Node]:
    """Each cell of a heading, once for every column that it spans."""
    cells = entries(node, key, name)
    spans = [field(cell, "colspan", str, name, "1") for cell in cells]
    if not all(re.fullmatch(r"[0-9]{1,3}", span) for span in spans):
        raise InputError(f"{name}: a colspan is malformed. Download it again.")
    return [cell for cell, span in zip(cells, spans, strict=True) for _ in range(int(span))]


def _named(node: Node, place: str) -> tuple[str, str]:
    name, unit = field(node, "name", str, place), field(node, "units", str, place, "")
    return (name, unit) if unit else _split_unit(name)


def _error(node: Node, place: str) -> Error:
    label = field(node, "label", str, place, "error")
    if isinstance(node, dict) and "symerror" in node:
        return label, field(node, "symerror", str, place, ""), None
    sides = field(node, "asymerror", dict, place)
    return label, field(sides, "plus", str, place, ""), field(sides, "minus", str, place, "")
