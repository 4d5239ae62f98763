"""Atomic writing of files, and tests for whether a path or an object is a result."""

import os
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bayes_sf.messages import InputError


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, which replaces ``path`` only if the block succeeds."""
    target = Path(path)
    temporary = target.with_name(f".{target.stem}.{uuid.uuid4().hex[:8]}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        os.replace(temporary, target)
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error.strerror or error}. Choose another place."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_all(files: Mapping[Path, bytes], earlier: Iterable[Path] = ()) -> None:
    """Write every file or none, and then remove those of the ``earlier`` that none replaced."""
    stale = [path for path in earlier if path not in files]
    with ExitStack() as stack:
        for path, content in files.items():
            stack.enter_context(atomic(path)).write_bytes(content)
    for path in stale:
        # On a disk that ignores letter case, an earlier name may be that of a new file.
        if not any(path.name.lower() == new.name.lower() and path.samefile(new) for new in files):
            path.unlink(missing_ok=True)


def is_saved(item: object) -> bool:
    """Whether this is the path of a saved result: a netCDF file, or a folder that holds one."""
    if not isinstance(item, str | os.PathLike):
        return False
    return Path(item).suffix.lower() == ".nc" or any(Path(item).glob("[!.]*.nc"))


def is_result(item: object) -> bool:
    """Whether this is a `Result` or a posterior's tree, told without importing either class."""
    return hasattr(type(item), "to_datatree") or type(item).__name__ == "DataTree"
