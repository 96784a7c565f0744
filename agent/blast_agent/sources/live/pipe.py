"""Raw frames on standard input or a named pipe."""

import fcntl
import os
import select
from collections.abc import Iterator
from itertools import count
from pathlib import Path

from blast_agent.errors import InputError
from blast_agent.sources.address import STANDARD_INPUT
from blast_agent.sources.formats.raw import RawLayout
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import IDLE, DecodedFrame, Reader, corrupt


def read_pipe(address: str, options: SourceOptions) -> Reader:
    """Frames laid out as the options say, until the writer closes the pipe. Only one reader is allowed."""
    layout = RawLayout.given(options)
    if layout is None:
        raise InputError(
            f"A pipe does not say what its frames are; give shape and dtype, "
            f"as in '{address}#shape=120x160&dtype=uint16'."
        )
    # Without O_NONBLOCK, opening a named pipe would wait for its writer.
    number = os.dup(0) if address in STANDARD_INPUT else os.open(address, os.O_RDONLY | os.O_NONBLOCK)
    pipe = os.fdopen(number, "rb", buffering=0)
    try:
        fcntl.flock(pipe, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        pipe.close()
        raise InputError(
            f"Another blast-agent is reading the pipe {address}, and each would get only some of the frames. "
            "Stop it first, or have the writer feed a second pipe, as `tee` does."
        ) from None
    except OSError:
        pass  # This system has no locks on pipes.

    missing = 0

    def fill(rest: memoryview) -> Iterator[DecodedFrame]:
        nonlocal missing
        while missing := len(rest):
            if not select.select([pipe], [], [], 0.25)[0]:
                # A writer may make its pipe anew when it starts, and nothing will then come through this one.
                if address not in STANDARD_INPUT and not _is_at(address, pipe.fileno()):
                    raise InputError(f"The pipe {address} was removed or replaced.")
                yield IDLE
            elif (got := pipe.readinto(rest)) == 0:
                return
            else:
                rest = rest[got or 0 :]

    def frames(start: int) -> Iterator[DecodedFrame]:
        for at in range(0, layout.header, 2**20):
            yield from fill(memoryview(bytearray(min(layout.header - at, 2**20))))
        for number in count():
            data = bytearray(layout.stride)
            yield from fill(memoryview(data))
            if missing == 0:
                yield DecodedFrame(number, layout.pixels(data))
                continue
            if missing < layout.stride:
                yield corrupt(number, f"{address} ended in the middle of a frame; check shape and dtype.")
            return

    return Reader(frames, live=True, close=pipe.close)


def _is_at(address: str, descriptor: int) -> bool:
    try:
        return os.path.samestat(Path(address).stat(), os.fstat(descriptor))
    except OSError:
        return False
