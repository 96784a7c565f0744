"""A folder into which another program writes a file for each frame.

A file is taken only when no program here holds it open for writing, it has stopped changing, and it
decodes to a whole frame like the others. Of a writer on another machine, only the last two can be known.
"""

import os
import time
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, pairwise
from pathlib import Path

from blast_agent.errors import InputError
from blast_agent.sources.formats import read_file
from blast_agent.sources.formats.folder import frames_of
from blast_agent.sources.formats.names import family, may_be_frame, natural_key, pattern_for, split_suffix
from blast_agent.sources.formats.series import Form
from blast_agent.sources.live.inotify import Writers
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import IDLE, DecodedFrame, Reader, corrupt
from blast_agent.support.text import is_text

POLL_S = 0.02
SETTLE_S = 0.3
"""How long the newest file must stay as it is. One with a successor need only do so between two looks."""
PATIENCE_S = 1.0
"""How long an unfinished file may hold up those after it."""
MAX_BEHIND_S = 3.0
"""Files that have waited longer are dropped unread."""


@dataclass
class _File:
    """A file that has appeared and is not yet read. `found` and `changed` are by `time.monotonic`."""

    path: Path
    found: float
    changed: float
    state: tuple[int, int] = (0, -1)
    """Modification time and size."""
    steady: bool = False
    tried: bool = False
    form: Form | None = None
    ends_line: bool = False
    problem: str = ""


def read_watched(folder: Path, options: SourceOptions) -> Reader:
    """The files that appear in `folder` from now on, as frames."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder, so it cannot be watched; create it or mount it.")
    return _Watcher(folder, options).reader


class _Watcher:
    def __init__(self, folder: Path, options: SourceOptions) -> None:
        self.folder, self.options = folder, options
        self.identity = folder.stat().st_ino
        self.known = self._names()
        self.newest = max((self._state(name)[0] for name in self.known), default=0)
        self.writers = Writers(folder)
        self.reader = Reader(self.frames, live=True, close=self.writers.close)
        self.waiting: dict[str, _File] = {}
        self.model: _File | None = None
        """A good file of the series being watched."""
        self.number = 0
        self.recent: deque[Path] = deque(maxlen=16)
        """The files last read."""
        self.fed = self.searched = time.monotonic()

    def frames(self, start: int) -> Iterator[DecodedFrame]:
        while True:
            began = time.monotonic()
            self._look()
            pause = max(POLL_S, 4 * (time.monotonic() - began))  # A huge folder must not take a whole core.
            yield from self._take(self._queue())
            yield IDLE
            time.sleep(pause)

    def _names(self) -> set[str]:
        try:
            if self.folder.stat().st_ino != self.identity:
                raise InputError(f"{self.folder} was replaced or unmounted.")
            return set(os.listdir(self.folder))  # noqa: PTH208 - names only, and there may be 100,000
        except OSError as error:
            raise InputError(f"Cannot watch {self.folder}: {error.strerror}.") from None

    def _state(self, name: str) -> tuple[int, int]:
        try:
            status = (self.folder / name).stat()
        except OSError:
            return 0, -1
        return status.st_mtime_ns, status.st_size

    def _look(self) -> None:
        names = self._names()
        new, now = (names - self.known) | self.writers.update(), time.monotonic()
        if now - max(self.fed, self.searched) > PATIENCE_S:
            # Another machine may be writing over the files of the last build, which brings no new names.
            new |= {name for name in names if self._state(name)[0] > self.newest}
            self.searched = time.monotonic() + 20 * (time.monotonic() - now)
        self.known = names | new
        for name in new - self.waiting.keys():
            if may_be_frame(name, self.options.pattern) and (self.folder / name).is_file():
                self.waiting[name] = _File(self.folder / name, now, now)
        for name, file in list(self.waiting.items()):
            state = self._state(name)
            self.newest = max(self.newest, state[0])
            if state[1] < 0:
                del self.waiting[name]
            elif state != file.state:
                self.waiting[name] = _File(file.path, file.found, time.monotonic(), state)
            else:
                file.steady = name not in self.writers.open

    def _queue(self) -> list[_File]:
        """The waiting files of the series, in order. Those with other extensions are strays."""
        kinds: dict[str, list[_File]] = defaultdict(list)
        for name in sorted(self.waiting, key=lambda name: (self.waiting[name].found, natural_key(name))):
            kinds[split_suffix(name)[1]].append(self.waiting[name])
        if self.model is None or time.monotonic() - self.fed > PATIENCE_S / 2:
            self._adopt(list(kinds.values()))
        queue = kinds.pop(split_suffix(self.model.path.name)[1], []) if self.model else []
        if self.model and "#" in family(split_suffix(self.model.path.name)[0]):  # A log.csv among 1.csv, 2.csv…
            queue = [file for file in queue if "#" in family(split_suffix(file.path.name)[0])]
        for files in kinds.values():
            for file in files[:-8]:
                if time.monotonic() - file.found > MAX_BEHIND_S:
                    del self.waiting[file.path.name]
        return queue

    def _adopt(self, kinds: list[list[_File]]) -> None:
        """Choose the series to watch, once two files in a row agree in form.

        Of several, that of the deepest pixels wins.
        """
        if not any(time.monotonic() - files[0].found > SETTLE_S for files in kinds):
            return
        offers = []
        for files in kinds:
            pair = [file for file in files if file.steady][-2:]
            if len(pair) == 2 and (form := self._try(pair[0])) and form == self._try(pair[1]):
                if self.model and form == self.model.form and pair[0].path.suffix == self.model.path.suffix:
                    return
                if self.model is None or pair[0].found >= self.fed:  # Not strays left from before.
                    offers.append(((form.deep, form.shape), pair[0]))
        if offers:
            self.model = max(offers, key=lambda offer: offer[0])[1]
            assert self.model.form is not None
            self.reader.unit = self.model.form.unit
            for file in self.waiting.values():
                file.problem = ""

    def _try(self, file: _File) -> Form | None:
        if not file.tried:
            file.tried = True
            try:
                with closing(read_file(file.path, self.options)) as reader:
                    for frame in reader.frames(0):
                        if frame.pixels is not None:
                            file.form = Form.of(frame, reader.unit)
                            break
                file.ends_line = _ends_line(file.path, self.options.encoding)
            except (InputError, OSError) as error:
                file.form, file.problem = None, str(error)
        return file.form

    def _take(self, queue: list[_File]) -> Iterator[DecodedFrame]:
        self._check_one_series([*self.recent, *(file.path for file in queue[:16])] if queue else [])
        for file in queue:
            quiet, last = time.monotonic() - file.changed, file is queue[-1]
            if quiet > MAX_BEHIND_S and not last and file.steady and not file.problem and not file.tried:
                self.number += 1
            elif file.steady and (quiet > SETTLE_S or not last) and (frames := self._whole(file)):
                self.recent.append(file.path)
                for frame in frames:
                    yield frame._replace(number=self.number, time_s=None)
                    self.number += 1
                self.fed = time.monotonic()
            elif not last and time.monotonic() - queue[queue.index(file) + 1].found > PATIENCE_S:
                yield corrupt(self.number, file.problem or f"{file.path} was never finished.")
                self.number += 1
            else:
                return
            del self.waiting[file.path.name]

    def _check_one_series(self, paths: list[Path]) -> None:
        """Refuse the files of two cameras that come by turns. One series may well follow another."""
        families = [family(split_suffix(each.name)[0]) for each in paths]
        turns = [at for at, (one, other) in enumerate(pairwise(families)) if one != other]
        if len(turns) >= 6 and len(set(families)) <= 3 and self.options.pattern != "*":
            one, other = paths[turns[0]].name, paths[turns[0] + 1].name
            raise InputError(
                f"{self.folder} is getting different series, such as {one} and {other}. "
                f"Choose one with pattern, as in '{pattern_for(one, other)}'."
            )

    def _whole(self, file: _File) -> Iterator[DecodedFrame] | None:
        """The file's frames, or None while it may still be growing."""
        assert self.model is not None and self.model.form is not None
        if file.problem:
            return None
        frames = frames_of(file.path, self.options, self.model.form)
        first = next(frames)
        if first.pixels is None:
            file.problem = first.problem
            return None
        # Text that is cut inside its last number still has every pixel.
        if self.model.ends_line and not _ends_line(file.path, self.options.encoding):
            file.problem = f"{file.path} is cut short in its last line."
            return None
        return chain([first], frames) if self._state(file.path.name) == file.state else None


def _ends_line(path: Path, encoding: str | None) -> bool:
    """Whether this is text with an end to its last line."""
    try:
        with path.open("rb") as file:
            text = is_text(file.read(4096), encoding)
            file.seek(max(file.seek(0, os.SEEK_END) - 4, 0))
            return text and file.read().rstrip(b"\0").endswith((b"\n", b"\r"))
    except OSError:
        return False
