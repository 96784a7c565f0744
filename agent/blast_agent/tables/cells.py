"""From a line to its cells, and from a cell to a number in any locale."""

import csv
import re
from contextlib import suppress

SEPARATORS = ("\t", ";", "|", " ", ",")
_WIDE_MARKS = str.maketrans("．，－", ".,-")
_SPECIAL = r"nan|inf|infinity"
_UNIT = r"(?:\s?(?:[°º]\s?[CF]?|\ufffd{1,2}[CF]|℃|K))?"
ANY_NUMBER = re.compile(
    rf"[-+−]?(?:(?:\d{{1,3}}(?:[.,'’\s]\d{{3}})+|\d+)(?:\.\d*|,\d+)?|[.,]\d+|{_SPECIAL})(?:e[-+]?\d+)?{_UNIT}", re.I
)
"""A number with either decimal mark."""
DOUBTFUL = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
"""A number such as 1.200, whose mark may as well group thousands."""
_NUMBER = {
    mark: re.compile(
        rf"(?P<whole>[-+−]?(?:[1-9]\d{{0,2}}(?:[{group}'’\s]\d{{3}})+|\d+|(?=[{mark}]\d)|{_SPECIAL}))"
        rf"(?P<rest>(?:[{mark}]\d*)?(?:e[-+]?\d+)?){_UNIT}",
        re.I,
    )
    for mark, group in (".,", ",.")
}


def split(text: str, separator: str) -> list[str]:
    """The cells of one line, unquoted, without the empty ones at the end. Any run of spaces is one separator."""
    if separator == " ":  # Not str.split, since a no-break space groups thousands.
        text = text.replace("\t", " ").strip()
        cells = text.split() if text.isascii() else [cell for cell in text.split(" ") if cell]
    else:
        cells = text.rstrip("\n").split(separator)
    if '"' in text:
        with suppress(csv.Error):
            cells = next(csv.reader([text.rstrip("\n")], delimiter=separator, skipinitialspace=True))
    while cells and not cells[-1].strip(" \t\n\x1a\xa0\0"):
        cells.pop()
    return cells


def number(cell: str, decimal: str) -> float | None:
    """The number in a cell whose decimal mark is `decimal`, or None. Thousands may be grouped in any usual way."""
    if match := _NUMBER[decimal].fullmatch(cell.strip().translate(_WIDE_MARKS)):
        whole = re.sub(r"[.,'’\s]", "", match["whole"]).replace("−", "-")
        with suppress(ValueError):
            return float(whole + match["rest"].replace(",", "."))
    return None


def proven_mark(cell: str) -> str | None:
    """The decimal mark that a number shows beyond doubt, or None: "," for 0,5 and for 1.200.000, None for 1.200."""
    marks = re.findall(r"[.,]", cell)
    if not marks or DOUBTFUL.fullmatch(cell) or not ANY_NUMBER.fullmatch(cell):
        return None
    return other_mark(marks[0]) if len(marks) > 1 and len(set(marks)) == 1 else marks[-1]


def other_mark(mark: str) -> str:
    return "," if mark == "." else "."
