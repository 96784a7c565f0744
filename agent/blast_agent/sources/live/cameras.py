"""Network streams and V4L2 cameras, through FFmpeg's libraries."""

import os
import ssl
import time
from collections.abc import Iterator
from pathlib import Path

import av
from av.container import InputContainer

from blast_agent.errors import InputError
from blast_agent.sources.address import redact
from blast_agent.sources.formats.video import ANY_METADATA, LIMITS, decode, has_clock, stated_rate, video_stream
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import DecodedFrame, Reader

_TIMEOUTS = (8.0, 8.0)
"""For opening and reading. FFmpeg does not always keep to them, which is what `Capture` is for."""
_SCHEMES = ("rtsp", "rtsps", "http", "https")
_DEBIAN_AUTHORITIES = "/etc/ssl/certs/ca-certificates.crt"
_DEEP_FORMATS = ("gray16le", "gray16be", "gray12le", "gray10le")


def read_url(url: str, options: SourceOptions) -> Reader:
    name = redact(url)
    scheme, _, rest = url.partition("://")
    if (scheme := scheme.lower()) not in _SCHEMES:
        raise InputError(f"Cannot read {name}: the address must begin with {', '.join(_SCHEMES)}, or be a path.")
    if "@" in rest and any(mark in rest.partition("@")[0].partition(":")[2] for mark in "/#?"):
        # FFmpeg would take the user's name for the host.
        raise InputError(f"{name} is ambiguous; in a password write / as %2F, # as %23, ? as %3F and @ as %40.")
    settings = {
        "rtsp_transport": "tcp",  # Over UDP, lost packets smear the frame without a word.
        "protocol_whitelist": "rtsp,rtsps,rtp,http,https,tcp,tls,crypto",
        "analyzeduration": "500000",
        **LIMITS,
    }
    hint = "Check the address and the password, and that it is on."
    # Also for http, which may lead on to https.
    settings |= {"tls_verify": "1", **_authority(options.ca_file)}
    if scheme.endswith("s"):
        hint += " Its certificate must name this host, and come from the system's authorities or ca_file."
    try:
        container = av.open(f"{scheme}://{rest}", options=settings, timeout=_TIMEOUTS, **ANY_METADATA)
    except (av.FFmpegError, OSError) as error:
        raise InputError(f"Cannot open {name}: {_cause(error)}. {hint}") from None
    return _reader(container, name, options)


def _authority(ca_file: str | None) -> dict[str, str]:
    """FFmpeg's libraries come in a wheel, and do not know where this system keeps its certificates."""
    if ca_file and not os.access(ca_file, os.R_OK):
        raise InputError(f"ca_file: cannot read {ca_file}; check the path and its permissions.")
    path = ca_file or ssl.get_default_verify_paths().cafile or _DEBIAN_AUTHORITIES
    return {"ca_file": path}


def read_device(address: str, options: SourceOptions) -> Reader:
    """A V4L2 camera. A link such as /dev/v4l/by-id/… is followed anew at each opening."""
    if not Path(address).exists():
        raise InputError(f"{address} does not exist; plug the camera in, and look in /dev/v4l/by-id.")
    if not os.access(address, os.R_OK | os.W_OK):
        raise InputError(f"No permission to use {address}; add this user to the group video.")
    settings = {}
    if options.shape:
        settings["video_size"] = f"{options.shape[1]}x{options.shape[0]}"
    if options.fps:
        settings["framerate"] = f"{options.fps:g}"
    # A thermal core offers an 8-bit frame first, with its own changing contrast. Ask for the data.
    wanted = (*_DEEP_FORMATS, "yuyv422", "uyvy422") if options.dtype else (*_DEEP_FORMATS, "gray")
    cause = ""
    for pixel_format in (*wanted, None):
        asked = settings | ({"input_format": pixel_format} if pixel_format else {})
        try:
            # As plain options these would reach the decoder too, over the size that the driver grants.
            container = av.open(address, format="v4l2", container_options=asked, timeout=_TIMEOUTS)
        except (av.FFmpegError, OSError) as error:
            cause = _cause(error)
            continue
        # Where a format is not on offer, FFmpeg takes another one and does not say so.
        given = container.streams.video[0].format
        if pixel_format is None or (given and given.name == pixel_format):
            return _reader(container, address, options)
        container.close()
    raise InputError(f"Cannot open {address} as a camera: {cause}. Check that no other program holds it.")


def _reader(container: InputContainer, name: str, options: SourceOptions) -> Reader:
    try:
        video_stream(container, name)
    except InputError:
        container.close()
        raise

    def frames(start: int) -> Iterator[DecodedFrame]:
        own_times = has_clock(container)
        try:
            for frame in decode(container, name, options.pixel_type, own_times):
                if options.shape and frame.pixels is not None and frame.pixels.shape[:2] != options.shape:
                    height, width = frame.pixels.shape[:2]
                    raise InputError(f"{name} gives frames of {height}x{width}; set shape to that, or drop it.")
                yield frame if own_times else frame._replace(time_s=time.monotonic())
        except (av.FFmpegError, OSError) as error:
            raise InputError(f"{name} has stopped sending: {_cause(error)}.") from None

    return Reader(frames, fps=stated_rate(container), live=True, close=container.close)


def _cause(error: av.FFmpegError | OSError) -> str:
    """Never `str(error)`, which quotes the whole address."""
    return "no answer in time" if isinstance(error, av.ExitError) else error.strerror or type(error).__name__
