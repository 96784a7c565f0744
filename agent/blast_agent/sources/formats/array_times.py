"""The rate and the frames' times, from the small arrays that are stored beside a stack of frames."""

import logging
import math
import re
from pathlib import Path

import numpy as np

from blast_agent.sources.clocks import rate_of, seconds_per, unix_scale

log = logging.getLogger(__name__)

_TIMES = re.compile(r"(?:frame|elapsed|acq\w*?)?_?(?:t|ts|times?|time_?stamps?)(?:_(\w+)|(ms|us|ns))?", re.I)
_MATLAB_DAYS = (730_000, 770_000)
"""`datenum` of the years 1998 to 2108."""


def names_times(name: str) -> bool:
    """Whether an array of this name, such as `time_s` or `timestamps`, may hold the frames' times."""
    match = _TIMES.fullmatch(name.rpartition("/")[2])
    return match is not None and (match[1] is None or seconds_per(match[1]) is not None)


def in_seconds(path: Path, name: str, unit: str, values: np.ndarray, stated_fps: float | None) -> np.ndarray | None:
    """`values` as seconds from the first, or None if their unit cannot be told."""
    match = _TIMES.fullmatch(name.rpartition("/")[2])
    assert match is not None
    values = values.ravel().astype(float)
    known = values[np.isfinite(values)]
    if len(known) < 2:
        return None
    middle, elapsed = float(np.median(known)), values - known[0]
    scale = seconds_per(unit.partition(" since")[0] or match[1] or match[2] or "") or unix_scale(middle)
    whole = bool((known == known.round()).all())
    if scale is None and not whole and _MATLAB_DAYS[0] < middle < _MATLAB_DAYS[1] and np.ptp(known) < 1:
        scale = 86_400
    if scale is None and stated_fps:
        rates = {each: rate_of(elapsed * each) for each in (1, 1e-3, 1e-6, 1e-9)}
        # Whole numbers that rise by one are a counter.
        near = [each for each, rate in rates.items() if rate and abs(math.log10(rate / stated_fps)) < 1]
        scale = near[0] if near and not (whole and rates[1] == 1) else None
    elif scale is None and not whole and (rate := rate_of(elapsed)) and rate > 1:
        log.warning("%s: taking %s for times in seconds, so %.4g frames/s; #fps=N overrides that.", path, name, rate)
        scale = 1
    return None if scale is None else elapsed * scale
