"""What can be asked for beside an analysis: --leave-out, --published and --lhapdf.

Each is checked before the run as far as it can be. A fault that shows only afterwards becomes the
result's ``refusal``, so that the result is not lost.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from bayes_sf.commands import curve_chi2, fit, integrate, leave_out, sample
from bayes_sf.commands.inputs import Input, saved_result
from bayes_sf.data import lhapdf_writer
from bayes_sf.data.measurements import Measurements
from bayes_sf.data.reading import read_inputs
from bayes_sf.errors import InputError
from bayes_sf.options import Options, beside_card, items, text
from bayes_sf.preparation.options import PreparationOptions
from bayes_sf.report import extras, folders
from bayes_sf.results.derived import replicas
from bayes_sf.results.extraction import extraction
from bayes_sf.results.record import Record

Made = TypeVar("Made", bound=Record)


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


def around(run: Callable[..., Record]) -> Callable[[Sequence[Input], PreparationOptions], Record]:
    """A command's ``run``, which then follows those of these options that the command has."""

    def with_additions(inputs: Sequence[Input], options: PreparationOptions) -> Record:
        column = options.leave_out if isinstance(options, LeaveOutOptions) else None
        tested = checked_first(options) if isinstance(options, ResultOptions) else False
        if column and saved_result(inputs):
            raise InputError("--leave-out repeats the analysis. Give its data, not its result.")
        data = read_inputs(inputs, options).select(*options.select) if column or tested else None
        labels = leave_out.groups(data, column) if data and column else None
        record = run(inputs, options)
        if data and labels is not None:
            leave_out.add_table(record, run, data, labels, options)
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


def _compare(record: Record, options: ResultOptions, data: Measurements | None) -> None:
    if not options.published:
        return
    pdf = getattr(options, "pdf", None)
    held = extras.curves_for(extraction(record), options.published, pdf)
    found = extras.gather(record, [held] if held else options.published)
    record.tables["published"] = found.table()
    record.remark(found.remarks)
    if held and data and isinstance(options, PreparationOptions):
        curve_chi2.add_table(extraction(record), held.curves, data, options)


def _export(record: Record, options: ResultOptions, data: Measurements | None) -> None:
    if options.lhapdf is not None:
        folders.refuse_inputs(Path(options.lhapdf).glob("*"), [], [record])
        record.remark(replicas.export(record, options.lhapdf))
