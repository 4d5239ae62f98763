"""A progress bar or a spinner: in a notebook, or on standard error if that is a terminal."""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Advance = Callable[[int], None]

_WANTED: ContextVar[bool | None] = ContextVar("progress", default=None)
_SECONDS_BETWEEN_UPDATES = 0.2


@contextmanager
def shown(wanted: bool | None) -> Iterator[None]:
    """Within this, bars are on or off; None leaves it to whether anyone can see them."""
    token = _WANTED.set(wanted)
    try:
        yield
    finally:
        _WANTED.reset(token)


@contextmanager
def spinner(label: str) -> Iterator[None]:
    """For a step whose length is not known beforehand."""
    with bar(label, None):
        yield


@contextmanager
def bar(label: str, total: int | None) -> Iterator[Advance]:
    """Yields the function that advances it."""
    wanted = _WANTED.get()
    if wanted is not False and _in_notebook():
        with _waiting_in_html(label) if total is None else _in_html(label, total) as advance:
            yield advance
    elif sys.stderr.isatty() if wanted is None else wanted:
        with _in_terminal(label, total) as advance:
            yield advance
    else:
        yield lambda steps: None


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def _in_html(label: str, total: int) -> Iterator[Advance]:
    """A plain element that the kernel updates, which needs no widget package."""
    display = sys.modules["IPython"].display.display
    done, drawn = 0, time.monotonic()

    def content() -> dict[str, str]:
        element = f'{html.escape(label)} <progress value="{done}" max="{total}"></progress>'
        return {"text/html": element, "text/plain": f"{label}: {done} of {total}"}

    handle = display(content(), raw=True, display_id=True)

    def advance(steps: int) -> None:
        nonlocal done, drawn
        done += steps
        if time.monotonic() - drawn > _SECONDS_BETWEEN_UPDATES:
            handle.update(content(), raw=True)
            drawn = time.monotonic()

    yield advance
    done = total
    handle.update(content(), raw=True)


@contextmanager
def _waiting_in_html(label: str) -> Iterator[Advance]:
    """The browser animates an element without a value. It leaves nothing behind."""
    display = sys.modules["IPython"].display.display
    content = {"text/html": f"{html.escape(label)} <progress></progress>", "text/plain": label}
    handle = display(content, raw=True, display_id=True)
    try:
        yield lambda steps: None
    finally:
        handle.update(dict.fromkeys(content, ""), raw=True)


@contextmanager
def _in_terminal(label: str, total: int | None) -> Iterator[Advance]:
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

    columns = () if total is not None else (SpinnerColumn(), label, TimeElapsedColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:
        task = progress.add_task(label, total=total)
        yield lambda steps: progress.advance(task, steps)
