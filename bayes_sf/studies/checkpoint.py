"""The versioned file in which a long study keeps its sums."""

import hashlib
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bayes_sf.errors import InputError
from bayes_sf.files import atomic

FORMAT = 1
Sums = dict[str, np.ndarray]


def fingerprint(words: str, arrays: Any) -> str:
    """Identifies a study. Single precision keeps another machine's rounding out of it."""
    digest = hashlib.sha256(words.encode())
    for array in map(np.asarray, jax.tree.leaves(arrays)):
        mantissa, exponent = np.frexp(array.astype(float))
        digest.update(mantissa.astype("<f4").tobytes() + exponent.astype("<i4").tobytes())
    return digest.hexdigest()


def save(path: str, study: str, done: int, sums: Sums) -> None:
    content: dict[str, Any] = {"_format": FORMAT, "_study": study, "_done": done, **sums}
    with atomic(path) as temporary, temporary.open("wb") as stream:
        np.savez(stream, **content)


def load(path: str, study: str, total: int) -> tuple[int, Sums] | None:
    """How many pseudo-experiments are done, and their sums; None if there is no file yet."""
    if not Path(path).exists():
        return None
    try:
        with np.load(path, allow_pickle=False) as file:
            sums = dict(file)
        version, owner, done = (sums.pop(key).item() for key in ("_format", "_study", "_done"))
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a checkpoint. Name another file.") from error
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, from a newer bayes_sf. Upgrade to use it.")
    if owner != study:
        raise InputError(f"{path} belongs to other data, options or seed. Name another file.")
    if done > total:
        raise InputError(f"{path} holds {done} pseudo-experiments. Ask for at least that many.")
    return done, sums
