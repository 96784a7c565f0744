"""Learning the laser gate: whether the reference has laser-off frames, their level, and a track's edges."""

import numpy as np

from blast_agent.detection.parameters import GateLevels

SEPARATION = 5.0
"""Dark must lie this many of lit's standard deviations below it..."""
CONTRAST = 0.2
"""...and this share of its height above the picture's floor."""
SHORTEST_GAP_S = 0.08
MAX_EDGE_S = 0.2


def runs(flags: np.ndarray) -> np.ndarray:
    """Start and stop of each run of True, one a row."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _spread(values: np.ndarray) -> float:
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def _split(values: np.ndarray) -> float:
    """Otsu's threshold."""
    ordered = np.sort(values).astype(float)
    below = np.arange(1, len(ordered))
    sums = np.cumsum(ordered - ordered.mean())[:-1]
    best = int(np.argmax(sums**2 / (below * below[::-1])))
    return float(ordered[best : best + 2].mean())


def _edge_frames(profiles: list[np.ndarray], spread: float) -> int:
    """How many frames from an edge inwards the typical track departs from its own plateau."""
    if not profiles:
        return 0
    departures = np.abs(np.median(profiles, axis=0))
    settled = departures <= spread * (0.5 + 2 / np.sqrt(len(profiles)))
    return int(settled.argmax()) if settled.any() else len(settled)


def learn_gate(levels: list[np.ndarray], floor: float, fps: float) -> GateLevels | None:
    """`levels` holds each recording's peak and mean, a row a frame. None if the laser is never seen off."""
    peaks = np.concatenate([each[:, 0] for each in levels])
    split = _split(peaks)
    if not (peaks > split).any() or not (peaks < split).any():
        return None
    lit, dark = float(np.median(peaks[peaks > split])), float(np.median(peaks[peaks < split]))
    if lit - dark < max(SEPARATION * _spread(peaks[peaks > split]), CONTRAST * (lit - floor)):
        return None

    on, off = dark + 0.7 * (lit - dark), dark + 0.6 * (lit - dark)
    gaps = [each[a:b, 0] for each in levels if each[:, 0].max(initial=off) > on for a, b in runs(each[:, 0] < off)]
    long_gaps = [gap for gap in gaps if len(gap) >= SHORTEST_GAP_S * fps]
    # Brief dips, sparks over a dim picture, or one recording dimmer than the rest, are no laser switching.
    tracks = [each[a:b, 1] for each in levels for a, b in runs(each[:, 0] >= off)]
    in_tracks = sum(len(track) for track in tracks if len(track) > max(SHORTEST_GAP_S * fps, 4))
    switches = 2 * sum(map(len, long_gaps)) > sum(map(len, gaps)) or dark - floor < 0.2 * (lit - floor)
    if not switches or 2 * in_tracks < sum(map(len, tracks)):
        return None

    reach = max(1, round(MAX_EDGE_S * fps))
    tracks = [track - np.median(track) for track in tracks if len(track) >= 2 * reach]
    spread = _spread(np.concatenate(tracks)) if tracks else 0.0
    # At least one frame, for an edge that falls within an exposure.
    lead = max(_edge_frames([track[:reach] for track in tracks], spread), 1)
    trail = max(_edge_frames([track[::-1][:reach] for track in tracks], spread), int(fps > 1 / MAX_EDGE_S))

    warmest = max((float(gap.min()) for gap in long_gaps), default=dark)
    cold = min(max(warmest + 0.15 * (lit - warmest), dark), off)
    cooling = max((int((gap > cold).sum()) for gap in gaps), default=0)
    return GateLevels(on, off, cold, max(1.0, 3 * cooling / fps), lead / fps, trail / fps)
