"""Network cameras, through FFmpeg's libraries."""

import os
import ssl
import time
from collections.abc import Iterator

import av
from av.container import InputContainer

from blast_agent.errors import InputError
from blast_agent.sources.address import redact
from blast_agent.sources.formats.video import ANY_METADATA, LIMITS, decode, has_clock, stated_rate, video_stream
from blast_agent.sources.live.login import unanswerable_digest
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import DecodedFrame, Reader

TIMEOUTS = (8.0, 8.0)
"""The seconds allowed for opening and for reading. FFmpeg may overrun them, so `Capture` has its own limits."""
_SCHEMES = ("rtsp", "rtsps", "http", "https")
_DEBIAN_AUTHORITIES = "/etc/ssl/certs/ca-certificates.crt"


def read_url(url: str, options: SourceOptions) -> Reader:
    """An RTSP or HTTP stream. No message shows its password."""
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
        container = av.open(f"{scheme}://{rest}", options=settings, timeout=TIMEOUTS, **ANY_METADATA)
    except (av.FFmpegError, OSError) as error:
        if isinstance(error, av.HTTPUnauthorizedError) and (digest := unanswerable_digest(url, settings["ca_file"])):
            hint = (
                f"It asks for a login by {digest} digest, which FFmpeg cannot answer. In the camera's settings "
                "choose MD5 digest, or basic login over TLS."
            )
        raise InputError(f"Cannot open {name}: {cause_of(error)}. {hint}") from None
    return read_container(container, name, options)


def _authority(ca_file: str | None) -> dict[str, str]:
    """FFmpeg's option for the trusted certificates. Its libraries come in a wheel, and cannot find the system's."""
    if ca_file and not os.access(ca_file, os.R_OK):
        raise InputError(f"ca_file: cannot read {ca_file}; check the path and its permissions.")
    path = ca_file or ssl.get_default_verify_paths().cafile or _DEBIAN_AUTHORITIES
    return {"ca_file": path}


def read_container(container: InputContainer, name: str, options: SourceOptions) -> Reader:
    """A camera that FFmpeg has opened. Frames without a time of their own get that of their arrival."""
    try:
        video_stream(container, name)
    except InputError:
        container.close()
        raise

    def frames(start: int) -> Iterator[DecodedFrame]:
        own_times = has_clock(container)
        try:
            for frame in decode(container, name, options.pixel_type, own_times):
                if frame.pixels is not None:
                    check_shape(name, frame.pixels.shape[:2], options)
                yield frame if own_times else frame._replace(time_s=time.monotonic())
        except (av.FFmpegError, OSError) as error:
            raise InputError(f"{name} has stopped sending: {cause_of(error)}.") from None

    return Reader(frames, fps=stated_rate(container), live=True, close=container.close)


def check_shape(name: str, shape: tuple[int, ...], options: SourceOptions) -> None:
    """Refuse frames of another height and width than the option `shape` asked for."""
    if options.shape and shape != options.shape:
        raise InputError(f"{name} gives frames of {shape[0]}x{shape[1]}; set shape to that, or drop it.")


def cause_of(error: av.FFmpegError | OSError) -> str:
    """An error's cause, without the address and password that `str(error)` would quote."""
    return "no answer in time" if isinstance(error, av.ExitError) else error.strerror or type(error).__name__
