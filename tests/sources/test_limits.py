"""Hostile files and long ones."""

import struct
import subprocess
import sys
import tracemalloc
import zipfile
import zlib

import h5py
import pytest
import tifffile
from numpy.lib import format as npy
from PIL import Image

from blast_agent.sources import open_source
from tests.sources import samples
from tests.sources.samples import make, pool
from tests.support.commands import ROOT

REFUSE_EACH = """
import sys, av, h5py, imagecodecs, tifffile, PIL.Image
from tests.sources.fuzz import InputError, cap_memory, open_source
cap_memory(200)
for path in sys.argv[1:]:
    try:
        next(iter(open_source(path)))
    except InputError as error:
        print(error)
"""


def python(*args):
    done = subprocess.run([sys.executable, *args], cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


def patch(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))


def write_absurd_headers(folder):
    frames, side = pool(3), 60_000
    with (folder / "a.npy").open("wb") as file:
        npy.write_array_header_1_0(file, {"descr": "<u2", "fortran_order": False, "shape": (10**9, side, side)})
    (folder / "header.npy").write_bytes(b"\x93NUMPY\2\0\xff\xff\xff\xff")
    with zipfile.ZipFile(folder / "a.npz", "w") as archive:
        archive.write(folder / "a.npy", "frames.npy")
    for name, shape in (("wide.h5", (5, side, side)), ("long.h5", (10**12, 64, 64))):
        with h5py.File(folder / name, "w") as file:
            file.create_dataset("frames", shape, "u2", chunks=(1, 64, 64))
    make(folder, "a.mat", frames)
    patch(folder / "a.mat", struct.pack("<3I", 10, 14, 3), struct.pack("<3I", side, side, 3))
    tifffile.imwrite(folder / "a.tif", frames[0], metadata=None)
    with tifffile.TiffFile(folder / "a.tif", mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength"):
            tiff.pages[0].tags[tag].overwrite(side)
    tifffile.imwrite(folder / "imagej.tif", frames[0], description="ImageJ=1.5\nimages=999999999", metadata=None)
    samples.png(folder / "a.png", frames[0])
    head = b"IHDR" + struct.pack(">II5B", side, side, 16, 0, 0, 0, 0)
    patch(folder / "a.png", (folder / "a.png").read_bytes()[12:33], head + zlib.crc32(head).to_bytes(4))
    for name, form in (("a.jpg", ">HH"), ("a.bmp", "<II")):
        Image.new("L", (37, 37)).save(folder / name)
        patch(folder / name, struct.pack(form, 37, 37), struct.pack(form, side, side))
    (folder / "a.pgm").write_bytes(b"P5 60000 60000 65535 ..")
    samples.seq(folder / "a.seq", frames)
    patch(folder / "a.seq", struct.pack("<3H", 2, 14, 10), struct.pack("<3H", 2, side, side))
    samples.video(folder / "a.avi", frames)
    patch(folder / "a.avi", struct.pack("<II", 14, 10), struct.pack("<II", 15_000, 15_000))


def test_absurd_sizes_are_refused_under_a_memory_cap(tmp_path):
    write_absurd_headers(tmp_path)
    paths = sorted(tmp_path.iterdir())
    refusals = python("-c", REFUSE_EACH, *paths).splitlines()
    for path, refusal in zip(paths, refusals, strict=True):
        assert str(path) in refusal
        assert "Memory" not in refusal and "allocate" not in refusal


def test_damaged_files_give_frames_or_a_plain_refusal():
    outcomes = python("-m", "tests.sources.fuzz", "100")
    assert "read" in outcomes and "refused" in outcomes


@pytest.mark.parametrize(
    "kind", ["a.npy", "a.npz", "chunked.h5", "a.mat", "a.tif", "a.mkv", "a.seq", "frames.csv", "a.blast"]
)
def test_frames_are_not_kept(tmp_path, kind):
    frames = pool(200, (24, 32) if kind == "frames.csv" else (48, 64))
    with open_source(make(tmp_path, kind, frames)) as source:
        stream = iter(source)
        next(stream)
        tracemalloc.start()
        try:
            count = 1 + sum(1 for _ in zip(range(120), stream, strict=False))
            held = tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()
    assert count == 121
    assert held < 60 * frames[0].nbytes
