"""The `mqtt` and `sparkplug` sections of the settings."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, TypeAdapter, field_validator, model_validator

from blast_agent.userfiles import Strict, anchored

CREDENTIAL = "credential:"


def _topic_level(name: str) -> str:
    if not name.isprintable() or name != name.strip() or any(sign in name for sign in "+#/"):
        raise ValueError("becomes part of a topic, so it cannot hold +, #, / or control characters")
    return name


Name = Annotated[str, Field(min_length=1, max_length=128)]
TopicName = Annotated[Name, AfterValidator(_topic_level)]


def anchored_secret(folder: Path, name: str | None) -> str | None:
    """As `anchored`, for a file that may instead be a systemd credential."""
    if name is None or name.startswith(CREDENTIAL):
        return name
    return anchored(folder, name)


class TlsSettings(Strict):
    """The files for TLS. The broker is always verified: against `ca_file`, or else the system's authorities."""

    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file, the certificate that the key belongs to")
        return self


class MqttSettings(Strict):
    """The broker, and how to log in to it. docs/settings.md explains each key."""

    host: str = Field(min_length=1, max_length=253)
    port: int | None = Field(default=None, ge=1, le=65535)
    username: Name | None = None
    password_file: str | None = None
    tls: TlsSettings | None = None
    keepalive: int = Field(default=15, ge=1, le=3600)
    client_id: Name | None = None
    protocol: Literal["5", "3.1.1"] | None = None
    commands: bool = False

    @field_validator("protocol", mode="before")
    @classmethod
    def _protocol_as_text(cls, value: Any) -> Any:
        return "5" if value in (5, "5.0") else value

    @field_validator("host")
    @classmethod
    def _bare_host(cls, host: str) -> str:
        if "/" in host or "@" in host or host.count(":") == 1 or host.split() != [host]:
            raise ValueError("must be a bare name or address; `port`, `tls` and `username` are separate keys")
        return host.strip("[]")

    @field_validator("tls", mode="before")
    @classmethod
    def _tls_switch(cls, value: Any) -> Any:
        """A bare `tls:` asks for encryption too; it must not quietly mean none."""
        if isinstance(value, dict | TlsSettings):
            return value
        try:
            return {} if value is None or TypeAdapter(bool).validate_python(value) else None
        except ValueError:
            raise ValueError("must be true, false, or a section with ca_file, cert_file and key_file") from None

    @model_validator(mode="after")
    def _password_has_user(self) -> Self:
        if self.password_file and not self.username:
            raise ValueError("password_file needs a username")
        return self

    @property
    def address(self) -> tuple[str, int]:
        return self.host, self.port or (8883 if self.tls else 1883)

    def resolved(self, folder: Path) -> Self:
        """A copy whose relative paths start at `folder`."""
        tls = self.tls and TlsSettings(**{key: anchored_secret(folder, name) for key, name in self.tls})
        return self.model_copy(update={"password_file": anchored_secret(folder, self.password_file), "tls": tls})


class SparkplugSettings(Strict):
    """The edge node's names, and the host that it waits for. docs/settings.md explains each key."""

    group_id: TopicName
    node_id: TopicName | None = None
    primary_host: TopicName | None = None
