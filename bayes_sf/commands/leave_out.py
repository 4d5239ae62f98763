"""``--leave-out``: the same analysis again, without each experiment in turn."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeVar

import numpy as np
import pandas as pd

from bayes_sf.commands import fit, integrate
from bayes_sf.data.measurements import Measurements, take, with_one_target
from bayes_sf.data.options import ReadOptions
from bayes_sf.errors import InputError
from bayes_sf.preparation.assumptions.unknowns import AND_THE_REST
from bayes_sf.preparation.options import PreparationOptions
from bayes_sf.remarks import SILENCE, Remarks, note, warning
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.record import Record

Chosen = TypeVar("Chosen", bound=PreparationOptions)

_MOST = 200
_OF_ALL = {"value": "value_of_all", "err": "err_of_all"}
"""The columns in which an integral has that of all the data, over the same range."""


def groups(data: Measurements, column: str) -> np.ndarray:
    """(N,) the group of each point."""
    data.columns.named(column, f"--leave-out {column}")
    labels = data.labels(column)
    if (count := len(set(labels))) == 1:
        raise InputError(
            f"--leave-out {column}: every point has {labels[0]}, so none would be left. Name a "
            "column that tells experiments apart."
        )
    if count > _MOST:
        raise InputError(
            f"--leave-out {column} would repeat the analysis {count} times. Name a column with at "
            f"most {_MOST} values, such as file."
        )
    return labels


def add_table(
    whole: Record,
    run: Callable[[Sequence[Measurements], Chosen], Record],
    data: Measurements,
    labels: np.ndarray,
    options: Chosen,
) -> None:
    """Give ``whole`` the table ``left_out``. ``data`` have passed the cuts."""
    # The default functions depend on the data: without electrons, FL would take the place of xF3.
    functions = options.extract or (*whole.info["derivation"]["functions"], AND_THE_REST)
    same = {"extract": functions, "select": None}
    options = options.replace(**dict.fromkeys(ReadOptions.declared()), **same)
    tables, results = [], whole.tables["results"]

    @cache
    def of_all() -> Extraction:
        assert isinstance(options, integrate.IntegrateOptions)
        return fit.run([data], options)

    for label in dict.fromkeys(labels):
        try:
            rest = with_one_target(take(data, np.flatnonzero(labels != label)))
            if isinstance(options, integrate.IntegrateOptions):
                part = _integrals(whole, of_all(), fit.run([rest], options), options)
            else:
                part = run([rest], options)
        except InputError as error:
            whole.remark(warning(f"Without {label} there is no result: {error}"))
            continue
        rows = part.tables["results"].assign(without=label)
        if "target" in results and "target" not in rows:
            rows["target"] = part.info["target"]
        tables.append(rows)
        whole.remark(_remarks(label, part))
    if tables:
        table = pd.concat(tables, ignore_index=True)
        further = table.columns.intersection(list(_OF_ALL.values()))
        whole.tables["left_out"] = table.reindex(columns=["without", *results, *further])
    if isinstance(options.cells, str):
        whole.remark(note("--cells auto finds other cells without each group. A table keeps them."))


def _integrals(
    whole: Record, of_all: Extraction, rest: Extraction, options: integrate.IntegrateOptions
) -> Record:
    """The integrals of the ``rest`` beside those ``of_all``, over the range that both reach."""
    rows = whole.tables["results"]
    if options.Q2 is None and rows["Q2"].notna().all() and rows["Q2"].nunique() == 1:
        options = options.replace(Q2=float(rows["Q2"].iloc[0]))
    try:
        part = integrate.of_result(rest, options)
    except InputError:
        if options.x is None:
            raise
        part = integrate.of_result(rest, options.replace(x=None))
    both = pd.concat([rows, part.tables["results"]])
    low, high = float(both["x_min"].max()), float(both["x_max"].min())
    if not low < high:
        raise InputError("the other data lie outside the range of the integral.")
    part, same = (integrate.of_result(r, options.replace(x=(low, high))) for r in (rest, of_all))
    own, others = part.tables["results"], same.tables["results"].rename(columns=_OF_ALL)
    if "target" in others and "target" not in own:
        own = own.assign(target=part.info["target"])
    keys = [key for key in ("quantity", "target", "charge") if key in own and key in others]
    part.tables["results"] = own.merge(others[[*keys, *_OF_ALL.values()]], "left", keys)
    return part


def _remarks(label: str, part: Record) -> Remarks:
    """Its verdict, which shows whether the others agree better among themselves."""
    said = note(f"Without {label}: {' '.join(part.verdict())}")
    doubt = f"Without {label} the analysis fails or does not converge. Do not trust those rows."
    return said + (SILENCE if part.info["converged"] else warning(doubt))
