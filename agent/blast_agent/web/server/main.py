"""The server's process. It lives only as long as its link to the agent, so a dead agent never looks healthy."""

import asyncio
import gc
import json
import logging
import os
import signal
import socket
import sys
from typing import Any

from blast_agent.web import wire
from blast_agent.web.server.connections import serve
from blast_agent.web.server.mirror import Mirror
from blast_agent.web.server.routes import make_app

log = logging.getLogger(__name__)

NICENESS = 10
"""The server's nice value. Where it and the detector want the same core, the detector gets nine tenths of it."""


async def _run(link: socket.socket, listener: socket.socket) -> None:
    reader, writer = await asyncio.open_connection(sock=link, limit=2**20)

    def tell(message: dict[str, Any]) -> None:
        writer.write(json.dumps(message).encode() + b"\n")

    async def follow() -> None:
        try:
            while True:
                mirror.update(*await wire.unpack(reader.readexactly))
        except (EOFError, ConnectionError):
            os._exit(0)  # At once: the next agent needs the port.
        except Exception:
            log.exception("The page could not follow the agent.")
            os._exit(1)

    order, _ = await wire.unpack(reader.readexactly)
    mirror = Mirror(tell, *await wire.unpack(reader.readexactly))
    app = make_app(order, listener.getsockname()[1], mirror)
    await asyncio.gather(follow(), serve(app, listener, stop_on_signal=False))


def main() -> None:
    logging.basicConfig(format="%(message)s", level=logging.ERROR)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # They are for the agent, which ends this process.
        signal.signal(number, signal.SIG_IGN)
    gc.freeze()
    os.nice(NICENESS)
    link = socket.socket(fileno=int(sys.argv[1]))
    try:
        link.sendall(b"?")
        if descriptors := socket.recv_fds(link, 1, 1)[1]:
            asyncio.run(_run(link, socket.socket(fileno=descriptors[0])))
    except (EOFError, ConnectionError):
        pass  # The agent has ended meanwhile.


if __name__ == "__main__":
    main()
