"""Which devices and processes JAX computes on. Call `configure` before any array exists."""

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
    """The cores that this process may use."""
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
    """With ``shard``, each CPU core becomes a device, unless the user has set their number."""
    if device is not None:
        device = choose(device, ("cpu", "gpu"), "device")
        if device == "cpu":
            jax.config.update("jax_platforms", "cpu")
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.getenv("XLA_FLAGS", "")
    if shard and not chosen:
        # Called from a program that has computed already, it is too late, and only slower.
        with suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cores())
    if distributed or (coordinator, processes, process_id) != (None, None, None):
        _join(coordinator, processes, process_id)
    if device == "gpu" and jax.default_backend() != "gpu":
        raise InputError(
            "JAX finds no GPU. Install 'bayes-sf[cuda]' and check the driver, or use --device cpu."
        )


def _join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    # The collectives' library greets on the C standard output, which is for results alone.
    sys.stdout.flush()
    sys.stdout = open(os.dup(1), "w", errors="backslashreplace")  # noqa: SIM115
    os.dup2(2, 1)
    try:
        jax.distributed.initialize(
            coordinator, processes, process_id, coordinator_bind_address=_loopback(coordinator)
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot join the other processes: {error} Run under SLURM, or give --coordinator "
            "HOST:PORT, --processes and --process-id."
        ) from error


def _loopback(coordinator: str | None) -> str | None:
    """A coordinator on this machine alone need not listen to the network."""
    return coordinator if (coordinator or "").startswith(("localhost:", "127.")) else None


def keep_compilations() -> None:
    """Turn on JAX's persistent cache in the user's cache folder, unless they have set it up."""
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return
    if settings[_FOLDER] is not None:
        return
    try:
        folder = Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache") / "bayes_sf"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return
    if not os.access(folder, os.W_OK):
        return
    jax.config.update(_FOLDER, str(folder))
    keep_short_compilations()
    # JAX looks for a cache only at its first compilation, which may have been.
    compilation_cache.reset_cache()


@contextmanager
def compilations_kept() -> Iterator[None]:
    """`keep_compilations` for one call from a user's program, whose settings then come back."""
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
    """JAX's default is to keep only what took a second to compile. Ours are many, and shorter."""
    if jax.config.values[_THRESHOLD] == _JAX_THRESHOLD and _THRESHOLD.upper() not in os.environ:
        jax.config.update(_THRESHOLD, 0)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For small matrices, or while each core runs a chain, LAPACK's threads only get in the way."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX calls SciPy's LAPACK, which must be loaded to be limited.

    return ThreadpoolController()


def return_freed_memory() -> None:
    """Linux's C library keeps it for small arrays, so that large ones would come on top of it."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
