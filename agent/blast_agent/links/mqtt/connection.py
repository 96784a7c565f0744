"""One MQTT connection, from CONNECT to its end.

Each connection has a paho client of its own, driven by the calling thread alone. So paho never retries,
reorders or holds a message behind our back, and nothing of ours runs inside one of its callbacks.
"""

import select
import socket
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from blast_agent.links.mqtt.credentials import read_password, tls_context
from blast_agent.links.mqtt.settings import MqttSettings

CONNECT_TIMEOUT_S, PROMPT_S = 5.0, 0.5
MAX_INBOUND_PACKET = 1 << 20
UNSUPPORTED_VERSION, BAD_PASSWORD, NOT_AUTHORIZED, TAKEN_OVER, TOO_LARGE = 132, 134, 135, 142, 149
NO_RETAIN, NO_QOS = 154, 155
PACKET_OVERHEAD = 10
"""The most bytes that a PUBLISH packet adds to its topic and payload."""
_REMEDIES = {
    **dict.fromkeys((BAD_PASSWORD, NOT_AUTHORIZED), "; check mqtt.username and mqtt.password_file"),
    NO_RETAIN: "; the agent needs retained messages, so turn on the broker's retain_available",
    NO_QOS: "; the agent needs QoS 1, so raise the broker's max_qos",
}
_CERTIFICATE_REMEDIES = {  # by OpenSSL's X509_V_ERR code
    **dict.fromkeys((9, 10), "check this machine's clock, and renew the certificate or its authority's if it is right"),
    **dict.fromkeys((62, 64), "mqtt.host must be a name or address in its subjectAltName"),
    **dict.fromkeys((24, 26, 32, 79), "issue it again, by an authority with CA:true and for use as a server"),
    **dict.fromkeys((66, 67, 68), "issue it and its authority's again, with stronger keys and SHA-256"),
}


class BrokerError(Exception):
    """The connection failed or ended. The message is a clause: cause, then remedy."""

    def __init__(self, message: str, code: int | None = None) -> None:
        super().__init__(message)
        self.code = code


class _Unanswered(BrokerError):
    """CONNECT was sent, and no CONNACK came."""


class Will(NamedTuple):
    """The message that the broker publishes if it loses the connection: MQTT's last will."""

    topic: str
    payload: bytes
    retain: bool


class Inbound(NamedTuple):
    """A message received from the broker."""

    topic: str
    payload: bytes
    retained: bool


class Bell:
    """A socket pair by which any thread can wake one that waits in `select`: `ring` makes `ear` readable."""

    def __init__(self) -> None:
        self.ear, self._mouth = socket.socketpair()
        self.ear.setblocking(False)
        self._mouth.setblocking(False)
        self._lock = threading.Lock()

    def ring(self) -> None:
        with self._lock, suppress(OSError):
            self._mouth.send(b"!")

    def hush(self) -> None:
        with suppress(OSError):
            self.ear.recv(4096)

    def close(self) -> None:
        with self._lock:
            self.ear.close()
            self._mouth.close()


class Connection:
    """A connection to the broker. Call `pump` often: it fills `inbox` and `answers`."""

    def __init__(self, settings: MqttSettings, client_id: str, *, v5: bool) -> None:
        self.protocol = "5" if v5 else "3.1.1"
        self.inbox: deque[Inbound] = deque()
        self.answers: deque[tuple[int, ReasonCode]] = deque()
        """The packet id and the broker's reason code for each QoS 1 message and subscription."""
        self.max_packet = 1 << 28
        self.keepalive = settings.keepalive
        """The keep-alive in seconds, as the broker granted it."""
        self.answered_in_s = 0.0
        """How long the broker took to accept the connection."""
        self._settings = settings
        self._awaited: dict[int, float] = {}
        self._has_will = False
        self._connack: ReasonCode | None = None
        self._farewell: ReasonCode | None = None
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            protocol=paho.MQTTv5 if v5 else paho.MQTTv311,
            reconnect_on_failure=False,
        )
        client.connect_timeout = CONNECT_TIMEOUT_S
        client.max_inflight_messages = 0
        client.on_socket_open = _no_delay
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_message = self._on_message
        client.on_publish = lambda _c, _u, mid, code, _p: self._on_answer(mid, code)
        client.on_subscribe = lambda _c, _u, mid, codes, _p: self._on_answer(mid, codes[0])

    def open(self, will: Will | None, sent: Callable[[], None], patience_s: float) -> None:
        """Connect with a clean session, calling `sent` once CONNECT is on its way."""
        client, settings = self._client, self._settings
        if settings.username:
            client.username_pw_set(settings.username, read_password(settings))
        if will:
            self._has_will = True
            client.will_set(will.topic, will.payload, qos=1, retain=will.retain)
        if self.protocol == "5":
            properties = Properties(PacketTypes.CONNECT)
            properties.MaximumPacketSize = MAX_INBOUND_PACKET
            self._dial(clean_start=True, properties=properties)
        else:
            self._dial()
        sent()
        asked = time.monotonic()
        code = self._await_connack(patience_s)
        self.answered_in_s = time.monotonic() - asked
        if code is not None and not code.is_failure:
            return
        silence = "it does not answer" if client.socket() else "it closed the connection without an answer"
        self.abandon()
        if code is None:
            remedy = "accepts mqtt.tls.cert_file, or needs one" if settings.tls else "needs mqtt.tls"
            if will and will.retain and self.protocol != "5":  # That version has no code for this refusal.
                remedy += ", and allows retained messages"
            raise _Unanswered(f"{silence}; check mqtt.port, and whether the broker {remedy}")
        raise BrokerError(f"it refused the connection ({code}){_REMEDIES.get(code.value, '')}", code.value)

    def _dial(self, **options: Any) -> None:
        if context := tls_context(self._settings):
            self._client.tls_set_context(context)
        try:
            self._client.connect(*self._settings.address, self._settings.keepalive, **options)
        except (OSError, UnicodeError) as error:
            raise BrokerError(_explain(error)) from None

    def _await_connack(self, timeout: float) -> ReasonCode | None:
        deadline = time.monotonic() + timeout
        with suppress(BrokerError):
            while self._connack is None and time.monotonic() < deadline:
                self.pump(0.05)
        return self._connack

    def room(self, topic: str) -> int:
        """The largest payload that the broker takes on `topic`, in bytes."""
        return self.max_packet - len(topic.encode()) - PACKET_OVERHEAD

    @property
    def settled(self) -> bool:
        """Whether everything has been written, and answered if it asked for an answer."""
        return not self._awaited and not self._client.want_write()

    @property
    def congested(self) -> bool:
        """Whether packets are still waiting to be written to the socket."""
        return self._client.want_write()

    def publish(self, topic: str, payload: bytes, *, qos: int, retain: bool = False) -> int:
        mid = self._client.publish(topic, payload, qos, retain).mid
        if qos:
            self._awaited[mid] = time.monotonic()
        return mid

    def subscribe(self, topic: str, qos: int, *, as_published: bool = False) -> int:
        """Subscribe, and return the packet id.

        Brokers mark as retained only the messages that they had in store. With `as_published`, an MQTT 5 broker also
        passes on the retain flag of new ones.
        """
        if self.protocol == "5":
            mid = self._client.subscribe(topic, options=SubscribeOptions(qos, retainAsPublished=as_published))[1] or 0
        else:
            mid = self._client.subscribe(topic, qos)[1] or 0
        self._awaited[mid] = time.monotonic()
        return mid

    def pump(self, timeout: float, bell: Bell | None = None) -> None:
        """Wait up to `timeout` seconds for the broker or the bell, then read and write what the socket allows."""
        client = self._client
        if (sock := client.socket()) is not None:
            buffered = isinstance(sock, ssl.SSLSocket) and sock.pending() > 0
            readers: list[Any] = [sock, bell.ear] if bell else [sock]
            writers = [sock] if client.want_write() else []
            readable, writable, _ = select.select(readers, writers, [], 0 if buffered else timeout)
            if bell and bell.ear in readable:
                bell.hush()
            try:
                if buffered or sock in readable:
                    client.loop_read()
                    _acknowledge_at_once(sock)
                if writable:
                    client.loop_write()
                client.loop_misc()
            except Exception as error:  # paho raises all sorts on a packet that it cannot parse
                raise BrokerError(f"it sent something that is not MQTT ({type(error).__name__})") from None
        if client.socket() is None:
            if self._farewell is None:
                raise BrokerError("the connection was lost")
            raise BrokerError(f"it closed the connection ({self._farewell})", self._farewell.value)
        oldest = next(iter(self._awaited.values()), None)
        if oldest and time.monotonic() - oldest > 2 * self._settings.keepalive:
            raise BrokerError("it has stopped answering")

    def close(self, *, with_will: bool = False) -> None:
        """Send DISCONNECT and close. That cancels the will, unless it is MQTT 5 and `with_will`."""
        wanted = with_will and self.protocol == "5"
        self._client.disconnect(ReasonCode(PacketTypes.DISCONNECT, "Disconnect with will message") if wanted else None)
        self.abandon()

    def abandon(self) -> None:
        """Drop the socket, which makes the broker send the will."""
        if sock := self._client.socket():
            with suppress(OSError):
                sock.close()

    def _on_connect(self, _c: Any, _u: Any, _flags: Any, code: ReasonCode, properties: Any) -> None:
        self._connack = code
        if self._has_will and not code.is_failure:  # Only the agent has a will, and only it needs these.
            for feature, refusal in (("RetainAvailable", NO_RETAIN), ("MaximumQoS", NO_QOS)):
                if getattr(properties, feature, 1) == 0:
                    self._connack = ReasonCode(PacketTypes.CONNACK, identifier=refusal)
        self.max_packet = getattr(properties, "MaximumPacketSize", self.max_packet)
        self.keepalive = getattr(properties, "ServerKeepAlive", 0) or self.keepalive
        # A broker may grant 0, and paho would then never ping, nor notice a dead connection.
        self._client._keepalive = self.keepalive

    def _on_disconnect(self, _c: Any, _u: Any, flags: Any, code: ReasonCode, _p: Any) -> None:
        if flags.is_disconnect_packet_from_server:
            self._farewell = code

    def _on_message(self, _c: Any, _u: Any, message: paho.MQTTMessage) -> None:
        self.inbox.append(Inbound(message.topic, bytes(message.payload), bool(message.retain)))

    def _on_answer(self, mid: int, code: ReasonCode) -> None:
        if self._awaited.pop(mid, None) is not None:
            self.answers.append((mid, code))


def connect(
    settings: MqttSettings,
    client_id: str,
    will: Callable[[], Will | None] = lambda: None,
    sent: Callable[[], None] = lambda: None,
) -> Connection:
    """Connect with MQTT 5 if the broker has it, since only 5 reports a refused message; else with 3.1.1.

    Some old brokers hang up on 5, or misread it and wait for ever; but so does a new one that is restarting. So after
    silence, 3.1.1 is kept only if 5 fails once more on a broker that has just been seen to work. Only one connection is
    open at a time, and each carries the login: a broker that takes the user for the client id evicts the older of two.
    """

    def attempt(*, v5: bool, patience_s: float = CONNECT_TIMEOUT_S) -> Connection:
        connection = Connection(settings, client_id, v5=v5)
        connection.open(will(), sent, patience_s)
        return connection

    if settings.protocol:
        return attempt(v5=settings.protocol == "5")
    patience_s = CONNECT_TIMEOUT_S
    for last_try in (False, True):
        try:
            return attempt(v5=True, patience_s=patience_s)
        except BrokerError as error:
            if error.code == UNSUPPORTED_VERSION or (last_try and isinstance(error, _Unanswered)):
                break
            if not isinstance(error, _Unanswered):
                raise
        (proof := attempt(v5=False)).close()
        patience_s = PROMPT_S + 4 * proof.answered_in_s
    return attempt(v5=False)


def _no_delay(_c: Any, _u: Any, sock: Any) -> None:
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _acknowledge_at_once(sock: Any) -> None:
    """Send TCP's ACK without delay. A broker with Nagle's algorithm on would hold its next answer for 40 ms."""
    with suppress(OSError, AttributeError):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)


def _explain(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        remedy = _CERTIFICATE_REMEDIES.get(error.verify_code, "mqtt.tls.ca_file must hold the authority that signed it")
        return f"its certificate was rejected ({error.verify_message.rstrip('.')}); {remedy}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason or error}); check that mqtt.port speaks TLS, and mqtt.tls.cert_file"
    if isinstance(error, socket.gaierror | UnicodeError):
        return "its name cannot be resolved; check mqtt.host"
    cause = getattr(error, "strerror", None) or error
    return f"{str(cause).lower()}; check mqtt.host, mqtt.port and mqtt.tls, and that the broker is running"
