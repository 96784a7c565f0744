"""Which files of a folder are its recording, and which are previews, strays or another recording."""

import logging
import os
import re
from collections import Counter, defaultdict
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from blast_agent.errors import InputError
from blast_agent.sources.formats import read_file
from blast_agent.sources.formats.names import family, may_be_frame, natural_key, pattern_for, plain_stems, split_suffix
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import DecodedFrame

log = logging.getLogger(__name__)

_SAMPLES = 7
_MAX_KINDS = 200
"""With more patterns of name than this, a folder's names count as irregular, and only a sample of files is tried."""
_MAX_WARNINGS = 5


class Form(NamedTuple):
    """What the frames of one recording have in common."""

    shape: tuple[int, ...]
    deep: bool
    """Whether a pixel has over 8 bits."""
    unit: str

    @classmethod
    def of(cls, frame: DecodedFrame, unit: str) -> "Form":
        assert frame.pixels is not None
        return cls(frame.pixels.shape, frame.pixels.itemsize > 1, unit)

    def __str__(self) -> str:
        return f"{'×'.join(map(str, self.shape))}{'' if self.deep else ' at 8 bits'} {self.unit}".strip()


class Series(NamedTuple):
    """Files that are named alike and hold frames of one form."""

    stems: dict[str, str]
    """The plain stem of each name."""
    form: Form
    fps: float | None
    one_each: bool
    """Whether each file is one frame."""
    family: str | None = None
    """The pattern that the names share, from `names.family`; None if they have nothing in common."""

    @property
    def first(self) -> str:
        return next(iter(self.stems))

    @property
    def numbers(self) -> list[tuple[int, ...]]:
        return [tuple(map(int, re.findall(r"\d{1,40}", stem))) for stem in self.stems.values()]


def find_series(folder: Path, options: SourceOptions) -> Series:
    """The folder's one recording. What is left out is named, and two recordings are refused."""
    return _Survey(folder, options).series()


class _Survey:
    """Sorts the files by the kind of their names, and tries a few of each kind."""

    def __init__(self, folder: Path, options: SourceOptions) -> None:
        self.folder = folder
        self.options = options
        self.problem = ""
        """Why the first file that could not be read failed."""
        self.clashes: list[tuple[int, InputError]] = []
        """Each kind of name that holds unlike recordings: how many files it has, and the refusal."""

    def series(self) -> Series:
        found = [series for (kin, _), stems in self._kinds().items() if (series := self._sample(stems, kin))]
        if not found:
            raise self._nothing()
        # Software often saves a preview beside each frame: of two such series, the deeper is the data.
        most = max(len(series.stems) for series in found)
        for count, refusal in self.clashes:
            if count >= 0.8 * most:
                raise refusal
        rivals = [series for series in found if len(series.stems) >= 0.8 * most]
        best = max(rivals, key=lambda s: (s.form.deep, s.form.shape[0] * s.form.shape[1], len(s.stems)))
        others = sorted((each for each in found if each is not best), key=lambda series: -len(series.stems))
        if labelled := self._labelled(best, others):
            best, others = labelled, [each for each in others if each.first not in labelled.stems]
        left = []
        for other in others:
            if other.form == best.form and self._belongs(other, best):
                if best.one_each and other.family != best.family:
                    log.warning("%s: taking %s for the first frame; #pattern=... chooses.", self.folder, other.first)
                best = best._replace(stems=best.stems | other.stems, one_each=best.one_each and other.one_each)
            else:
                left.append(other)
        for other in left:
            alike = other.form == best.form and len(other.stems) >= max(2, len(best.stems) / 4)
            if (alike or other in rivals) and not _is_preview(other, best):
                raise self._mixed(best.first, other.first)
        for other in left[:_MAX_WARNINGS]:
            what = other.first if len(other.stems) == 1 else f"{len(other.stems)} files like {other.first}"
            log.warning(
                "%s: reading files like %s, and left out %s; #pattern=... chooses.", self.folder, best.first, what
            )
        if len(left) > _MAX_WARNINGS:
            log.warning("%s: left out %d more kinds of file.", self.folder, len(left) - _MAX_WARNINGS)
        if len(set(best.numbers)) < len(best.stems) and best.family and self.options.pattern != "*":
            self._check_twins(best)
        return best

    def _kinds(self) -> dict[tuple[str | None, str], dict[str, str]]:
        """The files by family and extension."""
        with os.scandir(self.folder) as entries:
            names = [e.name for e in entries if may_be_frame(e.name, self.options.pattern) and e.is_file()]
        by_suffix = defaultdict(list)
        for name in sorted(names, key=natural_key):
            by_suffix[split_suffix(name)[1]].append(name)
        kinds: dict[tuple[str | None, str], dict[str, str]] = defaultdict(dict)
        for suffix, alike in by_suffix.items():
            stems = plain_stems(alike)
            families = {name: family(stem) for name, stem in stems.items()}
            sizes = Counter(families.values())
            alone = sum(size == 1 for size in sizes.values())
            odd = len(sizes) > _MAX_KINDS or (
                len(sizes) > 1 and (alone > len(alike) / 2 or self.options.pattern == "*")
            )
            # Names that end in a random part still begin alike, up to their first number.
            starts = {name: "".join(each.partition("#")[:2]) for name, each in families.items()}
            usual, count = Counter(starts.values()).most_common(1)[0]
            for name, stem in stems.items():
                stray = starts[name] != usual and count >= max(3, 0.8 * len(alike)) and self.options.pattern != "*"
                kinds[None if odd and not stray else families[name], suffix][name] = stem
        return kinds

    def _try(self, name: str) -> Series | None:
        """One file as a series of its own, or None if it holds no readable frame."""
        try:
            with closing(read_file(self.folder / name, self.options)) as reader:
                for frame in reader.frames(0):
                    if frame.pixels is not None:
                        return Series({name: name}, Form.of(frame, reader.unit), reader.fps, reader.length == 1)
                    self.problem = self.problem or frame.problem
        except InputError as error:
            self.problem = self.problem or str(error)
        return None

    def _sample(self, stems: dict[str, str], kin: str | None) -> Series | None:
        """The files of one kind as a series, with the form that most of them have; None if none can be read."""
        names = list(stems)
        tried: dict[str, Series | None] = {}
        # Among odd names there may be notes, which must not count as corrupt frames.
        for count in (len(names),) if kin is None and len(names) <= _MAX_KINDS else (_SAMPLES, 8 * _SAMPLES):
            picks = sorted({index * len(names) // count for index in range(count)})
            tried = {names[index]: self._try(names[index]) for index in picks}
            if any(tried.values()):
                break
        if not (read := [series for series in tried.values() if series]):
            return None
        votes = Counter(series.form for series in read)
        # A file that is cut short has fewer rows, so on a tie the larger form is the true one.
        form = max(votes, key=lambda form: (votes[form], form.shape))
        agreeing = [series for series in read if series.form == form]
        first = agreeing[0]
        for other in read:
            tied = votes[other.form] == votes[form] and other.form.shape[1:] != form.shape[1:]
            rates = [each.fps for each in (first, other) if each.fps and each.form == form and not each.one_each]
            if tied or (rates and max(rates) > 1.2 * min(rates)):
                self.clashes.append((len(stems), self._mixed(first.first, other.first)))
        if kin is None:
            for name in (name for name, series in tried.items() if series and series.form != form):
                log.warning("%s: left out %s, which is not one of the series.", self.folder, name)
            strays = {name for name, series in tried.items() if series is None or series.form != form}
            stems = {name: stem for name, stem in stems.items() if name not in strays}
        return Series(stems, form, first.fps, all(series.one_each for series in agreeing), kin)

    def _labelled(self, best: Series, others: list[Series]) -> Series | None:
        """One series from several that share out one counter, as `7_on` and `8_off` do."""

        def counted(series: Series) -> list[int]:
            return [row[-1] for row in series.numbers if row and row[:-1] == before]

        before = best.numbers[0][:-1]
        kin = (each for each in others if each.form == best.form and each.family not in (None, best.family))
        parts = [each for each in (best, *kin) if len(counted(each)) == len(each.stems)]
        own = set(counted(best))
        parts = [each for each in parts if each is best or own.isdisjoint(counted(each))]
        numbers = sorted(number for each in parts for number in counted(each))
        if len(parts) < 2 or parts[0] is not best or numbers != list(range(numbers[0], numbers[0] + len(numbers))):
            return None
        message = "%s: %s and %s share one counter, so they are read as one series; #pattern=... chooses."
        log.warning(message, self.folder, best.first, parts[1].first)
        return best._replace(stems={name: stem for each in parts for name, stem in each.stems.items()})

    def _belongs(self, other: Series, best: Series) -> bool:
        """Whether `other` is frames of `best` in another format, or its first part, which has no counter."""
        if other.family == best.family:
            return not set(other.stems.values()) & set(best.stems.values())
        if len(other.stems) > 1 or best.family is None:
            return False
        words, own = (re.findall(r"\d+|[^\W\d_]+", series.stems[series.first]) for series in (best, other))
        # A single image named so is more often a preview or a mean, unless the counter leaves room for it.
        room = (1, 2) if best.one_each else (0, 1, 2)
        return any(
            word.isdecimal() and int(word) in room and words[:at] + words[at + 1 :] == own
            for at, word in enumerate(words)
        )

    def _check_twins(self, series: Series) -> None:
        """Refuse names such as f1 and f001, unless they are only a few."""
        named = defaultdict(list)
        for (name, stem), row in zip(series.stems.items(), series.numbers, strict=True):
            named[re.sub(r"\d+", "", stem), row].append(name)
        if twins := [names for names in named.values() if len(names) > 1]:
            if len(twins) > len(named) / 8:
                raise self._mixed(*twins[0][:2])
            log.warning("%s: %s and %s have the same number, and both are read.", self.folder, *twins[0][:2])

    def _mixed(self, one: str, other: str) -> InputError:
        pattern = pattern_for(one, other)
        return InputError(
            f"{self.folder} holds different recordings, such as {one} and {other}. "
            f"Name one file, or choose with a pattern, as in '{self.folder}#pattern={pattern}'. "
            "If they are one recording after all, add #pattern=*."
        )

    def _nothing(self) -> InputError:
        inner = sorted(path.name for path in self.folder.iterdir() if path.is_dir())
        if self.problem:
            folders = f" Its folders are not searched: {', '.join(inner[:8])}." if inner else ""
            return InputError(f"{self.folder} holds no readable frames. {self.problem}{folders}")
        hint = f"name one of its folders: {', '.join(inner[:8])}" if inner else "check the path"
        matching = f" that match {self.options.pattern}" if self.options.pattern else ""
        return InputError(f"{self.folder} holds no frame files{matching}; {hint}.")


def _is_preview(other: Series, best: Series) -> bool:
    """Whether `other` shows the same frames: it has the same stems, or is shallower and has the same numbers."""
    if set(other.stems.values()) & set(best.stems.values()):
        return True
    return best.form.deep and not other.form.deep and bool(set(other.numbers) & set(best.numbers) - {()})
