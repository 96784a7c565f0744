"""NorPix sequences, which StreamPix records from cameras of many makes: uncompressed grey, with each frame's time."""

import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

from blast_agent.errors import InputError
from blast_agent.sources.clocks import plausible_rate, true_rate, with_times
from blast_agent.sources.formats.raw import RawLayout, raw_frames
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import Reader, check_size, decoding

# version, width, height, bits, image bytes, image format, frames, stride, rate, compression
_HEADER = struct.Struct("<28xi516xIII4xIII4xId28xI")
_STAMP = struct.Struct("<IHH")  # seconds, milliseconds, microseconds
_GREY = 100


def read_sequence(path: Path, options: SourceOptions) -> Reader:
    with decoding(path, "a NorPix sequence"), path.open("rb", buffering=0) as file:
        version, width, height, bits, size, form, count, stride, stated, compression = _HEADER.unpack(
            file.read(_HEADER.size)
        )
        check_size(path, height, width)
        plain = form == _GREY and bits in (8, 16) and size == height * width * bits // 8 <= stride - _STAMP.size
        if compression or not plain:
            raise InputError(
                f"{path} is a NorPix sequence that is compressed, packed or in colour, which is not read. "
                "Export it from StreamPix as TIFF, and give that folder with #fps=N."
            )
        header = 8192 if version >= 5 else 1024
        if not 0 < count <= (path.stat().st_size - header) // stride:
            raise InputError(f"{path} does not hold the {count:,} frames that its NorPix header states; copy it again.")
        stamps = np.empty((count, 3))
        for number in range(count):
            file.seek(header + number * stride + size)
            stamps[number] = _STAMP.unpack(file.read(_STAMP.size))
    times = (stamps - stamps[0]) @ [1, 1e-3, 1e-6 if version >= 5 else 0]
    layout = RawLayout((height, width), np.dtype(f"<u{bits // 8}"), header, frame_footer=stride - size)
    reader = raw_frames(path, layout, count)
    return replace(
        with_times(reader, times) if times.any() else reader, fps=true_rate(path, plausible_rate(stated), times)
    )
