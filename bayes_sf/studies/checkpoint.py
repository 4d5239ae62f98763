"""The versioned file in which a long study keeps its sums."""

import hashlib
import warnings
import zipfile
from collections.abc import Callable
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from bayes_sf.core.types import PyTree
from bayes_sf.errors import InputError
from bayes_sf.files import atomic
from bayes_sf.version import __version__

FORMAT = 3
"""Format 2 adds ``_arrays``, ``_code``, ``_versions`` and the sums for ratios; 3, those for
derived quantities, differences and integrals."""

Sums = dict[str, np.ndarray]


class Identity(NamedTuple):
    """Two fingerprints, of which format 1 holds only the first."""

    study: str = ""
    arrays: str = ""


def fingerprint(words: str, arrays: PyTree) -> str:
    """Identifies a study. Single precision keeps another machine's rounding out of it."""
    hashed = hashlib.sha256(words.encode())
    for array in map(np.asarray, jax.tree.leaves(arrays)):
        mantissa, exponent = np.frexp(array.astype(float))
        hashed.update(mantissa.astype("<f4").tobytes() + exponent.astype("<i4").tobytes())
    return hashed.hexdigest()


def digest(function: Callable[..., PyTree], *arguments: PyTree) -> str:
    """Identifies what a function computes, and the values it reads, by its lowered program."""
    lowered = jax.jit(partial(function)).trace(*arguments).lower(lowering_platforms=("cpu",))
    return hashlib.sha256(lowered.as_text().encode()).hexdigest()


@cache
def _versions() -> str:
    """Of the packages that decide how a user's function is traced."""
    libraries = [f"{name} {version(name)}" for name in ("jax", "numpyro", "optax")]
    return ", ".join([f"bayes_sf {__version__}", *libraries])


def save(path: str, identity: Identity, code: str, done: int, sums: Sums) -> None:
    """``code`` is the `digest` of the user's functions, or empty."""
    content: PyTree = {"_format": FORMAT, "_study": identity.study, "_done": done, **sums}
    content |= {"_arrays": identity.arrays, "_code": code, "_versions": _versions()}
    with atomic(path) as temporary, temporary.open("wb") as stream:
        np.savez(stream, **content)


def load(path: str, identity: Identity, code: str, total: int) -> tuple[int, Sums] | None:
    """How many pseudo-experiments are done, and their sums; None if there is no file yet."""
    if not Path(path).exists():
        return None
    try:
        with np.load(path, allow_pickle=False) as file:
            sums = dict(file)
        form, owner, done = (sums.pop(key).item() for key in ("_format", "_study", "_done"))
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a checkpoint. Name another file.") from error
    if form > FORMAT:
        raise InputError(f"{path} has format {form}, from a newer bayes_sf. Upgrade to use it.")
    if (owner, str(sums.pop("_arrays", identity.arrays))) != identity:
        raise InputError(
            f"{path} belongs to other data, options or seed, or a function that they name has "
            "changed. Name another file."
        )
    if done > total:
        raise InputError(f"{path} holds {done} pseudo-experiments. Ask for at least that many.")
    _check_code(path, code, str(sums.pop("_code", "")), str(sums.pop("_versions", "")))
    return done, sums


def _check_code(path: str, code: str, saved_code: str, saved_versions: str) -> None:
    if code == saved_code:
        return
    if saved_versions == _versions():
        raise InputError(
            f"{path} was made before a function of yours, or a value that it reads, changed. Undo "
            "the change, or name another file."
        )
    warnings.warn(
        f"{path} was made with other versions of the packages, so a change in your functions since "
        "then would go unnoticed. If there was one, name another file.",
        stacklevel=2,
    )
