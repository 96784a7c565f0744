"""What the names of files say: their order, and which belong together."""

import re
import unicodedata
from collections.abc import Iterable
from fnmatch import fnmatchcase
from itertools import pairwise

_SAME_SUFFIX = {"tiff": "tif", "jpeg": "jpg", "hdf5": "h5"}
_NEVER_FRAMES = {"tmp", "temp", "part", "partial", "crdownload", "filepart", "lock", "bak", "swp"}
_NEVER_FRAMES |= {"db", "ini", "json", "xml", "yaml", "yml", "md", "log", "pdf", "html", "xlsx", "py"}
_AFTER_POINT = re.compile(r"(?<=\d\.)\d{1,40}(?![\d.])")


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sorts `Frame_9` before `frame_10`, in any letter case."""
    parts = re.split(r"(\d{1,40})", unicodedata.normalize("NFKC", name).casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def split_suffix(name: str) -> tuple[str, str]:
    """The stem, and the extension in a standard spelling. The `.001` of `frame.001` is no extension."""
    stem, dot, suffix = name.rpartition(".")
    if not dot or not re.fullmatch(r"[A-Za-z][A-Za-z0-9]{0,9}", suffix):
        return name, ""
    return stem, _SAME_SUFFIX.get(suffix.lower(), suffix.lower())


def family(name: str) -> str:
    """What the names of one series have in common: the stem without its numbers."""
    return re.sub(r"\d+", "#", split_suffix(name)[0].casefold())


def may_be_frame(name: str, pattern: str | None) -> bool:
    """False for hidden files, drafts and documents, and for whatever `pattern` leaves out."""
    if name.startswith((".", "~")) or name.endswith("~"):
        return False
    if pattern is not None:
        return fnmatchcase(name.casefold(), pattern.casefold())
    return split_suffix(name)[1] not in _NEVER_FRAMES


def in_order(names: Iterable[str]) -> list[str]:
    """Natural order. A time of `1.25` comes before `1.5`, but layer and frame `3.9` before `3.12`."""
    stems = {name: split_suffix(name)[0] for name in names}
    if width := _decimal_places({digits for stem in stems.values() for digits in _AFTER_POINT.findall(stem)}):
        stems = {name: _AFTER_POINT.sub(lambda m: m[0].ljust(width, "0"), stem) for name, stem in stems.items()}
    return sorted(stems, key=lambda name: (natural_key(stems[name])[0], name))


def _decimal_places(tails: set[str]) -> int:
    """How many, if these digits after a point are fractions that have lost their last zeros; else 0."""
    longer = [tail for tail in tails if len(tail) > 1]
    if len(set(map(len, tails))) < 2 or any(tail.endswith("0") for tail in longer):
        return 0
    width = max(map(len, tails))
    counted, padded = sorted(map(int, tails)), sorted(int(tail.ljust(width, "0")) for tail in tails)
    steadier = len({b - a for a, b in pairwise(padded)}) < len({b - a for a, b in pairwise(counted)})
    return width if steadier or any(tail.startswith("0") for tail in longer) else 0
