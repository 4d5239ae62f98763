"""What a user can ask for beside a fit or a posterior: --leave-out, --published and --lhapdf.

Each is checked before the run as far as it can be. A fault that shows only afterwards becomes the
result's ``refusal``, so that a long run is not lost.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from bayes_sf.commands import curve_chi2
from bayes_sf.commands.command import Input
from bayes_sf.data import lhapdf_writer
from bayes_sf.data.measurements import Measurements, take, with_one_target
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.reading import read_inputs
from bayes_sf.messages import InputError, note, warning
from bayes_sf.options import Options, beside_card, items, text
from bayes_sf.preparation.assumptions import AND_THE_REST
from bayes_sf.preparation.prepare import PreparationOptions
from bayes_sf.report import extras, files
from bayes_sf.results.extraction import extraction
from bayes_sf.results.result import Result

Chosen = TypeVar("Chosen", bound=PreparationOptions)

Made = TypeVar("Made", bound=Result)

_MOST = 200
"""The most groups to leave out, since each costs a whole analysis."""
OF_ALL = {"value": "value_of_all", "err": "err_of_all"}
"""The columns in which an integral has that of all the data, over the same range."""


class LeaveOutOptions(Options):
    """Beside the result"""

    leave_out = text(
        "Repeat the analysis without each file ('file'), or each value of this column. See the "
        "table left_out.",
        None,
    )


class ResultOptions(Options):
    """Beside the result"""

    published = items(
        extras.parse,
        "A table or HEPData result of published values to compare with; QUANTITY=COLUMN names its "
        "column, and errors=GLOB,GLOB its errors. Or a curve, against which the data get a χ² too. "
        "Repeatable.",
        "object",
        extras.beside_card,
    )
    lhapdf = text("A folder for a continuous result as an LHAPDF set.", None, beside_card)


def groups_to_leave_out(data: Measurements, options: PreparationOptions) -> np.ndarray | None:
    """Return (N,) the group of each point that passes the cuts, or None without --leave-out."""
    if not isinstance(options, LeaveOutOptions) or not (column := options.leave_out):
        return None
    data = data.select(*options.select)
    data.column(column, f"--leave-out {column}")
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


def add_left_out(
    whole: Result,
    analyse: Callable[[Measurements, Chosen], Result],
    data: Measurements,
    labels: np.ndarray | None,
    options: Chosen,
) -> None:
    """Give ``whole`` the table ``left_out``: the analysis again without each group in turn."""
    if labels is None:
        return
    data = data.select(*options.select)
    # The default functions depend on the data: without electrons, FL would take the place of xF3.
    functions = options.extract or (*whole.info["derivation"]["functions"], AND_THE_REST)
    same = {"extract": functions, "select": None}
    options = options.replace(**dict.fromkeys(ReadOptions.declared()), **same)
    tables, results = [], whole.tables["results"]

    for label in dict.fromkeys(labels):
        try:
            part = analyse(with_one_target(take(data, np.flatnonzero(labels != label))), options)
        except InputError as error:
            whole.remark(warning(f"Without {label} there is no result: {error}"))
            continue
        rows = part.tables["results"].assign(without=label)
        if "target" in results and "target" not in rows:
            rows["target"] = part.info["target"]
        tables.append(rows)
        # The verdict of this partial analysis shows whether the remaining groups agree better among
        # themselves.
        whole.remark(note(f"Without {label}: {' '.join(part.verdict())}"))
        if not part.converged:
            failure = f"Without {label} the analysis fails or does not converge."
            whole.remark(warning(f"{failure} Do not trust those rows."))
    if tables:
        table = pd.concat(tables, ignore_index=True)
        further = table.columns.intersection(list(OF_ALL.values()))
        whole.tables["left_out"] = table.reindex(columns=["without", *results, *further])
    if isinstance(options.cells, str):
        whole.remark(note("--cells auto finds other cells without each group. A table keeps them."))


def with_additions(
    analyse: Callable[[Measurements, Chosen], Result], inputs: Sequence[Input], options: Chosen
) -> Result:
    """Read the inputs, analyse them, and add what the options ask for beside the result."""
    checked_first(beside := cast(ResultOptions, options))
    data = read_inputs(inputs, options)
    labels = groups_to_leave_out(data, options)
    result = analyse(data, options)
    add_left_out(result, analyse, data, labels, options)
    return add_to(result, beside, data)


def checked_first(options: ResultOptions) -> None:
    """Refuse the faults in these options that can be seen before there is a result."""
    if options.lhapdf is not None:
        lhapdf_writer.check_folder(options.lhapdf)
        files.refuse_inputs(Path(options.lhapdf).glob("*"), files.named_by([], options.changed()))
    extras.curve_among(options.published)


def add_to(result: Made, options: ResultOptions, data: Measurements | None = None) -> Made:
    """Add the comparison with published values, and write the LHAPDF set."""
    try:
        if options.published:
            _compare(result, options, data)
    except InputError as error:
        result.refusal = result.refusal or error
    try:
        if options.lhapdf is not None:
            result.remark(files.export_lhapdf(result, options.lhapdf))
    except InputError as error:
        result.refusal = result.refusal or error
    return result


def _compare(result: Result, options: ResultOptions, data: Measurements | None) -> None:
    """Add the table ``published`` and, for a curve, the χ² of the data against it."""
    pdf = getattr(options, "pdf", None)
    held = extras.curves_for(extraction(result), options.published, pdf)
    found = extras.gather(result, [held] if held else options.published)
    result.tables["published"] = found.table()
    result.remark(found.remarks)
    if held and data and isinstance(options, PreparationOptions):
        curve_chi2.add_table(extraction(result), held.curves, data.select(*options.select), options)
