"""What can be asked for beside an analysis: --leave-out, --published and --lhapdf.

Each is checked before the run as far as it can be. A fault that shows only afterwards becomes the
result's ``refusal``, so that the result is not lost.

``--leave-out``: the same analysis again, without each experiment in turn.
"""

from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from bayes_sf.commands import curve_chi2, fit, integrate, sample
from bayes_sf.commands.inputs import Input, saved_result
from bayes_sf.data import lhapdf_writer
from bayes_sf.data.measurements import Measurements, take, with_one_target
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.reading import read_inputs
from bayes_sf.messages import SILENCE, InputError, Remarks, note, warning
from bayes_sf.options import Options, beside_card, items, text
from bayes_sf.preparation.assumptions import AND_THE_REST
from bayes_sf.preparation.options import PreparationOptions
from bayes_sf.report import extras, folders
from bayes_sf.results import as_curves
from bayes_sf.results.extraction import Extraction, extraction
from bayes_sf.results.result import Result

Chosen = TypeVar("Chosen", bound=PreparationOptions)

_MOST = 200
_OF_ALL = {"value": "value_of_all", "err": "err_of_all"}
"""The columns in which an integral has that of all the data, over the same range."""


def groups_to_leave_out(data: Measurements, column: str) -> np.ndarray:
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


def add_left_out(
    whole: Result,
    run: Callable[[Sequence[Measurements], Chosen], Result],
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
    whole: Result, of_all: Extraction, rest: Extraction, options: integrate.IntegrateOptions
) -> Result:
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


def _remarks(label: str, part: Result) -> Remarks:
    """Its verdict, which shows whether the others agree better among themselves."""
    said = note(f"Without {label}: {' '.join(part.verdict())}")
    doubt = f"Without {label} the analysis fails or does not converge. Do not trust those rows."
    return said + (SILENCE if part.info["converged"] else warning(doubt))


Made = TypeVar("Made", bound=Result)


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
        "A table or HEPData record of published values to compare with; QUANTITY=COLUMN names its "
        "column, and errors=GLOB,GLOB its errors. Or a curve, against which the data get a χ² too. "
        "Repeatable.",
        "object",
        extras.beside_card,
    )
    lhapdf = text("A folder for a continuous result as an LHAPDF set.", None, beside_card)


class FitOptions(fit.FitOptions, LeaveOutOptions, ResultOptions):
    """Fit"""


class SampleOptions(sample.SampleOptions, LeaveOutOptions, ResultOptions):
    """Posterior"""


class IntegrateOptions(integrate.IntegrateOptions, LeaveOutOptions):
    """Integral"""


def around(run: Callable[..., Result]) -> Callable[[Sequence[Input], PreparationOptions], Result]:
    """A command's ``run``, which then follows those of these options that the command has."""

    def with_additions(inputs: Sequence[Input], options: PreparationOptions) -> Result:
        column = options.leave_out if isinstance(options, LeaveOutOptions) else None
        tested = checked_first(options) if isinstance(options, ResultOptions) else False
        if column and saved_result(inputs):
            raise InputError("--leave-out repeats the analysis. Give its data, not its result.")
        data = read_inputs(inputs, options).select(*options.select) if column or tested else None
        labels = groups_to_leave_out(data, column) if data and column else None
        record = run(inputs, options)
        if data and labels is not None:
            add_left_out(record, run, data, labels, options)
        return add_to(record, options, data) if isinstance(options, ResultOptions) else record

    return with_additions


def checked_first(options: ResultOptions) -> bool:
    """Refuse what is wrong whatever the result. Returns whether a curve is to be tested."""
    if options.lhapdf is not None:
        lhapdf_writer.check_folder(options.lhapdf)
        folders.refuse_inputs(
            Path(options.lhapdf).glob("*"), folders.named_by([], options.changed())
        )
    return extras.curve_among(options.published) is not None


def add_to(record: Made, options: ResultOptions, data: Measurements | None = None) -> Made:
    """``data`` have passed the cuts."""
    for add in (_compare, _export):
        try:
            add(record, options, data)
        except InputError as error:
            record.refusal = record.refusal or error
    return record


def _compare(record: Result, options: ResultOptions, data: Measurements | None) -> None:
    if not options.published:
        return
    pdf = getattr(options, "pdf", None)
    held = extras.curves_for(extraction(record), options.published, pdf)
    found = extras.gather(record, [held] if held else options.published)
    record.tables["published"] = found.table()
    record.remark(found.remarks)
    if held and data and isinstance(options, PreparationOptions):
        curve_chi2.add_table(extraction(record), held.curves, data, options)


def _export(record: Result, options: ResultOptions, data: Measurements | None) -> None:
    if options.lhapdf is not None:
        folders.refuse_inputs(Path(options.lhapdf).glob("*"), [], [record])
        record.remark(as_curves.export_lhapdf(record, options.lhapdf))
