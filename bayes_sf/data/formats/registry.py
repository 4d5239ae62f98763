"""The list of formats. A new one is a module with the two functions of `Format`, added here."""

from typing import Protocol

from bayes_sf.data.draft import Draft
from bayes_sf.data.formats import nnpdf
from bayes_sf.data.formats.hepdata import record as hepdata
from bayes_sf.data.formats.plain import reader as plain
from bayes_sf.data.formats.xfitter import correlations
from bayes_sf.data.formats.xfitter import reader as xfitter
from bayes_sf.data.input_file import InputFile
from bayes_sf.data.options import ReadOptions


class Format(Protocol):
    def recognizes(self, file: InputFile) -> bool: ...
    def read(self, file: InputFile, options: ReadOptions) -> Draft | correlations.Correlations: ...


FORMATS: tuple[Format, ...] = (nnpdf, xfitter, correlations, hepdata, plain)
"""Asked in this order. A plain table is whatever no other format claims."""


def read(file: InputFile, options: ReadOptions) -> Draft | correlations.Correlations:
    found = next(format for format in FORMATS if format.recognizes(file)).read(file, options)
    found.sha256 = found.sha256 or file.sha256
    return found
