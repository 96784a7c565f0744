"""Photron's recordings: bare pixels in a .mraw, described by the .cih or .cihx beside it."""

import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from blast_agent.errors import InputError
from blast_agent.sources.clocks import plausible_rate
from blast_agent.sources.formats.names import beside
from blast_agent.sources.formats.raw import RawLayout, raw_frames
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import Reader, check_size, decoding
from blast_agent.support.text import decode

_MAX_HEADER_BYTES = 2**24
_EXPORT = "Export it from PFV as 16-bit grey TIFF, and give that folder with #fps=N."
_IN_XML = {
    "Record Rate(fps)": "recordInfo/recordRate",
    "Total Frame": "frameInfo/totalFrame",
    "Save Step": "frameInfo/skipFrame",
    "Image Width": "imageDataInfo/resolution/width",
    "Image Height": "imageDataInfo/resolution/height",
    "Color Type": "imageDataInfo/colorInfo/type",
    "Color Bit": "imageDataInfo/colorInfo/bit",
}
"""Where a .cihx has each key of a .cih."""


def read_photron(path: Path, options: SourceOptions) -> Reader:
    """`path` is either of the two files."""
    is_pixels = path.suffix.lower() == ".mraw"
    header, pixels = (beside(path, ".cihx", ".cih"), path) if is_pixels else (path, beside(path, ".mraw"))
    if header is None:
        raise InputError(
            f"{path} is a Photron recording, whose pixels may be packed. Copy its {path.stem}.cihx or .cih beside it."
        )
    if pixels is None:
        raise InputError(f"{path} is a Photron header, with no {path.stem}.mraw beside it; name the frames themselves.")
    with decoding(header, "a Photron header"):
        facts = _facts(header)
        if missing := {"Image Height", "Image Width", "Color Bit", "Total Frame"} - facts.keys():
            raise InputError(f"{header} does not state the {min(missing)}. {_EXPORT}")
        shape = int(facts["Image Height"]), int(facts["Image Width"])
        bits, count = int(facts["Color Bit"]), int(facts["Total Frame"])
        fps = plausible_rate(float(facts.get("Record Rate(fps)", 0)) / max(int(facts.get("Save Step", 1)), 1))
    check_size(header, *shape)
    if bits not in (8, 10, 12, 16) or facts.get("Color Type", "").lower() == "color":
        raise InputError(f"{pixels} is a Photron recording in colour or of {bits} bits, which is not read. {_EXPORT}")
    layout = RawLayout(shape, np.dtype("u1" if bits == 8 else "<u2"), packed_bits=bits if bits % 8 else 0)
    if (size := pixels.stat().st_size) != count * layout.stride:
        raise InputError(
            f"{pixels} has {size:,} bytes, and the {count} frames of {bits} bits that {header.name} states would have "
            f"{count * layout.stride:,}. Copy both from Photron's software again."
        )
    return replace(raw_frames(pixels, layout, count), fps=fps)


def _facts(header: Path) -> dict[str, str]:
    with header.open("rb") as file:
        data = file.read(_MAX_HEADER_BYTES)
    if (start := data.find(b"<cih>")) < 0:
        pairs = (line.partition(":") for line in decode(data).splitlines())
        return {key.strip(): value.strip() for key, _, value in pairs if value.strip()}
    # A .cihx has binary data before and after its XML.
    root = ElementTree.fromstring(re.split("(?<=</cih>)", decode(data[start:]), maxsplit=1)[0])
    return {key: value.strip() for key, place in _IN_XML.items() if (value := root.findtext(place))}
