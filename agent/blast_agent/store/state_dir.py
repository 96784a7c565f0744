"""The state folder, in which one agent keeps all its files: their paths, its locks, and small JSON files (notes)."""

import errno
import json
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from blast_agent.errors import InputError
from blast_agent.files import atomic_write

NOTE_VERSION = 1


class NewerNoteError(InputError):
    """A file that this version must neither read nor overwrite."""


class FolderInUseError(InputError):
    """Another process is the store's writer."""


class StateDir:
    """The paths in a state folder."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.bundles = root / "bundles"
        self.learnt = root / "learnt"
        self.evidence = root / "evidence"
        self.recent = root / "recent.json"
        self.hold = root / "hold.json"
        self.test_request = root / "test-alarm"
        self.running_lock = root / "agent.lock"

    def in_use(self) -> bool:
        """Whether an agent is running on this folder."""
        try:
            if identity(self.running_lock):
                with locked(self.running_lock, wait_s=0.0, shared=True):
                    pass
        except TimeoutError:
            return True
        except PermissionError:
            pass
        return False


class Claim:
    """The lock that makes a process the store's one writer, and for an `agent` a second, which says that one runs."""

    def __init__(self, root: Path, *, agent: bool) -> None:
        self._root, self._locks = root, [root / "events.lock", *[StateDir(root).running_lock] * agent]
        self._held: dict[Path, tuple[ExitStack, tuple[int, int] | None]] = {}
        try:
            # A command is the writer only for a moment, so an agent waits for it.
            self.renew(wait_s=60.0 if agent and not StateDir(root).in_use() else 0.0)
        except OSError as error:
            self.close()
            if isinstance(error, BlockingIOError):
                raise FolderInUseError(f"state_dir: {error.strerror}; stop it, or give each its own folder.") from None
            raise InputError(
                f"state_dir: cannot write in {root} ({error.strerror}); choose a folder that the agent owns."
            ) from None

    def renew(self, wait_s: float = 0.1) -> None:
        """Make the folder and take the locks, unless they are still there. Raises `OSError`."""
        for path in self._locks:
            if path in self._held and self._held[path][1] == identity(path):
                continue
            self._root.mkdir(parents=True, exist_ok=True)
            lock = ExitStack()
            try:
                if os.name == "posix":
                    lock.enter_context(locked(path, wait_s))
            except TimeoutError:
                raise BlockingIOError(errno.EAGAIN, f"another agent is already using {self._root}") from None
            if path in self._held:
                self._held[path][0].close()
            self._held[path] = (lock, identity(path))

    def close(self) -> None:
        while self._held:
            self._held.popitem()[1][0].close()


def identity(path: Path) -> tuple[int, int] | None:
    """A file's device and inode, which show whether it was replaced while held open. None if there is no file."""
    try:
        found = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return found.st_dev, found.st_ino


@contextmanager
def locked(path: Path, wait_s: float, *, shared: bool = False) -> Iterator[None]:
    """Hold a lock that ends with the process, however that dies. Raises `TimeoutError` if it is taken."""
    import fcntl

    descriptor = os.open(path, os.O_RDONLY | os.O_CREAT, 0o666)
    deadline = time.monotonic() + wait_s
    try:
        while True:
            try:
                fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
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
