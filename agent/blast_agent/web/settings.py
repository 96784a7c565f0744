"""The `web:` section of the settings."""

import ipaddress
import socket
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from blast_agent.errors import InputError
from blast_agent.userfiles import Strict, read_secret_text

SHORTEST_TOKEN = 16


class WebSettings(Strict):
    """Where the page listens, and who may use it. docs/settings.md explains each key."""

    host: str = Field(default="127.0.0.1", min_length=1)
    port: int = Field(default=8750, ge=0, le=65535)
    token_file: Path | None = None
    names: tuple[str, ...] = ()
    allow_writes: bool | None = None
    """Whether viewers may acknowledge and give verdicts. By default they may only while the page stays on loopback."""

    @model_validator(mode="after")
    def _needs_token(self) -> Self:
        if self.token_file is None and not is_loopback(self.host):
            raise ValueError(
                f"host {self.host} can be reached from other machines, so it needs `token_file`; "
                "make one with `openssl rand -hex 16 > token`"
            )
        return self

    def public(self, url: str) -> str:
        """The address at which the page listens, as another machine would open it."""
        address = address_of(self.host)
        if not (address and address.is_unspecified):
            return url
        return f"http://{self.names[0] if self.names else socket.gethostname()}:{url.rpartition(':')[2]}"

    def read_token(self) -> str | None:
        if self.token_file is None:
            return None
        token = read_secret_text(self.token_file, 1024).strip()
        if len(token) < SHORTEST_TOKEN:
            raise InputError(
                f"web.token_file: the token in {self.token_file} needs at least {SHORTEST_TOKEN} characters; "
                "make one with `openssl rand -hex 16`."
            )
        return token


def address_of(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    address = address_of(host)
    return address.is_loopback if address else host == "localhost"
