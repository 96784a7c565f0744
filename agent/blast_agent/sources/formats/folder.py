"""A folder of files as one recording."""

import logging
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from blast_agent.errors import InputError
from blast_agent.sources.clocks import rate_of
from blast_agent.sources.formats import read_file
from blast_agent.sources.formats.names import family, in_order, may_be_frame, split_suffix
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import DecodedFrame, Reader, corrupt

log = logging.getLogger(__name__)

_SAMPLES = 7
_ODD_NAMES = 200
"""With more oddly named files than this, they are the rule, and are not each tried beforehand."""


class Form(NamedTuple):
    """What the frames of one recording have in common."""

    shape: tuple[int, ...]
    deep: bool
    unit: str

    @classmethod
    def of(cls, frame: DecodedFrame, unit: str) -> "Form":
        assert frame.pixels is not None
        return cls(frame.pixels.shape, frame.pixels.itemsize > 1, unit)

    def __str__(self) -> str:
        return f"{'×'.join(map(str, self.shape))}{'' if self.deep else ' at 8 bits'} {self.unit}".strip()


class _Series(NamedTuple):
    names: list[str]
    form: Form
    fps: float | None
    one_each: bool


def read_folder(folder: Path, options: SourceOptions) -> Reader:
    series = _Survey(folder, options).series()
    names = series.names
    times = _times_in_names(names) if series.one_each else None

    def frames(start: int) -> Iterator[DecodedFrame]:
        number = first = start if series.one_each else 0
        for index in range(first, len(names)):
            base = number
            for frame in frames_of(folder / names[index], options, series.form):
                time_s = times[index] if times else None
                yield frame._replace(number=base + frame.number, time_s=time_s)
                number = base + frame.number + 1

    return Reader(
        frames,
        length=len(names) if series.one_each else None,
        fps=rate_of(times) if times else series.fps,
        unit=series.form.unit,
    )


def frames_of(path: Path, options: SourceOptions, form: Form) -> Iterator[DecodedFrame]:
    """The file's frames, numbered from 0. A file that cannot be read counts as one corrupt frame."""
    number, first = 0, None
    try:
        with closing(read_file(path, options)) as reader:
            for frame in reader.frames(0):
                first = frame.number if first is None else first
                number = frame.number - first
                if frame.pixels is not None and (found := Form.of(frame, reader.unit)) != form:
                    yield corrupt(number, f"{path} is {found}, and the other frames are {form}.")
                else:
                    yield frame._replace(number=number)
                number += 1
        if first is None:
            yield corrupt(0, f"{path} holds no frames.")
    except (InputError, OSError) as error:
        yield corrupt(number, error)


def _times_in_names(names: list[str]) -> list[float] | None:
    """DMG Mori's `*__<ms>.dat`."""
    matches = [re.search(r"__(\d{1,15})\.dat$", name, re.IGNORECASE) for name in names]
    stamps = [int(match[1]) for match in matches if match]
    if len(stamps) < max(len(names), 2) or stamps != sorted(stamps):
        return None
    if stamps[-1] - stamps[0] < 2 * (len(stamps) - 1):  # A counter, not a clock.
        return None
    return [(stamp - stamps[0]) / 1000 for stamp in stamps]


class _Survey:
    """Tells a folder's frames from its stray files, by trying a few of each kind."""

    def __init__(self, folder: Path, options: SourceOptions) -> None:
        self.folder = folder
        self.options = options
        self.problem = ""

    def series(self) -> _Series:
        with os.scandir(self.folder) as entries:
            names = in_order(e.name for e in entries if may_be_frame(e.name, self.options.pattern) and e.is_file())
        kinds = defaultdict(list)
        for name in names:
            kinds[split_suffix(name)[1]].append(name)
        found = [series for kind in kinds.values() if (series := self._sample(kind))]
        if not found:
            raise self._nothing()
        # Software often saves a preview beside each frame: of two such series, the deeper is the data.
        most = max(len(series.names) for series in found)
        rivals = [series for series in found if len(series.names) >= 0.8 * most]
        best = max(rivals, key=lambda s: (s.form.deep, s.form.shape[0] * s.form.shape[1], len(s.names)))
        chosen = self._members(best, [name for series in found for name in series.names])
        left = [series for series in found if not set(series.names) & set(chosen)]
        for series in left:
            if series in rivals and not _stems(series.names) & _stems(best.names):
                raise self._mixed(best.names[0], series.names[0])
            message = "%s: reading files like %s, not those like %s; #pattern=... chooses."
            log.warning(message, self.folder, chosen[0], series.names[0])
        return best._replace(names=in_order(chosen))

    def _try(self, name: str) -> _Series | None:
        try:
            with closing(read_file(self.folder / name, self.options)) as reader:
                for frame in reader.frames(0):
                    if frame.pixels is not None:
                        return _Series([name], Form.of(frame, reader.unit), reader.fps, reader.length == 1)
                    self.problem = self.problem or frame.problem
        except InputError as error:
            self.problem = self.problem or str(error)
        return None

    def _sample(self, names: list[str]) -> _Series | None:
        """The form that most files of one extension have."""
        tried: list[_Series] = []
        for count in (_SAMPLES, 8 * _SAMPLES):
            picks = sorted({index * len(names) // count for index in range(count)})
            tried = [series for index in picks if (series := self._try(names[index]))]
            if tried:
                break
        else:
            return None
        votes = Counter(series.form for series in tried)
        # A file that is cut short has fewer rows, so on a tie the larger form is the true one.
        form = max(votes, key=lambda form: (votes[form], form.shape))
        agreeing = [series for series in tried if series.form == form]
        for other in tried:
            if votes[other.form] == votes[form] and other.form.shape[1:] != form.shape[1:]:
                raise self._mixed(agreeing[0].names[0], other.names[0])
        return _Series(names, form, agreeing[0].fps, all(series.one_each for series in agreeing))

    def _members(self, best: _Series, readable: list[str]) -> list[str]:
        """The best series without its strays, and with its frames that were saved in another format."""
        usual, count = Counter(map(family, best.names)).most_common(1)[0]
        odd = {name for name in best.names if family(name) != usual or count == 1}
        if len(odd) > _ODD_NAMES:
            odd = set()
        members = [name for name in best.names if name not in odd]
        stems = _stems(best.names)
        others = [name for name in readable if family(name) == usual and not _stems([name]) & stems]
        numbered = "#" in usual and count >= max(3, 0.6 * len(best.names))
        for name in [*sorted(odd), *others]:
            if not (series := self._try(name)):
                continue
            if series.form == best.form and not (numbered and "#" not in family(name)):
                members.append(name)
            else:
                log.warning("%s: left out %s, which is not one of the series.", self.folder, name)
        return members

    def _mixed(self, one: str, other: str) -> InputError:
        pattern = re.sub(r"\d+", "*", one)
        return InputError(
            f"{self.folder} holds different recordings, such as {one} and {other}. "
            f"Name one file, or choose with a pattern, as in '{self.folder}#pattern={pattern}'."
        )

    def _nothing(self) -> InputError:
        inner = sorted(path.name for path in self.folder.iterdir() if path.is_dir())
        if self.problem:
            folders = f" Its folders are not searched: {', '.join(inner[:8])}." if inner else ""
            return InputError(f"{self.folder} holds no readable frames. {self.problem}{folders}")
        hint = f"name one of its folders: {', '.join(inner[:8])}" if inner else "check the path"
        matching = f" that match {self.options.pattern}" if self.options.pattern else ""
        return InputError(f"{self.folder} holds no frame files{matching}; {hint}.")


def _stems(names: list[str]) -> set[str]:
    return {split_suffix(name)[0].casefold() for name in names}
