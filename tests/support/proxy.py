"""A TCP relay on loopback that can fail the way a network does."""

import socket
import threading
from contextlib import suppress


class Proxy:
    """Relays to `port`, while `admit()` is true.

    Set `fault` to break the next packet from a client that contains `trigger`. It acts once, and `struck` counts it.

    - "half" passes only the start of the packet, and closes the connection.
    - "unanswered" passes all of it, and closes the connection before the answer.
    - "silent" drops it and everything after it, and leaves the connection open.
    """

    def __init__(self, port, trigger=b"", admit=lambda: True):
        self.fault = None
        self.struck = 0
        self._target, self._trigger, self._admit = port, trigger, admit
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._sockets = []
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        _hang_up(self._listener)
        self.cut()

    def cut(self):
        """Close every open connection. New ones are still accepted."""
        sockets, self._sockets = self._sockets, []
        _hang_up(*sockets)

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                server = socket.socket()
                if server.connect_ex(("127.0.0.1", self._target)) or not self._admit():
                    _hang_up(client, server)
                    continue
                self._sockets += [client, server]
                deaf = threading.Event()
                for relay in (self._upstream, self._downstream):
                    threading.Thread(target=relay, args=(client, server, deaf), daemon=True).start()

    def _upstream(self, client, server, deaf):
        with suppress(OSError):
            server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := client.recv(65536):
                if self.fault and not deaf.is_set() and (start := data.find(self._trigger)) >= 0:
                    fault, self.fault = self.fault, None
                    self.struck += 1
                    deaf.set()
                    if fault != "silent":
                        server.sendall(data[: start + 100] if fault == "half" else data)
                        server.shutdown(socket.SHUT_WR)
                        return _hang_up(client)
                elif not deaf.is_set():
                    server.sendall(data)
        _hang_up(client, server)

    def _downstream(self, client, server, deaf):
        with suppress(OSError):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError):
            while data := server.recv(65536):
                if not deaf.is_set():
                    client.sendall(data)
        _hang_up(server) if deaf.is_set() else _hang_up(client, server)


def _hang_up(*sockets):
    for sock in sockets:
        with suppress(OSError):
            sock.shutdown(socket.SHUT_RDWR)
        sock.close()
