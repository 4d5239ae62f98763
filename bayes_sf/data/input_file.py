"""Opening an input, and recognizing its format. No other module does either.

An input is a DataFrame, the name of an NNPDF data set, or the path or public name of a folder, an
archive, a workbook or a text file. `open_input` tells the format from the content, and gives an
`InputFile` for the reader of that format. Archives are unpacked in memory and never written out.
"""

import gzip
import io
import itertools
import os
import re
import tarfile
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from bayes_sf.data import grid, public
from bayes_sf.data.measurements import digest
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.text import LIMITS, check, decode, read_bytes
from bayes_sf.messages import InputError

SIGNATURES = {
    "xFitter": r"(?im)^[ \t]*&Data\b",
    "StatCorr": r"(?im)^[ \t]*&StatCorr\b",
    "HEPData JSON": r'\A\s*\{\s*"',
    "HEPData YAML": r"(?m)^[ \t]*[{\"']*(?:(?:in)?dependent_variables|data_file)[\"']?[ \t]*:",
    "HEPData CSV": r'(?m)^[ \t]*"?#: ',
}
"""What marks each format near the start of a text, in the order in which they are tried."""
_ZIP, _GZIP, _OLD_EXCEL = b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0"
"""The first bytes of such files."""
_SIZE, _COUNT = "unpacked bytes in an archive", "files in an archive"
_BROKEN = (zipfile.BadZipFile, tarfile.TarError, zlib.error, OSError, EOFError, RuntimeError)


@dataclass
class InputFile:
    """The content of one input, in the one field that suits its format."""

    name: str
    format: str
    """A key of `SIGNATURES`, or HEPData record, NNPDF, xlsx, DataFrame or table."""
    sha256: str = ""
    text: str = ""
    frame: pd.DataFrame | None = None
    workbook: bytes = b""
    files: dict[str, bytes] = field(default_factory=dict)
    """The data files of a folder or an archive, by name."""

    def table(self, recognize: grid.Recognize, options: ReadOptions) -> grid.RawTable:
        """The cells of a plain table. ``recognize`` says which words may be names of columns."""
        if self.frame is not None:
            return grid.from_dataframe(self.frame, self.name, recognize, options.header)
        if self.workbook:
            return grid.from_xlsx(self.workbook, self.name, recognize, options)
        return grid.from_text(self.text, self.name, recognize, options)


def name_of(item: object, number: int) -> str:
    """The name by which messages and options know an input. ``number`` counts inputs from 1."""
    if not isinstance(item, pd.DataFrame | str | os.PathLike):
        raise InputError(f"Input {number} is a {type(item).__name__}. Give a path or a DataFrame.")
    return f"DataFrame {number}" if isinstance(item, pd.DataFrame) else str(item)


def path_of(name: str) -> Path:
    """The path of an input. The index of a HEPData submission stands for its whole folder."""
    path = public.fetch(name) if name.lower().startswith(public.PREFIX) else Path(name)
    return path.parent if path.name == "submission.yaml" and path.is_file() else path


def open_input(item: object, name: str, encoding: str | None = None) -> InputFile:
    """Load a DataFrame, or else the path ``name``, and recognize its format."""
    if isinstance(item, pd.DataFrame):
        rows = pd.util.hash_pandas_object(item, index=False).to_numpy()
        return InputFile(name, "DataFrame", digest(rows.tobytes()), frame=item)
    if name.lower().startswith("nnpdf:"):
        return InputFile(name, "NNPDF")
    if os.path.isdir(path := path_of(name)):
        paths = sorted(each for each in path.iterdir() if each.is_file() and _is_data(each.name))
        if name.lower().startswith(public.PREFIX):
            # A table that someone has put beside the downloads is no part of the public record.
            listed = {public.folder() / file.name for file in public.files_of(name)}
            paths = [each for each in paths if each in listed]
        _check_sizes([each.stat().st_size for each in paths], name)
        held = {each.name: read_bytes(each) for each in paths}
        return InputFile(name, "HEPData record", digest(b"".join(held.values())), files=held)
    stored = read_bytes(path)
    if stored.startswith(_OLD_EXCEL):
        raise InputError(f"{name} is an old or locked Excel file. Save it as xlsx or CSV.")
    try:
        content, files = _unpacked(stored, name)
    except InputError:
        raise
    except (*_BROKEN, ValueError) as error:
        problem = f"{name} is a damaged or locked archive ({error}). Download it again."
        raise InputError(problem) from error
    if files is not None:
        return InputFile(name, "HEPData record", digest(stored), files=files)
    if content.startswith(_ZIP):
        return InputFile(name, "xlsx", digest(stored), workbook=content)
    return from_text(name, decode(content, name, encoding), digest(stored))


def from_text(name: str, text: str, sha256: str = "") -> InputFile:
    """Recognize the format of a text. It is a plain table if nothing marks it as another."""
    marked = (format for format, mark in SIGNATURES.items() if re.search(mark, text[:100_000]))
    format = next(marked, "table")
    if format in ("table", "HEPData CSV") and name.lower().endswith((".yaml", ".yml", ".json")):
        format = "HEPData YAML"
    return InputFile(name, format, sha256, text)


def _unpacked(content: bytes, name: str) -> tuple[bytes, dict[str, bytes] | None]:
    """The bytes once any gzip is undone, and their data files if they are an archive."""
    if content.startswith(_GZIP):
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(LIMITS[_SIZE] + 1)
        check(_SIZE, len(content), name)
    if content[257:262] == b"ustar":
        with tarfile.open(fileobj=io.BytesIO(content), mode="r:") as tar:
            entries = list(itertools.islice(tar, LIMITS[_COUNT] + 1))
            _check_sizes([each.size for each in entries], name)
            streams = {e.name: tar.extractfile(e) for e in entries if e.isfile()}
            return content, {k: v.read() for k, v in streams.items() if v and _is_data(k)}
    if content.startswith(_ZIP):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_sizes([each.file_size for each in archive.infolist()], name)
            # An xlsx workbook is a zip archive too.
            if "xl/workbook.xml" not in archive.namelist():
                wanted = [each for each in archive.infolist() if _is_data(each.filename)]
                return content, {m.filename: archive.open(m).read(m.file_size + 1) for m in wanted}
    return content, None


def _check_sizes(sizes: list[int], name: str) -> None:
    check(_COUNT, len(sizes), name)
    check(_SIZE, sum(sizes), name)


def _is_data(name: str) -> bool:
    """Whether a file of a folder or an archive may be a table, and is not a hidden one."""
    is_hidden = re.search(r"(^|[/\\])(\.[^/\\]*$|__MACOSX[/\\])", name)
    return name.lower().endswith((".yaml", ".yml", ".csv", ".json")) and not is_hidden
