"""From the recordings named on a command line to trials that can be played."""

import glob
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence

from blast_agent import Monitor
from blast_agent.bundle import Bundle
from blast_agent.errors import InputError
from blast_agent.learning.recordings import Recording
from blast_agent.sources.address import split_options
from blast_training.evaluation.labels import split_mark
from blast_training.evaluation.overlaps import count_once
from blast_training.evaluation.trials import Trial, open_trial


def expand(arguments: Sequence[str] | None) -> Iterator[str]:
    """Expand glob patterns, keeping any `#options` and `@FRAME` and leaving out truth files.

    Patterns are given in quotes, because a shell would pass only the first match to the option.
    """
    for argument in dict.fromkeys(arguments or ()):
        address = split_options(split_mark(argument)[0])[0]
        matches = [] if os.path.lexists(address) else sorted(glob.glob(address))  # noqa: PTH207
        for match in [each for each in matches if not each.endswith((".truth.json", ".truth.json.txt"))] or [address]:
            yield match + argument[len(address) :]


def open_trials(
    good: Sequence[str] | None, faulty: Sequence[str] | None, fps: float | None, assumed_fps: float
) -> tuple[list[Trial], list[str]]:
    """Open the recordings of `--good` and `--faulty`. Returns the trials without repeats, and warnings of overlaps."""
    given = [
        (argument, is_faulty) for is_faulty, names in ((False, good), (True, faulty)) for argument in expand(names)
    ]
    return count_once([open_trial(argument, is_faulty, fps, assumed_fps) for argument, is_faulty in given])


def check_fit(recordings: Iterable[Recording], bundles: Mapping[str, Bundle]) -> None:
    """Raise `InputError` if a recording is empty, has an ambiguous frame rate, or does not fit a bundle.

    Only first frames are read, so that this fails at once and not after hours of other footage.
    """
    monitors = {name: Monitor(bundle) for name, bundle in bundles.items()}
    rates = {bundle.manifest.fps for bundle in bundles.values()}
    for recording in recordings:
        if recording.fps_assumed and len(rates) > 1:
            raise InputError(f"{recording.name} states no frame rate, and the bundles' rates differ. Give --fps.")
        if (shot := next(recording.play(), None)) is None:
            raise InputError(f"{recording.name} holds no frames; check the file and any `frames` range.")
        for name, monitor in monitors.items():
            try:
                monitor.update(shot.pixels)
            except InputError as error:
                raise InputError(f"{recording.name} does not fit {name}: {error}") from None
