"""Summing over pseudo-experiments on every device of every process, in constant memory.

The versioned file in which a long study keeps its sums.
"""

import hashlib
import math
import re
import time
import warnings
import zipfile
from collections.abc import Callable
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

from bayes_sf.array_checks import PyTree
from bayes_sf.devices import one_blas_thread
from bayes_sf.files import atomic
from bayes_sf.messages import InputError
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


KEPT = 1000
"""How many pseudo-experiments keep their own results."""
_SECONDS_PER_CHUNK = 1.0
_LAPACK_CALL = re.compile(r"custom_call @lapack_d([a-z]+)\w*\(.* : \((.*?)\) ->")
"""In a lowered program: the routine's name, and the types of its operands."""

Arrays = dict[str, Array]
Batch = Callable[[PyTree, Array], tuple[Arrays, Arrays]]
"""From constants and (T,) numbers to arrays (..., T): those to sum, and those to keep."""


class Schedule(NamedTuple):
    total: int
    chunk: int | None = None
    checkpoint: str | None = None
    identity: Identity = Identity()
    """What the checkpoint must match."""
    progress: Callable[[int], None] = lambda count: None
    code: str = ""
    """The digest of the user's functions, which the checkpoint must have too."""


def accumulate(batch: Batch, constants: PyTree, size: int, schedule: Schedule) -> Sums:
    """Each sum over ``schedule.total`` pseudo-experiments, and the first `KEPT` of those to keep.

    Each device takes batches of ``size`` in turn. A pseudo-experiment depends only on its number,
    so neither the devices nor the chunks change the answer beyond rounding.
    """
    total, chunk = schedule.total, schedule.chunk
    if not 2 <= total < 2**32 or (chunk is not None and chunk < 1):
        raise InputError("Give from 2 to 4,294,967,295 toys, and a chunk of 1 or more.")
    constants = jax.device_get(constants)
    devices = jax.devices()
    if len(devices) > jax.process_count() and jax.default_backend() == "cpu":
        program = _batch.lower(batch, constants, np.arange(size)).as_text()
        if _splits_lapack(program):
            devices = list({device.process_index: device for device in devices}.values())
    mesh = Mesh(np.array(devices), ("toys",))

    def run(start: int, stop: int) -> Sums:
        parts = _sums(batch, size, mesh, constants, start, stop)
        if jax.process_count() > 1:
            parts = multihost_utils.process_allgather(parts, tiled=True)
        return {name: np.asarray(part).sum(axis=0) for name, part in parts.items()}

    done, sums = _resume(schedule, run(0, 0))
    schedule.progress(done)
    step = chunk or size * mesh.size
    with one_blas_thread():
        while done < total:
            stop, began = min(done + step, total), time.monotonic()
            sums = {name: sums[name] + part for name, part in run(done, stop).items()}
            if schedule.checkpoint is not None and jax.process_index() == 0:
                save(schedule.checkpoint, schedule.identity, schedule.code, stop, sums)
            schedule.progress(stop - done)
            done = stop
            if chunk is None and _agreed(time.monotonic() - began < _SECONDS_PER_CHUNK / 4):
                step *= 4
    return sums


@partial(jax.jit, static_argnums=0)
def _batch(batch: Batch, constants: PyTree, toys: Array) -> tuple[Arrays, Arrays]:
    return batch(constants, toys)


def _splits_lapack(program: str) -> bool:
    """Whether jaxlib may spread a stack of factorizations over the CPU's threads.

    It then blocks one of those threads until the others finish, so with a device on every core it
    deadlocks. Such work uses all cores from one device.
    """
    for routine, operands in _LAPACK_CALL.findall(program):
        shapes = [[*map(int, each.split("x"))] for each in re.findall(r"<([\dx]+)x", operands)]
        limit = 1e5 if routine in ("potrf", "trsm", "getrf") else 1e4
        # Below this stack size × n³ jaxlib stays on one thread, with a margin.
        if math.prod(shapes[0][:-2]) > 1 and max(map(math.prod, shapes)) * shapes[0][-1] > limit:
            return True
    return False


def _agreed(value: PyTree) -> PyTree:
    """The first process's value, since all must take the same steps."""
    return multihost_utils.broadcast_one_to_all(value) if jax.process_count() > 1 else value


def _resume(schedule: Schedule, zeros: Sums) -> tuple[int, Sums]:
    if schedule.checkpoint is None:
        return 0, zeros
    saved = None
    if jax.process_index() == 0:
        saved = load(schedule.checkpoint, schedule.identity, schedule.code, schedule.total)
    done, found = saved or (0, zeros)
    # Sums that an older file lacks start from zero. They include their own count.
    done, sums = _agreed((done, {name: found.get(name, zero) for name, zero in zeros.items()}))
    return int(done), sums


# XLA keeps to 256-bit vectors unless told; the generator runs much faster on wider ones.
@partial(jax.jit, static_argnums=(0, 1, 2), compiler_options={"xla_cpu_prefer_vector_width": 512})
def _sums(batch: Batch, size: int, mesh: Mesh, constants: PyTree, start: int, stop: int) -> Arrays:
    """(devices, ...) each device's share."""

    def share(constants: PyTree, start: Array, stop: Array) -> Arrays:
        first, stride = start + lax.axis_index("toys") * size, size * mesh.size

        def add(turn: Array, state: tuple[Arrays, Arrays]) -> tuple[Arrays, Arrays]:
            toys = first + turn * stride + jnp.arange(size)
            summed, kept = _batch(batch, constants, toys)
            wanted = toys < stop
            place = jnp.where(wanted, toys, KEPT)

            def keep(buffers: Arrays) -> Arrays:
                return {k: buffers[k].at[..., place].add(kept[k], mode="drop") for k in kept}

            # Each lane has its own sum, which vectorizes better than a reduction in every turn.
            sums = {k: state[0][k] + jnp.where(wanted, summed[k], 0) for k in summed}
            return sums, lax.cond(toys[0] < KEPT, keep, lambda buffers: buffers, state[1])

        summed, kept = _batch.eval_shape(batch, constants, jnp.arange(size))
        zeros = (
            {name: jnp.zeros(array.shape) for name, array in summed.items()},
            {name: jnp.zeros((*array.shape[:-1], KEPT)) for name, array in kept.items()},
        )
        sums, buffers = lax.fori_loop(0, (stop - first + stride - 1) // stride, add, zeros)
        sums = {name: lanes.sum(axis=-1) for name, lanes in sums.items()}
        return {name: array[None] for name, array in (sums | buffers).items()}

    whole, split = PartitionSpec(), PartitionSpec("toys")
    sharded = jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=split, check_vma=False)
    return sharded(constants, jnp.asarray(start), jnp.asarray(stop))
