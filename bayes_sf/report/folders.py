"""Which files an output may replace: those of an earlier run of its command, and never an input.

Each run leaves a list of its files with their SHA-256 in the folder, as ``.KIND.json``. The next
run of that command replaces or removes exactly those that are unchanged.
"""

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from bayes_sf.data.measurements import digest
from bayes_sf.messages import InputError
from bayes_sf.results.result import Result
from bayes_sf.results.storage import netcdf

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
        record = netcdf.read(folder / f"{kind}.nc")
    except InputError:
        return {}, False
    from bayes_sf.report.extras import gather
    from bayes_sf.report.figures import gallery

    names = [f"{kind}.{end}" for end in ("csv", "nc", "tex", "html")]
    names += [f"{stem(kind, table)}.csv" for table in record.table_names()]
    figures = [entry.name for entry in gallery.gallery(record, gather(record))]
    names += [f"{stem(kind, name)}.{end}" for name in figures for end in ("png", "pdf", "svg")]
    return {name: _hash(folder / name) for name in names}, is_prediction(record)


def _is_of(kind: str, name: str) -> bool:
    return re.fullmatch(rf"{kind}(-[\w-]+)?\.\w+", name) is not None


def stem(kind: str, name: str) -> str:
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
