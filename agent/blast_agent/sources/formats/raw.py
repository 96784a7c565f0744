"""Frames without a format: a given shape and type, after headers of a given size."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from blast_agent.errors import InputError
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import DecodedFrame, Reader

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RawLayout:
    """Where the pixels lie among raw bytes. The headers, of the file and of each frame, are in bytes."""

    shape: tuple[int, int]
    dtype: np.dtype
    header: int = 0
    frame_header: int = 0
    packed_bits: int = 0
    """The bits of a pixel, if they follow one another without padding, the highest first."""
    frame_footer: int = 0

    @classmethod
    def given(cls, options: SourceOptions) -> "RawLayout | None":
        if options.shape is None or options.pixel_type is None:
            return None
        return cls(options.shape, options.pixel_type, options.header, options.frame_header)

    @property
    def stride(self) -> int:
        return self.frame_header + self.pixel_bytes + self.frame_footer

    @property
    def pixel_bytes(self) -> int:
        return -(-self.shape[0] * self.shape[1] * (self.packed_bits or 8 * self.dtype.itemsize) // 8)

    def pixels(self, data: bytes | bytearray) -> np.ndarray:
        body = memoryview(data)[self.frame_header : self.frame_header + self.pixel_bytes]
        if self.packed_bits:
            from imagecodecs import packints_decode

            return packints_decode(bytes(body), self.dtype, self.packed_bits).reshape(self.shape)
        return np.frombuffer(body, self.dtype).reshape(self.shape)


_CLAMIR = RawLayout((64, 64), np.dtype("<i2"), frame_header=60)


def read_raw(path: Path, options: SourceOptions) -> Reader:
    """A file laid out as the options say, or else as a NIT Clamir camera writes it."""
    size = path.stat().st_size
    layout = RawLayout.given(options)
    if layout is None:
        if path.suffix.lower() != ".dat" or size % _CLAMIR.stride or options.shape or options.dtype:
            raise InputError(
                f"{path} is in no known format. If it holds raw frames with whole bytes for each pixel, give their "
                f"height, width and type, as in '{path}#shape=120x160&dtype=uint16&header=0'. Export packed 10- or "
                "12-bit pixels as 16-bit TIFF. Text in UTF-16 without a byte-order mark needs #encoding=utf-16-le."
            )
        log.info("%s: reading it as NIT Clamir frames, 64×64 int16 with a 60-byte header each.", path.name)
        layout = _CLAMIR
    count, spare = divmod(max(size - layout.header, 0), layout.stride)
    stop = options.frames[1] if options.frames else None
    if count == 0 or (spare and (stop is None or stop > count)):
        cut = f" If only the last frame is cut short, add frames=0:{count}." if count else ""
        raise InputError(
            f"{path} has {size:,} bytes, which is {count} frames of {layout.stride:,} bytes and {spare:,} "
            f"over; check shape, dtype, header and frame_header.{cut}"
        )
    return raw_frames(path, layout, count)


def raw_frames(path: Path, layout: RawLayout, count: int) -> Reader:
    def frames(start: int) -> Iterator[DecodedFrame]:
        with path.open("rb") as file:
            file.seek(layout.header + min(start, count) * layout.stride)
            for number in range(start, count):
                data = bytearray(layout.stride)
                if file.readinto(data) < layout.stride:
                    raise InputError(f"{path} ends in the middle of frame {number}; copy it again.")
                yield DecodedFrame(number, layout.pixels(data))

    return Reader(frames, length=count)
