"""Which numbers of a file are the picture, and sound files that must not be called damaged."""

import gzip

import av
import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image, ImageOps

from blast_agent.errors import InputError
from blast_agent.sources import Frame, open_source
from blast_agent.sources.recording import RecordingWriter
from tests.sources import samples
from tests.sources.samples import pool, read

FRAMES = pool()
GREY = (FRAMES >> 8).astype(np.uint8)
TWO = np.stack([FRAMES // 2, FRAMES], axis=1)
same = np.testing.assert_array_equal


@pytest.mark.parametrize(
    "write",
    [
        lambda path: tifffile.imwrite(path, TWO, ome=True, metadata={"axes": "TCYX"}),
        lambda path: tifffile.imwrite(path, TWO.swapaxes(0, 1), ome=True, metadata={"axes": "CTYX"}),
        lambda path: tifffile.imwrite(path, TWO, imagej=True, metadata={"axes": "TCYX"}),
        lambda path: tifffile.imwrite(path, TWO, imagej=True, truncate=True, metadata={"axes": "TCYX"}),
        lambda path: tifffile.imwrite(path, TWO),
        lambda path: np.save(path, TWO),
        lambda path: np.save(path, np.moveaxis(TWO, 1, 3)),
    ],
)
def test_channels_are_not_frames(tmp_path, write):
    write(path := tmp_path / "a.npy")
    for uri in (path, f"{path}#channel=2"):
        with pytest.raises(InputError, match=r"2 channels.*#channel=0"):
            read(uri)
    same(read(f"{path}#channel=1&frames=3:"), FRAMES[3:])


def test_slices_over_time_are_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", TWO, imagej=True, metadata={"axes": "TZYX"})
    with pytest.raises(InputError, match="12 along T × 2 along Z"):
        read(tmp_path / "a.tif")


@pytest.mark.parametrize("code", range(1, 9))
@pytest.mark.parametrize("name", ["a.jpg", "a.tif"])
def test_an_image_is_turned_as_a_viewer_turns_it(tmp_path, name, code):
    exif = Image.Exif()
    exif[274] = code
    Image.fromarray(GREY[0]).save(tmp_path / name, exif=exif)
    stored = Image.fromarray(read(f"{tmp_path / name}#orientation=stored")[0])
    stored.getexif()[274] = code
    assert stored.size == (14, 10)
    same(read(tmp_path / name)[0], ImageOps.exif_transpose(stored))


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("turns", range(4))
def test_a_video_is_turned_as_a_player_turns_it(tmp_path, turns, mirrored):
    with av.open(tmp_path / "a.mov", "w") as container:
        stream = container.add_stream("png", rate=50, height=10, width=14, pix_fmt="gray")
        stream.set_display_rotation(90 * turns, hflip=mirrored)
        for pixels in GREY:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "gray")))
        container.mux(stream.encode())
    turned = np.rot90(GREY, turns, (1, 2))
    same(read(tmp_path / "a.mov"), turned[..., ::-1] if mirrored else turned)


def test_an_avi_without_its_palette(tmp_path):
    frames = np.ascontiguousarray(GREY[..., :12])
    samples.video(path := tmp_path / "a.avi", frames, "rawvideo", "gray")
    path.write_bytes(path.read_bytes().replace(b"Y800", bytes(4)))
    same(np.sort(read(path), axis=1), np.sort(frames, axis=1))


@pytest.mark.parametrize("chunks", [(1, 10, 14), (5, 4, 4), (64, 10, 14)])
def test_room_that_was_never_written_is_left_out(tmp_path, chunks, caplog):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("ir", (10**7, 10, 14), "u2", chunks=chunks, fillvalue=7)[:12] = FRAMES
    same(read(tmp_path / "a.h5"), FRAMES)
    assert "only 12 were written" in caplog.text


def test_frames_that_were_never_written_keep_their_numbers(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("ir", FRAMES.shape, "u2", chunks=(1, 10, 14))[[1, 2, 5]] = FRAMES[:3]
    assert [frame.number for frame in open_source(tmp_path / "a.h5")] == [1, 2, 5]


@pytest.mark.parametrize("blank", [0, np.nan])
def test_an_array_that_ends_blank_says_so(tmp_path, blank, caplog):
    np.save(tmp_path / "a.npy", np.concatenate([FRAMES, np.full((4, 10, 14), blank)]))
    assert len(read(tmp_path / "a.npy")) == 16 and "4 empty frames" in caplog.text and "frames=:12" in caplog.text


def test_the_axis_of_time_is_taken_from_its_label_or_else_doubted(tmp_path, caplog):
    frames = pool(20, (48, 64))
    np.save(tmp_path / "a.npy", np.moveaxis(frames, 0, 2))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("ir", data=np.moveaxis(frames, 0, 2)).dims[2].label = "time"
    same(read(tmp_path / "a.h5"), frames)
    assert not caplog.text
    read(tmp_path / "a.npy")
    assert "frame_axis=last" in caplog.text


def test_matlab_movies_in_colour_or_with_a_colour_map(tmp_path):
    colour = np.stack([GREY, GREY // 2, GREY // 3], axis=-1)
    for frames, table in ((colour, np.zeros((0, 0))), (GREY, np.ones((256, 3)))):
        movie = np.array([[(pixels, table) for pixels in frames]], [("cdata", "O"), ("colormap", "O")])
        scipy.io.savemat(tmp_path / "a.mat", {"M": movie})
        same(read(tmp_path / "a.mat"), frames)
    samples.mat_cells(tmp_path / "a.mat", colour)
    same(read(tmp_path / "a.mat"), colour)


def test_hdf5_links_of_every_kind(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["camera/ir"] = FRAMES
        file["soft"], file["camera/loop"], file["hard"] = (
            h5py.SoftLink("/camera"),
            h5py.SoftLink("/"),
            file["camera/ir"],
        )
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["entry"] = h5py.ExternalLink("data.h5", "/camera")
    for uri in ("data.h5", "data.h5#dataset=soft/ir", "data.h5#dataset=/camera/ir", "master.h5"):
        same(read(f"{tmp_path}/{uri}"), FRAMES)
    (tmp_path / "data.h5").unlink()
    with pytest.raises(InputError, match=r"entry is a link to data\.h5, which is missing"):
        read(tmp_path / "master.h5")


def test_a_compression_that_needs_a_plug_in_is_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        data = file.create_dataset("ir", (2, 4, 4), "u2", chunks=(2, 4, 4), compression=400, allow_unknown_filter=True)
        data.id.write_direct_chunk((0, 0, 0), b"packed")
    with pytest.raises(InputError, match="compressed with filter 400"):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize("name", ["a.avi", "a.seq", "a.mjpg"])
@pytest.mark.parametrize(
    ("content", "said"),
    [
        (gzip.compress(FRAMES.tobytes()), "unpack"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 12\n", "Git LFS"),
        (b"\n<!DOCTYPE html><title>Sign in</title>", "web page"),
        (b"\xed\xfe\0\0" + "Norpix seq".encode("utf-16-le"), "NorPix"),
    ],
    ids=["gzip", "pointer", "page", "norpix"],
)
def test_a_sound_file_of_another_kind_is_named(tmp_path, name, content, said):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=said):
        read(tmp_path / name)


def test_a_saved_stream_of_a_web_camera(tmp_path):
    part = b"--frame\r\nContent-Type: image/jpeg\r\n\r\n" + imagecodecs.jpeg8_encode(GREY[0]) + b"\r\n"
    (tmp_path / "stream").write_bytes(5 * part)
    assert len(read(tmp_path / "stream")) == 5


def test_text_is_known_whatever_its_extension(tmp_path):
    np.savetxt(tmp_path / "a.seq", FRAMES[0], "%d")
    np.savetxt(tmp_path / "a.pgm", FRAMES[0].reshape(-1, 7), "%d", header="P2\n14 10\n65535", comments="")
    for path in tmp_path.iterdir():
        same(read(path), FRAMES[:1])


def test_a_csq_that_lacks_its_last_padding_keeps_its_last_frame(tmp_path):
    samples.seq(path := tmp_path / "a.csq", FRAMES, pack=lambda counts: imagecodecs.jpegls_encode(counts) + bytes(8))
    whole = path.read_bytes()
    for cut, count in ((3, 12), (8, 12), (20, 11)):
        path.write_bytes(whole[:-cut])
        assert len(read(path)) == count


def test_a_range_outside_a_clip_names_the_clip_s_numbers(tmp_path):
    with RecordingWriter(tmp_path / "a.blast", fps=50) as writer:
        for number, pixels in enumerate(FRAMES, 1511):
            writer.write(Frame(number, number / 50, pixels))
    for wanted, said in (("0:10", "first frame has the number 1511"), ("2000:", "from 1511 to 1522")):
        with pytest.raises(InputError, match=said):
            read(f"{tmp_path}/a.blast#frames={wanted}")


def write_rows(path, rows, end="\n"):
    path.write_text("".join(",".join(map(str, row)) + end for row in rows))
    return path


@pytest.mark.parametrize("top", [None, 300 + 2 * np.arange(14), np.linspace(-2, 2, 14).round(2)])
@pytest.mark.parametrize("side", [None, 70 - np.arange(10), 0.25 * np.arange(10)])
def test_coordinates_round_a_text_frame_are_not_pixels(tmp_path, top, side):
    rows = [*([] if top is None else [top]), *FRAMES[0]]
    if side is not None:
        rows = [[label, *row] for label, row in zip([0, *side][-len(rows) :], rows, strict=True)]
    same(read(write_rows(tmp_path / "a.csv", rows)), FRAMES[:1])


@pytest.mark.parametrize("lead", [[], ["12:00:01.5"], [0.5], [7, 0.5]])
@pytest.mark.parametrize("heading", [[], [f"p{n}" for n in range(140)], range(140)])
def test_a_frame_to_each_line(tmp_path, lead, heading, caplog):
    rows = [[*lead, *pixels.ravel()] for pixels in FRAMES]
    same(read(f"{write_rows(tmp_path / 'a.csv', [['t'] * len(lead) + [*heading], *rows])}#shape=10x14"), FRAMES)
    read(write_rows(tmp_path / "b.csv", rows))
    assert "#shape=10x14" in caplog.text


def test_an_empty_last_column_is_named_and_can_be_kept(tmp_path, caplog):
    path = write_rows(tmp_path / "a.csv", FRAMES[0], end=",\n")
    same(read(path), FRAMES[:1])
    assert "last column is empty" in caplog.text
    same(read(f"{path}#shape=10x15")[0], np.c_[FRAMES[0], np.full(10, np.nan)])
