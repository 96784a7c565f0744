"""A folder of files as one recording."""

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from blast_agent.errors import InputError
from blast_agent.sources.clocks import rate_of
from blast_agent.sources.formats import read_file
from blast_agent.sources.formats.order import arrange
from blast_agent.sources.formats.series import Form, find_series
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import DecodedFrame, Reader, corrupt


def read_folder(folder: Path, options: SourceOptions) -> Reader:
    """The folder's one series of files, each a single frame or a part of a long recording."""
    series = find_series(folder, options)
    names, numbers, times = arrange(folder, series.stems, by_numbers=series.family is not None)

    def single_frames(start: int) -> Iterator[DecodedFrame]:
        more = 0  # Frames beyond the first, from any file that holds several after all.
        for index in range(bisect_left(numbers, start), len(names)):
            base = numbers[index] + more
            for frame in frames_of(folder / names[index], options, series.form):
                more += frame.number > 0
                yield frame._replace(number=base + frame.number, time_s=times[index] if times else None)

    def joined_parts(start: int) -> Iterator[DecodedFrame]:
        number, due_s = 0, 0.0
        for name in names:
            base, shift = number, None
            for frame in frames_of(folder / name, options, series.form):
                number, time_s = base + frame.number + 1, due_s
                if frame.time_s is not None:  # Each part's clock starts anew, and keeps its pauses.
                    shift = due_s - frame.time_s if shift is None else shift
                    time_s = frame.time_s + shift
                due_s = time_s + 1 / (series.fps or 1)
                yield frame._replace(number=number - 1, time_s=time_s)

    if not series.one_each:
        return Reader(joined_parts, fps=series.fps, unit=series.form.unit)
    fps = rate_of(times) if times else series.fps
    return Reader(single_frames, len(names), fps, series.form.unit, from_zero=numbers[-1] < len(names))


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
