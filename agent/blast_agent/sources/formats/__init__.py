"""Files, told apart by their content, so that a missing or wrong extension does no harm."""

import re
from importlib import import_module
from pathlib import Path

from blast_agent.errors import InputError
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import Reader

# Each module is imported only when a file needs it, which keeps its library out of memory.
_SIGNATURES = [
    (rb"\x89BLAST\r\n", "..recording", "read_recording"),
    (rb"\x93NUMPY", ".numpy_files", "read_npy"),
    (rb"PK\x03\x04|PK\x05\x06", ".numpy_files", "read_npz"),
    (rb"\x89HDF\r\n|.{512}\x89HDF\r\n|.{1024}\x89HDF\r\n", ".hdf5", "read_hdf5"),
    (rb"MATLAB.{118}(\x00\x01IM|\x01\x00MI)", ".matlab", "read_mat"),
    (rb"II[*+]\x00|MM\x00[*+]", ".tiff", "read_tiff"),
    (rb"FFF\x00", ".flir", "read_seq"),
    (rb"\x89PNG\r\n", ".images", "read_png"),
    (rb"\xff\xd8\xff", ".flir", "read_jpeg"),
    (rb"P5\s+[#\d]", ".images", "read_pgm"),
    (rb"BM.{4}\x00{4}|RIFF.{4}WEBP|P6\s+[#\d]|\x00{3}\x0cjP  ", ".images", "read_image"),
    (
        rb"RIFF.{4}AVI |.{4}(ftyp|moov|mdat)|\x1aE\xdf\xa3|YUV4MPEG2|GIF8[79]a|0&\xb2u|nut/multimedia",
        ".video",
        "read_video",
    ),
]
_VIDEO_SUFFIXES = {".avi", ".ravi", ".mp4", ".mov", ".mkv", ".mpg", ".mpeg", ".ts", ".mts", ".flv", ".cine"}
_VIDEO_SUFFIXES |= {".h264", ".264", ".h265", ".hevc", ".ogv", ".mxf", ".ser"}


def read_file(path: Path, options: SourceOptions) -> Reader:
    try:
        with path.open("rb") as file:
            head = file.read(4096)
        if not head:
            raise InputError(f"{path} is empty; copy or export it again.")
        module, function = _choose(path, head, options)
        return getattr(import_module(module, __name__), function)(path, options)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None


def _choose(path: Path, head: bytes, options: SourceOptions) -> tuple[str, str]:
    suffix = path.suffix.lower()
    if options.shape and options.dtype:
        return ".raw", "read_raw"
    if suffix in (".mjpg", ".mjpeg"):  # Begins just as a single JPEG does.
        return ".video", "read_video"
    for signature, module, function in _SIGNATURES:
        if re.match(signature, head, re.DOTALL):
            return module, function
    if suffix in (".seq", ".csq"):  # The damage may be to the first frame only.
        return ".flir", "read_seq"
    if suffix in _VIDEO_SUFFIXES:
        return ".video", "read_video"
    from blast_agent.sources.formats.text_rows import encoding_of

    return (".text", "read_text") if encoding_of(head) else (".raw", "read_raw")
