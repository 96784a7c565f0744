"""FLIR's radiometric files in °C: .fff, the .seq and .csq that are runs of them, and JPEG that embeds one.

An FFF frame is a 64-byte header, a directory of 32-byte entries, and the records that it points to.
"""

import io
import logging
import math
import struct
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from blast_agent.errors import InputError
from blast_agent.sources.clocks import plausible_rate, rate_of
from blast_agent.sources.formats.images import decode_png, read_image
from blast_agent.sources.formats.radiometry import Calibration
from blast_agent.sources.formats.scan import find
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import MAX_PIXELS, DecodedFrame, Reader, check_size, corrupt, decoding

log = logging.getLogger(__name__)

_MARKER = b"FFF\0"
_RAW_DATA, _CAMERA_INFO = 1, 32
_MAX_PADDING = 64
"""The bytes by which the last frame may be short: a recorder may omit padding that the frame's directory counts."""


class _Entry(NamedTuple):
    """Where one frame's parts lie in the file."""

    start: int
    end: int
    raw: tuple[int, int]
    info: tuple[int, int] | None


class _Info(NamedTuple):
    calibration: Calibration | None = None
    time_s: float | None = None
    fps: float | None = None


def read_seq(path: Path, options: SourceOptions) -> Reader:
    """A file of one FFF frame or many. The rate comes from their times, or else from the first one's header."""
    return _read(path, None)


def read_jpeg(path: Path, options: SourceOptions) -> Reader:
    """The thermal frame that a radiometric JPEG embeds, or else the JPEG's own image, or the run of them."""
    with path.open("rb") as file:
        parts, start = [], 2
        has_previews = False
        while len(head := _read_at(file, start, 4)) == 4 and head[0] == 0xFF and head[1] != 0xDA:
            if head[1] == 0xFF:  # Padding.
                start += 1
                continue
            body = file.read(max(int.from_bytes(head[2:], "big") - 2, 0))
            if head[1] == 0xE1 and body.startswith(b"FLIR\0"):
                parts.append(body[8:])
            has_previews |= body.startswith(b"MPF\0")
            start += 4 + len(body)
        end = find(file, b"\xff\xd9", start)
        # Motion JPEG is one JPEG after another. A photograph may have its preview there, and says so.
        moving = end > 0 and not has_previews and b"\xff\xd8\xff" in _read_at(file, end, 256)
    if parts:
        return _read(path, b"".join(parts))
    if moving:
        from blast_agent.sources.formats.video import read_motion_jpeg

        return read_motion_jpeg(path, options)
    return read_image(path, options)


def _read_at(file: BinaryIO, start: int, size: int) -> bytes:
    file.seek(start)
    return file.read(size)


def _read(path: Path, embedded: bytes | None) -> Reader:
    def open_file() -> BinaryIO:
        return path.open("rb") if embedded is None else io.BytesIO(embedded)

    with open_file() as file:
        size = file.seek(0, io.SEEK_END)
        head = list(islice(_entries(file), 200))
        entries = [entry for entry in head if entry]
        if not entries:
            raise InputError(f"{path} is a FLIR file without a whole thermal frame; copy or export it again.")
        infos = [_info(file, entry) for entry in entries]
    first = next((info for info in infos if info.calibration), infos[0])
    if first.calibration is None:
        log.warning("%s holds no usable calibration, so its frames are raw counts and not °C.", path)
    times = [info.time_s for info in infos if info.time_s is not None]
    measured = rate_of(times)
    stride = entries[0].end - entries[0].start
    even = size % stride == 0 and all(entry.end - entry.start == stride for entry in entries)

    def frames(start: int) -> Iterator[DecodedFrame]:
        calibration = first.calibration
        with open_file() as file:
            for number, entry in enumerate(_entries(file)):
                if entry is None or number < start:
                    yield corrupt(number, f"{path} has a frame that is damaged or cut short.")
                    continue
                info = _info(file, entry)
                try:
                    pixels = _counts(path, file, entry)
                except InputError as error:
                    yield corrupt(number, error)
                    continue
                if calibration:
                    calibration = info.calibration or calibration
                    pixels = calibration.celsius(pixels)
                yield DecodedFrame(number, pixels, info.time_s - times[0] if measured and info.time_s else None)

    return Reader(
        frames,
        length=len(head) if len(head) < 200 else size // stride if even else None,
        fps=(measured or first.fps) if len(head) > 1 else None,
        unit="°C" if first.calibration else "",
    )


def _entries(file: BinaryIO) -> Iterator[_Entry | None]:
    """Walk from frame to frame by the directories, since the marker also occurs among the pixels.

    Gives None for each frame that is lost to damage.
    """
    size = file.seek(0, io.SEEK_END)
    at = expected = stride = 0
    while (at := find(file, _MARKER, at)) >= 0:
        entry = _entry(file, at, size)
        if entry is None:
            at += 1
            continue
        stride = entry.end - entry.start
        yield from [None] * _lost(at - expected, stride)
        yield entry
        at = expected = entry.end
    file.seek(expected)
    # A few stray bytes at the end are padding; those after a marker are a frame, however few.
    begun = stride // 2 - 1 if file.read(4) == _MARKER else 0
    yield from [None] * _lost(size - expected + begun, stride)


def _lost(gap: int, stride: int) -> int:
    return min(round(gap / stride), 100_000) if stride else 0


def _entry(file: BinaryIO, start: int, size: int) -> _Entry | None:
    file.seek(start)
    header = file.read(64)
    if len(header) < 64:
        return None
    for order in "<>":
        version, directory, count = struct.unpack_from(order + "III", header, 20)
        if 100 <= version < 200 and 0 < count <= 1024 and start + directory + 32 * count <= size:
            break
    else:
        return None
    file.seek(start + directory)
    records: dict[int, tuple[int, int]] = {}
    end = start + max(directory + 32 * count, 64)
    for kind, offset, length in struct.iter_unpack(order + "H10xII12x", file.read(32 * count)):
        if kind:
            records.setdefault(kind, (start + offset, length))
            end = max(end, start + offset + length)
    if _RAW_DATA not in records or not 32 < records[_RAW_DATA][1] <= 4 * MAX_PIXELS:
        return None
    if end > size and not (end - size <= _MAX_PADDING and _has_all_pixels(file, *records[_RAW_DATA], size)):
        return None
    return _Entry(start, end, records[_RAW_DATA], records.get(_CAMERA_INFO))


def _has_all_pixels(file: BinaryIO, start: int, length: int, size: int) -> bool:
    """Whether the record of pixels is whole in a file of `size` bytes, apart from any padding after its image."""
    if start + length <= size:
        return True
    compressed = _read_at(file, start + 32, 3) in (b"\xff\xd8\xff", b"\x89PN")
    tail = _read_at(file, max(size - _MAX_PADDING, start), _MAX_PADDING)
    return compressed and (b"\xff\xd9" in tail or b"IEND" in tail)


def _byte_order(record: bytes) -> str:
    """A record's byte order, which need not be the header's. It shows in the number 2 that begins the record."""
    return ">" if record[:2] == b"\0\2" else "<"


def _info(file: BinaryIO, entry: _Entry) -> _Info:
    if entry.info is None or entry.info[1] < 0x310:
        return _Info()
    file.seek(entry.info[0])
    record = file.read(min(entry.info[1], 0x466)).ljust(0x466, b"\0")
    order = _byte_order(record)
    calibration = Calibration(*struct.unpack_from(order + "32x6f4xf24x3f12x5f644xif", record))
    seconds, milliseconds = struct.unpack_from(order + "II", record, 0x384)
    return _Info(
        calibration if calibration.usable() else None,
        seconds + (milliseconds & 0xFFFF) / 1000 if seconds else None,
        plausible_rate(struct.unpack_from(order + "H", record, 0x464)[0]),
    )


def _counts(path: Path, file: BinaryIO, entry: _Entry) -> np.ndarray:
    file.seek(entry.raw[0])
    header, data = file.read(32), file.read(entry.raw[1] - 32)
    order = _byte_order(header)
    shape = struct.unpack_from(order + "HH", header, 2)[::-1]
    check_size(path, *shape)
    pixels = None
    if data.startswith(b"\x89PNG\r\n"):
        # Most models write this PNG with its bytes swapped, and none says so. The true order is smoother.
        decoded = decode_png(path, data)
        pixels = min(decoded, decoded.byteswap(), key=lambda p: np.abs(np.diff(p.astype(np.int32))).sum())
    elif len(data) == 2 * math.prod(shape):
        pixels = np.frombuffer(data, order + "u2").reshape(shape)
    elif data.startswith(b"\xff\xd8\xff") and struct.pack(">HH", *shape) == _jpeg_ls_size(data):
        from imagecodecs import jpegls_decode

        with decoding(path, "compressed FLIR data"):
            pixels = jpegls_decode(data)
    if pixels is None or pixels.shape != shape:
        raise InputError(f"{path} has a frame that is not the {shape[0]}×{shape[1]} that it claims to be.")
    return pixels


def _jpeg_ls_size(data: bytes) -> bytes:
    at = data.find(b"\xff\xf7")
    return data[at + 5 : at + 9] if at >= 0 and data[at + 9 : at + 10] == b"\1" else b""
