"""Damages good files at random: reading one must give frames or an InputError, soon, in bounded memory.

A longer run than the tests make: python -m tests.sources.fuzz ROUNDS [SEED]
"""

import logging
import random
import resource
import signal
import sys
import tempfile
import warnings
from collections import Counter
from itertools import islice
from pathlib import Path

import psutil

from blast_agent.errors import InputError
from blast_agent.sources import open_source
from tests.sources.samples import make, pool

OURS = ["a.mat", "cells.mat", "a.seq", "big-endian.seq", "a.csq", "rjpeg", "frames.csv", "dat", "pgm", "a.blast"]
WRAPPED = ["a.npy", "a.npz", "a.tif", "imagej.tif", "optris", "png", "twelve.avi"]
EDGES = [bytes(4), b"\xff" * 4, b"\xff\xff\xff\x7f", b"\x7f\xff\xff\xff", b"\1\0\0\0", b"\0\0\0\1", b"\xff\xff"]
WORDS = [b",", b";", b"\n", b"\n\n", b'"', b".", b"-", b"e999", b"nan", b"\t", b" ", b"#", "²٣".encode(), b"9" * 5000]


def cap_memory(megabytes):
    """Allow this much more address space than the process has now."""
    limit = psutil.Process().memory_info().vms + megabytes * 2**20
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))


def damage(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 4, 16])):
        at = rng.randrange((len(data) if rng.random() < 0.5 else min(len(data), 300)) or 1)
        edge, span = rng.choice(EDGES), rng.choice([1, 4, 40, 400])
        match rng.randrange(7):
            case 0 | 1:
                data[at : at + 1] = rng.randbytes(1)
            case 2:
                data[at & ~3 : (at & ~3) + len(edge)] = edge
            case 3:
                data[at:at] = rng.choice(WORDS)
            case 4:
                del data[at : at + span]
            case 5:
                data[at:at] = data[rng.randrange(len(data) or 1) :][:span]
            case 6:
                del data[max(at, rng.randrange(len(data) or 1)) :]
    return data


def read_some(path):
    try:
        with open_source(path) as source:
            for frame in islice(source, 50):
                assert frame.pixels.size and frame.pixels.ndim in (2, 3)
    except InputError as error:
        assert path.name in str(error) and "MemoryError" not in str(error) and "allocate" not in str(error), error
        return "refused"
    return "read"


def hung(*_):
    raise SystemExit("hung")


def main(rounds, seed=0):
    logging.disable()
    warnings.simplefilter("error", RuntimeWarning)
    signal.signal(signal.SIGVTALRM, hung)
    with tempfile.TemporaryDirectory() as name:
        seeds = [Path(make(Path(name), kind, pool(3))) for kind in OURS + WRAPPED]
        seeds = [min(path.iterdir()) if path.is_dir() else path for path in seeds]
        assert {read_some(path) for path in seeds} == {"read"}
        cap_memory(500)
        outcomes = Counter()
        for path in seeds:
            good = path.read_bytes()
            for turn in range(rounds):
                path.write_bytes(damage(good, random.Random(f"{seed} {turn} {path.name}")))
                signal.setitimer(signal.ITIMER_VIRTUAL, 20)
                try:
                    outcomes[read_some(path)] += 1
                except BaseException as error:
                    error.add_note(f"seed {seed}, round {turn} of {path.name}")
                    raise
        print(dict(outcomes))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
