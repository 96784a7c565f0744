"""Playing one recording to all methods, reading it only once."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from blast_agent.errors import FrameShapeError, InputError
from blast_agent.learning.recordings import Recording, Shot
from blast_training.evaluation.detectors import Detector, Method
from blast_training.evaluation.tally import Tally
from blast_training.evaluation.trials import Trial

BLOCK_FRAMES, BLOCK_BYTES = 256, 32 << 20
T = TypeVar("T", bound=Tally)


def _blocks(recording: Recording) -> Iterator[list[Shot]]:
    block = []
    for shot in recording.play():
        block.append(shot)
        if len(block) >= BLOCK_FRAMES or len(block) * shot.pixels.nbytes >= BLOCK_BYTES:
            yield block
            block = []
    if block:
        yield block


def run_trial(
    trial: Trial,
    detectors: Sequence[Detector],
    keeper: Callable[[Trial, Method], T],
    advance: Callable[[int], None] = lambda frames: None,
) -> dict[str, T]:
    """Play one trial to every detector, each started afresh, and return the tallies by method name.

    `keeper` makes a tally: it is `Tally` or a subclass. `advance` is told the number of frames in each block played.
    """
    name, last = trial.name, None
    runs = [(each.start(), [keeper(trial, method) for method in each.methods]) for each in detectors]
    for block in _blocks(trial.recording):
        for run, tallies in runs:
            try:
                for tally, results in zip(tallies, run(block), strict=True):
                    tally.add(results)
            except FrameShapeError as error:
                raise InputError(f"{name} does not fit {tallies[0].method.name}: {error}") from None
        last = block[-1].number
        advance(len(block))
    if last is None:
        raise InputError(f"{name} holds no frames; check the file and any `frames` range.")
    if trial.change_frame is not None and trial.change_frame > last:
        raise InputError(
            f"{name} ends at frame {last}, before its first bad frame, {trial.change_frame}. "
            "Frames count from 0, from the start of the file."
        )
    return {tally.method.name: tally for _, tallies in runs for tally in tallies}
