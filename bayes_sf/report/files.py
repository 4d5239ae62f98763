"""Writing results to disk. Earlier files are replaced only once all the new ones are whole."""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from bayes_sf.errors import InputError
from bayes_sf.files import atomic
from bayes_sf.report import latex, text
from bayes_sf.report.extras import Extras, Published, gather
from bayes_sf.results.display import paper
from bayes_sf.results.record import Record
from bayes_sf.results.storage.netcdf import to_tree

if TYPE_CHECKING:
    from bayes_sf.report.page import Chapter

FORMATS = ("png", "pdf", "svg")
Content = Record | str | bytes


def save(record: Record, path: str | os.PathLike[str], published: Published | None = None) -> None:
    """To one file, by its suffix, or everything to a folder."""
    path = Path(path)
    suffix = "" if path.is_dir() else path.suffix.lower().removeprefix(".")
    if suffix in ("xlsx", "txt", "h5", "pkl", "jpg", "jpeg", "eps"):
        raise InputError(
            f"Cannot save a result as .{suffix}. Use .nc, .csv, .json, .tex, .html, .png, .pdf, "
            ".svg or a folder."
        )
    if suffix in ("nc", "csv", "json", "tex"):
        if published is not None:
            raise InputError(f"A .{suffix} file holds no published values. Save to a folder.")
        _write({path: _of_results(record, suffix)})
    elif suffix in FORMATS:
        from bayes_sf.report.figures import export, overlay

        figure = overlay.new_figure({"bayes_sf": record}, published=published)
        _write({path: export.encode(figure, [suffix])[suffix]})
    elif suffix == "html":
        from bayes_sf.report import page

        _write({path: page.render([page.chapter(record, gather(record, published), ["png"])])})
    else:
        save_all([record], path, gather(record, published), FORMATS)


def _of_results(record: Record, suffix: str) -> Content:
    if suffix == "tex":
        return latex.document(paper.tables(record), record.verdict()[:1])
    if suffix == "json":
        return text.as_json(record, record.tables["results"])
    return text.as_csv(record.tables["results"]) if suffix == "csv" else record


def save_all(
    records: Sequence[Record],
    folder: Path,
    extras: Extras | None = None,
    formats: Sequence[str] = ("png",),
) -> Path:
    """Each record's tables, netCDF file and figures, and one report. Returns the report's path."""
    from bayes_sf.report import page

    extras = dataclasses.replace(extras or Extras(), beside=records)
    return save_chapters([page.chapter(each, extras, formats) for each in records], folder, extras)


def save_chapters(chapters: Sequence["Chapter"], folder: Path, extras: Extras) -> Path:
    """The same, for records whose figures are drawn already."""
    from bayes_sf.report import page

    files: dict[Path, Content] = {}
    for chapter in chapters:
        record = chapter.record
        tables = {name: record.table(name) for name in record.table_names()}
        if extras.published:
            tables["published"] = extras.table()
        for name, table in tables.items():
            stem = record.kind if name == "results" else f"{record.kind}-{name}"
            files[folder / f"{stem}.csv"] = text.as_csv(table)
        files |= {
            folder / f"{record.kind}.{end}": _of_results(record, end) for end in ("nc", "tex")
        }
        for image in chapter.images:
            # A function's name comes from the user's file, and must not lead out of the folder.
            stem = re.sub(r"[^\w-]", "_", f"{record.kind}-{image.name}")[:80]
            files |= {folder / f"{stem}.{end}": content for end, content in image.files.items()}
    report = folder / "report.html"
    _write(files | {report: page.render(chapters)})
    return report


def _write(files: Mapping[Path, Content]) -> None:
    with ExitStack() as stack:
        for path, content in files.items():
            temporary = stack.enter_context(atomic(path))
            if isinstance(content, Record):
                to_tree(content).to_netcdf(temporary, engine="h5netcdf")
            else:
                encoded = content.encode(errors="replace") if isinstance(content, str) else content
                temporary.write_bytes(encoded)


def export_hepdata(record: Record, folder: str | os.PathLike[str]) -> None:
    # The writer and its YAML load only for an export.
    from bayes_sf.report import hepdata

    hepdata.export(record, folder)
