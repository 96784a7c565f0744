"""Training from Python: `fit`, and the steps that it shares with `blast-train fit`."""

import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from blast_agent.bundle.describe import describe
from blast_agent.errors import InputError
from blast_agent.learning.geometry import first_look
from blast_agent.learning.progress import Progress, reporting_to
from blast_agent.learning.recordings import Recording
from blast_agent.userfiles import validate
from blast_training.export import check_bundle_path, write_bundle
from blast_training.settings import TrainSettings

Reference = str | os.PathLike[str] | ArrayLike


def fit(
    references: Iterable[Reference],
    output: str | os.PathLike[str],
    *,
    progress: Progress | None = None,
    **settings: Any,
) -> str:
    """Learn from recordings of good builds, write a bundle, and return the summary that `blast-train fit` prints.

    A reference is a recording's name, with any `#options`, or an array of frames. `settings` are any keys of the
    command's settings file. `progress(stage, steps)` returns a context manager that yields `advance(steps)`.
    """
    if isinstance(references, str | os.PathLike) or (isinstance(references, np.ndarray) and references.ndim == 3):
        references = [references]
    return fit_and_write(list(references), Path(output), validate(settings, TrainSettings, "Settings"), progress)


def open_references(references: Sequence[Reference], settings: TrainSettings) -> list[Recording]:
    """Open each reference as a `Recording`.

    An array states no frame rate, so it takes that of the settings, else that of the first file.
    """
    if not references:
        raise InputError("No reference was given. Name at least one recording of a good build.")
    options = settings.source.model_copy(update={"fps": settings.fps}) if settings.fps else settings.source
    files = {
        index: Recording.open(os.fspath(each), options, math.nan)
        for index, each in enumerate(references)
        if isinstance(each, str | os.PathLike)
    }
    if unstated := [each.name for each in files.values() if each.fps_assumed]:
        raise InputError(f"{unstated[0]} states no frame rate, and every delay rests on it. Give --fps.")
    fps = options.fps or next((each.fps for each in files.values()), None)
    return [files.get(index) or _from_array(each, index, fps) for index, each in enumerate(references)]


def _from_array(reference: Any, index: int, fps: float | None) -> Recording:
    name = f"array {index + 1}"
    try:
        frames = np.asarray(reference)
    except ValueError:
        raise InputError(f"{name}: its frames differ in size. Train on one camera setting.") from None
    if frames.ndim not in (3, 4):
        raise InputError(f"{name} has shape {frames.shape}; give frames × height × width, with or without × 3.")
    if fps is None:
        raise InputError(f"{name}: an array states no frame rate. Give `fps`.")
    return Recording.of(name, fps, frames)


def fit_and_write(
    references: Sequence[Reference], output: Path, settings: TrainSettings, progress: Progress | None
) -> str:
    """`fit` with validated settings. The output path and the grid are checked before training starts."""
    named = [os.fspath(each) for each in references if isinstance(each, str | os.PathLike)]
    if output.exists() and any(output.resolve() == Path(each.partition("#")[0]).resolve() for each in named):
        raise InputError(f"{output} is one of the references; give the bundle another name.")
    check_bundle_path(output)
    recordings = open_references(references, settings)
    first_look(recordings[0], settings)  # Refuses an impossible grid before torch takes seconds to load.

    from blast_training import fitting

    # One BLAS thread: the matrices are small, so more threads only add waiting, above all on a busy machine.
    with reporting_to(progress), threadpool_limits(1):
        bundle = fitting.fit(recordings, settings)
    write_bundle(bundle, output)
    return describe(bundle)
