"""One input, opened as far as is needed to tell its format.

The files of a folder or an archive. Archives are read in memory and never written out.
"""

import gzip
import io
import os
import tarfile
import zipfile
import zlib
from functools import cached_property
from pathlib import Path

import pandas as pd

from bayes_sf.data import text
from bayes_sf.data.measurements import digest
from bayes_sf.data.text import decode, read_bytes
from bayes_sf.messages import InputError

_SIZE, _COUNT = "unpacked bytes in an archive", "files in an archive"
_BROKEN = (zipfile.BadZipFile, tarfile.TarError, zlib.error, OSError, EOFError, RuntimeError)


def _wanted(name: str) -> bool:
    parts = name.replace("\\", "/").split("/")
    return name.lower().endswith((".yaml", ".yml", ".csv", ".json")) and not (
        parts[-1].startswith(".") or "__MACOSX" in parts
    )


def from_folder(folder: Path) -> dict[str, bytes]:
    files = [path for path in folder.iterdir() if path.is_file() and _wanted(path.name)]
    text.check(_COUNT, len(files), str(folder))
    text.check(_SIZE, sum(path.stat().st_size for path in files), str(folder))
    return {path.name: read_bytes(path) for path in sorted(files)}


def from_zip(content: bytes, name: str) -> dict[str, bytes] | None:
    """None for an xlsx workbook, which is a zip archive too."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
            text.check(_COUNT, len(members), name)
            text.check(_SIZE, sum(member.file_size for member in members), name)
            if "xl/workbook.xml" in archive.namelist():
                return None
            wanted = [member for member in members if _wanted(member.filename)]
            return {m.filename: archive.open(m).read(m.file_size + 1) for m in wanted}
    except InputError:
        raise
    except (*_BROKEN, ValueError) as error:
        raise _damaged(name, error) from error


def gunzip(content: bytes, name: str) -> bytes:
    try:
        with gzip.open(io.BytesIO(content)) as stream:
            size = 0
            while chunk := stream.read(1 << 22):
                text.check(_SIZE, size := size + len(chunk), name)
        return gzip.decompress(content)
    except _BROKEN as error:
        raise _damaged(name, error) from error


def from_tar(content: bytes, name: str) -> dict[str, bytes]:
    files, size = {}, 0
    try:
        with tarfile.open(fileobj=io.BytesIO(content), mode="r:") as archive:
            for count, member in enumerate(archive, 1):
                text.check(_COUNT, count, name)
                text.check(_SIZE, size := size + member.size, name)
                wanted = member.isfile() and _wanted(member.name)
                if wanted and (stream := archive.extractfile(member)):
                    files[member.name] = stream.read()
    except InputError:
        raise
    except (*_BROKEN, ValueError) as error:
        raise _damaged(name, error) from error
    return files


def _damaged(name: str, error: Exception) -> InputError:
    return InputError(f"{name} is a damaged or locked archive ({error}). Download it again.")


_ZIP, _GZIP, _OLD_EXCEL = b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0"


def name_of(item: object, number: int) -> str:
    """That of the input at this position, counted from 1."""
    return f"DataFrame {number}" if isinstance(item, pd.DataFrame) else str(item)


class InputFile:
    """A DataFrame, a folder, an archive, a workbook or a text. Nothing is read until asked for."""

    def __init__(self, item: object, number: int, encoding: str | None) -> None:
        self.frame = item if isinstance(item, pd.DataFrame) else None
        if self.frame is None and not isinstance(item, str | os.PathLike):
            kind = type(item).__name__
            raise InputError(f"Input {number} is a {kind}. Give a path or a DataFrame.")
        self.name = name_of(item, number)
        self._encoding = encoding

    @cached_property
    def path(self) -> Path:
        """A submission's index stands for its folder."""
        path = Path(self.name)
        return path.parent if path.name == "submission.yaml" and path.is_file() else path

    @cached_property
    def is_folder(self) -> bool:
        return self.frame is None and os.path.isdir(self.path)

    @cached_property
    def _stored(self) -> bytes:
        return b"" if self.frame is not None or self.is_folder else read_bytes(self.path)

    @cached_property
    def content(self) -> bytes:
        """The bytes of a file, once any gzip is undone."""
        if self._stored.startswith(_OLD_EXCEL):
            raise InputError(f"{self.name} is an old or locked Excel file. Save it as xlsx or CSV.")
        zipped = self._stored.startswith(_GZIP)
        return gunzip(self._stored, self.name) if zipped else self._stored

    @cached_property
    def files(self) -> dict[str, bytes] | None:
        """The data files of a folder or an archive."""
        if self.is_folder:
            return from_folder(self.path)
        if self.content[257:262] == b"ustar":
            return from_tar(self.content, self.name)
        return from_zip(self.content, self.name) if self.content[:4] == _ZIP else None

    @property
    def is_workbook(self) -> bool:
        return self.content[:4] == _ZIP and self.files is None

    @cached_property
    def text(self) -> str:
        """Empty unless the input is a text file."""
        if self.frame is not None or self.files is not None or self.is_workbook:
            return ""
        return decode(self.content, self.name, self._encoding)

    @property
    def start(self) -> str:
        """Enough of the text to recognize it by."""
        return self.text[:100_000]

    @property
    def sha256(self) -> str:
        if self.frame is not None:
            rows = pd.util.hash_pandas_object(self.frame, index=False)
            return digest(rows.to_numpy().tobytes())
        return digest(b"".join((self.files or {}).values()) if self.is_folder else self._stored)
