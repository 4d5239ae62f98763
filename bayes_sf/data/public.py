"""Public files by name, such as ``public:slac/whitlow_proton.csv`` or the folder ``public:nutev``.

The package holds no data. ``public.csv``, beside this file, gives the name, address, checksum and
paper of each file. `fetch` turns a name into a path in the folder of downloads, and has Pooch
download what is missing there. Inputs keep their public names, so that a result or a card means the
same on another computer. `local` puts the paths into the value of an option.

Two environment variables apply. ``BAYES_SF_DATA`` is the folder of downloads. ``BAYES_SF_MIRROR``
is a server to ask in place of `HOST`, or ``off`` to forbid downloads.
"""

import csv
import hashlib
import os
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

from bayes_sf.messages import InputError, did_you_mean

PREFIX = "public:"
HOST = "https://raw.githubusercontent.com"
"""Every address starts so, and goes on with a repository, a commit and a path."""
_IN_TEXT = re.compile(r"(?i)(^|[=,]\s*)(public:(?:(?!\+/?-)[^\s,=:±])*)")
"""A name in an option. It may follow ``NAME=`` or a comma, and an uncertainty may follow it."""
_NEEDS_FOLDER = r"/(submission\.yaml|[^/]+\.info|[^/]+_\d{4}\.dat|\d+)$"
"""The index of a HEPData record, or a part or a member's number of an LHAPDF set."""


class PublicFile(NamedTuple):
    """One row of the registry."""

    name: str
    address: str
    sha256: str
    paper: str


@cache
def registry() -> tuple[PublicFile, ...]:
    """Every public file."""
    with Path(__file__).with_suffix(".csv").open(encoding="utf-8", newline="") as stream:
        return tuple(PublicFile(**row) for row in csv.DictReader(stream))


def papers() -> dict[str, str]:
    """The paper of each name. A HEPData record or an LHAPDF set has one entry, for its folder."""
    return {re.sub(rf"{_NEEDS_FOLDER}|/Table\d+\.yaml$", "", f.name): f.paper for f in registry()}


def is_public(item: object) -> bool:
    """Whether a text is a public name, or holds one as ``R=public:NAME`` does."""
    return isinstance(item, str) and bool(_IN_TEXT.search(item))


def folder() -> Path:
    """The folder of downloads, which need not exist yet."""
    if chosen := os.environ.get("BAYES_SF_DATA"):
        return Path(chosen).expanduser().absolute()
    import pooch

    return Path(pooch.os_cache("bayes_sf"))


def _bare(name: str) -> str:
    """A name as the registry spells it."""
    return re.sub(f"(?i)^{PREFIX}", "", name).replace("\\", "/").rstrip("/")


def files_of(name: str) -> list[PublicFile]:
    """The files that are needed to read a name: itself, or all those of its folder."""
    bare = _bare(name)
    whole = re.sub(_NEEDS_FOLDER, "", bare)
    found = [file for file in registry() if f"{file.name}/".startswith(f"{whole}/")]
    is_member = bare.startswith("pdf/") and bare.rpartition("/")[2].isdecimal()
    if found and (whole == bare or is_member or any(file.name == bare for file in found)):
        return found
    # The commonest slip is a file's name without its folder.
    names = [*papers(), *(file.name for file in registry())]
    near = [each for each in names if f"/{bare.lower()}" in f"/{each.lower()}"]
    hint = did_you_mean(bare, near[:1]) or did_you_mean(bare, names)
    raise InputError(f"No public file is named {bare!r}.{hint} `bayes-sf data` lists the names.")


def fetch(name: str) -> Path:
    """The path of a public file or folder, such as ``public:nutev``, downloaded if it is missing.

    A file that is there is checked against its checksum, with no network and no write. One that
    differs is refused and left as it is, since it may be the user's own.
    """
    root, files = folder(), files_of(name)
    missing = [file for file in files if not _is_there(file, root / file.name)]
    for file in missing:
        _download(file, root / file.name)
    return root / _bare(name)


def local(value: object) -> object:
    """The value of an option, with the path in place of each public name in its texts."""
    if isinstance(value, str):
        return _IN_TEXT.sub(lambda match: f"{match[1]}{fetch(match[2])}", value)
    if type(value) is dict:
        return {key: local(each) for key, each in value.items()}
    if type(value) is list or type(value) is tuple:
        return type(value)(map(local, value))
    return value


def _is_there(file: PublicFile, path: Path) -> bool:
    """Whether the file has been downloaded. Anything else in its place is refused."""
    elsewhere = "or set BAYES_SF_DATA to another folder"
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return False
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Mend it, {elsewhere}.") from error
    if hashlib.sha256(content).hexdigest() != file.sha256:
        raise InputError(
            f"{path} is damaged or edited: its checksum is not that of {PREFIX}{file.name}. To "
            f"download that, delete or move this file, {elsewhere}. To use this one, give its path."
        )
    return True


def _download(file: PublicFile, path: Path) -> None:
    """Download one file. Pooch gives it its name only once it is whole and its checksum agrees."""
    mirror = os.environ.get("BAYES_SF_MIRROR") or HOST
    failed, by_hand = f"Cannot download {PREFIX}{file.name}", f"save {file.address} as {path}"
    if not mirror.startswith(("http://", "https://")):
        raise InputError(f"{failed}, since BAYES_SF_MIRROR is {mirror!r}. Unset it, or {by_hand}.")
    import pooch
    from requests import exceptions

    address = mirror.rstrip("/") + file.address.removeprefix(HOST)
    try:
        if not os.environ.get("BAYES_SF_DATA"):
            # Compiled programs are kept there too, which no other user may change.
            folder().mkdir(0o700, parents=True, exist_ok=True)
        pooch.retrieve(address, file.sha256, path.name, path.parent)
        # Pooch leaves a file to its owner alone, but a group may share the folder.
        path.chmod(0o644)
    except (OSError, ValueError) as error:
        if isinstance(error, exceptions.HTTPError):
            fault = f"the server refused ({error}). Try again later"
        elif isinstance(error, exceptions.ChunkedEncodingError):
            fault = "the download was interrupted, and nothing of it was kept. Try again"
        elif isinstance(error, exceptions.RequestException):
            fault = f"the connection to {mirror} failed. Check the network and try again"
        elif isinstance(error, ValueError):
            fault = "it arrived damaged, with another checksum, and was not kept. Try again"
        else:
            fault = f"{path.parent} cannot be written to. Set BAYES_SF_DATA to another folder"
        raise InputError(f"{failed}: {fault}, or {by_hand}.") from error
