"""The `.npz` form: each array under its name, and the header as the text array `manifest`."""

import zipfile
from typing import Any, BinaryIO

import numpy as np

from blast_agent.bundle.manifest import MAX_BYTES, Bundle


def write_npz(bundle: Bundle, file: BinaryIO) -> None:
    members: dict[str, Any] = {"manifest": np.array(bundle.header()), **bundle.arrays}
    np.savez(file, **members)


def read_npz(file: BinaryIO) -> tuple[str | None, dict[str, np.ndarray]]:
    """The header, or None if there is none, and the arrays."""
    with zipfile.ZipFile(file) as archive:
        if "manifest.npy" not in archive.namelist():
            return None, {}
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise ValueError(f"it unpacks to more than {MAX_BYTES:,} bytes")
    file.seek(0)
    with np.load(file, allow_pickle=False) as stored:
        arrays = {name: stored[name] for name in stored.files}
    return str(arrays.pop("manifest")), arrays
