"""Summing over pseudo-experiments on every device of every process, in constant memory.

A study gives a `Batch`: a JAX function that says what some pseudo-experiments add to each sum.
`accumulate` runs it in one compiled loop on each device. A pseudo-experiment depends only on its
number, so neither the devices nor an interruption change the sums beyond rounding.

A long study keeps its sums in a checkpoint, which is an ``.npz`` file. Beside the sums it holds
``_format``, the number ``_done``, the ``_versions`` of the packages, and three hashes that keep
another study from resuming it: ``_study`` and ``_arrays`` from `fingerprint`, and ``_code`` from
`digest`.
"""

import hashlib
import math
import re
import time
import warnings
import zipfile
from collections.abc import Callable, Mapping
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path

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
"""The checkpoint's format. Format 2 added ``_arrays``, ``_code``, ``_versions`` and the sums for
ratios. Format 3 added the sums for derived quantities, differences and integrals."""
KEPT = 1000
"""So many pseudo-experiments keep their own estimates, for figures and for the kurtosis."""
_LOOP_REVISION = 3
"""Raise this number whenever the compiled loop changes. Otherwise a checkpoint would take that for
a change in the user's code.
"""
_SECONDS_PER_CHUNK = 1.0
"""Chunks grow to about this time, which sets how often the bar and the checkpoint are updated."""
_LAPACK_CALL = re.compile(r"custom_call @lapack_d([a-z]+)\w*\(.* : \((.*?)\) ->")
"""Finds the name of a LAPACK routine in a lowered program, and the types of its operands."""

Sums = dict[str, np.ndarray]
Terms = dict[str, Array]
Batch = Callable[[PyTree, Array], tuple[Terms, Terms]]
"""From constants and the numbers (T,) of pseudo-experiments to arrays (..., T): those to sum, and
those to keep."""


def one_by_one(function: Callable[..., Terms], *arguments: Array) -> Terms:
    """Apply a function to each row of the arguments (T, ...) in turn, and return (..., T).

    Markov chains are run this way, since under `jax.vmap` each would wait for the longest
    trajectory.
    """
    found = lax.map(lambda row: function(*row), arguments)
    return {name: jnp.moveaxis(array, 0, -1) for name, array in found.items()}


def accumulate(
    batch: Batch,
    constants: PyTree,
    size: int,
    total: int,
    progress: Callable[[int], None],
    chunk: int | None,
    checkpoint: str | None,
    hashes: Mapping[str, str],
) -> Sums:
    """Return each sum over ``total`` pseudo-experiments, and the first `KEPT` of what is kept.

    Each device takes batches of ``size`` in turn. After each ``chunk`` of pseudo-experiments the
    sums go to the ``checkpoint`` with the ``hashes``, and ``progress`` is told how many were added.
    """
    if not 2 <= total < 2**32 or (chunk is not None and chunk < 1):
        raise InputError("Give from 2 to 4,294,967,295 toys, and a chunk of 1 or more.")
    constants, devices = jax.device_get(constants), jax.devices()
    shares_cores = len(devices) > jax.process_count() and jax.default_backend() == "cpu"
    mesh = Mesh(np.array(devices), ("toys",))
    if shares_cores and _splits_lapack(_sums.lower(batch, size, mesh, constants, 0, 0).as_text()):
        devices = list({device.process_index: device for device in devices}.values())
        mesh = Mesh(np.array(devices), ("toys",))

    def run(start: int, stop: int) -> Sums:
        parts = _sums(batch, size, mesh, constants, start, stop)
        if jax.process_count() > 1:
            parts = multihost_utils.process_allgather(parts, tiled=True)
        return {name: np.asarray(part).sum(axis=0) for name, part in parts.items()}

    path = checkpoint if jax.process_index() == 0 else None
    saved = _load(path, hashes, total) if path and Path(path).exists() else {}
    # Sums that an older file lacks start from zero. They include their own count.
    sums = {name: saved.get(name, zero) for name, zero in run(0, 0).items()}
    resumed, sums = _agreed((saved.get("_done", 0), sums))
    done, step = int(resumed), chunk or size * mesh.size
    progress(done)
    with one_blas_thread():
        while done < total:
            stop, began = min(done + step, total), time.monotonic()
            sums = {name: sums[name] + part for name, part in run(done, stop).items()}
            if path:
                header: PyTree = {"_format": FORMAT, "_done": stop, "_versions": _versions()}
                with atomic(path) as temporary, temporary.open("wb") as stream:
                    np.savez(stream, **(header | {**hashes, **sums}))
            progress(stop - done)
            done = stop
            if chunk is None and _agreed(time.monotonic() - began < _SECONDS_PER_CHUNK / 4):
                step *= 4
    return dict(sums)


@partial(jax.jit, static_argnums=0)
def _batch(batch: Batch, constants: PyTree, toys: Array) -> tuple[Terms, Terms]:
    """Call the batch under `jit`, so that it is traced once for all of its uses here."""
    return batch(constants, toys)


# XLA keeps to 256-bit vectors unless told; the generator runs much faster on wider ones.
@partial(jax.jit, static_argnums=(0, 1, 2), compiler_options={"xla_cpu_prefer_vector_width": 512})
def _sums(batch: Batch, size: int, mesh: Mesh, constants: PyTree, start: int, stop: int) -> Terms:
    """Return each device's sums (devices, ...) over the pseudo-experiments from start to stop."""

    def share(constants: PyTree, start: Array, stop: Array) -> Terms:
        first, stride = start + lax.axis_index("toys") * size, size * mesh.size

        def add(turn: Array, state: tuple[Terms, Terms]) -> tuple[Terms, Terms]:
            toys = first + turn * stride + jnp.arange(size)
            summed, kept = _batch(batch, constants, toys)
            wanted = toys < stop
            place = jnp.where(wanted, toys, KEPT)

            def keep(buffers: Terms) -> Terms:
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


def _splits_lapack(program: str) -> bool:
    """Tell whether jaxlib may spread a stack of factorizations over the CPU's threads.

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
    """Return the first process's value, since all must take the same steps."""
    return multihost_utils.broadcast_one_to_all(value) if jax.process_count() > 1 else value


def fingerprint(words: str, arrays: PyTree) -> str:
    """Hash a text and some arrays. Single precision keeps another machine's rounding out."""
    hashed = hashlib.sha256(words.encode())
    for array in map(np.asarray, jax.tree.leaves(arrays)):
        mantissa, exponent = np.frexp(array.astype(float))
        hashed.update(mantissa.astype("<f4").tobytes() + exponent.astype("<i4").tobytes())
    return hashed.hexdigest()


def digest(function: Callable[..., PyTree], *arguments: PyTree) -> str:
    """Hash what a function computes, and the values that it reads, by its lowered program."""
    lowered = jax.jit(partial(function)).trace(*arguments).lower(lowering_platforms=("cpu",))
    return hashlib.sha256(lowered.as_text().encode()).hexdigest()


@cache
def _versions() -> str:
    """Name everything besides a user's own code that decides how that code is lowered."""
    libraries = [f"{name} {version(name)}" for name in ("jax", "numpyro", "optax")]
    return ", ".join([f"bayes_sf {__version__}", f"loop {_LOOP_REVISION}", *libraries])


def _load(path: str, hashes: Mapping[str, str], total: int) -> Sums:
    """Read a checkpoint, and refuse it unless it belongs to this study."""
    try:
        with np.load(path, allow_pickle=False) as file:
            saved = dict(file)
        form, owner, done = (saved[key].item() for key in ("_format", "_study", "_done"))
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a checkpoint. Name another file.") from error
    if form > FORMAT:
        raise InputError(f"{path} has format {form}, from a newer bayes_sf. Upgrade to use it.")
    if owner != hashes["_study"] or saved.get("_arrays", hashes["_arrays"]) != hashes["_arrays"]:
        raise InputError(
            f"{path} belongs to other data, options or seed, or a function that they name has "
            "changed. Name another file."
        )
    if done > total:
        raise InputError(f"{path} holds {done} pseudo-experiments. Ask for at least that many.")
    if saved.get("_code", "") != hashes["_code"]:
        if saved.get("_versions", "") == _versions():
            raise InputError(
                f"{path} was made before a function of yours, or a value that it reads, changed. "
                "Undo the change, or name another file."
            )
        warnings.warn(
            f"{path} was made with other versions of the packages, so a change in your functions "
            "since then would go unnoticed. If there was one, name another file.",
            stacklevel=2,
        )
    return saved
