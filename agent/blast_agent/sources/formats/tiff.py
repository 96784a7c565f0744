"""TIFF stacks, a page at a time, and the two-page thermal form of Optris."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from blast_agent.errors import InputError
from blast_agent.sources.clocks import rate_of, true_rate, with_times
from blast_agent.sources.formats.raw import RawLayout, raw_frames
from blast_agent.sources.formats.tiff_stack import describe, page_time
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import (
    MAX_PIXELS,
    DecodedFrame,
    Reader,
    check_size,
    corrupt,
    decoding,
    drop_alpha,
    single,
    tell_once,
)

_ORIENTATION, _MAKER_NOTE = 274, 37500


def read_tiff(path: Path, options: SourceOptions) -> Reader:
    with decoding(path, "TIFF"), _open(path) as tiff:
        count = len(tiff.pages)
        if count == 0:
            raise EOFError("it has no pages")
        head: list[Any] = [tiff.pages[index] for index in range(min(count, 3))]
        thermal = _optris(path, *head[:2]) if count > 1 else None
        if thermal is not None and count == 2:
            return single(thermal, "°C")
        # Thumbnails and false-colour previews are not frames: the deepest, largest page shows what is.
        model = max(head, key=lambda page: (not page.is_reduced, page.bitspersample, math.prod(page.shape)))
        model = model if thermal is None else head[1]
        _check(path, model)
        form, planes = _form(model), _planes(model)
        previews = {_form(page) for page in head if page.is_reduced or page.bitspersample < form[1]} - {form}
        if count == 2 and not previews and _form(head[0]) != _form(head[1]):
            raise InputError(f"{path} has two unlike pages, and it is unclear which is the data; export one.")
        stack = describe(path, tiff)
        wanted = stack.channel_filter(path, options.channel)
        orientation = int(model.tags.valueof(_ORIENTATION, 1))
        if model.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            tell_once(path.parent, "their TIFF shows high values as dark; they are read as stored, not inverted")
        if count == 1 and planes == 1:
            reader = _one_header(path, tiff) or single(_decode(path, model)[0])
            reader.fps, reader.orientation = stack.fps, orientation
            return _one_channel(reader, wanted)
        times = [stack.times[index] for index in sorted(stack.times)]
        if stamped := not times and page_time(model) is not None:
            indices = (index for index in range(count) if wanted is None or wanted(index))
            with suppress(InputError), decoding(path, "TIFF"):  # Reading will come upon it again, and count it.
                times += (page_time(tiff.pages[index]) or 0.0 for index in itertools.islice(indices, 200))
        fps = true_rate(path, stack.fps, times)
        own_times = rate_of(times) is not None

    def frames(start: int) -> Iterator[DecodedFrame]:
        first = 0 if previews or thermal is not None else start // planes
        numbers = itertools.count(first * planes)
        with decoding(path, "TIFF"), _open(path) as tiff:
            for index in range(first, count):
                try:
                    with decoding(path, "TIFF"):
                        page = tiff.pages[index]
                        if _form(page) in previews or (thermal is not None and index % 2 == 0):
                            continue
                        if _form(page) != form:
                            raise InputError(f"{path}: page {index} differs in size or type from the rest.")
                        decoded = _decode(path, page)
                        decoded = decoded if thermal is None else [_celsius(decoded[0])]
                        time_s = page_time(page) if stamped and own_times else None
                except InputError as error:
                    yield from (corrupt(next(numbers), error) for _ in range(planes))
                else:
                    time_s = None if time_s is None else time_s - times[0]
                    yield from (DecodedFrame(next(numbers), pixels, time_s) for pixels in decoded)

    if thermal is not None:
        return Reader(frames, length=count // 2, unit="°C")
    length = 1 if previews and count == 2 else None if previews else count
    reader = _one_channel(Reader(frames, length and length * planes, fps, orientation=orientation), wanted)
    return with_times(reader, np.subtract(times, times[0])) if own_times and not stamped else reader


def _one_channel(reader: Reader, wanted: Callable[[int], bool] | None) -> Reader:
    """Those frames of `reader` whose numbers are `wanted`, numbered anew."""
    if wanted is None:
        return reader

    def frames(start: int) -> Iterator[DecodedFrame]:
        chosen = (frame for frame in reader.frames(0) if wanted(frame.number))
        yield from (frame._replace(number=number) for number, frame in enumerate(chosen))

    return replace(reader, frames=frames, length=reader.length and sum(map(wanted, range(reader.length))))


def _open(path: Path) -> tifffile.TiffFile:
    # Without these flags, tifffile reads some kinds of file whole, or looks for their sister files.
    tiff = tifffile.TiffFile(path, is_ome=False, is_lsm=False, is_ndpi=False, is_scanimage=False)
    tiff.pages.cache = False
    return tiff


def _form(page: Any) -> tuple[tuple[int, ...], int, int]:
    return page.shape, page.bitspersample, page.sampleformat


def _planes(page: Any) -> int:
    """How many frames a page holds: several, where they are stored as planes of a grey frame."""
    grey = page.photometric in (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.MINISWHITE)
    # tifffile labels any three or four frames as colour planes, but notes the array's true shape.
    planar = page.axes == "SYX" and (grey or (page.is_shaped and page.bitspersample > 8))
    return page.shape[0] if planar or page.axes == "ZYX" else 1


def _check(path: Path, page: Any) -> None:
    check_size(path, page.imagelength, page.imagewidth)
    if max(math.prod(page.shape), math.prod(page.chunks)) > 4 * MAX_PIXELS:
        raise InputError(f"{path} claims a page of absurd size; export it again.")
    if page.dtype is None or page.dtype.kind not in "buif" or (page.axes == "YXS" and page.shape[2] > 4):
        raise InputError(f"{path} holds neither grey nor RGB frames; export one channel as 16-bit grey TIFF.")


def _decode(path: Path, page: Any) -> list[np.ndarray]:
    _check(path, page)
    size = page.parent.filehandle.size
    parts = list(zip(page.dataoffsets, page.databytecounts, strict=True))
    # tifffile fills what is missing with zeros.
    if len(parts) < math.prod(page.chunked) or any(not 0 < count <= size - at for at, count in parts):
        raise InputError(f"{path} lacks part of a page. It is damaged or cut short; copy it again.")
    pixels = page.asarray(maxworkers=1)
    if _planes(page) > 1:
        return list(pixels)
    return [drop_alpha(np.moveaxis(pixels, 0, -1) if page.axes == "SYX" else pixels)]


def _optris(path: Path, preview: Any, data: Any) -> np.ndarray | None:
    """°C from a false-colour page followed by one whose green and blue bytes hold a 16-bit number."""
    if not all(page.dtype == np.uint8 and page.axes == "YXS" and page.shape[2] > 2 for page in (preview, data)):
        return None
    if preview.shape == data.shape and _MAKER_NOTE not in preview.tags and data.shape[2] == 3:
        return None
    pixels = _decode(path, data)[0]
    return _celsius(pixels) if pixels[..., 1].any() and not pixels[..., 0].any() else None


def _celsius(pixels: np.ndarray) -> np.ndarray:
    return ((pixels[..., 1] * 256.0 + pixels[..., 2] - 1000) / 10).astype(np.float32)


def _one_header(path: Path, tiff: tifffile.TiffFile) -> Reader | None:
    """A stack with a header for its first page only, as ImageJ writes those over 4 GB."""
    page = tiff.pages.first
    count = int((tiff.imagej_metadata or {}).get("images", 1))
    if page.is_shaped and tiff.shaped_metadata:
        count = math.prod(tiff.shaped_metadata[0]["shape"]) // page.size
    if count <= 1:
        return None
    if not page.is_final or page.ndim != 2 or page.dataoffsets[0] + count * page.nbytes > tiff.filehandle.size:
        raise InputError(f"{path} claims {count} frames that it does not hold; copy or export it again.")
    assert page.dtype is not None
    dtype = page.dtype.newbyteorder(tiff.byteorder)
    return raw_frames(path, RawLayout((page.imagelength, page.imagewidth), dtype, page.dataoffsets[0]), count)
