"""USB and other V4L2 cameras.

They are read from the driver, since FFmpeg knows no 10- or 12-bit grey, refuses padded buffers and hides the driver's
count of frames. FFmpeg is used only for cameras whose formats are not listed here.
"""

import errno
import logging
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from blast_agent.errors import InputError
from blast_agent.sources.clocks import RATE_TOLERANCE, plausible_rate
from blast_agent.sources.formats.video import LIMITS, frame_pixels
from blast_agent.sources.live.network import TIMEOUTS, cause_of, check_shape, read_container
from blast_agent.sources.live.v4l2_driver import Buffer, Device, Format
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import DecodedFrame, Reader, check_size, corrupt

log = logging.getLogger(__name__)

_DEEP = {b"Y16 ": "<u2", b"Y16\xa0": ">u2", b"Y14 ": "<u2", b"Y12 ": "<u2", b"Y10 ": "<u2"}
_DEEP_PACKED = (b"Y14P", b"Y12P", b"Y10P", b"Y10B")
_TWO_BYTES = (b"YUYV", b"UYVY")
# FFmpeg's name of each, the bytes of a pixel in the first plane, and the rows of all planes for each row of pixels.
_COLOUR = {
    b"YU12": ("yuv420p", 1, 1.5),
    b"YUYV": ("yuyv422", 2, 1),
    b"UYVY": ("uyvy422", 2, 1),
    b"BGR3": ("bgr24", 3, 1),
    b"RGB3": ("rgb24", 3, 1),
    b"NV12": ("nv12", 1, 1.5),
}
_JPEG = (b"MJPG", b"JPEG")


def read_device(address: str, options: SourceOptions) -> Reader:
    """Open a V4L2 camera. A link such as /dev/v4l/by-id/… is followed anew at each opening."""
    if not Path(address).exists():
        raise InputError(f"{address} does not exist; plug the camera in, and look in /dev/v4l/by-id.")
    if not os.access(address, os.R_OK | os.W_OK):
        raise InputError(f"No permission to use {address}; add this user to the group video.")
    try:
        with ExitStack() as opened:
            device = Device(address)
            opened.callback(device.close)
            if device.can_stream() and (form := _choose_format(address, device, options)):
                check_size(address, form.height, form.width)
                check_shape(address, (form.height, form.width), options)
                fps = plausible_rate(device.ask_rate(options.fps))
                rate = f" at {fps:.4g} frames/s" if fps else ""
                name = form.fourcc.decode("ascii", "ignore").strip()
                log.info("%s grants %s, %d×%d pixels%s.", address, name, form.width, form.height, rate)
                decoder = _Decoder(address, form, options.pixel_type)
                device.start()
                opened.pop_all()
                return Reader(lambda _: _frames(address, device, decoder, fps), fps=fps, live=True, close=device.close)
        asked = {"video_size": f"{options.shape[1]}x{options.shape[0]}"} if options.shape else {}
        asked |= {"framerate": f"{options.fps:g}"} if options.fps else {}
        # As plain options these would reach the decoder too, over the size that the driver grants.
        container = av.open(address, format="v4l2", container_options=asked, timeout=TIMEOUTS)
    except (av.FFmpegError, OSError) as error:
        hint = (
            "Another program holds it" if error.errno == errno.EBUSY else "Check that it is the camera's first device"
        )
        raise InputError(f"Cannot open {address} as a camera: {cause_of(error)}. {hint}.") from None
    return read_container(container, address, options)


def _choose_format(address: str, device: Device, options: SourceOptions) -> Format | None:
    """Set the deepest grey format on offer, else the plainest of 8 bits that gives the wanted size and rate.

    A thermal core's default is 8 bits, with a contrast that changes by itself.
    """
    size = options.shape or device.size()

    def granted(*codes: bytes) -> Format | None:
        for code in codes:
            try:
                if (form := device.ask_format(code, *size)).fourcc == code:
                    return form
            except OSError as error:
                if error.errno != errno.EINVAL:
                    raise
        return None

    if form := granted(*_DEEP, *(_TWO_BYTES if options.dtype else ())):
        return form
    if packed := granted(*_DEEP_PACKED):
        problem = f"{address} gives over 8 bits only in the packed format {packed.fourcc.decode()}, which is not read"
        if not granted(b"GREY", *_COLOUR, *_JPEG):
            raise InputError(f"{problem}; set the camera to Y10, Y12 or Y16.")
        log.warning("%s; taking 8 bits.", problem)
    # USB may carry the wanted rate only as MJPEG, which is lossy and so comes last.
    shortfalls = {}
    for code in (b"GREY", *_COLOUR, *_JPEG):
        if form := granted(code):
            share = (device.ask_rate(options.fps) or options.fps) / options.fps if options.fps else 1
            shortfalls[code] = (form.height, form.width) != size, max(1 - RATE_TOLERANCE - share, 0)
    return granted(min(shortfalls, key=shortfalls.__getitem__)) if shortfalls else None


def _frames(address: str, device: Device, decoder: "_Decoder", fps: float | None) -> Iterator[DecodedFrame]:
    number, last = -1, None
    while True:
        try:
            buffer = device.read(max(TIMEOUTS[1], 3 / fps if fps else 0))
        except OSError as error:
            raise InputError(f"{address} has stopped sending: {cause_of(error)}.") from None
        number, last = number + _frames_between(last, buffer, fps), buffer
        if (pixels := None if buffer.data is None else decoder.pixels(buffer.data)) is None:
            yield corrupt(number, f"{address} sent a frame that is incomplete or damaged.")
        else:
            yield DecodedFrame(number, pixels, buffer.time_s or time.monotonic())


def _frames_between(last: Buffer | None, buffer: Buffer, fps: float | None) -> int:
    """By how much the frame number rises: 1 plus the frames dropped, by the driver's count or else by their times."""
    if last is None:
        return 1
    steps = (buffer.sequence - last.sequence) % 2**32 or round((buffer.time_s - last.time_s) * (fps or 0) - 0.25)
    return steps if 0 < steps < 2**20 else 1


class _Decoder:
    """From a buffer's bytes to pixels. Rows may be padded, and so may the buffer's end."""

    def __init__(self, address: str, form: Format, words: np.dtype | None) -> None:
        self._address, self._form = address, form
        self._converter = VideoReformatter()
        self._jpeg: Any = None
        if form.fourcc in _JPEG:
            self._jpeg = av.CodecContext.create("mjpeg", "r")
            self._jpeg.options, self._jpeg.thread_count = dict(LIMITS), 1
        self._grey: np.dtype | None = None
        if form.fourcc == b"GREY":
            self._grey = np.dtype("u1")
        elif form.fourcc in _DEEP or (words and form.fourcc in _TWO_BYTES):
            self._grey = words or np.dtype(_DEEP[form.fourcc])
        if words and (self._grey is None or self._grey.itemsize != 2 or words.itemsize != 2):
            raise InputError(f"{address} has no format that can be read as {words.name}; leave out dtype.")

    def pixels(self, data: bytes) -> np.ndarray | None:
        """The frame in `data`, or None if it is incomplete."""
        _, height, width, stride = self._form
        if self._jpeg is not None:
            try:
                frames = self._jpeg.decode(av.Packet(data)) if data else []
            except av.FFmpegError:
                return None
            return frame_pixels(frames[0], self._address, None, self._converter) if frames else None
        name, size, depth = ("", self._grey.itemsize, 1) if self._grey else _COLOUR[self._form.fourcc]
        stride, rows = max(stride, width * size), int(height * depth)
        if len(data) < stride * (rows - 1) + width * size:
            return None
        lines = np.frombuffer(data.ljust(stride * rows, b"\0"), np.uint8, stride * rows).reshape(rows, stride)
        if self._grey:
            return lines[:, : width * size].copy().view(self._grey)
        frame = av.VideoFrame(width, height, name)
        at = 0
        for plane in frame.planes:
            # YU12's two colour planes have rows of half the length; NV12's one has whole rows.
            share = 2 if name == "yuv420p" and at else 1
            source = lines.reshape(-1)[at : at + plane.height * stride // share].reshape(plane.height, -1)
            target = np.zeros((plane.height, plane.line_size), np.uint8)
            target[:, : width * size // share] = source[:, : width * size // share]
            plane.update(target.tobytes())
            at += source.size
        return frame_pixels(frame, self._address, None, self._converter)
