"""Progress reports from long computations, through a callback that the caller installs with `reporting_to`."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Advance = Callable[[int], None]
Progress = Callable[[str, int | None], AbstractContextManager[Advance]]
"""Takes a stage's name and its number of steps, if known. Returns a context manager that yields `advance(steps)`."""

_current: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def reporting_to(callback: Progress | None) -> Iterator[None]:
    """Send the progress of everything within the block to `callback`."""
    token = _current.set(callback)
    try:
        yield
    finally:
        _current.reset(token)


def progress(label: str, total: int | None) -> AbstractContextManager[Advance]:
    """Begin a stage of `total` steps. With no callback installed, its `advance` does nothing."""
    callback = _current.get()
    return callback(label, total) if callback else nullcontext(lambda steps: None)
