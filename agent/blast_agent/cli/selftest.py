"""`blast-agent selftest`."""

import os
import tempfile
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from blast_agent.errors import InputError
from blast_agent.sources import open_source

FRAMES = np.arange(3 * 16 * 24, dtype=np.uint16).reshape(3, 16, 24) * 50
MODULES = ("blast_agent.service.agent", "onnxruntime")
EXTRAS = {"asyncua": "asyncua", "harvesters": "harvesters.core"}
"""The package of each extra, and the module that the agent needs of it."""


def _video(path: Path) -> None:
    import av

    with av.open(str(path), "w") as container:
        stream = container.add_stream("ffv1", 50)
        assert isinstance(stream, av.VideoStream)
        stream.height, stream.width, stream.pix_fmt = *FRAMES.shape[1:], "gray16le"
        for pixels in FRAMES:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "gray16le")))
        container.mux(stream.encode())


def _tiff(path: Path) -> None:
    import tifffile

    tifffile.imwrite(path, FRAMES, photometric="minisblack", compression="lzw")


def _hdf5(path: Path) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file.create_dataset("frames", data=FRAMES, compression="gzip")


def _pictures(path: Path) -> None:
    from PIL import Image

    path.mkdir()
    for number, pixels in enumerate(FRAMES):
        Image.fromarray(pixels).save(path / f"{number}.png")


WRITERS: dict[str, Callable[[Path], None]] = {
    "video.mkv": _video,
    "stack.tif": _tiff,
    "frames.h5": _hdf5,
    "png-folder": _pictures,
    "array.npy": lambda path: np.save(path, FRAMES),
}


def _read_back(name: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        WRITERS[name](path := Path(folder, name))
        with open_source(path) as source:
            if not np.array_equal([frame.pixels for frame in source], FRAMES):
                raise ValueError("the frames came back changed")


def selftest() -> None:
    """Try this installation: load its libraries, and write and read back a small recording of each main format.

    \b
    Example:
      blast-agent selftest
    """
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # Read at import.
    modules = [*MODULES, *(module for package, module in EXTRAS.items() if find_spec(package))]
    parts: dict[str, Callable[[str], object]] = dict.fromkeys(modules, import_module)
    failed = []
    for name, attempt in (parts | dict.fromkeys(WRITERS, _read_back)).items():
        try:
            attempt(name)
            print(f"ok    {name}", flush=True)
        except Exception as error:  # A broken library may raise anything.
            print(f"FAIL  {name}: {error}", flush=True)
            failed.append(name)
    if failed:
        raise InputError(
            f"This installation cannot use {', '.join(failed)}. Add any system library that is named above, "
            "such as libpython; else install again, with the versions in constraints.txt."
        )
