"""The files of high-speed cameras, made here from descriptions of their formats."""

import struct

import numpy as np
import pytest

from blast_agent import InputError, open_source
from tests.sources.samples import pool, read

FRAMES = pool(12, (6, 16)) >> 4
TIMES = np.r_[0:6, 106:112] / 2000
"""Half the rate that the headers state, with a pause."""


def stored(pixels, bits):
    if bits % 8 == 0:
        return pixels.astype(f"<u{bits // 8}").tobytes()
    return np.packbits((pixels.reshape(-1, 1) >> np.arange(bits)[::-1] & 1).astype("u1")).tobytes()


def photron(folder, bits, xml=False, colour="Mono"):
    frames = FRAMES >> max(12 - bits, 0)
    (folder / "shot.mraw").write_bytes(stored(frames, bits))
    text = "#Camera Information Header\r\nComment Text : 20°\r\nRecord Rate(fps) : 2000\r\nTotal Frame : 12\r\n"
    text += f"Image Width : 16\r\nImage Height : 6\r\nColor Type : {colour}\r\nColor Bit : {bits}\r\n"
    if xml:
        text = (
            "CIHX\0\1<?xml version='1.0'?><cih><recordInfo><recordRate>2000</recordRate></recordInfo><frameInfo>"
            "<totalFrame>12</totalFrame></frameInfo><imageDataInfo><resolution><width>16</width><height>6</height>"
            f"</resolution><colorInfo><bit>{bits}</bit></colorInfo></imageDataInfo></cih>\0ÿ"
        )
    (folder / ("shot.cihx" if xml else "shot.cih")).write_bytes(text.encode("cp1252"))
    return frames


def cine(path, packing):
    setup = bytearray(8000)
    struct.pack_into("<2sH", setup, 140, b"ST", len(setup))
    struct.pack_into("<I", setup, 768, 4000)
    struct.pack_into("<I", setup, 896, 12 if packing else 16)
    ticks = (TIMES * 2**32).round().astype("<u8") + np.uint64(1_700_000_000 << 32)
    blocks = struct.pack("<IH2x4x", 12, 1003) + struct.pack("<IH2x", 8 + ticks.nbytes, 1002) + ticks.tobytes()
    images = [stored(frame, 12) if packing else stored(frame[::-1], 16) for frame in FRAMES]
    images = [struct.pack("<II", 8, len(image)) + image for image in images]
    index = 84 + len(setup) + len(blocks)
    places = index + 8 * len(images) + len(images[0]) * np.arange(len(images), dtype="<u8")
    head = struct.pack("<2sHHHiIiIIII8x", b"CI", 44, 0, 1, 0, 12, 0, 12, 44, 84, index)
    bitmap = struct.pack("<IiiHHI20x", 40, 16, 6, 1, 16, packing)
    path.write_bytes(head + bitmap + setup + blocks + places.tobytes() + b"".join(images))
    return path


def norpix(path, version, form=100):
    head = bytearray(8192 if version >= 5 else 1024)
    struct.pack_into("<I24sii", head, 0, 0xFEED, "Norpix seq".encode("utf-16-le"), version, 1024)
    struct.pack_into("<9Id", head, 548, 16, 6, 16, 12, 192, form, 12, 0, 512, 4000)
    stamps = [struct.pack("<IHH", 1_700_000_000, *divmod(round(time * 1e6), 1000)) for time in TIMES]
    images = [(stored(frame, 16) + stamp).ljust(512, b"\0") for frame, stamp in zip(FRAMES, stamps, strict=True)]
    path.write_bytes(head + b"".join(images))
    return path


@pytest.mark.parametrize("bits", [8, 10, 12, 16])
@pytest.mark.parametrize("xml", [False, True])
def test_photron_by_either_of_its_files_and_whatever_raw_layout_is_given(tmp_path, bits, xml):
    frames = photron(tmp_path, bits, xml)
    for name in ("shot.mraw", "shot.cihx" if xml else "shot.cih", "shot.mraw#shape=6x16&dtype=uint16"):
        np.testing.assert_array_equal(read(tmp_path / name), frames)
    with open_source(tmp_path / "shot.mraw") as source:
        assert source.fps == 2000


@pytest.mark.parametrize(("make", "variant"), [(cine, 0), (cine, 1024), (norpix, 5)])
def test_frames_come_with_their_own_times(tmp_path, make, variant):
    with open_source(make(tmp_path / "shot", variant)) as source:
        frames = list(source)
    np.testing.assert_array_equal([frame.pixels for frame in frames], FRAMES)
    assert [frame.time_s for frame in frames] == pytest.approx(TIMES, abs=1e-7)
    assert source.fps == pytest.approx(2000, rel=0.01)


def test_an_older_norpix_sequence(tmp_path):
    np.testing.assert_array_equal(read(norpix(tmp_path / "a.seq", 3)), FRAMES)


def test_what_is_not_read_gets_a_way_out_and_no_hint_of_a_raw_read(tmp_path):
    photron(tmp_path, 12, colour="Color")
    for name in ("alone.mraw", "a.mrf", "cut.mraw"):
        (tmp_path / name).write_bytes(stored(FRAMES[:8], 12))
    (tmp_path / "cut.cih").write_bytes((tmp_path / "shot.cih").read_bytes().replace(b": Color", b": Mono"))
    for path, way_out in (
        (tmp_path / "shot.mraw", "PFV"),
        (tmp_path / "alone.mraw", r"alone\.cihx"),
        (tmp_path / "cut.mraw", "12 frames of 12 bits"),
        (tmp_path / "a.mrf", "IDT.*TIFF"),
        (cine(tmp_path / "a.cine", 256), "PCC"),
        (norpix(tmp_path / "a.seq", 5, form=102), "StreamPix"),
    ):
        with pytest.raises(InputError, match=way_out) as refusal:
            read(path)
        assert "dtype" not in str(refusal.value)


@pytest.mark.parametrize(("make", "variant"), [(cine, 0), (cine, 1024), (norpix, 5)])
def test_a_file_cut_before_its_frames_is_refused(tmp_path, make, variant):
    whole = (path := make(tmp_path / "shot", variant)).read_bytes()
    for length in (30, 700, 8200):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="again"):
            read(path)
