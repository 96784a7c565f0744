"""Single images: PNG, JPEG, PGM, BMP and the like."""

import re
import struct
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from blast_agent.errors import InputError
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import MAX_PIXELS, Reader, check_size, decoding, drop_alpha, single

_ORIENTATION = 274
_GAP = rb"(?:\s|#[^\n]*\n)+"
_PGM = re.compile(rb"P[25]%b(\d{1,12})%b(\d{1,12})%b(\d{1,5})\s" % (_GAP, _GAP, _GAP))


def read_png(path: Path, options: SourceOptions) -> Reader:
    data = image_bytes(path)
    if b"acTL" in data[: max(data.find(b"IDAT"), 0)]:  # Animated.
        from blast_agent.sources.formats.video import read_video

        return read_video(path, options)
    return single(drop_alpha(decode_png(path, data)))


def decode_png(path: Path, data: bytes) -> np.ndarray:
    """The pixels of the PNG in `data`, at their own depth. `path` is for messages."""
    # Pillow would cut 16-bit colour to 8 bits.
    from imagecodecs import png_decode

    with decoding(path, "a PNG image"):
        width, height = struct.unpack_from(">II", data, 16)
        check_size(path, height, width)
        if b"IEND" not in data:
            raise EOFError("its end is missing")
        return png_decode(data)


def read_pgm(path: Path, options: SourceOptions) -> Reader:
    """A PGM, binary or as text. It is read here because the libraries stretch a 12-bit one to 16 bits."""
    data = image_bytes(path)
    if not (match := _PGM.match(data[:4096])):
        raise InputError(f"{path} has a damaged PGM header; export it again.")
    width, height, most = map(int, match.groups())
    check_size(path, height, width)
    with decoding(path, "a PGM image"):
        dtype = ">u2" if most > 255 else "u1"
        if data.startswith(b"P2"):
            return single(np.array(list(map(int, data[match.end() :].split())), dtype).reshape(height, width))
        return single(np.frombuffer(data, dtype, height * width, match.end()).reshape(height, width))


def read_image(path: Path, options: SourceOptions) -> Reader:
    """JPEG, JPEG 2000, BMP, WebP or PPM."""
    from PIL import Image

    with decoding(path, "an image"), warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        with Image.open(path, formats=["JPEG", "BMP", "WEBP", "PPM", "JPEG2000"]) as image:
            check_size(path, image.height, image.width)
            if image.format == "WEBP" and getattr(image, "n_frames", 1) > 1:
                raise InputError(f"{path} is an animated WebP, which is not read; export it as video.")
            if image.format == "JPEG2000":
                from imagecodecs import jpeg2k_decode

                return single(drop_alpha(jpeg2k_decode(image_bytes(path))))
            if image.format == "PPM" and image.tile[0].codec_name != "raw":
                raise InputError(f"{path} is a PPM whose depth would be cut; export it as PNG or TIFF.")
            plain = image.mode in ("L", "RGB")
            reader = single(np.asarray(image if plain else image.convert("RGB")))
            with suppress(Exception), warnings.catch_warnings(action="ignore"):  # Bad Exif does no harm to the pixels.
                reader.orientation = int(image.getexif().get(_ORIENTATION, 1))
            return reader


def image_bytes(path: Path) -> bytes:
    """The whole file, unless it is too large to be one image."""
    if path.stat().st_size > 8 * MAX_PIXELS:
        raise InputError(f"{path} is over {8 * MAX_PIXELS // 2**20} MB, too large for a single image.")
    return path.read_bytes()
