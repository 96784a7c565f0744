"""Phantom's .cine. FFmpeg reads the unpacked ones, but knows neither the frames' own times nor 12-bit packing."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from blast_agent.errors import InputError
from blast_agent.sources.clocks import plausible_rate, true_rate, with_times
from blast_agent.sources.formats.raw import RawLayout
from blast_agent.sources.formats.video import read_video
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import DecodedFrame, Reader, check_size, corrupt, decoding

_UNPACKED, _PACKED_12 = 0, 1024
_TIMES_BLOCK = 1002


def read_cine(path: Path, options: SourceOptions) -> Reader:
    with decoding(path, "a Phantom cine"), path.open("rb") as file:
        colour, count, bitmap, setup, index = _at(file, 0, "4xH14xIIII")
        width, height, packing = _at(file, bitmap, "4xii4xI")
        setup_bytes, flipped, stated = _at(file, setup, "142xH616xI4xI")
        check_size(path, height, width)
        if not index + 8 * count <= path.stat().st_size:
            raise InputError(f"{path} is too short for the {count:,} frames that it claims; copy it again.")
        times = _times(file, setup + setup_bytes, index, count)
        file.seek(index)
        places = np.frombuffer(file.read(8 * count), "<u8")
    if packing == _UNPACKED:
        reader = read_video(path, options, "cine")
    elif packing == _PACKED_12 and not colour:
        reader = _packed(path, RawLayout((height, width), np.dtype("<u2"), packed_bits=12), places, bool(flipped))
    else:  # The 10-bit packing is not linear in the light, and its curve is not in the file.
        raise InputError(
            f"{path} is a Phantom cine that is packed to 10 bits, or packed in colour, which is not read. "
            "Save it from PCC as Cine Raw without packing, or as 16-bit TIFF."
        )
    # A cine that was saved with every nth frame, or triggered from outside, still states the camera's own rate.
    return replace(with_times(reader, times), fps=true_rate(path, plausible_rate(stated), times))


def _at(file: BinaryIO, place: int, layout: str) -> tuple[int, ...]:
    file.seek(place)
    return struct.unpack(f"<{layout}", file.read(struct.calcsize(f"<{layout}")))


def _times(file: BinaryIO, place: int, end: int, count: int) -> np.ndarray:
    """Each frame's seconds from the first, out of the tagged blocks between `place` and `end`. There may be none."""
    while place + 8 <= end:
        size, kind = _at(file, place, "IH2x")
        if kind == _TIMES_BLOCK and size >= 8 + 8 * count:
            ticks = np.frombuffer(file.read(8 * count), "<u8")
            return (ticks - ticks[:1]).astype(np.int64) / 2**32
        place += max(size, 8)
    return np.empty(0)


def _packed(path: Path, layout: RawLayout, places: np.ndarray, flipped: bool) -> Reader:
    def frames(start: int) -> Iterator[DecodedFrame]:
        with decoding(path, "a Phantom cine"), path.open("rb") as file:
            for number in range(start, len(places)):
                file.seek(place := int(places[number]))
                file.seek(place + int.from_bytes(file.read(4), "little"))  # Past the frame's annotation.
                if len(data := file.read(layout.stride)) < layout.stride:
                    yield corrupt(number, f"{path} is cut short.")
                else:
                    yield DecodedFrame(number, layout.pixels(data)[:: -1 if flipped else 1])

    return Reader(frames, length=len(places))
