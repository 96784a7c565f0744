"""The `opcua` section of the settings."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, field_validator, model_validator

from blast_agent.context.fields import KEYS, SIGNALS
from blast_agent.context.settings import ContextSettings
from blast_agent.links.mqtt.settings import Name, anchored_secret
from blast_agent.userfiles import Strict

ACKNOWLEDGE = "acknowledge"
POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
FILES = ("certificate", "key", "server_certificate", "password_file")
NODE_ID = re.compile(r"(?:ns=(?P<index>\d{1,4});|nsu=(?P<uri>.+?);)?(?P<name>i=\d{1,9}|g=[0-9a-fA-F-]{36}|[sb]=.+)")


def _node_id(text: str) -> str:
    if not NODE_ID.fullmatch(text):
        raise ValueError("expected a node id, such as 'ns=2;s=LaserOn' or 'nsu=urn:plc;i=6021'")
    return text


NodeId = Annotated[str, Field(max_length=1000), AfterValidator(_node_id)]


class Input(Strict):
    """A node to read. Its value is multiplied by `scale`, and is then in `unit`."""

    node: NodeId
    unit: str | None = None
    scale: float = 1.0

    @model_validator(mode="before")
    @classmethod
    def _may_be_the_node_alone(cls, value: Any) -> Any:
        return {"node": value} if isinstance(value, str) else value


class Outputs(Strict):
    """The nodes to which the handshake's signals are written."""

    heartbeat: NodeId | None = None
    hold: NodeId | None = None
    state: NodeId | None = None
    progress: NodeId | None = None
    gradual: NodeId | None = None
    sudden: NodeId | None = None
    test: NodeId | None = None


class OpcUaSettings(Strict):
    """The controller's server, its security and its nodes. docs/settings.md explains each key."""

    url: str
    security: Literal["none", "Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"]
    certificate: str | None = None
    key: str | None = None
    server_certificate: str | None = None
    username: Name | None = None
    password_file: str | None = None
    read: dict[str, Input] = Field(default={})
    write: Outputs = Outputs()

    @field_validator("url")
    @classmethod
    def _an_address_alone(cls, url: str) -> str:
        try:
            parts = urlsplit(url)
            sound = parts.scheme == "opc.tcp" and parts.hostname and "@" not in url and parts.port != 0
        except ValueError:
            sound = False
        if not sound:
            raise ValueError("must be as opc.tcp://host:4840; `username` and `password_file` are separate keys")
        return url if parts.port else parts._replace(netloc=f"{parts.netloc}:4840").geturl()

    @field_validator("security", mode="before")
    @classmethod
    def _any_spelling(cls, name: Any) -> Any:
        known = {policy.lower(): policy for policy in ("none", *POLICIES)}
        return known.get(name.replace("_", "").replace("-", "").lower(), name) if isinstance(name, str) else name

    @field_validator("read", "write", mode="before")
    @classmethod
    def _may_be_left_empty(cls, section: Any) -> Any:
        return {} if section is None else section

    @model_validator(mode="after")
    def _security_is_whole(self) -> Self:
        if self.security == "none":
            if given := [key for key in (*FILES, "username") if getattr(self, key)]:
                raise ValueError(f"with `security: none` nothing is protected; remove {given[0]}, or name a policy")
        elif absent := [key for key in FILES[:3] if not getattr(self, key)]:
            raise ValueError(
                f"{self.security} needs {', '.join(absent)}; `blast-agent certificate` makes the first two"
            )
        if bool(self.username) != bool(self.password_file):
            raise ValueError("a login needs both username and password_file")
        return self

    def inputs(self, context: ContextSettings) -> dict[str, Input]:
        """The nodes under `read`, and those that `context.signals` names. Raises `ValueError` for a wrong key."""
        known = (*KEYS, *context.signals, ACKNOWLEDGE)
        for key, source in self.read.items():
            if key not in known:
                raise ValueError(f"in `opcua.read`, {key!r} is not one of {', '.join(known)}")
            if key not in SIGNALS and (source.unit or (source.scale != 1 and key not in context.signals)):
                raise ValueError(f"in `opcua.read`, only {', '.join(SIGNALS)} have a unit, and further signals a scale")
        return {name: Input(node=text) for name, text in context.signals.items() if NODE_ID.fullmatch(text)} | self.read

    @property
    def outputs(self) -> dict[str, str]:
        return self.write.model_dump(exclude_none=True)

    def resolved(self, folder: Path) -> Self:
        """A copy whose relative paths start at `folder`."""
        return self.model_copy(update={key: anchored_secret(folder, getattr(self, key)) for key in FILES})
