"""What the names of files say: their order, and which belong together."""

import re
import unicodedata
from fnmatch import fnmatchcase

_SAME_SUFFIX = {"tiff": "tif", "jpeg": "jpg", "hdf5": "h5"}
_NEVER_FRAMES = {"tmp", "temp", "part", "partial", "crdownload", "filepart", "lock", "bak", "swp"}
_NEVER_FRAMES |= {"db", "ini", "json", "xml", "yaml", "yml", "md", "log", "pdf", "html", "xlsx", "py"}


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
