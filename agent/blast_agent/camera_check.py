"""The camera's part of `check`: would the agent be able to watch with these frames?"""

import time
from collections.abc import Mapping

import numpy as np

from blast_agent import Monitor, Reading
from blast_agent.errors import FrameShapeError, InputError
from blast_agent.model.frames.crosscheck import LEVEL_MARGIN
from blast_agent.service.camera import Camera
from blast_agent.sources import Frame
from blast_agent.support.numbers import size_text

FIRST_FRAME_S = 15.0
SAMPLE_S, LONGEST_S = 1.5, 5.5
"""Frames are sampled for `SAMPLE_S` seconds, or while they look wrong for up to `LONGEST_S`.

The latter is long enough for a monitor to turn blind.
"""
DARK = "The picture is dark. With the laser off that is right, but a capped lens can look the same."


def check_camera(camera: Camera, monitors: Mapping[str, Monitor], low: float, high: float) -> str:
    """Describe the camera's frames, or raise `InputError` if the agent could not watch with them.

    `low` and `high` are the range of the references' pixel values. The picture need suit only one of `monitors`, since
    the machine runs one recipe at a time.
    """
    frame, readings, seen, (darkest, brightest) = _sample(camera, monitors)
    pixels, found = frame.pixels, _describe(camera, frame)
    if all(reading.cause for reading in readings):
        raise InputError(f"{found} The agent would be blind: {readings[0].cause}.")
    trained = any(monitor.bundle_id for monitor in monitors.values())
    if trained and pixels.dtype.kind in "iu" and high > 1.1 * np.iinfo(pixels.dtype).max:
        raise InputError(f"{found} The references reached {high:.5g}; set the camera to their bit depth.")
    if trained and brightest < low - LEVEL_MARGIN * (high - low):
        raise InputError(
            f"{found} Its brightest pixel is {brightest:.5g}, and the references' darkest was {low:.5g}: "
            "check the lens cap, and the camera's bit depth and range."
        )
    if darkest == brightest:
        raise InputError(
            f"{found} Every pixel is {darkest:.5g}: check the lens cap and the exposure. "
            "If the camera is always like this with the laser off, check again with some light."
        )
    default = monitors.get("bundle")
    if default and camera.fps and abs(camera.fps / default.fps - 1) > 0.2:
        found += f" Note that the bundle was trained at {default.fps:g}{default.rate_note}."
    if all(reading.state == "alarm" for reading in readings):
        found += " Note that this picture raises a process alarm."
    return f"{found} {DARK}" if not seen else found


def _sample(camera: Camera, monitors: Mapping[str, Monitor]) -> tuple[Frame, list[Reading], bool, tuple[float, float]]:
    """The last frame and its readings; whether any frame showed the process; and the range of all pixels."""
    camera.start()
    last, readings, seen = None, list[Reading](), False
    darkest, brightest = np.inf, -np.inf
    deadline = limit = time.monotonic() + FIRST_FRAME_S
    while (now := time.monotonic()) < min(deadline, limit) and not (camera.capture.ended or camera.capture.problem):
        if frame := camera.read():
            if last is None:
                deadline, limit = now + SAMPLE_S, now + LONGEST_S
            last, readings = frame, [_read(camera, frame, part, monitor) for part, monitor in monitors.items()]
            camera.check(now, FIRST_FRAME_S + LONGEST_S)
            seen = seen or any(reading.watched or reading.state == "learning" for reading in readings)
            darkest = min(darkest, float(np.fmin.reduce(frame.pixels, axis=None)))
            brightest = max(brightest, float(np.fmax.reduce(frame.pixels, axis=None)))
            if all(reading.cause or not reading.usable for reading in readings):
                deadline = max(deadline, now + SAMPLE_S)
    if camera.capture.problem or last is None:
        raise InputError(camera.capture.problem or f"No frame came from {camera.name}; is it sending?")
    return last, readings, seen, (darkest, brightest)


def _read(camera: Camera, frame: Frame, part: str, monitor: Monitor) -> Reading:
    try:
        return monitor.update(frame.pixels, frame.time_s, frame.number, context=frame.context)
    except FrameShapeError as error:
        raise InputError(f"{_describe(camera, frame)} That does not fit `{part}`: {error}") from None


def _describe(camera: Camera, frame: Frame) -> str:
    rate = f" at {camera.fps:.4g} frames/s{camera.rate_note}" if camera.fps else ""
    return f"{camera.name} gives {frame.pixels.dtype}, {size_text(frame.pixels.shape)}{rate}."
