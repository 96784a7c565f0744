"""Video through FFmpeg's libraries, at the stored bit depth."""

import logging
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import InputContainer
from av.video.reformatter import VideoReformatter

from blast_agent.errors import InputError
from blast_agent.sources.clocks import plausible_rate
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import MAX_PIXELS, DecodedFrame, Reader, check_size, corrupt, decoding

log = logging.getLogger(__name__)

LIMITS = {"max_pixels": str(MAX_PIXELS)}
ANY_METADATA: dict[str, Any] = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
"""Arguments of `av.open`. Before PyAV 19, a title that is not UTF-8 was an error; 19 has no such argument."""
_PLAYLISTS = {"concat", "hls", "dash"}
_NO_CLOCK = {"mjpeg", "mpjpeg", "jpeg_pipe", "image2"}
"""Formats that state no rate, and for which FFmpeg makes one up."""


def read_video(path: Path, options: SourceOptions) -> Reader:
    # Optris stores 16-bit data in an AVI that is labelled YUV.
    words = options.pixel_type or (np.dtype("<u2") if path.suffix.lower() == ".ravi" else None)

    def open_file() -> InputContainer:
        # A file may be a playlist in disguise, and must not lead to the network.
        return av.open(f"file:{path}", options={"protocol_whitelist": "file", **LIMITS}, **ANY_METADATA)

    with decoding(path, "video"), open_file() as container:
        if container.format.name in _PLAYLISTS:
            raise InputError(f"{path} is a playlist; name the video itself, or the folder of its parts.")
        stream = video_stream(container, str(path))
        # AVI has no name for 16-bit grey, so that programs write it as what was once 15-bit colour.
        if words is None and stream.codec_context.name == "rawvideo" and stream.pix_fmt == "rgb555le":
            log.info("%s has 16-bit pixels of no stated kind; reading them as grey.", path)
            words = np.dtype("<u2")
        check_size(path, stream.codec_context.height, stream.codec_context.width)
        fps, claimed = stated_rate(container), stream.frames
        # An AVI's count includes the frames that were dropped, and a header may simply be wrong.
        length = claimed if 0 < claimed <= path.stat().st_size else None
        # Matroska counts no frames, but says how long it lasts.
        timed = fps and not length and len(container.streams) == 1 and "matroska" in container.format.name
        seconds = ((container.duration or 0) - (container.start_time or 0)) / av.time_base if timed else 0

    def frames(start: int) -> Iterator[DecodedFrame]:
        number, reached_s = -1, 0.0
        with decoding(path, "video"), open_file() as container:
            for frame in decode(container, str(path), words, start):
                number, reached_s = frame.number, frame.time_s or reached_s
                yield frame
        if length and number + 1 < length:
            log.warning("%s claims %d frames and holds %d; it may be cut short.", path, length, number + 1)
        elif fps and reached_s + 3 / fps < seconds:
            log.warning("%s claims %.2f s and holds %.2f s; it may be cut short.", path, seconds, reached_s)

    return Reader(frames, length=length, fps=fps)


def video_stream(container: InputContainer, name: str) -> av.VideoStream:
    if not container.streams.video or container.streams.video[0].codec_context is None:
        raise InputError(f"{name} holds no video that can be decoded; export it as FFV1, H.264 or MJPEG.")
    return container.streams.video[0]


def stated_rate(container: InputContainer) -> float | None:
    stream = container.streams.video[0]
    if container.format.name in _NO_CLOCK:
        return None
    return plausible_rate(stream.average_rate or stream.guessed_rate)


def decode(container: InputContainer, name: str, words: np.dtype | None, start: int = 0) -> Iterator[DecodedFrame]:
    """The container's frames. With `words`, pixels of two bytes are taken as numbers of that type."""
    stream = video_stream(container, name)
    stream.codec_context.options = dict(LIMITS)
    stream.codec_context.thread_count = 1
    fps, tick = stated_rate(container), float(stream.time_base or 0)
    converter = VideoReformatter()
    number, origin = 0, None
    for packet in container.demux(stream):
        try:
            decoded = packet.decode()
        except av.FFmpegError as error:
            yield corrupt(number, f"{name} has a frame that cannot be decoded: {error.strerror}.")
            number += 1
            continue
        for frame in decoded:
            assert isinstance(frame, av.VideoFrame)
            time_s = None
            if fps and frame.pts is not None:
                origin = frame.pts * tick - number / fps if origin is None else origin
                time_s = frame.pts * tick - origin
                # Containers round times, Matroska to the millisecond; an AVI's tick is a whole frame.
                if abs(time_s - number / fps) < 0.99 * tick:
                    time_s = number / fps
            if number < start:
                yield DecodedFrame(number, None)
            elif frame.is_corrupt or packet.is_corrupt:
                yield corrupt(number, f"{name} has a damaged frame.")
            else:
                yield DecodedFrame(number, _pixels(frame, name, words, converter), time_s)
            number += 1


def _pixels(frame: av.VideoFrame, name: str, words: np.dtype | None, converter: VideoReformatter) -> np.ndarray:
    form = frame.format
    if words is not None:
        if words.itemsize == 2 and len(frame.planes) == 1 and form.padded_bits_per_pixel == 16:
            return _plane(frame, words)
        raise InputError(f"{name} is {form.name} video, which cannot be read as {words.name}; leave out dtype.")
    bits = max(component.bits for component in form.components)
    if form.name.startswith("gray"):
        # Straight from the plane: a conversion would stretch 10 or 12 bits to 16.
        kind = "f" if form.name.startswith("grayf") else "u"
        return _plane(frame, np.dtype(f"{'>' if form.is_big_endian else '<'}{kind}{(bits + 7) // 8}"))
    if form.name.startswith("gbrp") and form.name[4:6].isdigit():
        dtype = np.dtype(">u2" if form.is_big_endian else "<u2")
        return np.stack([_plane(frame, dtype, index) for index in (2, 0, 1)], axis=-1)
    deep = bits > 8 or (form.is_bayer and "16" in form.name)
    return converter.reformat(frame, format="rgb48le" if deep else "rgb24").to_ndarray().copy()


def _plane(frame: av.VideoFrame, dtype: np.dtype, index: int = 0) -> np.ndarray:
    """The plane's bytes as rows, whatever their padding, and also when they come bottom up."""
    plane: Any = frame.planes[index]
    if plane.line_size < 0:
        graph = av.filter.Graph()
        entry = graph.add_buffer(width=frame.width, height=frame.height, format=frame.format, time_base=Fraction(1))
        graph.link_nodes(entry, graph.add("copy"), graph.add("buffersink")).configure()
        graph.vpush(frame)
        plane = graph.vpull().planes[index]
    rows = np.frombuffer(plane, np.uint8, plane.line_size * frame.height).reshape(frame.height, -1)
    return rows[:, : frame.width * dtype.itemsize].copy().view(dtype)
