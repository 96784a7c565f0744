"""The `.blast` recording: lossless frames with their numbers, times and context, in a file that only grows.

The signature and a 32-bit version are followed by packets, each a header and a body with a checksum of
its own. A writer that is killed therefore loses at most its last frame, and damage costs only the frames
that it touches. docs/sources.md gives the layout.
"""

import json
import logging
import math
import os
import struct
import time
import zlib
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self

import numpy as np

from blast_agent.context.fields import NO_CONTEXT, SIGNALS, age_of, join_signals, split_signals
from blast_agent.errors import InputError
from blast_agent.sources.base import Frame
from blast_agent.sources.clocks import plausible_rate, true_rate
from blast_agent.sources.formats.scan import find
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import MAX_PIXELS, DecodedFrame, Reader, corrupt

log = logging.getLogger(__name__)

SUFFIX = ".blast"
VERSION = 2

_SIGNATURE = b"\x89BLAST\r\n"
_MARKER = b"\xb1PKT"
_FIELDS = struct.Struct("<4sc2sBqdIIII")
_HEADER_SIZE = _FIELDS.size + 4
_ABOUT, _CONTEXT, _AGE, _END = b"A", b"C", b"G", b"E"
_FRAMES = _PLAIN, _WITH_SIGNALS, _COMPRESSED = b"F", b"S", b"Z"
_SIGNALS = struct.Struct(f"<{len(SIGNALS)}d")
_TYPES = {code.encode(): np.dtype("<" + code) for code in "u1 u2 u4 u8 i1 i2 i4 i8 f2 f4 f8".split()}  # noqa: SIM905
_MAX_JSON = 2**16
_SYNC_S = 2.0


class _Header(NamedTuple):
    kind: bytes
    dtype: bytes = b""
    channels: int = 0
    number: int = 0
    time_s: float = 0.0
    height: int = 0
    width: int = 0
    size: int = 0
    checksum: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.height, self.width) if self.channels == 1 else (self.height, self.width, self.channels)

    @property
    def pixel_bytes(self) -> int:
        return self.height * self.width * self.channels * _TYPES[self.dtype].itemsize

    def sound(self) -> bool:
        if self.kind not in _FRAMES:
            return self.size <= _MAX_JSON
        if not (self.dtype in _TYPES and self.channels in (1, 3) and 0 < self.height * self.width <= MAX_PIXELS):
            return False
        if self.kind == _COMPRESSED:
            return _SIGNALS.size < self.size <= self.pixel_bytes
        return self.size == self.pixel_bytes + _SIGNALS.size * (self.kind == _WITH_SIGNALS)


def _packet(header: _Header, body: bytes = b"") -> bytes:
    fields = _FIELDS.pack(_MARKER, *header._replace(size=len(body), checksum=zlib.crc32(body)))
    return b"".join([fields, zlib.crc32(fields).to_bytes(4, "little"), body])


def _json_packet(kind: bytes, value: Mapping[str, Any]) -> bytes:
    return _packet(_Header(kind), json.dumps(dict(value)).encode())


class RecordingWriter:
    """Writes a new recording; it never replaces a file. Use it as a context manager."""

    def __init__(
        self,
        path: Path,
        *,
        fps: float | None = None,
        unit: str = "",
        source: str = "",
        max_bytes: int | None = None,
        started: float | None = None,
        compress: bool = False,
    ) -> None:
        """Without `fps`, a reader takes the rate from the frames' times, which must then be seconds.

        `started` is the Unix time at which those times were 0. It lets a log by the time of day be aligned.
        """
        try:
            self._file = path.open("xb")
        except FileExistsError:
            raise InputError(f"{path} exists already; choose another name, or remove it.") from None
        self.frames = 0
        self.missing = 0
        """How many frame numbers were skipped: frames that were dropped or corrupt."""
        self.size = 0
        self._max_bytes = max_bytes or math.inf
        self._compress = compress
        self._context: dict[str, Any] = {}
        self._last: int | None = None
        self._synced = time.monotonic()
        created = datetime.now(UTC).isoformat(timespec="milliseconds")
        about = {"created": created, "source": source[:1000], "fps": fps, "unit": unit, "started": started}
        self._append(_SIGNATURE + VERSION.to_bytes(4, "little") + _json_packet(_ABOUT, about))

    def write(self, frame: Frame, context: Mapping[str, Any] | None = None) -> bool:
        """Add a frame with `context`, by default its own. False, with nothing added, once the cap is met."""
        dtype = frame.pixels.dtype.newbyteorder("<")
        height, width, channels = (*frame.pixels.shape, 1)[:3]
        whole = frame.context if context is None else context
        context, signals = split_signals(whole)
        kind, body = _encode(frame.pixels.astype(dtype, copy=False), signals, self._compress)
        data = _packet(_Header(kind, dtype.str[1:].encode(), channels, frame.number, frame.time_s, height, width), body)
        if kind != _PLAIN and (age_s := age_of(whole)):
            data = _packet(_Header(_AGE, number=frame.number, time_s=age_s)) + data
        if context != self._context:
            data = _json_packet(_CONTEXT, context) + data
        if self.size + len(data) + _HEADER_SIZE > self._max_bytes:
            return False
        self._append(data)
        self.frames += 1
        self.missing += 0 if self._last is None else max(frame.number - self._last - 1, 0)
        self._last, self._context = frame.number, context
        if time.monotonic() - self._synced > _SYNC_S:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()
        return True

    def close(self) -> None:
        if not self._file.closed:
            with self._file:
                self._append(_packet(_Header(_END, number=self.frames)))
                os.fsync(self._file.fileno())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _append(self, data: bytes) -> None:
        self._file.write(data)
        self._file.flush()
        self.size += len(data)


def read_recording(path: Path, options: SourceOptions) -> Reader:
    size = path.stat().st_size
    with path.open("rb") as file:
        version = int.from_bytes(file.read(len(_SIGNATURE) + 4)[len(_SIGNATURE) :], "little")
        if version > VERSION:
            raise InputError(
                f"{path} is a recording of version {version}, and this program reads up to {VERSION}; "
                "upgrade blast-monitor."
            )
        first = next(_headers(file, size), None)
        about = _json_body(file, first) if first and first.kind == _ABOUT else None
        if about is None:
            log.warning("%s: the description is damaged, so the unit and the stated rate are lost.", path)
        headers = (header for header in _headers(file, size) if header.kind in _FRAMES)
        times = [header.time_s for header in islice(headers, 1000)]
        last = _header_at(file, max(size - _HEADER_SIZE, 0))
    about = about or {}
    closed = last is not None and last.kind == _END and 0 <= last.number <= size
    if not closed:
        log.warning("%s was not closed by its recorder; reading the frames that are whole.", path)

    def frames(start: int) -> Iterator[DecodedFrame]:
        context, age = NO_CONTEXT, _Header(_AGE)
        with path.open("rb") as file:
            for header in _headers(file, size):
                if header.kind == _CONTEXT:
                    context = _json_body(file, header) or {}
                elif header.kind == _AGE and 0 < header.time_s < math.inf:
                    age = header
                elif header.kind in _FRAMES and header.number >= start:
                    if (body := _body(file, header)) is None or (pixels := _decode(header, body)) is None:
                        yield corrupt(header.number, f"{path} has a frame that fails its checksum.")
                        continue
                    signals = () if header.kind == _PLAIN else _SIGNALS.unpack_from(body, len(body) - _SIGNALS.size)
                    age_s = age.time_s if age.number == header.number else 0.0
                    whole = join_signals(context, signals, age_s) if signals else context
                    yield DecodedFrame(header.number, pixels, header.time_s, context=whole)

    return Reader(
        frames,
        length=last.number if last and closed else None,
        fps=true_rate(path, plausible_rate(about.get("fps")), times),
        unit=str(about.get("unit", "")),
        from_zero=False,
        started=started if isinstance(started := about.get("started"), float) and math.isfinite(started) else None,
    )


def _encode(pixels: np.ndarray, signals: list[float], compress: bool) -> tuple[bytes, bytes]:
    """The kind and the body of a frame's packet."""
    if compress:
        from imagecodecs import zstd_encode

        # The high bytes of neighbouring pixels are alike, and the low ones are noise: keep them apart.
        planes = np.ascontiguousarray(pixels).reshape(-1, 1).view(np.uint8).T
        body = bytes(zstd_encode(planes.tobytes(), level=1)) + _SIGNALS.pack(*signals)
        if len(body) <= pixels.nbytes:
            return _COMPRESSED, body
    if all(map(math.isnan, signals)):
        return _PLAIN, pixels.tobytes()
    return _WITH_SIGNALS, pixels.tobytes() + _SIGNALS.pack(*signals)


def _decode(header: _Header, body: bytearray) -> np.ndarray | None:
    dtype = _TYPES[header.dtype]
    if header.kind != _COMPRESSED:
        return np.frombuffer(body, dtype, header.pixel_bytes // dtype.itemsize).reshape(header.shape)
    from imagecodecs import ZstdError, zstd_decode

    try:
        planes = np.frombuffer(zstd_decode(body[: -_SIGNALS.size], out=header.pixel_bytes), np.uint8)
        return np.stack(list(planes.reshape(dtype.itemsize, -1)), axis=1).view(dtype).reshape(header.shape)
    except (ZstdError, ValueError):
        return None


def _headers(file: BinaryIO, size: int) -> Iterator[_Header]:
    """Each sound header whose body is within `size`, with the file placed at that body."""
    at = len(_SIGNATURE) + 4
    while 0 <= at < size:
        if (header := _header_at(file, at)) is None:
            at = find(file, _MARKER, at + 1)
        elif (at := at + _HEADER_SIZE + header.size) <= size:
            yield header


def _header_at(file: BinaryIO, at: int) -> _Header | None:
    file.seek(at)
    data = file.read(_HEADER_SIZE)
    if len(data) < _HEADER_SIZE or zlib.crc32(data[:-4]) != int.from_bytes(data[-4:], "little"):
        return None
    marker, *fields = _FIELDS.unpack_from(data)
    header = _Header(*fields)
    return header if marker == _MARKER and header.sound() else None


def _body(file: BinaryIO, header: _Header) -> bytearray | None:
    body = bytearray(header.size)
    file.readinto(body)  # type: ignore[attr-defined]
    return body if zlib.crc32(body) == header.checksum else None


def _json_body(file: BinaryIO, header: _Header) -> dict[str, Any] | None:
    try:
        value = json.loads(_body(file, header) or b"")
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None
