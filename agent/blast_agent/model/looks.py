"""What a fault can look like: how the features change when good pictures are changed as a fault would change them.

On any camera, more power raises each pixel along some curve of its level. Heat flows alike at all scales, so another
beam or speed also zooms, blurs and stretches the pool. The mix is not known, so together these are a prior for it.
"""

import math

import cv2
import numpy as np

from blast_agent.model.features import BACKGROUND, UNREST, Features, X
from blast_agent.model.rules import Rules

LOOKS = ("brighter", "core", "dirt", "zoom", "stretch", "blur", "grain")
SIGNALS = {"power": 0.05, "speed": 0.2}
"""The slopes in the log's signals are looks too, for changes by these shares."""
LOOK_LEVEL, _SIZE, _BLUR_CELLS = 0.1, 0.05, 0.7
"""Each look is that of a change by this share of the light or of the lengths, or of a blur this wide."""


def _warped(view: np.ndarray, zoom: float, stretch: float) -> np.ndarray:
    """Enlarged about its brightest place, and drawn out along its long axis at the same area."""
    height = view - view.min()
    core, pool = (cv2.moments(np.maximum(height - share * height.max(), 0) + 1e-9) for share in (0.7, 0.15))
    turn, centre = math.atan2(2 * pool["mu11"], pool["mu20"] - pool["mu02"]), np.array([core["m10"], core["m01"]])
    along, across = stretch * math.cos(turn), stretch * math.sin(turn)
    change = np.array([[zoom + along, across], [across, zoom - along]])
    matrix = np.c_[np.eye(2) + change, -change @ centre / core["m00"]]
    return cv2.warpAffine(view, matrix, view.shape[::-1], flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)


def looks_of(pairs: np.ndarray, rules: Rules, cells: np.ndarray) -> np.ndarray:
    """`LOOKS` × features, from some pairs of consecutive views whose background is 0."""
    views = pairs.reshape(-1, *rules.shape)

    def blurred(pictures: np.ndarray) -> np.ndarray:
        return np.array([cv2.GaussianBlur(each, (0, 0), _BLUR_CELLS) for each in pictures])

    def features(changed: np.ndarray) -> np.ndarray:
        rows = changed.reshape(len(views), -1)
        return np.asarray(Features(rules, cells)(rows, [False] * len(rows))[0][1::2].mean(axis=0))

    smooth = blurred(views)  # A fault changes the scene, and leaves the sensor's noise as it is.
    light = LOOK_LEVEL * np.maximum(smooth, 0)
    room = np.maximum(np.quantile(views.max(axis=(1, 2)), 0.98) - views, 0)  # What is saturated gets no brighter.
    changes = {
        "brighter": np.minimum(light, room),
        "core": np.minimum(light * smooth, room),
        "dirt": -light,
        "zoom": np.array([_warped(each, _SIZE, 0) for each in smooth]) - smooth,
        "stretch": np.array([_warped(each, 0, _SIZE) for each in smooth]) - smooth,
        "blur": blurred(smooth) - smooth,
        "grain": LOOK_LEVEL * (views - smooth),
    }
    looks = np.array([features(views + changes[name]) for name in LOOKS]) - features(views)
    looks[:, X:BACKGROUND] = looks[:, UNREST] = 0
    return np.asarray(looks)
