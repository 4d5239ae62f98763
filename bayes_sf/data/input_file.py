"""One input, opened as far as is needed to tell its format."""

import os
from functools import cached_property
from pathlib import Path

import pandas as pd

from bayes_sf.data.measurements import digest
from bayes_sf.data.parsing import archives
from bayes_sf.data.parsing.text import decode, read_bytes
from bayes_sf.errors import InputError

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
        return archives.gunzip(self._stored, self.name) if zipped else self._stored

    @cached_property
    def files(self) -> dict[str, bytes] | None:
        """The data files of a folder or an archive."""
        if self.is_folder:
            return archives.from_folder(self.path)
        if self.content[257:262] == b"ustar":
            return archives.from_tar(self.content, self.name)
        return archives.from_zip(self.content, self.name) if self.content[:4] == _ZIP else None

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
