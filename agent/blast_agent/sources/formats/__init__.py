"""Files, told apart by their content, so that a missing or wrong extension does no harm."""

import re
from importlib import import_module
from pathlib import Path

from blast_agent.errors import InputError
from blast_agent.sources.formats.names import beside
from blast_agent.sources.formats.orientation import upright
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import Reader
from blast_agent.support.text import is_text

# Each module is imported only when a file needs it, which keeps its library out of memory.
_SIGNATURES = [
    (rb"\x89BLAST\r\n", "..recording", "read_recording"),
    (rb"\x93NUMPY", ".numpy_files", "read_npy"),
    (rb"PK\x03\x04|PK\x05\x06", ".numpy_files", "read_npz"),
    (rb"\x89HDF\r\n|(.{512}|.{1024}|.{2048}|.{4096})\x89HDF\r\n", ".hdf5", "read_hdf5"),
    (rb"MATLAB.{118}(\x00\x01IM|\x01\x00MI)", ".matlab", "read_mat"),
    (rb"II[*+]\x00|MM\x00[*+]", ".tiff", "read_tiff"),
    (rb"FFF\x00", ".flir", "read_seq"),
    (rb"\x89PNG\r\n", ".images", "read_png"),
    (rb"\xff\xd8\xff", ".flir", "read_jpeg"),
    (rb"P[25]\s+[#\d]", ".images", "read_pgm"),
    (rb"BM.{4}\x00{4}|RIFF.{4}WEBP|P6\s+[#\d]|\x00{3}\x0cjP  ", ".images", "read_image"),
    (rb"RIFF.{4}AVI |.{4}(ftyp|moov|mdat)|\x00.{3}(wide|free|skip)|\x1aE\xdf\xa3|YUV4MPEG2", ".video", "read_video"),
    (rb"GIF8[79]a|0&\xb2u|nut/multimedia|FLV\x01|OggS\x00|DKIF|LUCAM-RECORDER", ".video", "read_video"),
    (rb"CI,\x00", ".phantom", "read_cine"),
    (rb"\xed\xfe\x00\x00N\x00o\x00r", ".norpix", "read_sequence"),
    (rb"\x06\x0e\+4\x02\x05", ".video", "read_video"),
    (rb"\s*--[^\n]{0,80}\n(?i:content-type: *image/jpeg)", ".video", "read_motion_jpeg"),
]
_STREAM = re.compile(
    rb"\x00{2,3}\x01[\x09\x27\x67\x40\x46\xb0\xb3\xba]|(.{4})?(G[\x00-\x5f].{186}(.{4})?){4}", re.DOTALL
)
"""H.264, H.265 and MPEG without a container, and transport streams. Raw frames might begin so too."""
_VIDEO_SUFFIXES = {".avi", ".ravi", ".mp4", ".mov", ".mkv", ".mpg", ".mpeg", ".ts", ".mts", ".flv", ".cine"}
_VIDEO_SUFFIXES |= {".h264", ".264", ".h265", ".hevc", ".ogv", ".mxf", ".ser", ".mjpg", ".mjpeg"}
_NOT_READ = {
    rb"\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ|\(\xb5/\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar": "an archive; unpack it",
    rb"\xd0\xcf\x11\xe0": "an Excel or other Office file; save it as CSV",
    rb"%PDF-|\s*(?i:<!doctype html|<html)": "a document or web page; check the path, or download the recording again",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the recording itself with `git lfs pull`",
    rb"SIMPLE  = ": "a FITS file; export it as TIFF",
    rb".{128}DICM": "a DICOM file; export it as TIFF",
    rb"CDF[\x01\x02\x05]": "a netCDF 3 file; save it as netCDF 4",
    rb"\x80[\x04\x05]\x95": "a Python pickle, which could run code; save the frames with numpy.save",
}
"""The signatures of intact files of kinds that are not read, each with what it is and what to do."""
_MAKERS = {".mrf": "IDT", ".mcf": "IDT", ".hsv": "iX Cameras", ".b16": "PCO", ".rec": "Mikrotron", ".raww": "Photron"}
"""The extensions of high-speed cameras' own files that are not read. Read as raw frames, they would give noise."""


def read_file(path: Path, options: SourceOptions) -> Reader:
    """Open one file, of any kind that is read."""
    try:
        with path.open("rb") as file:
            head = file.read(4104)
        if not head:
            raise InputError(f"{path} is empty; copy or export it again.")
        module, function = _choose(path, head, options)
        try:
            read = getattr(import_module(module, __name__), function)
        except ImportError as error:
            raise InputError(f"Cannot read {path}, since a library does not load: {error}. Reinstall it.") from None
        reader = read(path, options)
        return reader if options.orientation == "stored" else upright(path, reader)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None


def _choose(path: Path, head: bytes, options: SourceOptions) -> tuple[str, str]:
    """The module and the function that read a file which begins with `head`."""
    suffix = path.suffix.lower()
    raw = options.shape and options.dtype
    if suffix in (".cih", ".cihx") or (suffix == ".mraw" and (beside(path, ".cihx", ".cih") or not raw)):
        return ".photron", "read_photron"
    if raw:
        return ".raw", "read_raw"
    for signature, module, function in _SIGNATURES:
        if re.match(signature, head, re.DOTALL):
            return module, function
    for signature, kind in _NOT_READ.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(f"{path} is {kind}.")
    if is_text(head, options.encoding):
        return ".text", "read_text"
    if maker := _MAKERS.get(suffix):
        raise InputError(
            f"{path} is named as a file of {maker}, which is not read. Export it from the camera's software as "
            "16-bit TIFF, and give that folder with #fps=N."
        )
    if suffix in (".seq", ".csq"):  # The damage may be to the first frame only.
        return ".flir", "read_seq"
    if suffix in _VIDEO_SUFFIXES or (suffix not in (".dat", ".raw") and not options.shape and _STREAM.match(head)):
        return ".video", "read_video"
    return ".raw", "read_raw"
