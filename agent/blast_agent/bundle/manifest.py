"""What a bundle holds, whichever file it is stored in, and the checks that it is whole."""

import hashlib
import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from blast_agent.detection.calibrated import rules
from blast_agent.detection.parameters import AlarmRule, Arrays, GateLevels, Preparation, Sampling, Scene
from blast_agent.detection.projection import Projection
from blast_agent.userfiles import Strict

FORMAT = "blast-monitor bundle"
MAX_BYTES = 1 << 30


class _Manifest(Strict):
    if TYPE_CHECKING:
        preparation: Preparation

    @property
    def frame_shape(self) -> tuple[int, int]:
        return self.preparation.frame_shape


class ManifestV1(_Manifest):
    """Format 1, which is frozen. The paper's two models are still written in it."""

    format_version: ClassVar[int] = 1
    model: Literal["calibrated", "paper", "unstructured"]
    fps: float = Field(gt=0)
    unit: str = ""
    preparation: Preparation
    gate: GateLevels | None = None
    sampling: Sampling = Sampling()
    scene: Scene
    alarm: AlarmRule
    created: str
    provenance: dict[str, Any] = Field(default_factory=dict)
    """The references, the training settings and what `fit` reported. It changes nothing that the agent does."""


class ManifestV2(_Manifest):
    """Format 2: the calibrated model."""

    format_version: ClassVar[int] = 2
    model: Literal["calibrated"]
    fps: float = Field(gt=0)
    unit: str = ""
    preparation: Preparation
    scene: Scene
    intake: rules.IntakeRule
    gate: rules.GateRule | None
    pose: rules.PoseRule | None
    machine: rules.MachineRule | None
    recursion: rules.RecursionRule
    limits: dict[Literal["picture", "machine"], rules.Limits]
    """Of the model that goes by the picture alone, and of the one that uses the machine's log."""
    alarm: rules.AlarmRule
    created: str
    provenance: dict[str, Any] = Field(default_factory=dict)


Manifest = ManifestV1 | ManifestV2
MANIFESTS: dict[int, type[Manifest]] = {1: ManifestV1, 2: ManifestV2}
"""By format version."""


@dataclass(frozen=True)
class Bundle:
    manifest: Manifest
    arrays: Arrays
    id: str
    """The same for two bundles that detect alike: it leaves out the date and the provenance."""
    projection: Projection | None = None
    """Set where the file runs its own."""

    @classmethod
    def of(cls, manifest: Manifest, arrays: Arrays) -> "Bundle":
        behaviour = manifest.model_dump(mode="json", exclude={"created", "provenance"})
        return cls(manifest, arrays, checksum(behaviour, arrays)[:12])

    @property
    def rate_note(self) -> str:
        """What to add wherever the trained rate is shown. That `fit` had to assume it is among its warnings."""
        return " (assumed)" if "frames/s was assumed" in str(self.manifest.provenance.get("findings")) else ""

    def header(self) -> str:
        """The JSON that a file stores beside the arrays."""
        fields = {"format": FORMAT, "format_version": self.manifest.format_version, "id": self.id}
        fields |= self.manifest.model_dump(mode="json")
        return json.dumps({**fields, "checksum": checksum(fields, self.arrays)})


def checksum(fields: dict[str, Any], arrays: Arrays) -> str:
    """SHA-256 of the fields as sorted JSON, then of each array's name, type, shape and bytes, by name."""
    digest = hashlib.sha256(json.dumps(fields, sort_keys=True).encode())
    for name in sorted(arrays):
        array = arrays[name]
        digest.update(f"{name} {array.dtype.str} {list(array.shape)}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()
