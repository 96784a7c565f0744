"""The code that runs a bundle, by its format."""

import numpy as np

from blast_agent.bundle.format1.detector import DetectorV1
from blast_agent.bundle.format2.detector import DetectorV2
from blast_agent.bundle.manifest import Bundle, ManifestV1, ManifestV2
from blast_agent.model.base import Detector
from blast_agent.model.detector import CalibratedDetector
from blast_agent.model.frames.prepare import Preparer
from blast_agent.model.judge import Judge
from blast_agent.model.projection import numpy_projection


def judge_of(bundle: Bundle, hazard: np.ndarray | None = None) -> Judge:
    """One that has seen no frame. `hazard` replaces the bundle's table."""
    manifest, arrays = bundle.manifest, bundle.arrays
    hazard = arrays["hazard"] if hazard is None else hazard
    frame = Preparer(manifest.preparation, arrays.get("mask"), arrays["mu0"].dtype)
    project = bundle.projection or numpy_projection(arrays)
    detector: Detector
    if isinstance(manifest, ManifestV1):
        detector = DetectorV1(manifest, arrays, frame, project, hazard)
    elif isinstance(manifest, ManifestV2):
        detector = DetectorV2(manifest, arrays, project, float(hazard[0]))
    else:
        detector = CalibratedDetector(manifest, arrays, project, float(hazard[0]))
    return Judge(detector, frame, manifest.fps, bundle.id, bundle.rate_note)
