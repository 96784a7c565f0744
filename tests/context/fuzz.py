"""Damaged logs must be read, or refused with an `InputError`, quickly: `python -m tests.context.fuzz 50000`."""

import logging
import math
import random
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from blast_agent import InputError, open_source
from tests.context.forms import saved

PIECES = [
    *'",;\t\n\r\0{}[]():#-.',
    "1e999",
    "nan",
    "9" * 400,
    '"' * 999,
    "(" * 999,
    " " * 9999,
    "1." * 999,
    "frame",
    "null",
    "٣",
    "²",
]


def damaged(rng):
    data = bytearray(saved(rng)[0])
    for _ in range(rng.choice([1, 1, 3, 20])):
        at, length = rng.randrange(len(data) + 1) // rng.choice([1, 1, 10]), rng.choice([0, 1, 1, 5, 200])
        data[at : at + length] = rng.choice(
            [b"", rng.randbytes(length), rng.choice(PIECES).encode(), data[at // 2 : at]]
        )
    return bytes(data)


def fuzz(folder, seeds):
    """How many of the logs were read, and the most processor time that any took."""
    np.save(folder / "frames.npy", np.zeros((20, 4, 4), np.uint8))
    read, longest = 0, 0.0
    for seed in seeds:
        path = folder / f"{seed}.csv"
        path.write_bytes(damaged(random.Random(seed)))
        began = time.process_time()
        with (
            suppress(InputError),
            open_source(folder / "frames.npy", fps=0.1, context=str(path), context_start="first") as source,
        ):
            numbers = [value for frame in source for value in frame.context.values() if not isinstance(value, str)]
            assert all(map(math.isfinite, numbers)), seed
            read += 1
        longest = max(longest, time.process_time() - began)
        path.unlink()
    return read, longest


if __name__ == "__main__":
    logging.disable()
    with tempfile.TemporaryDirectory() as scratch:
        count = int(sys.argv[1])
        print(
            "Of {} damaged logs, {} were read and the rest refused; the slowest took {:.2f} s.".format(
                count, *fuzz(Path(scratch), range(count))
            )
        )
