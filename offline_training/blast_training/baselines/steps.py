"""The baselines' input: frames cropped, binned, averaged and gated into steps by a bundle's own preprocessing."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from blast_agent.bundle import Bundle
from blast_agent.bundle.format1.intake import Intake as IntakeV1
from blast_agent.bundle.format2.intake import Intake as IntakeV2
from blast_agent.bundle.manifest import ManifestV1, ManifestV2
from blast_agent.errors import FrameShapeError, InputError
from blast_agent.learning.recordings import Recording, Shot
from blast_agent.model.base import Moment, Sight
from blast_agent.model.frames.prepare import Preparer
from blast_agent.model.intake import Intake, to_camera
from blast_training.baselines.base import Past, Stream
from blast_training.baselines.calibration import FEW_STEPS

MOST_STEPS, MOST_VALUES = 50_000, 1 << 26
"""The limits on steps, and on steps × cells, of all references together. The baselines hold them in memory."""
SPATTER_STEPS, SPATTER_S = 3, 0.1
"""The longest flash that the spatter filter removes, in steps and in seconds. The shorter applies."""


Taking = Callable[[Shot], tuple[Sight, list[np.ndarray]]]
"""Takes the next frame. Returns its `Sight` (watched, dark, repeated and so on) and the steps that it completes."""


def step_seconds(bundle: Bundle) -> float:
    """The time from one of the bundle's steps to the next."""
    manifest = bundle.manifest
    if isinstance(manifest, ManifestV1):
        return manifest.sampling.stride / manifest.fps
    return manifest.intake.step_s if isinstance(manifest, ManifestV2) else manifest.step_s


def intake_of(bundle: Bundle) -> Taking:
    """The bundle's preprocessing, started afresh for one recording.

    The steps are not centred on the pool or rotated with it: that is part of the calibrated model, which the baselines
    are compared with.
    """
    manifest, arrays = bundle.manifest, bundle.arrays
    frame, cells = Preparer(manifest.preparation, arrays.get("mask")), math.prod(manifest.preparation.grid)

    def moment_of(shot: Shot) -> Moment:
        return Moment(shot.number, shot.time_s, 1 / manifest.fps, False, shot.laser_on, shot.context or {})

    if isinstance(manifest, ManifestV1):
        first = IntakeV1(
            frame, manifest.fps, manifest.gate, manifest.sampling, arrays["typical"], arrays["jitter_weight"]
        )

        def take_first(shot: Shot) -> tuple[Sight, list[np.ndarray]]:
            sight, step, _ = first.take(*shot[:4])
            return sight, [] if step is None else [step[:cells].astype(np.float32)]

        return take_first
    if isinstance(manifest, ManifestV2):
        rules = manifest.preparation, manifest.scene, manifest.intake, manifest.gate
        second = IntakeV2(*rules, None, np.zeros(cells), arrays.get("static"))

        def take_second(shot: Shot) -> tuple[Sight, list[np.ndarray]]:
            sight, steps = second.take(frame, frame.take(shot.pixels), moment_of(shot))
            return sight, [each.view for each in steps if not each.edge]

        return take_second
    third = Intake(manifest.model_copy(update={"log": None}), arrays)

    def take(shot: Shot) -> tuple[Sight, list[np.ndarray]]:
        sight, steps = third.take(frame, frame.take(shot.pixels), moment_of(shot))
        views = (to_camera(each.view, each.centre, manifest).reshape(-1) for each in steps)
        return sight, [manifest.scene.floor + manifest.scene.span * each for each in views]

    return take


def spatter_steps(builds: Sequence[np.ndarray], step_s: float) -> int:
    """The longest flash to filter out, in steps.

    It is 0 for short references, since a running median correlates the steps and leaves too few independent ones.
    """
    return min(SPATTER_STEPS, int(SPATTER_S / step_s)) if sum(map(len, builds)) > FEW_STEPS else 0


def spatter_filter(longest: int, typical: np.ndarray) -> Stream:
    """A running median, which removes what lasts up to `longest` steps and delays the rest by as many."""
    past = Past(np.tile(typical.astype(np.float32), (2 * longest, 1)))

    def update(steps: np.ndarray) -> np.ndarray:
        windows = sliding_window_view(past.join(steps), 2 * longest + 1, axis=0)
        return np.sort(windows, axis=-1)[..., longest].copy()

    return update if longest else lambda steps: steps


def reference_steps(bundle: Bundle, references: Sequence[Recording]) -> list[np.ndarray]:
    """Steps × cells for each reference that has any, read from its start until its share of the memory is full."""
    cells = math.prod(bundle.manifest.preparation.grid)
    room, pieces = min(MOST_STEPS, MOST_VALUES // cells), []
    for done, recording in enumerate(references):
        share = room // (len(references) - done)
        intake, steps = intake_of(bundle), []
        for shot in recording.play():
            try:
                steps += intake(shot)[1]
            except FrameShapeError as error:
                raise InputError(f"The reference {recording.name} does not fit: {error}") from None
            if len(steps) >= share:
                break
        if steps:
            pieces.append(np.array(steps))
            room -= len(steps)
    if not pieces:
        names = ", ".join(each.name for each in references)
        raise InputError(f"{names}: no frame can be watched, so the baselines cannot learn. Give a good build.")
    return pieces
