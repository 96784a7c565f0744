"""Messages from the capture process to the agent: frames as bytes, and notes as JSON."""

import json
import math
import select
import socket
import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from blast_agent.context.fields import NO_CONTEXT, SIGNALS, age_of, join_signals, split_signals
from blast_agent.sources.base import Frame

_HEADER = struct.Struct(f"<I3sBIIqddd{len(SIGNALS)}d")
_NO_SIGNALS = [math.nan] * len(SIGNALS)
_CHUNK = 2**16


class CapturedFrame(NamedTuple):
    """A frame, and when the capture process got it."""

    frame: Frame
    captured: float
    """The time by `time.monotonic`, which all processes share."""


def send_frame(link: socket.socket, frame: Frame, captured: float, before: Mapping[str, Any]) -> Mapping[str, Any]:
    """Send a frame with its signals.

    Its labels and `laser_on` go only if they differ from `before`, and are returned.
    """
    slow, signals = split_signals(frame.context) if frame.context else (NO_CONTEXT, _NO_SIGNALS)
    if slow != before:
        send_note(link, context=dict(slow))
    pixels = frame.pixels
    height, width, channels = (*pixels.shape, 1)[:3]
    dtype = pixels.dtype.str.encode()
    times = frame.time_s, captured, age_of(frame.context)
    header = _HEADER.pack(pixels.nbytes, dtype, channels, height, width, frame.number, *times, *signals)
    if pixels.nbytes < _CHUNK:
        link.sendall(header + pixels.tobytes())
    else:
        link.sendall(header)
        link.sendall(pixels.reshape(-1).view(np.uint8).data)
    return slow


def send_note(link: socket.socket, **note: Any) -> None:
    """Send anything that is not a frame. An empty note only shows that the process is alive."""
    body = json.dumps(note).encode()
    link.sendall(_HEADER.pack(len(body), b"", 0, 0, 0, 0, 0, 0, 0, *_NO_SIGNALS) + body)


class Receiver:
    """Reads the capture process's messages: many small frames, or one large one, in a single system call.

    Calls are kept few because each must win the GIL back from the detector, which can take milliseconds.
    """

    def __init__(self, link: socket.socket, poll_s: float) -> None:
        # The kernel's time-out and not Python's, under which MSG_WAITALL has no effect.
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 0, int(poll_s * 1e6)))
        self._link = link
        self._buffer = bytearray()
        self._fields: tuple[Any, ...] | None = None
        self._body = np.empty(0, np.uint8)
        self._filled = 0
        self._context = NO_CONTEXT

    def pending(self) -> bool:
        """Whether there is more to take without waiting."""
        return len(self._buffer) >= _HEADER.size or bool(select.select([self._link], [], [], 0)[0])

    def receive(self) -> CapturedFrame | dict[str, Any] | None:
        """The next message, or None if it is not yet whole. EOFError once the sender is gone."""
        try:
            if self._fields is None:
                if len(self._buffer) < _HEADER.size:
                    self._buffer += _alive(self._link.recv(2 * _CHUNK))
                    return None
                self._fields = _HEADER.unpack_from(self._buffer)
                at_hand = self._buffer[_HEADER.size : _HEADER.size + self._fields[0]]
                del self._buffer[: _HEADER.size + len(at_hand)]
                self._body, self._filled = np.empty(self._fields[0], np.uint8), len(at_hand)
                self._body.data[: self._filled] = at_hand
            if self._filled < len(self._body):
                self._filled += _alive(self._link.recv_into(self._body[self._filled :].data, 0, socket.MSG_WAITALL))
                if self._filled < len(self._body):
                    return None
        except BlockingIOError:
            return None
        except ConnectionError:
            raise EOFError from None
        (_, dtype, channels, height, width, number, time_s, captured, age_s, *signals) = self._fields
        self._fields = None
        if not channels:
            note = json.loads(self._body.tobytes())
            self._context = note.pop("context", self._context)
            return note
        shape = (height, width) if channels == 1 else (height, width, channels)
        pixels = self._body.view(dtype.decode()).reshape(shape)
        return CapturedFrame(Frame(number, time_s, pixels, join_signals(self._context, signals, age_s)), captured)


def _alive(received: Any) -> Any:
    if not received:
        raise EOFError
    return received
