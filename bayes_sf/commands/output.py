"""Results to standard output and to files; everything else to standard error."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from bayes_sf.messages import InputError, printable
from bayes_sf.options import Options, beside_card, choice, switch
from bayes_sf.options import text as text_option
from bayes_sf.report import extras, files, text
from bayes_sf.results.result import Result


class Output(Options):
    """Output"""

    format = choice(("table", "csv", "json"), "format", "table, csv or json.", "table")
    out = text_option(
        "A folder for the CSV, netCDF and LaTeX files, the figures and the HTML report.",
        None,
        beside_card,
    )
    hepdata = text_option("A folder for a HEPData submission.", None, beside_card)
    show = text_option(
        "Print this table of the result, such as parameters, in place of results.", None
    )
    separation = text_option(
        "With --out, draw this cell's separation: x=0.1,Q2=5, or its row.", None
    )
    budget = switch("Print the error budget of each result.")


def say(label: str, message: str) -> None:
    print(f"{label}: {printable(message)}", file=sys.stderr)


def checked(settings: Output, kind: str, inputs: Sequence[Path] = ()) -> Output:
    """Refuse a bad format or folder before the work of this command, not after it."""
    for name in filter(None, (settings.out, settings.hepdata)):
        path = Path(name).absolute()
        nearest = next(place for place in (path, *path.parents) if os.path.exists(place))
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(f"Cannot write into {name}. Choose another folder.")
    if settings.out:
        folder = Path(settings.out)
        files.refuse_inputs([folder / f"{kind}.{end}" for end in ("csv", "nc")], inputs)
        files.refuse_inputs(files.earlier_run(folder, kind, kind == "predict"), inputs)
    if settings.hepdata:
        from bayes_sf.report.hepdata import earlier_export

        files.refuse_inputs(earlier_export(Path(settings.hepdata)), inputs)
    if settings.separation and not settings.out:
        raise InputError("--separation draws a figure. Give --out, a folder for it.")
    return settings


def deliver(record: Result, settings: Output, inputs: Sequence[Path]) -> int:
    """Returns the exit status. Of several processes only the first speaks."""
    if jax.process_index() == 0:
        try:
            added, refusal = extras.gather(record, None, settings.separation), None
        except InputError as error:
            # The result may have taken long, and does not depend on what was to stand beside it.
            added, refusal = extras.gather(record), error
        _deliver(record, settings, added, inputs)
        if refusal := refusal or record.refusal:
            raise refusal
    return 0 if record.info["converged"] else 1


def _deliver(
    record: Result, settings: Output, added: extras.Extras, inputs: Sequence[Path]
) -> None:
    report = None
    try:
        # Files go first: they must not depend on whether anyone reads the output to its end.
        try:
            if settings.out:
                report = files.save_all([record], Path(settings.out), added, files.FORMATS, inputs)
            if settings.hepdata:
                files.export_hepdata(record, settings.hepdata, inputs)
        except InputError as error:
            record.refusal = record.refusal or error
        _print(record, settings, added)
    finally:
        # Warnings come last, where a long table cannot push them off the screen.
        for note in (*record.info["notes"], *added.remarks.notes):
            say("Note", note)
        for warning in (*record.info["warnings"], *added.remarks.warnings):
            say("Warning", warning)
        if report:
            say("Report", str(report))


def _print(record: Result, settings: Output, added: extras.Extras) -> None:
    if record.refusal and settings.show and settings.show not in record.table_names():
        return
    table = record.to_dataframe(settings.show or ("budget" if settings.budget else "results"))
    if settings.format == "table" and settings.show:
        print(text.table_text(record, settings.show, table), flush=True)
    elif settings.format == "table":
        print(text.as_text(record, added.sections(record, settings.budget)), flush=True)
    else:
        as_csv = settings.format == "csv"
        print(text.as_csv(table) if as_csv else text.as_json(record, table), end="", flush=True)
        for line in (*record.verdict(), *added.agreements(record)):
            say("Note", line)
