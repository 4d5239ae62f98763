"""Writing results to disk: one file, a folder with all tables and figures, or an export.

The kind of a result (KIND) is the name of the command that made it, such as ``fit``. Three
guarantees hold for every output:

- It never replaces an input (`refuse_inputs`).
- In a folder it replaces only the unchanged files of the last run of the same command
  (`earlier_run`). Each run lists its files with their SHA-256 in ``.KIND.json`` for that purpose.
- Earlier files are replaced only once all the new ones are whole (`bayes_sf.files.write_all`).
"""

import json
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

from bayes_sf import second_process
from bayes_sf.data.measurements import digest
from bayes_sf.files import write_all
from bayes_sf.messages import InputError, Remarks
from bayes_sf.report import extras, latex, text
from bayes_sf.results import as_curves, storage
from bayes_sf.results.result import Result

FORMATS = ("png", "pdf", "svg")
"""The formats of figures."""
_OF_NUMBERS = ("nc", "csv", "json", "tex")
_REPORT, _TITLE = "report.html", b"<title>bayes_sf report</title>"
"""All commands share a folder's report, so no run lists it. It is recognized by its HTML title."""
_OUTPUTS = ("lhapdf", "checkpoint")
_OF_CURVES = ("assume", "pdf", "prior_mean", "published", "reference", "truth")
"""The options that can name a folder as an input. The value of any other option, such as a prior's
name, is not an input just because a folder has that name.
"""


def named_by(inputs: Iterable[object], options: Mapping[str, object]) -> list[Path]:
    """List the files and folders that the inputs and the options of a run name."""
    found = [Path(item) for item in inputs if isinstance(item, str | os.PathLike)]
    for key, value in options.items():
        is_input = os.path.exists if key in _OF_CURVES else os.path.isfile
        found += [Path(word) for word in _words(value) if key not in _OUTPUTS and is_input(word)]
    return found


def _words(value: object) -> Iterator[str]:
    """Yield each text in an option, and its parts, as in ``R=curves/r.csv:R``."""
    if isinstance(value, list | tuple):
        yield from (word for item in value for word in _words(item))
    elif isinstance(value, str | os.PathLike):
        whole = os.fspath(value)
        yield from filter(None, (whole, whole.partition("=")[2], *re.split(r"\s*[=,:]\s*", whole)))


def refuse_inputs(
    targets: Iterable[Path], inputs: Iterable[Path], result: Result | None = None
) -> None:
    """Refuse to touch a file that is an input, or that lies in a folder that is one.

    The inputs of ``result`` count too. The working directory may have changed since it was made,
    so its data are also known by their name and content.
    """
    read, paths = result.info.get("inputs", []) if result else [], list(inputs)
    if result:
        names = [result.info.get("derived_from"), *(item["name"] for item in read)]
        paths += named_by(names, result.info.get("options", {}))
    paths = [path for path in paths if os.path.exists(path)]
    for target in targets:
        hashes = {item["sha256"] for item in read if Path(item["name"]).name == target.name}
        is_named = target.exists() and any(map(target.samefile, paths))
        if is_named or (hashes and target.is_file() and _hash(target) in hashes):
            raise InputError(
                f"{target} is an input, and the output would replace it. Choose another place."
            )
        # New files may be added to a folder of results, but not to a HEPData record or an LHAPDF
        # set.
        folder = target.parent
        is_read = folder.exists() and any(map(folder.samefile, paths))
        if is_read and (target.exists() or not any(folder.glob("*.nc"))):
            raise InputError(
                f"{folder} is an input, and the output would change it. Choose another place."
            )


def earlier_run(folder: Path, kind: str, predicts: bool, wanted: Iterable[str] = ()) -> list[Path]:
    """List the files of the last run of this kind. Refuse if another file has a wanted name.

    A prediction keeps the kind, and so the file names, of the result that it comes from. So with
    ``predicts`` only an earlier prediction may be replaced.
    """
    usual = [f"{kind}.{end}" for end in ("csv", "nc", "tex", "html")]
    try:
        stored = json.loads((folder / f".{kind}.json").read_bytes())
        own = {n: h for n, h in stored["files"].items() if re.fullmatch(rf"{kind}[\w-]*\.\w+", n)}
        predicted = stored["prediction"]
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        own, predicted = _without_list(folder, kind, (*usual, *wanted))
    earlier = [name for name in own if os.path.lexists(folder / name)]
    if earlier and predicts and not predicted:
        raise InputError(
            f"{folder} holds the result of {kind}, which a prediction would replace. Choose "
            "another folder."
        )
    if (report := folder / _REPORT).is_file() and _TITLE in report.read_bytes():
        own[_REPORT] = _hash(report)
    for name in (*earlier, *usual, *wanted, _REPORT):
        if os.path.lexists(path := folder / name) and own.get(name) != _hash(path):
            raise InputError(
                f"{path} is not listed in .{kind}.json as the output of an earlier run, or has "
                "changed since, and the output would replace it. Move it, or choose another folder."
            )
    return [folder / name for name in earlier]


def _without_list(folder: Path, kind: str, names: Iterable[str]) -> tuple[dict[str, str], bool]:
    """Stand in for a lost ``.KIND.json``, as a copy of a folder often lacks its hidden files.

    If the folder holds a saved result of this kind, the files with these names are that run's.
    """
    try:
        saved = storage.read(folder / f"{kind}.nc")
    except InputError:
        return {}, False
    return {name: _hash(folder / name) for name in names}, saved.is_prediction


def _hash(path: Path) -> str:
    return digest(path.read_bytes()) if path.is_file() else ""


def save(
    result: Result, path: str | os.PathLike[str], published: extras.Published | None = None
) -> None:
    """Write one file, in the format of its suffix, or everything to a folder."""
    path, inputs = Path(path), named_by([], {"published": published})
    suffix = "" if path.is_dir() else path.suffix.lower().removeprefix(".")
    if suffix in ("xlsx", "txt", "h5", "pkl", "jpg", "jpeg", "eps"):
        raise InputError(
            f"Cannot save a result as .{suffix}. Use .nc, .csv, .json, .tex, .html, .png, .pdf, "
            ".svg or a folder."
        )
    if suffix in _OF_NUMBERS and published is not None:
        raise InputError(f"A .{suffix} file holds no published values. Save to a folder.")
    if suffix in (*_OF_NUMBERS, "html", *FORMATS):
        refuse_inputs([path], inputs, result)
        write_all({path: _content(result, suffix, published)})
    else:
        save_folder(extras.with_published(result, published), path, inputs)


def _content(result: Result, suffix: str, published: extras.Published | None = None) -> bytes:
    """Return the file of the whole result in the format of this suffix."""
    from bayes_sf.report import page

    if suffix in FORMATS:
        from bayes_sf.report.figures import gallery

        return gallery.encode(gallery.draw({"bayes_sf": result}, (), published), [suffix])[suffix]
    if suffix == "nc":
        with tempfile.TemporaryDirectory() as folder:
            result.to_datatree().to_netcdf(path := Path(folder, "result.nc"), engine="h5netcdf")
            return path.read_bytes()
    writers = {
        "tex": lambda: latex.document(result),
        "csv": lambda: text.as_csv(result.tables["results"]),
        "json": lambda: text.as_json(result, result.tables["results"]),
        "html": lambda: page.report(extras.with_published(result, published), ["png"])[0],
    }
    return writers[suffix]().encode(errors="replace")


def save_folder(
    result: Result,
    folder: Path,
    inputs: Sequence[Path] = (),
    cell: int | None = None,
    earlier: Sequence[Result] = (),
    formats: Sequence[str] = FORMATS,
) -> Path:
    """Write a result's tables, netCDF file, figures and page, and return the folder's report.

    They replace all files of the last run of the same command, and none of the ``inputs``. The
    other arguments are those of `page.report`.
    """
    from bayes_sf.report import page

    kind, names = result.kind, result.table_names()
    tables = {n: second_process.submit(partial(text.as_csv, result.to_dataframe(n))) for n in names}
    own = {f"{kind}.{end}": _content(result, end) for end in ("nc", "tex")}
    html, figures = page.report(result, formats, cell, earlier)
    others = (folder / f"{other}.html" for other in storage.KINDS if other != kind)
    pages = [path.read_text("utf-8", errors="replace") for path in others if path.is_file()]
    # The latest command comes first, unless it builds on earlier results, as in the demo.
    pages.insert(len(earlier), html)
    texts = {f"{kind}.html": html} | {f"{_stem(kind, n)}.csv": tables[n]() for n in names}
    own |= {name: content.encode(errors="replace") for name, content in texts.items()}
    own |= {f"{_stem(kind, n)}.{end}": f for n in figures for end, f in figures[n].items()}

    predicts = result.is_prediction
    refuse_inputs((folder / name for name in own), inputs, result)
    refuse_inputs(stale := earlier_run(folder, kind, predicts, own), inputs, result)
    listing = {"prediction": predicts, "files": {name: digest(own[name]) for name in own}}
    own[f".{kind}.json"] = json.dumps(listing, indent=1).encode()
    own[_REPORT] = page.together(pages).encode(errors="replace")
    write_all({folder / name: content for name, content in own.items()}, stale)
    return folder / _REPORT


def _stem(kind: str, name: str) -> str:
    """Name the file of a table or a figure. A user's name must not lead out of the folder."""
    return kind if name == "results" else re.sub(r"[^\w-]", "_", f"{kind}-{name}")[:80]


def export_hepdata(
    result: Result, folder: str | os.PathLike[str], inputs: Sequence[Path] = ()
) -> None:
    """Write a HEPData submission, unless that would replace an input."""
    from bayes_sf.report import hepdata

    refuse_inputs(hepdata.earlier_export(Path(folder)), inputs, result)
    hepdata.export(result, Path(folder))


def export_lhapdf(result: Result, folder: str | os.PathLike[str]) -> Remarks:
    """Write a continuous result as an LHAPDF set, unless that would replace one of its inputs."""
    refuse_inputs(Path(folder).glob("*"), [], result)
    return as_curves.export_lhapdf(result, folder)
