"""The steps that a bundle's own intake makes of a recording: cropped, binned, gated and rid of spatter."""

from collections.abc import Sequence

import numpy as np

from blast_agent.bundle import Bundle
from blast_agent.detection.intake import Intake
from blast_agent.detection.prepare import Preparer
from blast_agent.errors import FrameShapeError, InputError
from blast_training.recordings import Recording

MOST_STEPS, MOST_VALUES = 50_000, 1 << 26
"""Of all references together, which the baselines hold in memory."""


def intake_of(bundle: Bundle) -> Intake:
    manifest, arrays = bundle.manifest, bundle.arrays
    preparer = Preparer(manifest.preparation, arrays.get("mask"))
    return Intake(
        preparer, manifest.fps, manifest.gate, manifest.sampling, arrays["typical"], arrays["jitter_weight"]
    )


def reference_steps(bundle: Bundle, references: Sequence[Recording]) -> list[np.ndarray]:
    """Steps × cells for each reference that has any, from its start up to its share of the memory."""
    cells = bundle.arrays["mu0"].size
    room, pieces = min(MOST_STEPS, MOST_VALUES // cells), []
    for done, recording in enumerate(references):
        share = room // (len(references) - done)
        intake, steps = intake_of(bundle), []
        for shot in recording.play():
            try:
                step = intake.take(*shot).step
            except FrameShapeError as error:
                raise InputError(f"The reference {recording.name} does not fit: {error}") from None
            if step is not None:
                steps.append(step[:cells].astype(np.float32))
                if len(steps) >= share:
                    break
        if steps:
            pieces.append(np.array(steps))
            room -= len(steps)
    return pieces
