"""Progress bars for long steps: in a notebook, or on standard error if that is a terminal.

A command wraps a long step in `bar` or `spinner`. The keyword ``progress`` of Python's functions
reaches them through `shown`.
"""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Advance = Callable[[int], None]

_WANTED: ContextVar[bool | None] = ContextVar("progress", default=None)
_SECONDS_BETWEEN_UPDATES = 0.2


@contextmanager
def shown(wanted: bool | None) -> Iterator[None]:
    """Turn bars on or off within this context. None shows them where someone can see them."""
    token = _WANTED.set(wanted)
    try:
        yield
    finally:
        _WANTED.reset(token)


def spinner(label: str) -> AbstractContextManager[Advance]:
    """Show that a step of unknown length is running."""
    return bar(label, None)


def bar(label: str, total: int | None) -> AbstractContextManager[Advance]:
    """Show a bar of ``total`` steps. The context gives the function that advances it."""
    wanted, ipython = _WANTED.get(), sys.modules.get("IPython")
    if wanted is not False and ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return _in_html(label, total)
    is_seen = sys.stderr.isatty() if wanted is None else wanted
    return _in_terminal(label, total) if is_seen else nullcontext(lambda steps: None)


@contextmanager
def _in_html(label: str, total: int | None) -> Iterator[Advance]:
    """Show a plain element that the kernel updates, which needs no widget package."""
    done, drawn = 0, time.monotonic()

    def content() -> dict[str, str]:
        # The browser animates an element without a value.
        state = "" if total is None else f' value="{done}" max="{total}"'
        element = f"{html.escape(label)} <progress{state}></progress>"
        return {"text/html": element, "text/plain": label}

    def advance(steps: int) -> None:
        nonlocal done, drawn
        done += steps
        if time.monotonic() - drawn > _SECONDS_BETWEEN_UPDATES:
            handle.update(content(), raw=True)
            drawn = time.monotonic()

    handle = sys.modules["IPython"].display.display(content(), raw=True, display_id=True)
    try:
        yield advance
        done = total or 0
    finally:
        # A spinner leaves nothing behind.
        handle.update(dict.fromkeys(content(), "") if total is None else content(), raw=True)


@contextmanager
def _in_terminal(label: str, total: int | None) -> Iterator[Advance]:
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

    columns = () if total is not None else (SpinnerColumn(), label, TimeElapsedColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:
        task = progress.add_task(label, total=total)
        yield lambda steps: progress.advance(task, steps)
