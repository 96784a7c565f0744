"""Opening a session with an OPC UA server, and explaining a failure in plain words."""

import asyncio
import logging
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from asyncua import Client, ua
from asyncua.crypto import security_policies
from asyncua.crypto.uacrypto import CertProperties

from blast_agent.errors import InputError
from blast_agent.links.opcua.certificates import Identity, read_identity, readable, thumbprint
from blast_agent.links.opcua.settings import POLICIES, OpcUaSettings

TIMEOUT_S = 3.0
SESSION_S = 10.0
"""The session's time-out in seconds. It is short because a controller allows few sessions, abandoned ones included."""
FAULTS = (OSError, TimeoutError, ua.UaError, EOFError)
_LOGIN = ("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid")

logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # It logs tracebacks for what is reported here.


class LoginRefused(InputError):
    """The server refused the login. It is retried slowly, so as not to lock the account."""


class _Client(Client):
    def _encrypt_password(self, *arguments: Any) -> Any:
        """The library reads the server's certificate once more here, for its key."""
        policy = self.security_policy
        sent, policy.peer_certificate = policy.peer_certificate, readable(policy.peer_certificate or b"")
        try:
            return super()._encrypt_password(*arguments)
        finally:
            policy.peer_certificate = sent


@asynccontextmanager
async def connected(settings: OpcUaSettings) -> AsyncIterator[Client]:
    """Yield a connected client, or raise `InputError` with the cause.

    The client is new each time, since one that has lost its server can hang.
    """
    identity = read_identity(settings)
    client = _Client(settings.url, TIMEOUT_S, watchdog_intervall=3600)
    client.name = client.description = "blast-agent"
    client.session_timeout = int(1000 * SESSION_S)
    try:
        if identity:
            await _secure(client, settings, identity)
        await asyncio.wait_for(client.connect(), 3 * TIMEOUT_S)
    except Exception as error:
        client.disconnect_socket()
        raise await _explain(error, settings, identity) from None
    try:
        yield client
    finally:
        with suppress(Exception):
            await asyncio.wait_for(client.disconnect(), 0.5)
        client.disconnect_socket()


async def endpoints(url: str) -> list[ua.EndpointDescription]:
    """The endpoints that a server offers. This needs no login, and does not authenticate the server."""
    return await asyncio.wait_for(Client(url, TIMEOUT_S).connect_and_get_server_endpoints(), TIMEOUT_S)


def policies(offered: list[ua.EndpointDescription]) -> list[str]:
    """The values of the setting `security` that these endpoints accept."""
    names = (
        (each.SecurityPolicyUri or "").rpartition("#")[2].replace("_", "")
        for each in offered
        if each.SecurityMode != ua.MessageSecurityMode.Sign
    )
    return list(dict.fromkeys("none" if name == "None" else name for name in names))


def cause_of(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "it does not answer"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower() if error.errno > 0 else str(error.strerror)
    if isinstance(error, ua.UaStatusCodeError):
        return f"it says {ua.StatusCode(error.code).name}"
    return str(error)[:200].rstrip(".") or "it closed the connection"


async def _secure(client: Client, settings: OpcUaSettings, identity: Identity) -> None:
    client.application_uri = identity.application_uri
    await client.set_security(
        getattr(security_policies, f"SecurityPolicy{settings.security}"),
        CertProperties(identity.certificate, "der"),
        CertProperties(identity.key, "der"),
        server_certificate=CertProperties(readable(identity.server_certificate), "der"),
        mode=ua.MessageSecurityMode.SignAndEncrypt,
    )
    client.security_policy.peer_certificate = identity.server_certificate  # As the server sends and signs it.
    if settings.username and identity.password:
        client.set_user(settings.username)
        client.set_password(identity.password)


async def _explain(error: Exception, settings: OpcUaSettings, identity: Identity | None) -> InputError:
    """The error to report for a failed connection.

    A server that objects to a certificate often just hangs up, so the cause is worked out from its endpoints.
    """
    failure, cause = f"No connection to the OPC UA server {settings.url}", cause_of(error)
    if cause.endswith(_LOGIN):
        remedy = "check username and password_file" if settings.username else "it needs a policy and a login"
        return LoginRefused(f"{failure}: {cause}; {remedy}.")
    offered = []
    if not (isinstance(error, OSError) and error.errno):
        with suppress(Exception):
            offered = await endpoints(settings.url)
    if offered and settings.security not in (names := policies(offered)):
        cause = f"it does not offer `security: {settings.security}`"
        if usable := [name for name in names if name in POLICIES or name == "none"]:
            cause += f", but {', '.join(usable)}"
        else:
            cause += f", but only {', '.join(names)}, which is obsolete" if names else ", and only signs its messages"
        if settings.security != "none":
            cause += f"; enable {settings.security} with Sign and Encrypt on the server"
    elif offered and identity:
        theirs = {thumbprint(each.ServerCertificate) for each in offered if each.ServerCertificate}
        if theirs and thumbprint(identity.server_certificate) not in theirs:
            cause = f"its certificate, {min(theirs)}, is not the one in server_certificate, so it is not trusted"
        else:
            cause += f". Does it trust this client's certificate, {thumbprint(identity.certificate)}"
            return InputError(f"{failure}: {cause}?")
    return InputError(f"{failure}: {cause}.")
