"""The calls of Linux's V4L2 interface that capture needs, with the layouts of linux/videodev2.h on 64 bits."""

import fcntl
import mmap
import os
import select
import struct
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

_CAPTURE = _MMAP = 1
_CAN_CAPTURE, _CAN_STREAM, _HAS_DEVICE_CAPS = 0x1, 0x4000000, 0x80000000
_BUFFER_ERROR = 0x40
_BUFFERS = 32

_CAPABILITY = struct.Struct("84xII12x")  # capabilities, device_caps
_FORMAT = struct.Struct("I4xII4sII180x")  # type, width, height, pixelformat, field, bytesperline
_PARM = struct.Struct("I8xII184x")  # type, timeperframe
_REQUEST = struct.Struct("III8x")  # count, type, memory
_BUFFER = struct.Struct("IIII8xqq16xIII4xI12x")  # index, type, bytesused, flags, time, sequence, memory, offset, length
_TYPE = struct.Struct("I")


class Format(NamedTuple):
    """The pixel format and frame size that a driver has granted."""

    fourcc: bytes
    height: int
    width: int
    stride: int
    """The bytes from one row to the next, or 0 if the driver does not say."""


class Buffer(NamedTuple):
    """One frame as the driver hands it over, with its time on the driver's clock."""

    data: bytes | None
    """None if the driver marks it as damaged."""
    sequence: int
    """The driver's count of frames, also of those that it dropped."""
    time_s: float


class Device:
    """An open video device. Its methods raise OSError."""

    def __init__(self, path: str) -> None:
        self._descriptor = os.open(path, os.O_RDWR | os.O_NONBLOCK)
        self._maps: list[mmap.mmap] = []

    def can_stream(self) -> bool:
        """Whether it captures into plain buffers, as all USB cameras do."""
        whole, own = self._call(0, _CAPABILITY, 0, 0, direction=2)
        wanted = _CAN_CAPTURE | _CAN_STREAM
        return struct.calcsize("P") == 8 and (own if whole & _HAS_DEVICE_CAPS else whole) & wanted == wanted

    def size(self) -> tuple[int, int]:
        """The present height and width."""
        _, width, height, *_ = self._call(4, _FORMAT, _CAPTURE, 0, 0, b"", 0, 0)
        return height, width

    def ask_format(self, fourcc: bytes, height: int, width: int) -> Format:
        """Ask for a format, and return the one that the driver grants, which may differ."""
        _, width, height, fourcc, _, stride = self._call(5, _FORMAT, _CAPTURE, width, height, fourcc, 0, 0)
        return Format(fourcc, height, width, stride)

    def ask_rate(self, fps: float | None) -> float | None:
        """Ask for `fps` if it is given, and return the rate that the driver then states, if any."""
        if fps:
            with suppress(OSError):  # Many cameras have one rate only.
                period = 1 / Fraction(fps).limit_denominator(1001)
                self._call(22, _PARM, _CAPTURE, period.numerator, period.denominator)
        with suppress(OSError, ZeroDivisionError):
            _, seconds, frames = self._call(21, _PARM, _CAPTURE, 0, 0)
            return frames / seconds
        return None

    def start(self) -> None:
        for index in range(self._call(8, _REQUEST, _BUFFERS, _CAPTURE, _MMAP)[0]):
            *_, offset, length = self._buffer_call(9, index)
            self._maps.append(mmap.mmap(self._descriptor, length, offset=offset))
            self._buffer_call(15, index)
        self._call(18, _TYPE, _CAPTURE, direction=1)

    def read(self, timeout_s: float) -> Buffer:
        while True:
            if not select.select([self._descriptor], [], [], timeout_s)[0]:
                raise TimeoutError(0, "no answer in time")
            with suppress(BlockingIOError):
                index, _, used, flags, seconds, microseconds, sequence, *_ = self._buffer_call(17, 0)
                data = None if flags & _BUFFER_ERROR else self._maps[index][:used]
                self._buffer_call(15, index)
                return Buffer(data, sequence, seconds + microseconds / 1e6)

    def close(self) -> None:
        if self._descriptor < 0:
            return
        if self._maps:
            with suppress(OSError):  # After an unplug there is nothing left to stop.
                self._call(19, _TYPE, _CAPTURE, direction=1)
        for each in self._maps:
            each.close()
        os.close(self._descriptor)
        self._descriptor = -1

    def _buffer_call(self, number: int, index: int) -> tuple:
        return self._call(number, _BUFFER, index, _CAPTURE, 0, 0, 0, 0, 0, _MMAP, 0, 0)

    def _call(self, number: int, layout: struct.Struct, *fields: object, direction: int = 3) -> tuple:
        """The ioctl `number`. `direction` is 1 if it writes, 2 if it reads, and 3 if it does both."""
        data = bytearray(layout.pack(*fields))
        fcntl.ioctl(self._descriptor, direction << 30 | layout.size << 16 | ord("V") << 8 | number, data)
        return layout.unpack(data)
