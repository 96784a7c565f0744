"""A simulated scene with no melt pool: foliage in gusts of wind, in colour, with auto-exposure and JPEG noise."""

import io

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter, gaussian_filter1d, map_coordinates

from blast_agent.learning.recordings import Recording
from blast_training.simulate.truth import Simulated, Truth

SHAPE = (120, 160)


def simulate_foliage(frames: int, seed: int, enters_at: int | None = None, fps: float = 25.0) -> Simulated:
    """Simulate 8-bit RGB frames. From frame `enters_at`, an object moves in from the left."""
    rng = np.random.default_rng(seed)

    def field(smoothness: float) -> np.ndarray:
        values = gaussian_filter(rng.normal(size=SHAPE), smoothness)
        return values / values.std()

    def sway(lasting_s: float) -> np.ndarray:
        sigma = lasting_s * fps
        margin = round(4 * sigma)
        smooth = gaussian_filter1d(rng.normal(size=frames + 2 * margin + 1), sigma)
        return smooth[margin : margin + frames] * np.sqrt(2 * np.sqrt(np.pi) * sigma)

    leaves = 110 + 30 * field(1.2) + 20 * field(5)
    branches = np.array([[field(9), field(9)] for _ in range(12)]) / np.sqrt(12)
    wind = np.array([sway(0.08) for _ in branches]).T * (0.9 * np.exp(0.3 * sway(1.0)))[:, None]
    exposure = 1 + 0.005 * sway(0.5)
    y, x = grid = np.indices(SHAPE)
    level, row = rng.choice([35, 205]), rng.uniform(30, 90)

    pictures = np.empty((frames, *SHAPE, 3), np.uint8)
    for t in range(frames):
        grey = map_coordinates(leaves, grid + np.tensordot(wind[t], branches, 1), order=1, mode="reflect")
        colour = grey[..., None] * [0.8, 1.15, 0.7]
        if enters_at is not None and t >= enters_at:
            centre = 4 * (t - enters_at + 1) - 10
            colour[((x - centre) / 10) ** 2 + ((y - row) / 12) ** 2 < 1] = level * np.array([1.15, 0.95, 0.9])
        noisy = colour * exposure[t] + rng.normal(0, 2, colour.shape)
        packed = io.BytesIO()
        Image.fromarray(noisy.clip(0, 255).astype(np.uint8)).save(packed, "JPEG", quality=50)
        pictures[t] = np.asarray(Image.open(packed))

    fault = None if enters_at is None else "entering"
    truth = Truth(scenario="foliage", seed=seed, fps=fps, frames=frames, fault=fault, change_frame=enters_at)
    return Simulated(Recording.of(f"simulated foliage {seed}", fps, pictures), truth)
