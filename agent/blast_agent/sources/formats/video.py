"""Video through FFmpeg's libraries, at the stored bit depth."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any, cast

import av
import numpy as np
from av.container import InputContainer
from av.video.reformatter import VideoReformatter

from blast_agent.errors import InputError
from blast_agent.sources.clocks import plausible_rate, true_rate
from blast_agent.sources.formats.orientation import exif_code
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import MAX_PIXELS, DecodedFrame, Reader, check_size, corrupt, decoding

log = logging.getLogger(__name__)

LIMITS = {"max_pixels": str(MAX_PIXELS)}
ANY_METADATA: dict[str, Any] = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
"""Arguments of `av.open`. Before PyAV 19, a title that is not UTF-8 was an error; 19 has no such argument."""
_PLAYLISTS = {"concat", "hls", "dash"}
_NO_CLOCK = re.compile(r"mjpeg.*|mpjpeg|.*_pipe|image2.*|ser")
"""Formats that state no rate, and for which FFmpeg makes one up."""
_NO_TIMESTAMPS = 0x80
_SCAN_PACKETS, _SCAN_BYTES = 1000, 2**25
"""How much of a file's start is looked at for the frames' times."""


def read_video(path: Path, options: SourceOptions, container_format: str | None = None) -> Reader:
    """Open a video file. `container_format` is FFmpeg's name for its format, if the extension would mislead."""
    # Optris stores 16-bit data in an AVI that is labelled YUV.
    words = options.pixel_type or (np.dtype("<u2") if path.suffix.lower() == ".ravi" else None)

    def open_file() -> InputContainer:
        # A file may be a playlist in disguise, and must not lead to the network. A GIF's 10 ms would become 100.
        settings = {"protocol_whitelist": "file", **LIMITS, **({"min_delay": "1"} if _is_gif(path) else {})}
        return av.open(f"file:{path}", format=container_format, options=settings, **ANY_METADATA)

    with decoding(path, "video"), open_file() as container:
        if container.format.name in _PLAYLISTS:
            raise InputError(f"{path} is a playlist; name the video itself, or the folder of its parts.")
        stream = video_stream(container, str(path))
        # AVI has no name for 16-bit grey, so that programs write it as what was once 15-bit colour.
        if words is None and stream.codec_context.name == "rawvideo" and stream.codec_context.pix_fmt == "rgb555le":
            log.info("%s has 16-bit pixels of no stated kind; reading them as grey.", path)
            words = np.dtype("<u2")
        check_size(path, stream.codec_context.height, stream.codec_context.width)
        claimed, claimed_s = stream.frames, _claimed_seconds(container)
        times, count, orientation = _scan(container)
        if _leaves_rate_out(path, container):
            fps, own_times = None, False
        else:
            own_times = has_clock(container)
            fps = true_rate(path, stated_rate(container), sorted(times) if own_times else [])
        # An AVI's count includes the frames that were dropped, and a header may simply be wrong.
        length = min(claimed, count or claimed) if 0 < claimed <= path.stat().st_size else None

    def frames(start: int) -> Iterator[DecodedFrame]:
        number, reached_s = -1, 0.0
        with decoding(path, "video"), open_file() as container:
            for frame in decode(container, str(path), words, own_times, fps, start):
                number, reached_s = frame.number, max(frame.time_s or 0, reached_s, frame.number / (fps or math.inf))
                yield frame
        if fps and number + 1 != claimed and reached_s + (1.5 if claimed else 3) / fps < claimed_s:
            message = "%s claims %.2f s, and its %d frames end at %.2f s; it may be cut short."
            log.warning(message, path, claimed_s, number + 1, reached_s + 1 / fps)

    return Reader(frames, length=length, fps=fps, orientation=orientation)


def read_motion_jpeg(path: Path, options: SourceOptions) -> Reader:
    """One JPEG after another, also with the headers between them that a web camera sends."""
    return read_video(path, options, "mjpeg")


def video_stream(container: InputContainer, name: str) -> av.VideoStream:
    """The first video stream, with its decoder set up."""
    if not container.streams.video or container.streams.video[0].codec_context is None:
        raise InputError(f"{name} holds no video that can be decoded; export it as FFV1, H.264 or MJPEG.")
    stream = container.streams.video[0]
    if not stream.codec_context.is_open:
        stream.codec_context.options = dict(LIMITS)
        stream.codec_context.thread_count = 1
    return stream


def has_clock(container: InputContainer) -> bool:
    """Whether the frames' times come from the source, and not from FFmpeg."""
    bare = container.format.flags & _NO_TIMESTAMPS
    return not (bare or _NO_CLOCK.fullmatch(container.format.name))


def stated_rate(container: InputContainer) -> float | None:
    """The rate in the header. A bare stream, such as .h264, has one only if its encoder wrote it in."""
    stream = container.streams.video[0]
    if has_clock(container):
        return plausible_rate(stream.average_rate or stream.guessed_rate)
    return None if _NO_CLOCK.fullmatch(container.format.name) else plausible_rate(stream.codec_context.framerate)


def _is_gif(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(3) == b"GIF"


def _leaves_rate_out(path: Path, container: InputContainer) -> bool:
    """Whether this is a format whose rate is optional, and the file has none. FFmpeg then fills one in."""
    if container.format.name in ("gif", "apng"):
        from PIL import Image

        with Image.open(path) as image:
            return not image.info.get("duration")
    if container.format.name == "yuv4mpegpipe":
        with path.open("rb") as file:
            return not re.search(rb" F[1-9]", file.readline(256))
    return False


def _claimed_seconds(container: InputContainer) -> float:
    """How long the header says that the video lasts; 0 where it does not say."""
    stream, name = container.streams.video[0], container.format.name
    if name == "avi":  # FFmpeg's own duration allows for a file that is cut short.
        return float(stream.frames * (stream.time_base or 0))
    if "matroska" in name and len(container.streams) == 1:
        return ((container.duration or 0) - (container.start_time or 0)) / av.time_base
    return float((stream.duration or 0) * (stream.time_base or 0)) if stream.frames else 0


def _scan(container: InputContainer) -> tuple[list[float], int | None, int]:
    """The times of the first frames; how many there are, if those are all; and their orientation."""
    stream = container.streams.video[0]
    times: list[float] = []
    count = size = 0
    orientation = None
    with suppress(av.FFmpegError):  # Reading will come upon it again, and count it.
        for packet in container.demux(stream):
            if packet.size and not packet.is_discard:
                count, size = count + 1, size + packet.size
                if (stamp := packet.dts if packet.pts is None else packet.pts) is not None:
                    times.append(float(stamp * (stream.time_base or 0)))
            if orientation is None:
                with suppress(av.FFmpegError):
                    for frame in stream.decode(packet)[:1]:
                        matrix = frame.side_data.get("DISPLAYMATRIX")
                        orientation = 1 if matrix is None else exif_code(bytes(matrix))
            if count >= _SCAN_PACKETS or (size > _SCAN_BYTES and count >= 16):
                break
        else:
            return times, count, orientation or 1
    return times, None, orientation or 1


def decode(
    container: InputContainer,
    name: str,
    words: np.dtype | None,
    own_times: bool,
    fps: float | None = None,
    start: int = 0,
) -> Iterator[DecodedFrame]:
    """The container's frames; those before `start` come without pixels.

    With `words`, pixels of two bytes are taken as numbers of that type. With `fps`, times that differ from that rate
    only by the container's rounding are made exact.
    """
    stream = video_stream(container, name)
    tick = float(stream.time_base or 0)
    # AVI stores only the order of decoding, which with B-frames is not that of capture.
    by_decoding = container.format.name == "avi" and stream.codec_context.has_b_frames
    converter = VideoReformatter()
    number, origin = 0, None
    for packet in container.demux(stream):
        try:
            decoded = stream.decode(packet)
        except av.FFmpegError as error:
            yield corrupt(number, f"{name} has a frame that cannot be decoded: {error.strerror}.")
            number += 1
            continue
        for frame in decoded:
            time_s, stamp = None, frame.dts if by_decoding else frame.pts
            if own_times and stamp is not None:
                origin = stamp * tick - (number / fps if fps else 0) if origin is None else origin
                time_s = stamp * tick - origin
                # Containers round times, Matroska to the millisecond; an AVI's tick is a whole frame.
                if fps and abs(time_s - number / fps) < 0.99 * tick:
                    time_s = number / fps
            if number < start:
                yield DecodedFrame(number, None, time_s)
            elif frame.is_corrupt or packet.is_corrupt:
                yield corrupt(number, f"{name} has a damaged frame.")
            else:
                yield DecodedFrame(number, frame_pixels(frame, name, words, converter), time_s)
            number += 1


def frame_pixels(frame: av.VideoFrame, name: str, words: np.dtype | None, converter: VideoReformatter) -> np.ndarray:
    """A decoded frame as grey or RGB, at its own bit depth."""
    form = frame.format
    if words is not None:
        if words.itemsize == 2 and len(frame.planes) == 1 and form.padded_bits_per_pixel == 16:
            return _plane(frame, words)
        raise InputError(f"{name} is {form.name} video, which cannot be read as {words.name}; leave out dtype.")
    # An 8-bit AVI that lacks its palette would be all black. Its indices are the data.
    if form.name == "pal8" and len(np.unique(np.frombuffer(cast(bytes, frame.planes[1]), "<u4", 256) & 0xFFFFFF)) == 1:
        return _plane(frame, np.dtype("u1"))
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
