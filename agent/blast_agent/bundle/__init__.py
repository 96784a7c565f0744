"""Reading and verifying a bundle: the `.npz` or `.onnx` file that holds a trained model."""

import json
import os
from pathlib import Path

import numpy as np

from blast_agent.bundle.manifest import FORMAT, MANIFESTS, MAX_BYTES, Bundle, Manifest, checksum
from blast_agent.bundle.npz import read_npz
from blast_agent.bundle.onnx import read_onnx
from blast_agent.errors import InputError
from blast_agent.model.projection import numpy_projection
from blast_agent.userfiles import validate

__all__ = ["SUFFIXES", "Bundle", "Manifest", "read_bundle"]

SUFFIXES = (".npz", ".onnx")
_REMEDY = "Copy it again, or make a new one with `blast-train fit`."


def read_bundle(path: str | os.PathLike[str], threads: int = 1) -> Bundle:
    """Read a bundle, or raise `InputError` if it is cut short, altered, not a bundle, or of a newer format.

    `threads` is how many onnxruntime may use for an `.onnx` bundle.
    """
    path = Path(path)
    projection = None
    try:
        with path.open("rb") as file:
            if os.fstat(file.fileno()).st_size > MAX_BYTES:
                raise ValueError(f"it is larger than {MAX_BYTES:,} bytes")
            if file.peek(2)[:2] == b"PK" or path.suffix.lower() != ".onnx":
                header, arrays = read_npz(file)
            else:
                header, arrays, projection = read_onnx(file.read(), threads)
        fields = json.loads(header or "{}")
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read the bundle {path}: {error.strerror}. Check the path.") from None
    except Exception as error:  # zipfile, NumPy and onnxruntime each have their own.
        reason = str(error).partition("\n")[0][:160]
        raise InputError(f"{path} is cut short, damaged or not a bundle ({reason}). {_REMEDY}") from None

    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise InputError(f"{path} is not a blast-monitor bundle. Make one with `blast-train fit`.")
    version = fields.get("format_version")
    if not isinstance(version, int) or version not in MANIFESTS:
        raise InputError(
            f"{path} has bundle format version {version}, and this release reads up to {max(MANIFESTS)}. "
            "Upgrade blast-monitor to the newer release that wrote it."
        )
    if fields.pop("checksum", None) != checksum(fields, arrays):
        raise InputError(f"{path} is damaged: its checksum does not match. {_REMEDY}")
    if projection is not None:
        # The checksum covers the arrays; this covers the graph that uses them.
        probe = np.cos(np.arange(arrays["mu0"].size) ** 1.5).astype(arrays["mu0"].dtype)[None]
        expected, actual = numpy_projection(arrays)(probe), projection(probe)
        if actual.shape != expected.shape or not np.allclose(actual, expected, 1e-2, 1e-3 * abs(expected).max()):
            raise InputError(f"{path} is damaged: its graph does not match its arrays. {_REMEDY}")
    described = {key: value for key, value in fields.items() if key not in ("format", "format_version", "id")}
    return Bundle(validate(described, MANIFESTS[version], str(path)), arrays, str(fields.get("id")), projection)
