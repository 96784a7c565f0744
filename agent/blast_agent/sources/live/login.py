"""Why a network camera refused a login, which FFmpeg does not tell."""

import re
import socket
import ssl
from contextlib import suppress
from urllib.parse import urlsplit

_PORTS = {"rtsp": 554, "rtsps": 322, "http": 80, "https": 443}
_TIMEOUT_S = 2.0


def unanswerable_digest(url: str, ca_file: str) -> str | None:
    """The algorithm of the digest that the camera asks for, if it is not MD5, the only one that FFmpeg has.

    Asks the camera once more, without the login.
    """
    with suppress(OSError, ValueError):
        challenges = re.findall(r"(?im)^www-authenticate:\s*digest\b(.*)", _response_head(url, ca_file))
        # FFmpeg answers the last of several.
        if challenges and (named := re.search(r'(?i)\balgorithm\s*=\s*"?([\w-]{1,20})', challenges[-1])):
            return None if named[1].upper().startswith("MD5") else named[1]
    return None


def _response_head(url: str, ca_file: str) -> str:
    parts = urlsplit(url)
    host = parts.netloc.rpartition("@")[2]
    target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
    if parts.scheme.startswith("rtsp"):
        request = f"DESCRIBE {parts.scheme}://{host}{target} RTSP/1.0\r\nCSeq: 1\r\nAccept: application/sdp\r\n\r\n"
    else:
        request = f"GET {target} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n"
    link = socket.create_connection((parts.hostname, parts.port or _PORTS[parts.scheme]), _TIMEOUT_S)
    try:
        if parts.scheme.endswith("s"):
            link = ssl.create_default_context(cafile=ca_file).wrap_socket(link, server_hostname=parts.hostname)
        link.sendall(request.encode())
        head = b""
        while b"\r\n\r\n" not in head and len(head) < 2**14 and (more := link.recv(4096)):
            head += more
        return head.decode("latin-1")
    finally:
        link.close()
