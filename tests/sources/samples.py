"""Writers of every kind of recording, by other people's libraries wherever there is one."""

import struct
from fractions import Fraction

import av
import h5py
import imagecodecs
import numpy as np
import scipy.io
import tifffile
from PIL import Image

from blast_agent.sources import Frame, open_source
from blast_agent.sources.recording import RecordingWriter


def pool(count=12, shape=(10, 14), seed=0):
    """A hot spot in noise, using all 16 bits, so that any cut in depth shows."""
    y, x = np.indices(shape)
    spot = 9000 + 50_000 * np.exp(-((y / shape[0] - 0.4) ** 2 + (x / shape[1] - 0.6) ** 2) / 0.1)
    return (spot + np.random.default_rng(seed).integers(0, 200, (count, *shape))).astype(np.uint16)


def read(uri, options=None):
    with open_source(str(uri), options) as source:
        return np.stack([frame.pixels for frame in source])


def video(path, frames, codec="ffv1", pixel_format="gray16le", fps=50, times=None):
    with av.open(str(path), "w", format="avi" if path.suffix == ".ravi" else None) as container:
        stream = container.add_stream(codec, rate=fps)
        stream.height, stream.width = frames.shape[1:3]
        stream.pix_fmt = pixel_format
        for number, pixels in enumerate(frames):
            if pixels.ndim == 3:
                frame = av.VideoFrame.from_ndarray(pixels, "rgb24" if pixels.itemsize == 1 else "rgb48le")
            else:
                frame = av.VideoFrame(stream.width, stream.height, pixel_format)
                rows = np.zeros((stream.height, frame.planes[0].line_size), np.uint8)
                rows[:, : pixels[0].nbytes] = pixels.view(np.uint8)
                frame.planes[0].update(rows.tobytes())
            frame.pts, frame.time_base = times[number] if times else number, Fraction(1, fps)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


def hdf5(path, frames, **how):
    with h5py.File(path, "w") as file:
        file["time"] = np.arange(len(frames))
        file.create_dataset("camera/ir", data=frames, **how)


def hdf5_series(path, frames):
    with h5py.File(path, "w") as file:
        for number, pixels in enumerate(frames):
            file[f"frame_{number}"] = pixels


def mat73(path, frames):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["T"] = frames.transpose(0, 2, 1)  # MATLAB's H×W×N, as HDF5 sees it.
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def mat_cells(path, frames):
    cells = np.empty((1, len(frames)), object)
    cells[0, :] = list(frames)
    scipy.io.savemat(path, {"run": {"note": "wall", "T": cells}}, do_compression=True)


def blast(path, frames):
    with RecordingWriter(path, fps=50) as writer:
        for number, pixels in enumerate(frames):
            writer.write(Frame(number, number / 50, pixels), {"layer": number // 5})


def text_frames(path, frames):
    with path.open("w") as file:
        for number, pixels in enumerate(frames):
            file.write(f"Frame {number}\n")
            np.savetxt(file, pixels, "%d", ";")


PLANCK = {"r1": 17000.0, "b": 1430.0, "f": 1.0, "o": -3000, "r2": 0.012}


def black_body(counts):
    r1, b, f, o, r2 = PLANCK.values()
    return b / np.log(r1 / (r2 * (counts.astype(float) + o)) + f) - 273.15


def fff(counts, order="<", time_s=0.0, pack=None, emissivity=1.0):
    """One FLIR frame, of a body at no distance and behind no window."""
    info = bytearray(0x470)
    struct.pack_into(order + "H", info, 0, 2)
    struct.pack_into(order + "6f4xf", info, 0x20, emissivity, 0, 293.15, 293.15, 293.15, 1, 0.5)
    struct.pack_into(order + "3f", info, 0x58, PLANCK["r1"], PLANCK["b"], PLANCK["f"])
    struct.pack_into(order + "5f", info, 0x70, 0.006569, 0.01262, -0.002276, -0.00667, 1.9)
    struct.pack_into(order + "if", info, 0x308, PLANCK["o"], PLANCK["r2"])
    struct.pack_into(order + "II", info, 0x384, 1_700_000_000 + int(time_s), round(time_s % 1 * 1000))
    raw = struct.pack(order + "HHH26x", 2, *counts.shape[::-1])
    raw += pack(counts) if pack else counts.astype(order + "u2").tobytes()
    header = struct.pack(order + "4s16xIII32x", b"FFF\0", 100, 64, 2)
    directory = struct.pack(order + "HH8xII12x", 32, 1, 128, len(info))
    directory += struct.pack(order + "HH8xII12x", 1, 2, 128 + len(info), len(raw))
    return header + directory + info + raw


def seq(path, frames, **how):
    with path.open("wb") as file:
        for number, counts in enumerate(frames):
            file.write(fff(counts, time_s=number / 50, **how))


def radiometric_jpeg(path, counts, pack=lambda counts: imagecodecs.png_encode(counts.byteswap())):
    Image.new("RGB", (32, 24)).save(path, "JPEG")
    picture, data = path.read_bytes(), fff(counts, pack=pack)
    parts = [data[at : at + 700] for at in range(0, len(data), 700)]
    segments = [
        b"\xff\xe1" + struct.pack(">H5sBBB", len(part) + 10, b"FLIR\0", 1, index, len(parts) - 1) + part
        for index, part in enumerate(parts)
    ]
    path.write_bytes(picture[:2] + b"".join(segments) + picture[2:])


def optris(path, counts):
    data = np.zeros((*counts.shape, 4), np.uint8)
    data[..., 1], data[..., 2] = counts >> 8, counts & 255
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(np.full((20, 28, 3), 117, np.uint8), metadata=None)
        tiff.write(data, compression="lzw", metadata=None)


def png(path, pixels):
    path.write_bytes(imagecodecs.png_encode(pixels))


def pgm(path, pixels):
    path.write_bytes(b"P5\n# camera\n%d %d\n65535\n" % pixels.shape[::-1] + pixels.astype(">u2").tobytes())


def folder_of(write, name):
    def write_all(path, frames):
        path.mkdir()
        for number, pixels in enumerate(frames):
            write(path / name.format(number), pixels)

    return write_all


def raw(path, frames, header=b"", frame_header=b"", dtype="<u2"):
    path.write_bytes(header + b"".join(frame_header + pixels.astype(dtype).tobytes() for pixels in frames))


def _same(frames):
    return frames


# File name with options: its writer, and what must come back.
RECORDINGS = {
    "a.npy": (np.save, _same),
    "fortran.npy": (lambda path, frames: np.save(path, np.asfortranarray(frames.astype(">u2"))), _same),
    "last.npy#frame_axis=last": (lambda path, frames: np.save(path, np.moveaxis(frames, 0, 2).copy()), _same),
    "a.npz": (lambda path, frames: np.savez_compressed(path, t=np.arange(9), ir=frames, mask=frames[0]), _same),
    "series.npz": (lambda path, frames: np.savez(path, *frames), _same),
    "a.h5": (hdf5, _same),
    "chunked.h5": (lambda path, frames: hdf5(path, frames, chunks=(5, 4, 4), compression="gzip"), _same),
    "series.h5": (hdf5_series, _same),
    "a.mat": (lambda path, frames: scipy.io.savemat(path, {"T": np.moveaxis(frames, 0, 2), "n": 1}), _same),
    "first.mat#frame_axis=first": (lambda p, frames: scipy.io.savemat(p, {"T": frames}, do_compression=True), _same),
    "cells.mat": (mat_cells, _same),
    "v73.mat": (mat73, _same),
    "a.tif": (tifffile.imwrite, _same),
    "big.TIFF": (lambda p, frames: tifffile.imwrite(p, frames, bigtiff=True, byteorder=">", compression="lzw"), _same),
    "float.tif": (lambda path, frames: tifffile.imwrite(path, frames / np.float32(8)), lambda f: f / np.float32(8)),
    "imagej.tif": (lambda p, frames: tifffile.imwrite(p, frames, imagej=True, truncate=True, byteorder=">"), _same),
    "a.mkv": (video, _same),
    "twelve.avi": (lambda path, frames: video(path, frames >> 4, pixel_format="gray12le"), lambda f: f >> 4),
    "a.ravi": (lambda path, frames: video(path, frames, "rawvideo", "yuyv422"), _same),
    "a.bin#shape=10x14&dtype=uint16be&header=7&frame_header=3": (
        lambda path, frames: raw(path, frames, b"\xff\xd8\xffhead", b"abc", ">u2"),
        _same,
    ),
    "a.seq": (seq, black_body),
    "big-endian.seq": (lambda path, frames: seq(path, frames, order=">"), black_body),
    "a.csq": (lambda path, frames: seq(path, frames, pack=imagecodecs.jpegls_encode), black_body),
    "frames.csv": (text_frames, lambda frames: frames.astype(float)),
    "a.blast": (blast, _same),
    "png": (folder_of(png, "Bild_ä{}.PNG"), _same),
    "pgm": (folder_of(pgm, "{}.pgm"), _same),
    "bare": (folder_of(tifffile.imwrite, "Frame_{}"), _same),
    "optris": (folder_of(optris, "{}.tiff"), lambda frames: (frames - 1000.0) / 10),
    "rjpeg": (folder_of(radiometric_jpeg, "IR_{}.jpg"), black_body),
    "dat": (folder_of(lambda path, pixels: np.savetxt(path, pixels, "%d"), "t{}.dat"), lambda f: f.astype(float)),
}


def make(folder, kind, frames):
    """Write the recording, and give its address."""
    RECORDINGS[kind][0](folder / kind.partition("#")[0], frames)
    return str(folder / kind)
