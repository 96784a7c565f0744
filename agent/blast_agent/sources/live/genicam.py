"""GenICam cameras, through harvesters and the camera maker's GenTL producer."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from blast_agent.errors import InputError
from blast_agent.sources.clocks import plausible_rate
from blast_agent.sources.options import SourceOptions
from blast_agent.sources.reader import DecodedFrame, Reader, corrupt

_FETCH_S = 10.0
_DEEPEST_FIRST = ("Mono16", "Mono14", "Mono12", "Mono12p", "Mono12Packed", "Mono10", "Mono10p", "Mono8")
_BUFFERS = 16
# Cameras that follow an older naming convention end these in Abs or Enabled.
_RATE = ("AcquisitionFrameRate", "AcquisitionFrameRateAbs")
_RATE_SWITCH = ("AcquisitionFrameRateEnable", "AcquisitionFrameRateEnabled")
_RESULTING_RATE = ("ResultingFrameRate", "ResultingFrameRateAbs", "AcquisitionResultingFrameRate")


def read_genicam(address: str, options: SourceOptions) -> Reader:
    """Open a camera: `genicam:` is the only one connected, and `genicam:ID` picks one by its serial number or name."""
    try:
        from harvesters.core import Harvester
    except (ImportError, OSError) as error:
        if isinstance(error, ModuleNotFoundError) and error.name in ("harvesters", "harvesters.core", "genicam"):
            raise InputError("GenICam cameras need an extra: pip install 'blast-monitor[genicam]'.") from None
        library = re.search(r"libpython\d+\.\d+", str(error))
        remedy = f"Install the system's package {library[0]}" if library else "Install what it lacks"
        raise InputError(f"The GenICam libraries are installed, but do not load: {error}. {remedy}.") from None
    with ExitStack() as opened, _plain_errors(address):
        harvester = Harvester()
        opened.callback(harvester.reset)
        for producer in _producers(options):
            harvester.add_file(str(producer), check_existence=True, check_validity=True)
        harvester.update()
        camera = _first_to_open(harvester, _listings(address, harvester.device_info_list))
        opened.callback(camera.destroy)
        features = camera.remote_device.node_map
        _configure(address, features, options)
        rate = _granted_rate(features)
        camera.num_buffers = max(_BUFFERS, camera.min_num_buffers)
        camera.start()
        opened.callback(camera.stop)
        release = opened.pop_all()

    def frames(start: int) -> Iterator[DecodedFrame]:
        number, last_id = -1, None
        with _plain_errors(address):
            while True:
                buffer = camera.try_fetch(timeout=_FETCH_S)
                if buffer is None:  # Also how harvesters reports a frame that came incomplete.
                    number += 1
                    last_id = None if last_id is None else last_id + 1
                    yield corrupt(number, f"{address} sent an incomplete frame, or none for {_FETCH_S:g} s.")
                    continue
                with buffer:
                    frame_id = _attribute(buffer.module, "frame_id")
                    step = 1 if None in (frame_id, last_id) else frame_id - last_id
                    number, last_id = number + (step if 0 < step < 2**15 else 1), frame_id  # Ids wrap.
                    ticks, frequency = (_attribute(buffer, name) for name in ("timestamp", "timestamp_frequency"))
                    pixels = _pixels(address, buffer.payload.components[0])
                yield DecodedFrame(number, pixels, ticks / frequency if ticks and frequency else time.monotonic())

    def close() -> None:
        with suppress(Exception):  # After an unplug there is nothing left to release.
            release.close()

    return Reader(frames, fps=plausible_rate(rate), live=True, close=close)


@contextmanager
def _plain_errors(address: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {address}: {str(error)[:200] or type(error).__name__}. "
            "Check the producer and the cable, and that no other program holds the camera."
        ) from None


def _producers(options: SourceOptions) -> list[Path]:
    if options.producer:
        if not Path(options.producer).is_file():
            raise InputError(f"The producer {options.producer} does not exist; name your camera's .cti file.")
        return [Path(options.producer)]
    folders = filter(None, os.environ.get("GENICAM_GENTL64_PATH", "").split(os.pathsep))
    if found := [path for folder in folders for path in sorted(Path(folder).glob("*.cti"))]:
        return found
    raise InputError("No GenTL producer was found; install the camera maker's, and give its .cti as producer.")


def _listings(address: str, devices: list[Any]) -> list[int]:
    """Where in `devices` the one wanted camera is. It is listed once for each producer and network card that see it."""
    wanted = address.removeprefix("genicam:").removeprefix("//")
    names = [[_attribute(device, key) for key in ("serial_number", "user_defined_name", "id_")] for device in devices]
    matches = [index for index, own in enumerate(names) if not wanted or wanted in own]
    if len({(_attribute(devices[index], "model"), names[index][0] or names[index][2]) for index in matches}) == 1:
        return matches
    if not devices:
        raise InputError(f"{address}: no camera was found; check its cable, power and network settings.")
    listed = ", ".join(dict.fromkeys(f"genicam:{serial or id_} ({id_})" for serial, _, id_ in names))
    raise InputError(f"{address} does not name exactly one camera; choose among {listed}, or name its producer.")


def _first_to_open(harvester: Any, listings: list[int]) -> Any:
    """Another maker's producer, or a card on another subnet, may see a camera that it cannot open."""
    for index in listings[:-1]:
        with suppress(Exception):
            return harvester.create(index)
    return harvester.create(listings[-1])


def _configure(address: str, features: Any, options: SourceOptions) -> None:
    settings: dict[str, Any] = {}
    if "PixelFormat" not in options.features:  # Many cameras wake up in 8 bits.
        offered = _attribute(_attribute(features, "PixelFormat"), "symbolics") or ()
        deepest = next((name for name in _DEEPEST_FIRST if name in offered), None)
        if deepest and deepest != _value(features, "PixelFormat"):
            settings["PixelFormat"] = deepest
    if options.shape:
        settings["Height"], settings["Width"] = options.shape
    # The range of the rate depends on the size, the format and the exposure, so it comes last.
    settings |= options.features
    for name in sorted(settings, key=lambda name: (name in _RATE, name in _RATE_SWITCH)):
        _set(address, features, name, settings[name])
    if options.fps and not options.features.keys() & set(_RATE):
        _ask_rate(address, features, options)


def _ask_rate(address: str, features: Any, options: SourceOptions) -> None:
    """Set the frame rate. A camera that has no such feature runs at its own, which is then read back."""
    switches: dict[str, object] = {"AcquisitionFrameRateAuto": "Off"} | dict.fromkeys(_RATE_SWITCH, True)
    for name, value in switches.items():
        if name not in options.features and _value(features, name) not in (None, value):
            _set(address, features, name, value)
    if name := next((name for name in _RATE if _value(features, name) is not None), ""):
        _set(address, features, name, options.fps)


def _granted_rate(features: Any) -> float | None:
    """The frames/s at which the camera says it will run. A set rate counts only while its enable switch is on."""
    in_force = all(_value(features, name) in (None, True) for name in _RATE_SWITCH)
    return next(filter(None, (_value(features, name) for name in _RESULTING_RATE + _RATE * in_force)), None)


def _set(address: str, features: Any, name: str, value: object) -> None:
    if (node := _attribute(features, name)) is None:
        raise InputError(f"{address} has no feature {name}; see the camera's manual for its names.")
    try:
        node.from_string(str(int(value) if isinstance(value, bool) else value))
    except Exception as error:
        raise InputError(f"{address} refuses {name} = {value}: {str(error)[:200]}") from None


def _pixels(address: str, part: Any) -> np.ndarray:
    """The pixels of a buffer without row padding. They are copied, since the buffer goes back to the camera."""
    match = re.fullmatch(r"(?:Mono|Bayer)\w+|(RGB|BGR)(a?)\d+(?:Packed)?", part.data_format or "")
    if match is None or part.data is None:
        raise InputError(f"{address} sends {part.data_format}; set PixelFormat in features to a Mono or RGB one.")
    channels = 3 + len(match[2]) if match[1] else 1
    pixels = part.data.reshape(part.height, -1)[:, : part.width * channels]
    if channels > 1:
        pixels = pixels.reshape(part.height, part.width, channels)[..., :3]
    return (pixels[..., ::-1] if match[1] == "BGR" else pixels).copy()


def _attribute(thing: Any, name: str) -> Any:
    """`getattr`, with None where the device lacks it. Each binding raises an exception of its own for that."""
    try:
        return getattr(thing, name)
    except Exception:
        return None


def _value(features: Any, name: str) -> Any:
    return _attribute(_attribute(features, name), "value")
