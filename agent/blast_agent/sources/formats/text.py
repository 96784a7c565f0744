"""Text matrices: telling the rows of pixels from titles, headers and labels, and one frame from the next."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np

from blast_agent.errors import InputError
from blast_agent.sources.formats.text_axes import evenly_spaced, flat_shape, stacked_height, without_headings
from blast_agent.sources.formats.text_rows import Row, find_dialect
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import DecodedFrame, Reader, check_size, corrupt, single, tell_once
from blast_agent.support.text import UNDECODED, read_lines, wrong_encoding

_MAX_EXTRA_CELLS = 4
"""How many other numbers, such as a counter and a time, may precede a frame that is written as one line."""
_MAX_ROWS = 2**16
_SAMPLE_LINES, _SAMPLE_CHARS, _SAMPLE_BLOCKS = 1000, 2**19, 6
_COMMENT = re.compile(r"\s*(#(?![A-Z][A-Z/0]*[!?]|N/A|#{2,}[,;\t])|%|//)")
_REMEDY = "Mend it, or export the frame again."


class _NoFrame(InputError):
    """Numbers in a table of another kind, such as a log."""


@dataclass
class _Block:
    """Rows that follow one another, with nothing between them."""

    line: int = 0
    rows: list[np.ndarray] = field(default_factory=list)
    title: str = ""
    """The text since the block before; none where only empty lines came between."""
    size: list[float] | None = None
    """The frame size that a line of two whole numbers above the block states."""
    corner: bool = False
    """The first row lacked its first cell, as a row of column headings does."""
    problem: str = ""


def read_text(path: Path, options: SourceOptions) -> Reader:
    table = _Table(path, options)
    head = list(islice(table.frames(0), 3))
    if not head:
        raise InputError(f"{path} holds no rows of pixels. {_REMEDY}")
    # With just two blocks, a bad one may as well be the rest of a single frame.
    for frame in head if len(head) < 3 or all(frame.pixels is None for frame in head) else ():
        if frame.pixels is None:
            raise InputError(frame.problem)
    if len(head) == 1 and head[0].pixels is not None:
        return single(head[0].pixels)
    return Reader(table.frames)


class _Table:
    """A text file of one frame or many."""

    def __init__(self, path: Path, options: SourceOptions) -> None:
        self.path = path
        self.shape = options.shape
        self.encoding = options.encoding
        self.empty_columns = 0
        sample, chars = [], 0
        for line in islice(read_lines(path, self.encoding), _SAMPLE_LINES):
            sample.append(_legible(line))
            if (chars := chars + len(line)) > _SAMPLE_CHARS:
                break
        self.dialect = find_dialect(path, sample, options.decimal)
        rows = [self.dialect.row(0, line) for line in sample[:: max(1, min(chars // 3000, len(sample) // 16)) | 1]]
        votes = Counter(len(row.values) for row in rows if row.flaw is None)
        self.width = max(votes, key=lambda width: (votes[width] * width**2 * (votes[width] > 1), width), default=0)
        if self.width < 2:
            self.width = max(len(row.values) for row in rows)
        extra = self.width - math.prod(self.shape) if self.shape and min(self.shape) > 1 else -1
        self.flat = self.shape is not None and 0 <= extra <= _MAX_EXTRA_CELLS and self.width > self.shape[1] + 1
        """Whether each frame is one line."""
        self._check_last_column(sample)
        below_rows = (
            below for text, below in pairwise(sample) if self._kind(self.dialect.row(0, text), False) == "pixels"
        )
        self.double_spaced = not any(map(str.strip, below_rows))
        """Whether every row has an empty line after it, as where lines end in CR CR LF."""

    def _rows(self) -> Iterator[tuple[str, Row]]:
        """Each line and its cells, without the empty lines of double spacing."""
        spacer = False
        for line, text in enumerate(read_lines(self.path, self.encoding), 1):
            row = self.dialect.row(line, text)
            if UNDECODED in text:
                meant = self.dialect.row(line, _legible(text))
                if len(row.values) < len(meant.values) >= self.width:
                    raise wrong_encoding(f"{self.path}, line {line},", "#encoding", self.encoding)
            if row.cells or not spacer:
                yield text, row
            spacer = self.double_spaced and bool(row.cells)

    def _check_last_column(self, sample: list[str]) -> None:
        """Say so if the rows end in a separator, since a last column of empty cells looks the same."""
        separator = self.dialect.separator
        last = next((line.rstrip("\n ") for line in reversed(sample) if line.count(separator) >= self.width), "")
        if separator == " " or not last.endswith(separator) or len(self.dialect.row(0, last).values) != self.width:
            return
        if self.shape and self.width < self.shape[1] <= self.width + len(last) - len(last.rstrip(separator)):
            self.empty_columns = self.shape[1] - self.width
        elif not self.shape:
            tell_once(
                self.path.parent,
                f"the rows end in a separator, and are read as {self.width} wide. If a last column is empty, "
                "#shape=HxW keeps it, as NaN",
            )

    def frames(self, start: int) -> Iterator[DecodedFrame]:
        if self.flat:
            yield from self._flat_frames()
            return
        shape = self.shape
        for number, block in enumerate(self._frames()):
            try:
                pixels = self._pixels(block)
                if pixels.shape != (shape := shape or pixels.shape):
                    raise InputError(
                        f"{self.path}, line {block.line}: the rows from here on make a frame of "
                        f"{len(pixels)}×{pixels.shape[1]}, not {shape[0]}×{shape[1]}. {_REMEDY}"
                    )
            except InputError as error:
                if number == 0 and isinstance(error, _NoFrame):
                    raise
                yield corrupt(number, error)
            else:
                yield DecodedFrame(number, pixels)

    def _flat_frames(self) -> Iterator[DecodedFrame]:
        assert self.shape is not None
        size, number = math.prod(self.shape), 0
        if self.width > size:
            tell_once(self.path.parent, f"the first {self.width - size} numbers of each line are taken for no pixels")
        for text, row in self._rows():
            values = np.array(row.values[-size:])
            headings = (
                number == 0
                and len(values) > 2
                and bool((np.diff(values) == 1).all())
                and values[0] <= 1 + self.width - size
            )
            if len(values) < 2 or _COMMENT.match(text) or headings or (number == 0 and 2 * len(values) < size):
                continue
            if row.flaw is None and len(row.values) == self.width and (text.endswith("\n") or not _is_cut(row)):
                yield DecodedFrame(number, values.reshape(self.shape))
            else:
                yield corrupt(number, self._flaw(row))
            number += 1

    def _blocks(self) -> Iterator[_Block]:
        block, labelled, first_title = _Block(), False, None
        numbered = False  # Whether frames have a short line of numbers, such as a time, above them.
        short: Row | None = None
        for text, row in self._rows():
            kind = self._kind(row, starts=not block.rows)
            if _COMMENT.match(text) and row.lead and not (kind == "pixels" and labelled):
                kind = "title" if re.search(r"\d", text) else "empty"
            if kind == "short" and first_title is not None and not numbered:
                kind = "flawed"
            new_label = kind == "pixels" and bool(row.label) and not labelled
            if block.rows and (kind in ("empty", "title", "short") or new_label):
                yield block
                block = _Block()
            if kind in ("title", "short") or new_label:
                block.title = (block.title + (row.label if new_label else text))[-1000:]
            if kind == "short":
                numbered, short = True, row
                block.size = row.values if _is_size(row) else None
            elif kind not in ("empty", "title"):
                if not block.rows:
                    block.line, block.corner = row.line, kind == "corner"
                    if first_title is None:
                        first_title = block.title
                    elif block.title == first_title and not block.size:  # A header, repeated.
                        block.title = ""
                    if short and _begins_like(short, row):
                        block.problem = self._flaw(short)
                if kind == "flawed" or (not text.endswith("\n") and _is_cut(row)):
                    block.problem = block.problem or self._flaw(row)
                self._add(block, [np.nan, *row.values] if kind == "corner" else row.values[-self.width :])
                labelled, short = bool(row.label), None
        if short and first_title is not None:
            block.problem, block.line = self._flaw(short), short.line
        # One labelled row after the frame is a summary, such as the mean of each column.
        if block.problem or (block.rows and not (len(block.rows) == 1 and labelled and block.title)):
            yield block

    def _kind(self, row: Row, starts: bool) -> str:
        """Class a line as "pixels", "corner" (column headings), "short" (a few numbers), "title", "empty" or
        "flawed".
        """
        count = len(row.values)
        if not row.cells:
            return "empty"
        if row.flaw is None:
            # With spaces between cells, the label "Image 1" ends in what looks like a pixel.
            if count == self.width or (count == self.width + 1 and row.label and self.dialect.separator == " "):
                return "pixels"
            if starts and row.lead and count == self.width - 1 and evenly_spaced(np.array(row.values)):
                return "corner"
            if not row.lead and (2 * count <= self.width or (starts and _is_size(row))):
                return "short"
        words = sum(bool(cell.strip()) for cell in row.cells) - count
        return "flawed" if count > words and (2 * count > self.width or not words) else "title"

    def _flaw(self, row: Row) -> str:
        where = f"{self.path}, line {row.line}"
        if self.dialect.paired:
            return f"{where}: the cells do not pair up as numbers with decimal commas. Export with semicolons."
        cell = 0 if row.flaw is None and row.lead and len(row.cells) == self.width else row.flaw
        if cell is not None:
            found = f"{row.cells[cell].strip()[:30]!r}, which is no number" if row.cells[cell].strip() else "empty"
            return f"{where}: cell {cell + 1} is {found}. {_REMEDY}"
        if len(row.values) == self.width:
            return f"{where}: the file is cut short in its last number. {_REMEDY}"
        hint = " Decimal commas need semicolons between the numbers." if self.dialect.separator == "," else ""
        return f"{where}: found {len(row.values)} numbers, and other rows have {self.width}. {_REMEDY}{hint}"

    def _add(self, block: _Block, values: list[float] | np.ndarray) -> None:
        block.rows.append(np.asarray(values))
        check_size(self.path, len(block.rows), self.width)
        if len(block.rows) > _MAX_ROWS:
            raise InputError(f"{self.path} has over {_MAX_ROWS:,} rows in one frame; put a line between frames.")

    def _frames(self) -> Iterator[_Block]:
        blocks = _mended(self._blocks())
        head = list(islice(blocks, 3))
        parted = len(head) > 1 and not self.shape and _are_frames(head)
        if len(head) > 1 and not (parted or self.shape or head[1].title) and _same_height(head[:2], 4):
            tell_once(
                self.path.parent, "reading the rows on both sides of an empty line as one frame; #shape=HxW parts them"
            )
        frames = chain(head, blocks) if parted else self._joined(chain(head, blocks))
        for frame in frames:
            if self.shape and not frame.problem and len(frame.rows) >= 2 * self.shape[0]:
                for at in range(0, len(frame.rows), self.shape[0]):
                    yield _Block(frame.line + at, frame.rows[at : at + self.shape[0]])
            else:
                yield frame

    def _joined(self, blocks: Iterable[_Block]) -> Iterator[_Block]:
        frame: _Block | None = None
        for block in blocks:
            if frame is None:
                frame = block
            elif block.title or (self.shape and len(frame.rows) >= self.shape[0]):
                yield frame
                frame = block
            else:
                frame.problem = frame.problem or block.problem
                for row in block.rows:
                    self._add(frame, row)
        if frame:
            yield frame

    def _pixels(self, block: _Block) -> np.ndarray:
        if block.problem:
            raise InputError(block.problem)
        pixels = np.array(block.rows)
        if block.corner and not evenly_spaced(pixels[1:, 0]):
            raise InputError(f"{self.path}, line {block.line}: cell 1 is no number. {_REMEDY}")
        if block.corner:
            pixels = pixels[1:, 1:]
        elif pixels.shape != self.shape:
            if self.width == 2 and sorted(pixels[0]) == sorted([2, len(pixels) - 1]):
                pixels = pixels[1:]
            pixels = without_headings(self.path, pixels)
        if self.empty_columns:
            pixels = np.pad(pixels, ((0, 0), (0, self.empty_columns)), constant_values=np.nan)
        height, width = pixels.shape
        if not self.shape and (flat := flat_shape(pixels)):
            tell_once(
                self.path.parent,
                f"reading {height} lines as one frame {width} wide. If each line is a frame, add #shape={flat}",
            )
        elif not (self.shape or block.size) and (each := stacked_height(pixels)):
            tell_once(
                self.path.parent,
                f"reading {height} rows as one frame, though they repeat. To part them, add #shape={each}x{width}",
            )
        if block.size and width in block.size and sorted(block.size) != sorted(pixels.shape):
            claimed = "×".join(f"{value:g}" for value in block.size)
            raise InputError(f"{self.path} says that it is {claimed}, and has {height} rows. {_REMEDY}")
        headings = max(len(self.dialect.row(0, line).cells) for line in block.title.split("\n")[-2:])
        narrow = width <= 3 or (width <= 7 and height > 3 * width)
        named_columns = (narrow and headings >= width and not block.size) or (width <= 3 and height >= 64)
        if not self.shape and (min(height, width) < 2 or named_columns):
            raise _NoFrame(
                f"{self.path} has {height} rows of {width} numbers, which is a list and not a frame. "
                f"Export a matrix with a line for each row of pixels, or insist with #shape={height}x{width}. "
                "If each line is a whole frame, give that frame's shape."
            )
        return pixels


def _legible(text: str) -> str:
    """A line without what did not decode, which shows whether that stood among the pixels or in a title."""
    return re.sub(f"{UNDECODED}+[CF]?", "", text)


def _mended(blocks: Iterator[_Block]) -> Iterator[_Block]:
    """The blocks, with those joined that are the pieces of one of the usual height, parted by stray empty lines."""
    head = list(islice(blocks, _SAMPLE_BLOCKS))
    heights = Counter(len(block.rows) for block in head)
    usual = max(heights, key=lambda height: (heights[height] * height, heights[height]), default=0)
    pieces: list[_Block] = []
    for block in chain(head, blocks):
        if block.title or sum(len(each.rows) for each in (*pieces, block)) > usual:
            yield from pieces
            pieces = []
        pieces.append(block)
        if len(rows := [row for each in pieces for row in each.rows]) == usual >= 4:
            yield replace(pieces[0], rows=rows, problem=max(each.problem for each in pieces))
            pieces = []
    yield from pieces


def _same_height(blocks: list[_Block], least: int) -> bool:
    return all(len(block.rows) == len(blocks[0].rows) >= least for block in blocks)


def _are_frames(head: list[_Block]) -> bool:
    """Whether empty lines part frames, or are only stray lines within one."""
    if head[1].title or not _same_height(head[:2], 2):
        return False
    if len(head) == 3 and _same_height(head, 3):
        return True
    if head[0].problem or head[1].problem:
        return False
    one, two = np.array(head[0].rows), np.array(head[1].rows)
    with np.errstate(all="ignore"):
        # Two frames resemble each other more than neighbouring rows do; two halves of one frame do not.
        between, within = (np.ma.masked_invalid(np.abs(each)).mean() for each in (one - two, np.diff(one, axis=0)))
        return bool(between < 0.5 * within)


def _is_size(row: Row) -> bool:
    return len(row.cells) == 2 and all(re.fullmatch(r"\s*[1-9]\d*\s*", cell) for cell in row.cells)


def _begins_like(short: Row, row: Row) -> bool:
    """Whether a short line above `row` is what is left of a row of pixels."""
    close = all(abs(a - b) < 0.2 * abs(b) for a, b in zip(short.values, row.values, strict=False))
    decimals = [[len(re.split("[.,]", cell + ".")[1]) for cell in each.cells] for each in (short, row)]
    alike = all(a == b > 0 for a, b in zip(*decimals, strict=False))
    return (close or alike) and len(short.values) > 1 and not _is_size(short)


def _is_cut(row: Row) -> bool:
    """Whether the last number of a line without an end has lost its decimals and more."""
    marked = [bool(re.search("[.,]", cell)) for cell in row.cells[row.lead :]]
    return len(row.values) > 2 and all(marked[:-1]) and not marked[-1] and row.values[-1] < row.values[-2] / 5
