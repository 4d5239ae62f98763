"""Where JAX computes, and where it keeps its compiled programs.

The command line calls `configure` for ``--device`` and for a study on several processes, before any
array exists. Commands turn on JAX's persistent cache, so that a second run compiles nothing. The
last two functions restrain the threads and the memory of the libraries below JAX.
"""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache
from threadpoolctl import ThreadpoolController

from bayes_sf.messages import InputError, choose

_FOLDER, _THRESHOLD = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
_JAX_THRESHOLD = 1.0


def cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def configure(
    device: str | None = None,
    *,
    shard: bool = False,
    distributed: bool = False,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
) -> None:
    """Choose the ``"cpu"`` or the ``"gpu"``, and join the other processes of a distributed run.

    With ``shard``, each CPU core becomes a device, unless the user has set their number. The last
    three arguments are those of ``jax.distributed.initialize``, which finds them itself under
    SLURM.
    """
    device = None if device is None else choose(device, ("cpu", "gpu"), "device")
    if device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.getenv("XLA_FLAGS", "")
    if shard and not chosen:
        # Once JAX has computed anything the devices cannot be changed, which only costs speed.
        with suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cores())
    if distributed or (coordinator, processes, process_id) != (None, None, None):
        _join(coordinator, processes, process_id)
    if device == "gpu" and jax.default_backend() != "gpu":
        raise InputError(
            "JAX finds no GPU. Install 'bayes-sf[cuda]' and check the driver, or use --device cpu."
        )


def _join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    # The library for communication between processes prints a banner on the C standard output,
    # which must hold only results.
    sys.stdout.flush()
    sys.stdout = open(os.dup(1), "w", errors="backslashreplace")  # noqa: SIM115
    os.dup2(2, 1)
    # A coordinator on this machine alone need not listen to the network.
    own = coordinator if (coordinator or "").startswith(("localhost:", "127.")) else None
    try:
        jax.distributed.initialize(coordinator, processes, process_id, coordinator_bind_address=own)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot join the other processes: {error} Run under SLURM, or give --coordinator "
            "HOST:PORT, --processes and --process-id."
        ) from error


def keep_compilations() -> None:
    """Turn on JAX's persistent cache in the user's cache folder, unless they have set it up."""
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"] or settings[_FOLDER] is not None:
        return
    # Without a home or a folder that can be written, each run compiles for itself.
    with suppress(OSError, RuntimeError):
        folder = Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache") / "bayes_sf"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if os.access(folder, os.W_OK):
            jax.config.update(_FOLDER, str(folder))
            keep_short_compilations()
            # JAX looks for a cache only at its first compilation, which may be over.
            compilation_cache.reset_cache()


@contextmanager
def compilations_kept() -> Iterator[None]:
    """Turn the cache on for one call from a user's program, and then restore their settings."""
    before = {name: jax.config.values[name] for name in (_FOLDER, _THRESHOLD)}
    keep_compilations()
    changed = {name: old for name, old in before.items() if jax.config.values[name] != old}
    try:
        yield
    finally:
        for name, old in changed.items():
            jax.config.update(name, old)
        if changed:
            compilation_cache.reset_cache()


def keep_short_compilations() -> None:
    """Cache every program. JAX keeps only those that took a second, and ours are many and short."""
    if jax.config.values[_THRESHOLD] == _JAX_THRESHOLD and _THRESHOLD.upper() not in os.environ:
        jax.config.update(_THRESHOLD, 0)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. More only slow small matrices, or cores that each run a chain."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX calls SciPy's LAPACK, which must be loaded to be limited.

    return ThreadpoolController()


def return_freed_memory() -> None:
    """Hand freed memory back to Linux, whose C library would keep it beside new large arrays."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
