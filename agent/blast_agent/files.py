"""Writing a file so that a crash leaves the old one or the new one, never a part."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from blast_agent.errors import InputError


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once the block ends without an error."""
    path = path.resolve()  # A link keeps pointing at the file.
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        if draft.exists():
            draft.unlink()
    sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    """Make a rename in this folder outlast a power cut."""
    if os.name == "posix":
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def check_writable(path: Path) -> None:
    """Refuse an output path before long work is spent on it."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a folder or a device; give the name of the file to write.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {path.parent} does not exist; create it first.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: no permission to write in {path.parent}.")


def check_replaceable(path: Path, mark: bytes, what: str) -> None:
    """Refuse to replace a file unless it is empty or has `mark` near its start, as has `what` the command writes."""
    if path.is_file():
        with path.open("rb") as file:
            if (start := file.read(4096)) and mark not in start:
                raise InputError(f"{path} exists and is not {what}, so it is kept. Choose another name, or remove it.")
