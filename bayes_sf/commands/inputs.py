"""What a command can be given to work on."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from bayes_sf.data.measurements import Measurements
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError
from bayes_sf.results.result import Result
from bayes_sf.results.storage import netcdf

Input: TypeAlias = str | PathLike[str] | pd.DataFrame | Measurements | Problem
"""A path, ``nnpdf:DATASET``, a table, data that are read already, or bare arrays."""


def saved_result(inputs: Sequence[Input | Result]) -> Result | None:
    """The result that the inputs name, as itself, its netCDF file or its folder; None for data."""
    results = [item for item in inputs if isinstance(item, Result) or _is_saved(item)]
    if not results:
        return None
    if len(inputs) > 1:
        raise InputError("A saved result stands alone. Give one result, or only data.")
    return results[0] if isinstance(results[0], Result) else as_source(str(results[0]))


def as_source(path: str | PathLike[str]) -> Result:
    """A saved result, marked so that what is derived from it does not replace its file."""
    record = netcdf.read(path)
    file = Path(path, f"{record.kind}.nc")
    record.info["derived_from"] = str(file if file.is_file() else path)
    return record


def _is_saved(item: Input) -> bool:
    if not isinstance(item, str | PathLike):
        return False
    path = Path(item)
    return path.suffix.lower() == ".nc" or (path.is_dir() and any(path.glob("[!.]*.nc")))
