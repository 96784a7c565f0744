"""How long work reports its progress to whoever asked for it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Advance = Callable[[int], None]
Progress = Callable[[str, int | None], AbstractContextManager[Advance]]
"""Takes a stage's name and its number of steps, if known. Within the stage, `advance(steps)` is called."""

_current: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def reporting_to(callback: Progress | None) -> Iterator[None]:
    token = _current.set(callback)
    try:
        yield
    finally:
        _current.reset(token)


def progress(label: str, total: int | None) -> AbstractContextManager[Advance]:
    callback = _current.get()
    return callback(label, total) if callback else nullcontext(lambda steps: None)
