"""The ``bayes-sf`` command: it parses, calls and prints."""

import gc
import os
import sys
from collections.abc import Sequence
from contextlib import suppress

import jax

from bayes_sf import devices


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 if the result did not converge, or 2 for bad input."""
    from bayes_sf.cli.app import run

    return run(sys.argv[1:] if arguments is None else arguments)


def as_process() -> None:
    """`main` in a process of our own, which need not tidy its memory."""
    # Searching the libraries for garbage, again and again, slows short commands.
    gc.freeze()
    gc.set_threshold(1_000_000)
    # Also where the user has chosen the cache's folder.
    devices.keep_short_compilations()
    status = main()
    if jax.distributed.is_initialized():
        sys.exit(status)
    # Every file is closed by now, and unloading the libraries would take a tenth of a fit.
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(status)
