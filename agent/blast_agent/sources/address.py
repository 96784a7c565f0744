"""What a source's address says: where it points, which options follow it, and what may be shown of it."""

import os
import re
import stat
from urllib.parse import unquote

STANDARD_INPUT = ("-", "pipe:")
_URL = re.compile(r"[a-z][a-z0-9+.-]+://", re.IGNORECASE)
_OPTIONS = re.compile(r"[\w-]+=[^@]*")


def is_url(address: str) -> bool:
    return _URL.match(address) is not None


def is_path(address: str) -> bool:
    """Whether it names something in the file system, which may be a device or a named pipe."""
    return not (is_url(address) or address in STANDARD_INPUT or address.startswith("genicam:"))


def is_pipe(address: str) -> bool:
    """Whether it is standard input or a named pipe."""
    return address in STANDARD_INPUT or stat.S_ISFIFO(_mode(address))


def is_device(address: str) -> bool:
    """Whether it is a character device, or the path of a V4L2 camera, even one that is unplugged."""
    return address.startswith(("/dev/video", "/dev/v4l/")) or stat.S_ISCHR(_mode(address))


def split_options(uri: str) -> tuple[str, dict[str, str]]:
    """Split `address#key=value&key=value` into the address and its options.

    A file whose name holds the `#` is whole.
    """
    address, mark, tail = uri.rpartition("#")
    if not mark or not _OPTIONS.fullmatch(tail) or _mode(uri):
        return uri, {}
    pairs = (pair.partition("=") for pair in tail.split("&") if pair)
    return address, {key: unquote(value) for key, _, value in pairs}


def redact(address: str) -> str:
    """The address as logs and topics may show it: a URL loses its credentials and its query."""
    if "://" in address:
        scheme, _, rest = address.partition("://")
        before, at, rest = rest.rpartition("@")
        if re.search(r"/.*[?=]", before):  # The @ may belong to a secret in the query.
            return f"{scheme}://***"
        rest = re.sub(r"\?.*", "?***", rest, flags=re.DOTALL)
        rest = re.sub(r"(?is)((?:pass\w*|pwd|token|secret|key|auth)=).*", r"\1***", rest)
        rest = re.sub(r"(?s)^([^/\[]*):(?!\d+(?:[/?]|$)).*", r"\1:***", rest)  # No port, so a password cut short.
        return f"{scheme}://{'***@' if at else ''}{rest}"
    # A URL with a mistyped scheme is taken for a path, and must not give its password away either.
    address = re.sub(r"(?s):.*@", ":***@", address)
    return address.encode(errors="backslashreplace").decode()


def _mode(path: str) -> int:
    try:
        return os.stat(path).st_mode  # noqa: PTH116 - Path("") would stand for the current folder
    except (OSError, ValueError):
        return 0
