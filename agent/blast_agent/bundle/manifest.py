"""A bundle's content, whichever file type stores it: a manifest of scalar parameters, arrays, and their checksum."""

import hashlib
import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from blast_agent.bundle.format2 import rules
from blast_agent.model.parameters import AlarmRule, Arrays, GateLevels, Preparation, Sampling, Scene
from blast_agent.model.projection import Projection
from blast_agent.model.rules import Rules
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
    """The scalar parameters of bundle format 1, which is frozen. The paper's two models are still written in it."""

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
    """The scalar parameters of bundle format 2, which holds the default (calibrated) model."""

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
    """The calibrated limits of each model: `picture` uses the frames alone, `machine` also the machine's context."""
    alarm: rules.AlarmRule
    created: str
    provenance: dict[str, Any] = Field(default_factory=dict)


class ManifestV3(Rules, _Manifest):
    """The scalar parameters of bundle format 3, whose calibrated model learns as it watches."""

    format_version: ClassVar[int] = 3
    model: Literal["calibrated"]
    created: str
    provenance: dict[str, Any] = Field(default_factory=dict)


Manifest = ManifestV1 | ManifestV2 | ManifestV3
MANIFESTS: dict[int, type[Manifest]] = {1: ManifestV1, 2: ManifestV2, 3: ManifestV3}
"""The manifest's class for each format version."""


@dataclass(frozen=True)
class Bundle:
    """A trained model in memory: its scalar parameters (`manifest`) and its named arrays."""

    manifest: Manifest
    arrays: Arrays
    id: str
    """A hash of all that affects detection. It leaves out the date and the provenance."""
    projection: Projection | None = None
    """The ONNX graph that projects a frame, for an `.onnx` bundle. With None, NumPy does the projection."""

    @classmethod
    def of(cls, manifest: Manifest, arrays: Arrays) -> "Bundle":
        """Make a bundle, and compute its id."""
        behaviour = manifest.model_dump(mode="json", exclude={"created", "provenance"})
        return cls(manifest, arrays, checksum(behaviour, arrays)[:12])

    @property
    def rate_note(self) -> str:
        """What to add wherever the trained rate is shown: " (assumed)" if an earlier `fit` assumed it, else nothing.

        It is read from the warnings of `fit` that the provenance keeps.
        """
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
