"""Writing results to disk. Earlier files are replaced only once all the new ones are whole.

Which files an output may replace: those of an earlier run of its command, and never an input.

Each run leaves a list of its files with their SHA-256 in the folder, as ``.KIND.json``. The next
run of that command replaces or removes exactly those that are unchanged.
"""

import dataclasses
import json
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from bayes_sf.data.measurements import digest
from bayes_sf.files import write_all
from bayes_sf.messages import InputError, Remarks
from bayes_sf.report import latex
from bayes_sf.report import text as text_module
from bayes_sf.report.extras import Extras, Published, gather
from bayes_sf.results import as_curves, storage
from bayes_sf.results.result import Result
from bayes_sf.results.storage import KINDS, to_tree

if TYPE_CHECKING:
    from bayes_sf.report.page import Chapter


REPORT = "report.html"
_TITLE = b"<title>bayes_sf report</title>"
_OUTPUTS = ("lhapdf", "checkpoint")
_OF_CURVES = ("assume", "pdf", "prior_mean", "published", "reference", "truth")
"""The options that take a folder. The word of any other, such as a prior's, is not one."""


def named_by(inputs: Iterable[object], options: Mapping[str, object]) -> list[Path]:
    """The files and folders that the inputs and the options of a run name."""
    found = [Path(item) for item in inputs if isinstance(item, str | os.PathLike)]
    for key, value in options.items():
        is_input = os.path.exists if key in _OF_CURVES else os.path.isfile
        found += [Path(word) for word in _words(value) if key not in _OUTPUTS and is_input(word)]
    return found


def _words(value: object) -> Iterator[str]:
    """Each text in an option, and its parts, as in ``R=curves/r.csv:R``."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from _words(item)
    elif isinstance(value, str | os.PathLike):
        text = os.fspath(value)
        yield from filter(None, (text, text.partition("=")[2], *re.split(r"\s*[=,:]\s*", text)))


def _inputs_of(record: Result) -> list[Path]:
    names = [item["name"] for item in record.info.get("inputs", [])]
    names += [record.info["derived_from"]] if "derived_from" in record.info else []
    return named_by(names, record.info.get("options", {}))


def refuse_inputs(
    targets: Iterable[Path], inputs: Iterable[Path], records: Iterable[Result] = ()
) -> None:
    """Refuse to touch a file that is one of the inputs, or lies in a folder that is.

    The working directory may have changed since the ``records`` were made, so their data are also
    known by their name and content.
    """
    records = list(records)
    paths = [*inputs, *(path for record in records for path in _inputs_of(record))]
    paths = [path for path in paths if os.path.exists(path)]
    read = [item for record in records for item in record.info.get("inputs", [])]
    for target in targets:
        hashes = {item["sha256"] for item in read if Path(item["name"]).name == target.name}
        is_named = target.exists() and any(map(target.samefile, paths))
        if is_named or (hashes and target.is_file() and _hash(target) in hashes):
            raise InputError(
                f"{target} is an input, and the output would replace it. Choose another place."
            )
        # A folder of results has room for further commands, but a HEPData record or a set has not.
        folder = target.parent
        is_read = folder.exists() and any(map(folder.samefile, paths))
        if is_read and (target.exists() or not any(folder.glob("*.nc"))):
            raise InputError(
                f"{folder} is an input, and the output would change it. Choose another place."
            )


def is_prediction(record: Result) -> bool:
    """A prediction keeps the kind, and so the file names, of the result that it comes from."""
    points = record.tables.get("points")
    return points is not None and "cell" in points and bool((points["cell"] < 0).all())


def earlier_run(folder: Path, kind: str, predicts: bool, wanted: Iterable[str] = ()) -> list[Path]:
    """The files of the last run of this kind. Refuses if another file has a name that is needed."""
    listed, predicted = _listed(folder, kind)
    earlier = {name: hash for name, hash in listed.items() if os.path.lexists(folder / name)}
    if earlier and predicts and not predicted:
        raise InputError(
            f"{folder} holds the result of {kind}, which a prediction would replace. Choose "
            "another folder."
        )
    for name in (*earlier, *(f"{kind}.{end}" for end in ("csv", "nc", "tex", "html")), *wanted):
        if os.path.lexists(path := folder / name) and earlier.get(name) != _hash(path):
            raise _foreign(path)
    report = folder / REPORT
    if os.path.lexists(report) and not (report.is_file() and _TITLE in report.read_bytes()):
        raise _foreign(report)
    return [folder / name for name in earlier]


def _foreign(path: Path) -> InputError:
    return InputError(
        f"{path} was not written by an earlier run into that folder, or has changed since, and "
        "the output would replace it. Move it, or choose another folder."
    )


def _listed(folder: Path, kind: str) -> tuple[dict[str, str], bool]:
    """The hash of each file of the last run by its name, and whether that was a prediction."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        stored = json.loads((folder / f".{kind}.json").read_bytes())
        own = {name: hash for name, hash in stored["files"].items() if _is_of(kind, name)}
        return own, bool(stored["prediction"])
    # A copy of a folder often lacks its hidden files. The saved result then tells what it wrote.
    try:
        record = storage.read(folder / f"{kind}.nc")
    except InputError:
        return {}, False
    from bayes_sf.report.extras import gather
    from bayes_sf.report.figures import gallery

    names = [f"{kind}.{end}" for end in ("csv", "nc", "tex", "html")]
    names += [f"{folders_stem(kind, table)}.csv" for table in record.table_names()]
    figures = [entry.name for entry in gallery.gallery(record, gather(record))]
    names += [
        f"{folders_stem(kind, name)}.{end}" for name in figures for end in ("png", "pdf", "svg")
    ]
    return {name: _hash(folder / name) for name in names}, is_prediction(record)


def _is_of(kind: str, name: str) -> bool:
    return re.fullmatch(rf"{kind}(-[\w-]+)?\.\w+", name) is not None


def folders_stem(kind: str, name: str) -> str:
    """That of a table's or a figure's file."""
    # A function's name comes from the user's file, and must not lead out of the folder.
    return kind if name == "results" else re.sub(r"[^\w-]", "_", f"{kind}-{name}")[:80]


def listing(folder: Path, record: Result, files: Mapping[Path, bytes]) -> dict[Path, bytes]:
    """The file that records a run, for `earlier_run`."""
    hashes = {path.name: digest(content) for path, content in files.items()}
    stored = {"prediction": is_prediction(record), "files": hashes}
    return {folder / f".{record.kind}.json": json.dumps(stored, indent=1).encode()}


def _hash(path: Path) -> str:
    return digest(path.read_bytes()) if path.is_file() else ""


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
    inputs = named_by([], {"published": published})
    if suffix in ("nc", "csv", "json", "tex", "html", *FORMATS):
        refuse_inputs([path], inputs, [record])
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
        return _encoded(text_module.as_json(record, record.tables["results"]))
    if suffix == "csv":
        return _encoded(text_module.as_csv(record.tables["results"]))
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
        own = {
            f"{folders_stem(kind, n)}.csv": _encoded(text_module.as_csv(t))
            for n, t in tables.items()
        }
        own |= {f"{kind}.{end}": _of_results(record, end) for end in ("nc", "tex")}
        own[f"{kind}.html"] = _encoded(pages[kind])
        for image in chapter.images:
            stem = folders_stem(kind, image.name)
            own |= {f"{stem}.{end}": content for end, content in image.files.items()}
        placed = {folder / name: content for name, content in own.items()}
        refuse_inputs(placed, inputs, [record])
        earlier += earlier_run(folder, kind, is_prediction(record), own)
        refuse_inputs(earlier, inputs, [record])
        files |= placed | listing(folder, record, placed)
    for kind in KINDS:
        if kind not in pages and (other := folder / f"{kind}.html").is_file():
            pages[kind] = other.read_text("utf-8", errors="replace")
    report = folder / REPORT
    write_all(files | {report: _encoded(page.together(list(pages.values())))}, earlier)
    return report


def export_hepdata(
    record: Result, folder: str | os.PathLike[str], inputs: Sequence[Path] = ()
) -> None:
    # The writer and its YAML load only for an export.
    from bayes_sf.report import hepdata
    from bayes_sf.report.hepdata import earlier_export

    refuse_inputs(earlier_export(Path(folder)), inputs, [record])
    hepdata.export(record, folder)


def export_lhapdf(record: Result, folder: str | os.PathLike[str]) -> Remarks:
    """Write a continuous result as an LHAPDF set, unless that would replace one of its inputs."""
    refuse_inputs(Path(folder).glob("*"), [], [record])
    return as_curves.export_lhapdf(record, folder)
