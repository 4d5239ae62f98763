"""The process behind ``bayes-sf`` and ``python -m bayes_sf``."""

import gc
import os
import sys
from contextlib import suppress

import jax

from bayes_sf import devices


def as_process() -> None:
    """Run the command line in a process of our own, which need not tidy its memory."""
    # Repeated garbage collection over the imported libraries slows short commands.
    gc.freeze()
    gc.set_threshold(1_000_000)
    # Short compilations are cached even if the user has chosen the cache's folder.
    devices.keep_short_compilations()
    from bayes_sf.commands.cli import main

    status = main(sys.argv[1:], helped=True)
    if jax.distributed.is_initialized():
        sys.exit(status)
    # Every file is closed by now, and unloading the libraries would take a tenth of a fit.
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(status)


if __name__ == "__main__":
    as_process()
