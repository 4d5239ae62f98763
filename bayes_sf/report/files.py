"""Writing results to disk. Earlier files are replaced only once all the new ones are whole."""

import dataclasses
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from bayes_sf.files import write_all
from bayes_sf.messages import InputError, Remarks
from bayes_sf.report import folders, latex, text
from bayes_sf.report.extras import Extras, Published, gather
from bayes_sf.results import as_curves
from bayes_sf.results.result import Result
from bayes_sf.results.storage.netcdf import KINDS, to_tree

if TYPE_CHECKING:
    from bayes_sf.report.page import Chapter

FORMATS = ("png", "pdf", "svg")


def save(record: Result, path: str | os.PathLike[str], published: Published | None = None) -> None:
    """To one file, by its suffix, or everything to a folder."""
    path = Path(path)
    suffix = "" if path.is_dir() else path.suffix.lower().removeprefix(".")
    if suffix in ("xlsx", "txt", "h5", "pkl", "jpg", "jpeg", "eps"):
        raise InputError(
            f"Cannot save a result as .{suffix}. Use .nc, .csv, .json, .tex, .html, .png, .pdf, "
            ".svg or a folder."
        )
    inputs = folders.named_by([], {"published": published})
    if suffix in ("nc", "csv", "json", "tex", "html", *FORMATS):
        folders.refuse_inputs([path], inputs, [record])
    if suffix in ("nc", "csv", "json", "tex"):
        if published is not None:
            raise InputError(f"A .{suffix} file holds no published values. Save to a folder.")
        write_all({path: _of_results(record, suffix)})
    elif suffix in FORMATS:
        from bayes_sf.report.figures import gallery

        figure = gallery.new_figure({"bayes_sf": record}, published=published)
        write_all({path: gallery.encode(figure, [suffix])[suffix]})
    elif suffix == "html":
        from bayes_sf.report import page

        chapter = page.chapter(record, gather(record, published), ["png"])
        write_all({path: _encoded(page.render([chapter]))})
    else:
        save_all([record], path, gather(record, published), FORMATS, inputs)


def _of_results(record: Result, suffix: str) -> bytes:
    if suffix == "tex":
        return _encoded(latex.document(latex.tables(record), record.verdict()[:1]))
    if suffix == "json":
        return _encoded(text.as_json(record, record.tables["results"]))
    if suffix == "csv":
        return _encoded(text.as_csv(record.tables["results"]))
    with tempfile.TemporaryDirectory() as folder:
        to_tree(record).to_netcdf(path := Path(folder, "result.nc"), engine="h5netcdf")
        return path.read_bytes()


def _encoded(content: str) -> bytes:
    return content.encode(errors="replace")


def save_all(
    records: Sequence[Result],
    folder: Path,
    extras: Extras | None = None,
    formats: Sequence[str] = ("png",),
    inputs: Sequence[Path] = (),
) -> Path:
    """Each record's tables, netCDF file, figures and page. Returns the path of the whole report.

    They replace all files of the last run of the same command, and none of the ``inputs``.
    """
    from bayes_sf.report import page

    extras = dataclasses.replace(extras or Extras(), beside=records)
    chapters = [page.chapter(each, extras, formats) for each in records]
    return save_chapters(chapters, folder, extras, inputs)


def save_chapters(
    chapters: Sequence["Chapter"], folder: Path, extras: Extras, inputs: Sequence[Path] = ()
) -> Path:
    """The same, for records whose figures are drawn already."""
    from bayes_sf.report import page

    files: dict[Path, bytes] = {}
    earlier, pages = [], {}
    for chapter in chapters:
        record, kind = chapter.record, chapter.record.kind
        tables = {name: record.to_dataframe(name) for name in record.table_names()}
        if extras.published:
            tables["published"] = extras.table()
        pages[kind] = page.render([chapter])
        own = {f"{folders.stem(kind, n)}.csv": _encoded(text.as_csv(t)) for n, t in tables.items()}
        own |= {f"{kind}.{end}": _of_results(record, end) for end in ("nc", "tex")}
        own[f"{kind}.html"] = _encoded(pages[kind])
        for image in chapter.images:
            stem = folders.stem(kind, image.name)
            own |= {f"{stem}.{end}": content for end, content in image.files.items()}
        placed = {folder / name: content for name, content in own.items()}
        folders.refuse_inputs(placed, inputs, [record])
        earlier += folders.earlier_run(folder, kind, folders.is_prediction(record), own)
        folders.refuse_inputs(earlier, inputs, [record])
        files |= placed | folders.listing(folder, record, placed)
    for kind in KINDS:
        if kind not in pages and (other := folder / f"{kind}.html").is_file():
            pages[kind] = other.read_text("utf-8", errors="replace")
    report = folder / folders.REPORT
    write_all(files | {report: _encoded(page.together(list(pages.values())))}, earlier)
    return report


def export_hepdata(
    record: Result, folder: str | os.PathLike[str], inputs: Sequence[Path] = ()
) -> None:
    # The writer and its YAML load only for an export.
    from bayes_sf.report import hepdata
    from bayes_sf.report.hepdata import earlier_export

    folders.refuse_inputs(earlier_export(Path(folder)), inputs, [record])
    hepdata.export(record, folder)


def export_lhapdf(record: Result, folder: str | os.PathLike[str]) -> Remarks:
    """Write a continuous result as an LHAPDF set, unless that would replace one of its inputs."""
    folders.refuse_inputs(Path(folder).glob("*"), [], [record])
    return as_curves.export_lhapdf(record, folder)
