"""The client's own certificate, and the one server certificate that it trusts."""

import base64
import os
import re
import socket
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from blast_agent.errors import InputError
from blast_agent.links.mqtt.credentials import locate, read_secret
from blast_agent.links.opcua.settings import OpcUaSettings

VALID_DAYS = 10 * 365
_DER = serialization.Encoding.DER


class Identity(NamedTuple):
    """All that a secure connection needs. Certificates and key are DER."""

    application_uri: str
    certificate: bytes
    key: bytes
    server_certificate: bytes
    password: str | None


def read_identity(settings: OpcUaSettings) -> Identity | None:
    """Read at each connection, so that renewing a file needs no restart. None with `security: none`."""
    if not (settings.certificate and settings.key and settings.server_certificate):
        return None
    own, own_der = _certificate("opcua.certificate", settings.certificate)
    _, server_der = _certificate("opcua.server_certificate", settings.server_certificate)
    path = locate("opcua.key", settings.key)
    data = _read(path)
    try:
        key = (serialization.load_pem_private_key if b"-----" in data else serialization.load_der_private_key)(
            data, None
        )
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(f"opcua.key: {path} must be a private key without a passphrase, as PEM or DER.") from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != own.public_key():
        raise InputError(f"opcua.key: {path} is not the RSA key of {settings.certificate}.")
    try:
        names = own.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        (uri, *_) = names.get_values_for_type(x509.UniformResourceIdentifier)
    except (x509.ExtensionNotFound, ValueError):
        raise InputError(
            f"opcua.certificate: {settings.certificate} names no application URI; use `blast-agent certificate`."
        ) from None
    plain_key = key.private_bytes(_DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    password = read_secret("opcua.password_file", settings.password_file)
    return Identity(uri, own_der, plain_key, server_der, password)


def make_certificate(certificate: Path, key: Path, device_id: str) -> str:
    """Write a self-signed application certificate and its key, and return the thumbprint. Replaces no file."""
    for path in (certificate, key):
        if path.exists():
            raise InputError(f"{path} exists already. To renew it, remove both it and its {_other(path, key)} first.")
    host, now = socket.gethostname(), datetime.now(UTC)
    private = rsa.generate_private_key(65537, 2048)
    name = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"blast-agent {device_id}".encode()[:64].decode(errors="ignore")),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "blast-monitor"),
        ]
    )
    uri = f"urn:{quote(host)}:blast-agent:{quote(device_id)}"
    uses = x509.KeyUsage(True, True, True, True, False, True, False, False, False)  # As OPC 10000-6 asks.
    made = (
        # A day back, since a controller's clock may be behind ours.
        x509.CertificateBuilder(name, name, private.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=VALID_DAYS))
        .add_extension(x509.SubjectAlternativeName([x509.UniformResourceIdentifier(uri), x509.DNSName(host)]), False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), True)
        .add_extension(uses, True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]), False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(private.public_key()), False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(private.public_key()), False)
        .sign(private, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    for path in (certificate, key):
        path.parent.mkdir(parents=True, exist_ok=True)
    with os.fdopen(os.open(key, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(private.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
    certificate.write_bytes(made.public_bytes(pem if certificate.suffix.lower() == ".pem" else _DER))
    return thumbprint(made.public_bytes(_DER))


def thumbprint(certificate: bytes) -> str:
    """The SHA-1 by which controllers list a certificate. Of a chain, that of its first."""
    digest = hashes.Hash(hashes.SHA1())
    digest.update(_first(certificate))
    return digest.finalize().hex().upper()


def _other(path: Path, key: Path) -> str:
    return "certificate" if path == key else "key"


def _first(chain: bytes) -> bytes:
    return chain[: 4 + int.from_bytes(chain[2:4], "big")]


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(2**20)


def readable(certificate: bytes) -> bytes:
    """A certificate from which `cryptography` can take the key and the dates, though its signature may no longer fit.

    A SINUMERIK spells out `critical: FALSE`, which strict DER leaves out. TRUE takes the same room.
    """
    return certificate.replace(b"\x01\x01\x00\x04", b"\x01\x01\xff\x04")


def _certificate(key: str, name: str) -> tuple[x509.Certificate, bytes]:
    """The first certificate in a file, and its DER as the file has it."""
    data = _read(path := locate(key, name))
    try:
        pem = re.search(rb"-----BEGIN CERTIFICATE-----(.*?)-----", data, re.S)
        der = _first(base64.b64decode(pem[1]) if pem else data)
        found = x509.load_der_x509_certificate(readable(der))
    except ValueError:
        raise InputError(f"{key}: {path} holds no certificate; give one as PEM or DER.") from None
    if found.not_valid_after_utc < datetime.now(UTC):
        raise InputError(f"{key}: {path} expired on {found.not_valid_after_utc:%Y-%m-%d}; renew it.")
    return found, der
