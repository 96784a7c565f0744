"""What the names of files say: which may be frames, and which belong together."""

import glob
import re
import unicodedata
from collections import Counter
from fnmatch import fnmatchcase
from pathlib import Path

from blast_agent.sources.formats.dates import MONTH

_SAME_SUFFIX = {"tiff": "tif", "jpeg": "jpg", "hdf5": "h5"}
_NEVER_FRAMES = {"tmp", "temp", "part", "partial", "crdownload", "filepart", "lock", "bak", "swp"}
_NEVER_FRAMES |= {"db", "ini", "json", "xml", "yaml", "yml", "md", "log", "pdf", "html", "xlsx", "py"}
_LABEL = re.compile(r"(?<![a-z])(?:cam|camera|ch|channel|sensor|view|run|take|trial|build|pos)[-_ ]?(\d\d?)(?!\d)")
_CLOCK_WORDS = re.compile(
    r"(?<![a-z])(?:[ap]\.?m|(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?)(?![a-z])"
)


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


def family(stem: str) -> str:
    """What the stems of one series have in common: all but their counters, dates and times.

    The number of a camera, channel or run is no counter, where there is another number beside it.
    """
    stem = stem.casefold()
    labels = _LABEL.findall(stem) if len(re.findall(r"\d+", stem)) > 1 else []
    stem = _CLOCK_WORDS.sub("", re.sub(MONTH, "0", stem))
    return re.sub(r"-*\d+(?:[.,]\d+)*", "#", stem) + "".join(f"/{int(label)}" for label in labels)


def may_be_frame(name: str, pattern: str | None) -> bool:
    """False for hidden files, drafts and documents, and for whatever `pattern` leaves out."""
    if name.startswith((".", "~")) or name.endswith("~"):
        return False
    if pattern is not None:
        return fnmatchcase(name.casefold(), pattern.casefold())
    return split_suffix(name)[1] not in _NEVER_FRAMES


def plain_stems(names: list[str]) -> dict[str, str]:
    """The stem of each name in lower case, with a hexadecimal counter in decimal."""
    stems = {name: unicodedata.normalize("NFKC", split_suffix(name)[0]).casefold() for name in names}
    length = Counter(map(len, stems.values())).most_common(1)[0][0]
    alike = {name: stem for name, stem in stems.items() if len(stem) == length}
    varying = [at for at, column in enumerate(zip(*alike.values(), strict=True)) if len(set(column)) > 1]
    if not varying:
        return stems
    start, stop = varying[0], varying[-1] + 1
    digits = "".join(stem[start:stop] for stem in alike.values())
    last = digits[stop - start - 1 :: stop - start]
    if not re.fullmatch("[0-9a-f]+", digits) or last.isdigit() or last.isalpha():
        return stems
    values = {name: int(stem[start:stop], 16) for name, stem in alike.items()}
    if max(values.values()) - min(values.values()) >= 1.1 * len(values):
        return stems
    return stems | {name: f"{stem[:start]}{values[name]:020}{stem[stop:]}" for name, stem in alike.items()}


def pattern_for(name: str, other: str) -> str:
    """A value for the option `pattern` that takes the series of `name`, and if it can, not that of `other`."""
    parts = re.split(r"(\d+)", glob.escape(name))
    counters = range(1, len(parts), 2)
    loose = ["*" if at in counters else part for at, part in enumerate(parts)]
    # Failing that, one number at a time is kept; then each must end in a digit; then each keeps its width.
    kept = ([*loose[:at], parts[at], *loose[at + 1 :]] for at in counters if len(counters) > 1)
    ending = ["*[0-9]" if at in counters else part for at, part in enumerate(parts)]
    fixed = ["?" * len(part) if at in counters else part for at, part in enumerate(parts)]
    patterns = ("".join(each) for each in (loose, *kept, ending, fixed))
    return next((each for each in patterns if not may_be_frame(other, each)), glob.escape(name))


def beside(path: Path, *suffixes: str) -> Path | None:
    """The file of the same name with the first of these extensions that exists, in small letters or capitals."""
    named = (path.with_suffix(spelt) for suffix in suffixes for spelt in (suffix, suffix.upper()))
    return next(filter(Path.is_file, named), None)
