"""What is particular to each binary format."""

import struct

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from PIL import Image

from blast_agent.errors import InputError
from blast_agent.sources import open_source
from blast_agent.sources.formats import arrays as array_files
from tests.sources import samples
from tests.sources.samples import black_body, fff, pool, read

FRAMES = pool()
COLOUR = np.stack([FRAMES, FRAMES // 2, FRAMES // 3], axis=-1)
BYTES = (COLOUR >> 8).astype(np.uint8)
STACKS = arrays.arrays(
    st.sampled_from(["u1", "i1", "u2", "i2", "u4", "i4", "i8", "f4", "f8"]),
    st.tuples(st.integers(2, 6), st.integers(2, 7), st.integers(2, 7)),
)


def same(actual, expected):
    np.testing.assert_array_equal(actual, expected, strict=True)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("formats")


@given(STACKS, st.sampled_from("CF"), st.sampled_from("<>"), st.booleans(), st.booleans(), st.integers(0, 1))
def test_any_numpy_array(folder, frames, order, ends, last, zipped, start):
    stored = np.asarray(np.moveaxis(frames, 0, 2) if last else frames, frames.dtype.newbyteorder(ends), order)
    path = folder / ("a.npz" if zipped else "a.npy")
    (np.savez_compressed if zipped else np.save)(path, stored)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(array_files, "BLOCK_BYTES", 100)
        same(read(f"{path}#frame_axis={'last' if last else 'first'}&frames={start}:"), frames[start:])


@given(STACKS, st.booleans(), st.booleans(), st.from_regex("[a-z]{1,12}", fullmatch=True))
def test_any_array_that_scipy_writes_to_a_mat_file(folder, frames, packed, nested, name):
    stack = np.moveaxis(frames, 0, 2)
    content = {"z_text": "wall", "z_complex": np.ones((3, 3, 3)) * 1j, name: stack, "Fps": 40.0}
    scipy.io.savemat(folder / "a.mat", {"run": content} if nested else content, do_compression=packed)
    with open_source(f"{folder}/a.mat#frame_axis=last") as source:
        same(np.stack([frame.pixels for frame in source]), frames)
    assert source.fps == 40


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (FRAMES[0], FRAMES[:1]),
        (FRAMES[:, None], FRAMES),
        (FRAMES[..., None], FRAMES),
        (COLOUR, COLOUR),
        (COLOUR[0], COLOUR[:1]),
        (np.moveaxis(COLOUR, 3, 1), COLOUR),
        (FRAMES > 20_000, (FRAMES > 20_000).astype(np.uint8)),
    ],
)
def test_array_layouts(tmp_path, stored, expected):
    np.save(tmp_path / "a.npy", stored)
    same(read(tmp_path / "a.npy"), expected)


def test_a_mat_file_written_frames_first_is_told_by_its_proportions(tmp_path, caplog):
    scipy.io.savemat(tmp_path / "a.mat", {"T": pool(100)})
    same(read(tmp_path / "a.mat"), pool(100))
    assert "reading 100 frames of 10×14" in caplog.text


def test_a_flipped_bit_in_a_compressed_mat_file_is_noticed(tmp_path):
    noise = np.random.default_rng(0).integers(0, 256, (20, 20, 90), np.uint8)
    scipy.io.savemat(tmp_path / "a.mat", {"T": noise}, do_compression=True)
    data = bytearray((tmp_path / "a.mat").read_bytes())
    data[20_000] ^= 1
    (tmp_path / "a.mat").write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path / "a.mat")


@pytest.mark.parametrize("name", ["a.npz", "a.h5", "a.mat"])
def test_several_arrays_are_named_and_one_can_be_chosen(tmp_path, name):
    path, content = tmp_path / name, {"left": FRAMES, "right": FRAMES + 1}
    if name == "a.h5":
        with h5py.File(path, "w") as file:
            file.update(content)
    else:
        np.savez(path, **content) if name == "a.npz" else scipy.io.savemat(path, content)
    for uri in (path, f"{path}#dataset=centre"):
        with pytest.raises(InputError, match=r"left \(12×10×14\), right .*#dataset=left"):
            open_source(uri)
    same(read(f"{path}#dataset=right&frame_axis=first"), FRAMES + 1)


@pytest.mark.parametrize("stored", [np.array([{}]), np.arange(5), np.zeros((0, 4, 4)), np.ones((4, 4), complex)])
def test_arrays_that_are_no_frames(tmp_path, stored):
    np.save(tmp_path / "a.npy", stored)
    with pytest.raises(InputError, match=r"a\.npy .*save"):
        read(tmp_path / "a.npy")


def test_rates_stated_in_files(tmp_path):
    np.savez(tmp_path / "a.npz", frames=FRAMES, masks=FRAMES, fps=32.5)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("T", data=FRAMES).attrs["frame_rate"] = 32.5
    tifffile.imwrite(tmp_path / "a.tif", FRAMES, imagej=True, metadata={"axes": "TYX", "finterval": 1 / 32.5})
    for path in tmp_path.iterdir():
        with open_source(path) as source:
            assert source.fps == pytest.approx(32.5), path


@pytest.mark.parametrize(
    ("name", "write", "expected"),
    [
        ("a.png", lambda path: samples.png(path, COLOUR[0]), COLOUR[:1]),
        ("a.png", lambda path: Image.fromarray(BYTES[0]).convert("RGBA").save(path), BYTES[:1]),
        ("a.bmp", lambda path: Image.fromarray(BYTES[0]).save(path), BYTES[:1]),
        ("a.ppm", lambda path: Image.fromarray(BYTES[0]).save(path), BYTES[:1]),
        ("a.jp2", lambda path: path.write_bytes(imagecodecs.jpeg2k_encode(FRAMES[0], level=0)), FRAMES[:1]),
        ("a.pgm", lambda path: path.write_bytes(b"P5 2 1 4095 \x0f\xff\0\1"), np.uint16([[[4095, 1]]])),
        ("a.tif", lambda path: tifffile.imwrite(path, COLOUR, photometric="rgb"), COLOUR),
        ("a.tif", lambda path: tifffile.imwrite(path, FRAMES[:3], photometric="rgb", planarconfig=2), FRAMES[:3]),
        ("a.tif", lambda path: tifffile.imwrite(path, BYTES[:2], photometric="rgb"), BYTES[:2]),
        ("a.tif", lambda path: tifffile.imwrite(path, FRAMES, tile=(16, 16), compression="zlib"), FRAMES),
        ("a.tif", lambda path: tifffile.imwrite(path, FRAMES, truncate=True), FRAMES),
        ("a.tif", lambda path: tifffile.imwrite(path, FRAMES, ome=True), FRAMES),
        ("a.mkv", lambda path: samples.video(path, COLOUR, pixel_format="gbrp16le"), COLOUR),
        ("a.avi", lambda path: samples.video(path, BYTES, "rawvideo", "bgr24"), BYTES),
        ("a.avi", lambda path: samples.video(path, BYTES[..., 0].copy(), "rawvideo", "gray"), BYTES[..., 0]),
        ("a.mov", lambda path: samples.video(path, FRAMES.astype(">u2"), "png", "gray16be"), FRAMES),
    ],
)
def test_pictures_and_video_keep_their_values(tmp_path, name, write, expected):
    write(tmp_path / name)
    (tmp_path / name).rename(tmp_path / "no extension")
    same(read(tmp_path / "no extension"), expected)


def test_previews_in_a_tiff_are_not_frames(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for pixels, preview in zip(FRAMES, BYTES, strict=True):
            tiff.write(preview)
            tiff.write(pixels)
    same(read(f"{tmp_path}/a.tif#frames=2:"), FRAMES[2:])


def test_a_run_of_two_page_thermal_frames_in_one_tiff_is_not_read_as_colour(tmp_path):
    samples.optris(tmp_path / "one.tif", FRAMES[0])
    with tifffile.TiffFile(tmp_path / "one.tif") as one, tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for page in list(one.pages) * 3:
            tiff.write(page.asarray(), metadata=None)
    np.testing.assert_allclose(read(tmp_path / "a.tif"), [(FRAMES[0] - 1000.0) / 10] * 3, atol=1e-3)


def test_a_tiff_that_is_cut_short_counts_its_loss(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for pixels in FRAMES:
            tiff.write(pixels, metadata=None)
    whole = (tmp_path / "a.tif").read_bytes()
    for cut in range(len(whole) // 2, len(whole) // 2 + 480, 40):
        (tmp_path / "a.tif").write_bytes(whole[:cut])
        with open_source(tmp_path / "a.tif") as source:
            frames = np.stack([frame.pixels for frame in source])
        same(frames, FRAMES[: len(frames)])
        assert source.skipped


def test_ten_bit_yuv_keeps_more_than_256_levels(tmp_path):
    ramp = np.linspace(0, 65535, 1024).astype(np.uint16).reshape(1, 32, 32, 1).repeat(3, axis=3)
    samples.video(tmp_path / "a.mkv", ramp, pixel_format="yuv444p10le")
    assert len(np.unique(read(tmp_path / "a.mkv")[..., 1])) > 800


def test_a_gap_in_a_video_s_times_is_kept_unless_a_rate_is_given(tmp_path):
    samples.video(tmp_path / "a.mkv", FRAMES[:4], fps=30, times=[0, 1, 2, 33])
    assert [frame.time_s for frame in open_source(tmp_path / "a.mkv")] == pytest.approx([0, 1 / 30, 2 / 30, 1.1])
    assert [frame.time_s for frame in open_source(f"{tmp_path}/a.mkv#fps=1")] == [0, 1, 2, 3]


def test_a_video_that_is_cut_short_says_so(tmp_path, caplog):
    samples.video(tmp_path / "a.avi", pool(60), "rawvideo")
    (tmp_path / "a.avi").write_bytes((tmp_path / "a.avi").read_bytes()[:-8000])
    frames = read(tmp_path / "a.avi")
    same(frames, pool(60)[: len(frames)])
    assert "cut short" in caplog.text


@pytest.mark.parametrize("height", [10, -10])
def test_a_sixteen_bit_avi_without_a_label_either_way_up(tmp_path, height):
    samples.video(tmp_path / "a.avi", FRAMES, "rawvideo")
    data = bytearray((tmp_path / "a.avi").read_bytes())
    struct.pack_into("<iHHI", data, data.index(b"strf") + 16, height, 1, 16, 0)
    (tmp_path / "a.avi").write_bytes(data)
    same(read(tmp_path / "a.avi"), FRAMES[:, ::-1] if height > 0 else FRAMES)


def test_a_playlist_in_disguise_opens_no_other_file(tmp_path):
    samples.video(tmp_path / "other.mkv", FRAMES)
    (tmp_path / "a.avi").write_text("ffconcat version 1.0\nfile other.mkv\n")
    with pytest.raises(InputError, match=r"a\.avi"):
        read(tmp_path / "a.avi")


def test_the_flir_marker_among_the_pixels_starts_no_frame(tmp_path):
    frames = pool(3, (40, 40))
    decoy = np.frombuffer(fff(FRAMES[0]), "<u2")
    frames[1].ravel()[: len(decoy)] = decoy
    samples.seq(tmp_path / "a.seq", frames)
    celsius = read(tmp_path / "a.seq")
    assert celsius.shape == frames.shape
    np.testing.assert_allclose(celsius[2], black_body(frames[2]), atol=1e-3)


@given(st.sets(st.integers(0, 11), max_size=4), st.sampled_from("<>"), st.integers(0, 900))
def test_damaged_flir_frames_are_counted_and_the_rest_keep_their_numbers(folder, damaged, order, cut):
    parts = [fff(counts, order, number / 50) for number, counts in enumerate(FRAMES)]
    data = b"".join(part[:20] + bytes(40) + part[60:] if n in damaged and n else part for n, part in enumerate(parts))
    (folder / "a.seq").write_bytes(data[: len(data) - cut])
    whole = [n for n in range(12) if not (n in damaged and n) and not (cut and n == 11)]
    with open_source(folder / "a.seq") as source:
        frames = list(source)
    assert [frame.number for frame in frames] == whole
    np.testing.assert_allclose([frame.pixels for frame in frames], black_body(FRAMES[whole]), atol=1e-3)
    assert source.skipped == 12 - len(whole)


def test_emissivity_is_allowed_for(tmp_path):
    r1, b, f, o, r2 = samples.PLANCK.values()
    hot, room = (r1 / (r2 * (np.exp(b / kelvin) - f)) - o for kelvin in (473.15, 293.15))
    (tmp_path / "a.fff").write_bytes(fff(np.full((4, 4), round(0.4 * hot + 0.6 * room)), emissivity=0.4))
    np.testing.assert_allclose(read(tmp_path / "a.fff"), 200, atol=0.01)


def test_flir_without_calibration_gives_counts_and_says_so(tmp_path, caplog):
    (tmp_path / "a.fff").write_bytes(fff(FRAMES[0], emissivity=0))
    same(read(tmp_path / "a.fff"), FRAMES[:1])
    assert "raw counts" in caplog.text


@pytest.mark.parametrize("pack", [None, imagecodecs.png_encode])
def test_the_other_forms_of_radiometric_jpeg(tmp_path, pack):
    samples.radiometric_jpeg(tmp_path / "a.jpg", FRAMES[0], pack)
    np.testing.assert_allclose(read(tmp_path / "a.jpg"), black_body(FRAMES[:1]), atol=1e-3)


def test_clamir_needs_no_options(tmp_path):
    frames = (pool(3, (64, 64)) // 2).astype(np.int16) - 5000
    samples.raw(tmp_path / "a.dat", frames, frame_header=bytes(60), dtype="<i2")
    same(read(tmp_path / "a.dat"), frames)


def test_raw_is_refused_without_a_layout_that_fits(tmp_path):
    (tmp_path / "a.raw").write_bytes(FRAMES.tobytes()[:-5])
    with pytest.raises(InputError, match="#shape="):
        read(tmp_path / "a.raw")
    with pytest.raises(InputError, match=r"275 over.*frames=0:11"):
        read(f"{tmp_path}/a.raw#shape=10x14&dtype=uint16")
    same(read(f"{tmp_path}/a.raw#shape=10x14&dtype=uint16&frames=0:11"), FRAMES[:11])


def test_matroska_that_is_cut_short_says_so_and_a_whole_one_does_not(tmp_path, caplog):
    samples.video(path := tmp_path / "a.mkv", pool(40), times=[*range(20), *range(50, 70)])
    assert len(read(path)) == 40 and not caplog.text
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert len(read(path)) < 40 and "cut short" in caplog.text
