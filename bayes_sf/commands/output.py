"""What the command line does with a result: files, standard output and the exit status.

Results go to standard output, and notes and warnings to standard error. `checked` runs before a
command, so that a folder that cannot be used costs no long run, and `deliver` runs after it.
"""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from bayes_sf.messages import InputError, printable
from bayes_sf.options import Options, beside_card, choice, switch
from bayes_sf.options import text as text_option
from bayes_sf.report import files, published, text
from bayes_sf.results.extraction import extraction
from bayes_sf.results.printing import Section, plain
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


def say(label: str, *messages: object) -> None:
    """Print each message on standard error, after a label such as "Warning"."""
    for message in messages:
        print(f"{label}: {printable(str(message))}", file=sys.stderr)


def checked(settings: Output, kind: str, inputs: Sequence[Path] = ()) -> Output:
    """Return the settings, or refuse a folder that the command ``kind`` could not write to."""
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


def deliver(result: Result, settings: Output, inputs: Sequence[Path]) -> int:
    """Write and print the result, and return the exit status.

    The result may have taken long. So a fault in an output is raised only after the rest is done.
    Of several processes, only the first writes.
    """
    if jax.process_index() == 0:
        # Files go first: they must not depend on whether anyone reads the output to its end.
        report = _write(result, settings, inputs)
        say("Note", *text.notes(result))
        say("Report", *filter(None, [report]))
        try:
            _print(result, settings)
        finally:
            # Only warnings follow the result, where a long table cannot push them off the screen.
            say("Warning", *result.info["warnings"])
        if result.refusal:
            raise result.refusal
    return 0 if result.converged else 1


def _write(result: Result, settings: Output, inputs: Sequence[Path]) -> Path | None:
    """Write the files and return the report's path. A fault becomes the result's ``refusal``."""
    cell = report = None
    try:
        if settings.separation:
            from bayes_sf.report.figures.fits import find_cell

            cell = find_cell(extraction(result), settings.separation)
    except InputError as error:
        result.refusal = result.refusal or error
    try:
        if settings.out:
            report = files.save_folder(result, Path(settings.out), inputs, cell)
        if settings.hepdata:
            files.export_hepdata(result, settings.hepdata, inputs)
            say("Note", f"Wrote a submission for HEPData into {settings.hepdata}.")
    except InputError as error:
        result.refusal = result.refusal or error
    return report


def _print(result: Result, settings: Output) -> None:
    if result.refusal and settings.show and settings.show not in result.table_names():
        return
    table = result.to_dataframe(settings.show or ("budget" if settings.budget else "results"))
    if settings.format != "table":
        as_csv = settings.format == "csv"
        say("Note", *result.verdict(), *published.verdicts(result))
        print(text.as_csv(table) if as_csv else text.as_json(result, table), end="", flush=True)
    elif settings.show:
        print(text.as_text(result, [Section(settings.show, plain(table))]), flush=True)
    else:
        print(text.as_text(result, text.sections(result, settings.budget)), flush=True)
