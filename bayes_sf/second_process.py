"""A second process, which lets the command line use another core for work in Python.

Drawing figures and formatting tables hold Python's global lock, so a thread would gain nothing.
Within `running`, `submit` queues such work for the second process. If the second process has not
begun it when the result is needed, or fails at it, the first does the work itself and shows any
error.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import TypeVar

from bayes_sf.devices import cores

T = TypeVar("T")
_queues: list[Callable[[Callable[[], object]], Future[object]]] = []


@contextmanager
def running(module: str) -> Iterator[None]:
    """Keep a second process, which imports ``module`` ahead of its work. It never uses a GPU."""
    if cores() == 1:
        yield
        return
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "JAX_PLATFORMS": "cpu"}
    command, pipe = [sys.executable, "-P", "-m", __name__, module], subprocess.PIPE
    process = subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=settings
    )

    def ask(work: Callable[[], object]) -> object:
        assert process.stdin is not None
        assert process.stdout is not None
        process.stdin.write(pickle.dumps(work))
        process.stdin.flush()
        return pickle.load(process.stdout)

    with ThreadPoolExecutor(1) as thread:
        _queues.append(lambda work: thread.submit(ask, work))
        try:
            yield
        finally:
            _queues.pop()
            process.kill()
            thread.shutdown(cancel_futures=True)
            process.communicate()


def submit(work: Callable[[], T]) -> Callable[[], T]:
    """Queue work that can be pickled, and return a function to call once for its result.

    The processes share a queue best if the results are asked for from the last to the first.
    """
    if not _queues:
        return work
    future = _queues[-1](work)
    return lambda: work() if future.cancel() or future.exception() else future.result()  # type: ignore[return-value]


if __name__ == "__main__":
    gc.disable()
    # Whatever a library prints must not get among the answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    import_module(sys.argv[1])
    with suppress(EOFError):
        while True:
            pickle.dump(pickle.load(sys.stdin.buffer)(), answers)
            answers.flush()
