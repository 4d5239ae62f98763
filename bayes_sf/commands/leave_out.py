"""``--leave-out``: the same analysis again, without each experiment in turn."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from bayes_sf.data.measurements import Measurements, take, with_one_target
from bayes_sf.data.options import ReadOptions
from bayes_sf.errors import InputError
from bayes_sf.preparation.options import PreparationOptions
from bayes_sf.remarks import SILENCE, Remarks, note, warning
from bayes_sf.results.record import Record

Chosen = TypeVar("Chosen", bound=PreparationOptions)

_MOST = 200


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
    same = {"extract": whole.info["derivation"]["functions"], "select": None}
    options = options.replace(**dict.fromkeys(ReadOptions.declared()), **same)
    tables, results = [], whole.tables["results"]
    for label in dict.fromkeys(labels):
        try:
            part = run([with_one_target(take(data, np.flatnonzero(labels != label)))], options)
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
        whole.tables["left_out"] = table.reindex(columns=["without", *results])
    if isinstance(options.cells, str):
        whole.remark(note("--cells auto finds other cells without each group. A table keeps them."))


def _remarks(label: str, part: Record) -> Remarks:
    """Its verdict, which shows whether the others agree better among themselves."""
    said = note(f"Without {label}: {' '.join(part.verdict())}")
    doubt = f"Without {label} the analysis fails or does not converge. Do not trust those rows."
    return said + (SILENCE if part.info["converged"] else warning(doubt))
