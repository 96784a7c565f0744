"""The first pass over the references: their range, their flaws, and a sample of frames."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from blast_agent.errors import InputError
from blast_agent.learning.geometry import first_look
from blast_agent.learning.progress import progress
from blast_agent.learning.recordings import Recording, Shot
from blast_agent.learning.sample import Sample, Stretch
from blast_agent.learning.settings import LearnSettings
from blast_agent.model.base import Moment
from blast_agent.model.frames.clock import FrameClock
from blast_agent.model.frames.prepare import SUSPECT_RANGES, Preparer, Quality, picture_shape
from blast_agent.model.parameters import Preparation

MIN_FRAMES, MAX_FRAMES = 20, 20_000_000
SPANS = (1e-12, 1e12)
"""The least and the greatest range of pixel values that can be learnt. Their squares must fit in float32."""


@dataclass(frozen=True)
class Survey:
    """What the first pass found. Values are in the frames' own unit."""

    preparation: Preparation
    mask: np.ndarray | None
    frames: list[int]
    """The number of frames in each recording."""
    repeated: int
    """The number of frames, in all recordings, that repeat an earlier one."""
    unusable: int
    """The number of frames, in all recordings, with NaN, infinite or absurd values."""
    sample: list[Stretch]
    saturated: float
    """The median share of pixels at the top of the range, in the frames that reach it; 0 if few frames or pixels do."""


def play(recording: Recording, label: str) -> Iterator[Shot]:
    """`recording.play()` with a progress report under `label`."""
    with progress(f"{label} {recording.name}", recording.length) as advance:
        for shot in recording.play():
            yield shot
            advance(1)


def take_survey(recordings: list[Recording], settings: LearnSettings) -> Survey:
    """Read every reference once. Raise `InputError` if they are too short, too long, constant or of mixed sizes."""
    if (known := sum(each.length or 0 for each in recordings)) > MAX_FRAMES:
        raise InputError(f"The references have {known:,} frames, past the limit of {MAX_FRAMES:,}. Give fewer.")
    preparation, mask = first_look(recordings[0], settings)
    sample = Sample(preparation.grid[0] * preparation.grid[1], 6000, 150 << 20, 100)
    frames, logs, counts = [], [], dict.fromkeys(Quality, 0)
    for index, recording in enumerate(recordings):
        preparer, log, count = Preparer(preparation, mask), array("f"), 0
        for shot in play(recording, "Surveying"):
            if (shape := picture_shape(shot.pixels)) != preparation.frame_shape:
                raise InputError(
                    f"{recording.name}: frame {shot.number} has size {shape[0]}×{shape[1]}, but the first "
                    "reference frame has size {}×{}. Train on one camera setting.".format(*preparation.frame_shape)
                )
            quality = preparer.take(shot.pixels)
            counts[quality] += 1
            count += 1
            if quality is Quality.USABLE:
                at_top = int(np.count_nonzero(preparer.picture == preparer.high))
                log.extend((preparer.low, preparer.high, at_top))
                sample.add(index, preparer.cells)
            if sample.seen > MAX_FRAMES:
                raise InputError(f"The references pass the limit of {MAX_FRAMES:,} frames. Give fewer.")
        if not count:
            raise InputError(f"{recording.name} holds no frames. Give a recording of a good build.")
        frames.append(count)
        logs.append(np.asarray(log).reshape(-1, 3))

    names, whole = ", ".join(each.name for each in recordings), np.concatenate(logs)
    if sum(frames) < MIN_FRAMES:
        raise InputError(
            f"{names}: the reference is too short, with {sum(frames)} frames. Give at least {MIN_FRAMES}; "
            "a few minutes of several good builds is best."
        )
    if counts[Quality.UNUSABLE] > sum(frames) - MIN_FRAMES:
        raise InputError(
            f"{names}: the reference is too short, as {counts[Quality.UNUSABLE]} of its {sum(frames)} frames hold "
            "NaN, infinite or absurd values. Mask the pixels concerned, or record again."
        )
    stretches = sample.stretches()
    if len(whole) < MIN_FRAMES or all((each.rows == each.rows[0]).all() for each in stretches):
        raise InputError(
            f"{names}: the reference is constant: its frames repeat one picture, so it shows no normal "
            "variation. Check that the camera was running and aimed, and record again."
        )

    # Leave out the few most extreme frames, so that a corrupt one does not set the range.
    spare = max(2, len(whole) // 500)
    low, high = float(np.sort(whole[:, 0])[spare]), float(np.sort(whole[:, 1])[-1 - spare])
    high = max(high, low + 1e-6 * max(abs(low), 1e-12))
    if not SPANS[0] < high - low < SPANS[1]:
        raise InputError(
            f"{names}: the values span {high - low:.2g}, outside the {SPANS[0]:g} to {SPANS[1]:g} that can be "
            "learnt. Check the type and the byte order, or rescale them."
        )
    reach = SUSPECT_RANGES * (high - low)

    def sound(lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        return (lows >= low - reach) & (highs <= high + reach)

    stretches = [each._replace(rows=each.rows[sound(each.rows.min(1), each.rows.max(1))]) for each in stretches]
    at_top = whole[whole[:, 1] == high, 2]
    clipped = float(np.median(at_top)) if len(at_top) > 0.1 * len(whole) else 0.0
    return Survey(
        preparation=replace(preparation, low=low, high=high),
        mask=mask,
        frames=frames,
        repeated=counts[Quality.REPEATED],
        unusable=counts[Quality.UNUSABLE] + int((~sound(whole[:, 0], whole[:, 1])).sum()),
        sample=[each for each in stretches if len(each.rows)],
        saturated=clipped / preparer.picture.size if clipped > 2 else 0.0,
    )


def moments(recording: Recording, survey: Survey, label: str) -> Iterator[tuple[Preparer, Quality, Moment]]:
    """Each frame as `Monitor` hands it to a detector."""
    frame, clock = Preparer(survey.preparation, survey.mask), FrameClock(recording.fps)
    for shot in play(recording, label):
        clock.advance(shot.time_s, shot.number)
        moment = Moment(shot.number, clock.time_s, clock.period_s, clock.after_gap, shot.laser_on, shot.context or {})
        yield frame, frame.take(shot.pixels), moment
