"""The folder in which one agent keeps everything that outlives it."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from blast_agent.errors import InputError
from blast_agent.files import atomic_write

NOTE_VERSION = 1


class NewerNoteError(InputError):
    """A file that this version must neither read nor overwrite."""


class StateDir:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.bundles = root / "bundles"
        self.evidence = root / "evidence"
        self.recent = root / "recent.json"
        self.test_request = root / "test-alarm"
        self._lock = root / "agent.lock"

    def running(self) -> AbstractContextManager[None]:
        """Hold this for as long as the agent runs, so that other commands can tell."""
        return locked(self._lock, wait_s=5.0)

    def in_use(self) -> bool:
        try:
            if self._lock.exists():
                with locked(self._lock, wait_s=0.0):
                    pass
        except TimeoutError:
            return True
        return False


@contextmanager
def locked(path: Path, wait_s: float) -> Iterator[None]:
    """Hold a lock that ends with the process, however that dies. Raises `TimeoutError` if it is taken."""
    import fcntl

    descriptor = os.open(path, os.O_RDONLY | os.O_CREAT, 0o666)
    deadline = time.monotonic() + wait_s
    try:
        while True:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() >= deadline:
                    raise TimeoutError(path) from None
                time.sleep(0.05)
        yield
    finally:
        os.close(descriptor)


def read_note(path: Path) -> dict[str, Any]:
    """Read a small versioned JSON file of the agent's own. One that is absent is empty."""
    try:
        note = json.loads(path.read_bytes())
        newer = note.pop("version") > NOTE_VERSION
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged; delete it.") from None
    if newer:
        raise NewerNoteError(f"{path} was written by a newer blast-agent; upgrade this one.")
    return note


def write_note(path: Path, **fields: Any) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps({"version": NOTE_VERSION, **fields}, indent=1).encode())
