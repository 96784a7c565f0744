"""Passwords and certificates. They are read at each connection, so renewing one needs no restart."""

import os
import ssl
from pathlib import Path

from blast_agent.errors import InputError
from blast_agent.links.mqtt.settings import CREDENTIAL, MqttSettings
from blast_agent.userfiles import read_secret_text, read_text


def read_password(settings: MqttSettings) -> str | None:
    return read_secret("mqtt.password_file", settings.password_file)


def read_secret(key: str, name: str | None) -> str | None:
    """The password in the file that the setting `key` names, if it names one."""
    if name is None:
        return None
    path = locate(key, name)
    lines = read_secret_text(path, 65535).strip("\r\n").splitlines()
    if len(lines) != 1:
        raise InputError(f"{key}: {path} must hold the password alone, on one line.")
    return lines[0]


def tls_context(settings: MqttSettings) -> ssl.SSLContext | None:
    """TLS 1.2 or later, verifying the broker's certificate and name."""
    if (tls := settings.tls) is None:
        return None
    authority = locate("mqtt.tls.ca_file", tls.ca_file) if tls.ca_file else None
    try:
        context = ssl.create_default_context(cadata=_certificates(authority) if authority else None)
    except (ssl.SSLError, ValueError):
        raise InputError(
            f"mqtt.tls.ca_file: {authority} holds no certificate; give the authority's, as PEM or DER."
        ) from None
    # Python 3.13 turns this on, and then rejects the authority that a plain `openssl req -x509` makes.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if tls.cert_file:
        certificate = locate("mqtt.tls.cert_file", tls.cert_file)
        key = locate("mqtt.tls.key_file", tls.key_file) if tls.key_file else certificate
        try:
            # Without a password, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(certificate, key, password="")
        except ssl.SSLError:
            raise InputError(
                f"mqtt.tls: cannot use the certificate {certificate} with the key {key}. "
                "Both must be PEM, they must belong together, and the key must have no passphrase."
            ) from None
    return context


def _certificates(path: Path) -> str | bytes:
    with path.open("rb") as file:
        start = file.read(2)
        if start == b"\x30\x82":  # DER, which Windows exports by default
            return start + file.read(1 << 20)
    return read_text(path, 4 << 20).encode("ascii", "ignore").decode() or "empty"


def locate(key: str, name: str) -> Path:
    """The readable file that the setting `key` names, as a path or as a systemd credential."""
    path = Path(name)
    if name.startswith(CREDENTIAL):
        if not (folder := os.environ.get("CREDENTIALS_DIRECTORY")):
            raise InputError(
                f"{key}: {name} is a systemd credential, and none was passed. Add LoadCredential= to the "
                "unit; from a shell, set CREDENTIALS_DIRECTORY to the folder that holds the file."
            )
        path = Path(folder, name.removeprefix(CREDENTIAL))
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(
            f"{key}: cannot read {path} ({error.strerror}); correct the path or the file's permissions."
        ) from None
    return path
