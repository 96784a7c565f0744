"""What all cases share: the scale, the methods and their training."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from blast_agent.bundle import Bundle
from blast_agent.learning.model import learn
from blast_agent.learning.noise import in_cosines
from blast_agent.learning.recordings import Recording
from blast_agent.learning.settings import LearnSettings
from blast_agent.learning.survey import take_survey
from blast_training.baselines import BASELINES
from blast_training.baselines.detector import BaselineDetector
from blast_training.evaluation.detectors import BundleDetector, Detector, Method
from blast_training.evaluation.runner import run_trial
from blast_training.evaluation.tally import Tally
from blast_training.evaluation.trials import Trial
from blast_training.fitting import dgmrf_precision, fit
from blast_training.settings import TrainSettings
from comparison.cache import Cache
from comparison.page import DEFAULT, Page
from comparison.self_taught import NO_BUNDLE, SelfTaught

REFITTED = ("white-prior", "paper", "unstructured")
"""Each needs a `fit` of its own."""
LEARNT = "learn"
METHODS = (DEFAULT, LEARNT, NO_BUNDLE, *REFITTED, *BASELINES)
T = TypeVar("T", bound=Tally)


@dataclass(frozen=True)
class Scale:
    worlds: int
    every_build: bool
    """Whether each world has two good builds and a slow loss, or only one good build. Faults branch from the good."""
    hours: float
    """Of good builds in the plain cell, for the default model."""
    shared_hours: float
    """How many of those the other methods see too."""
    fault_seeds: int
    scene_seeds: int
    shared_welds: int
    """How many of the real welds the methods of `REFITTED` see."""


FULL = Scale(40, True, hours=8, shared_hours=0.25, fault_seeds=5, scene_seeds=3, shared_welds=3)
QUICK = Scale(8, False, hours=0.1, shared_hours=0.05, fault_seeds=1, scene_seeds=1, shared_welds=1)


def _white(noise: np.ndarray) -> dict[str, np.ndarray]:
    return in_cosines(np.full(noise.shape[1:], 1 / noise.var()))


def calibrated(references: list[Recording], white_prior: bool = False, **settings: object) -> Bundle:
    """The bundle that `fit` would write, without the time that it spends on trying the bundle out."""
    asked = TrainSettings.model_validate(settings)
    precision = _white if white_prior else partial(dgmrf_precision, settings=asked)
    return learn(references, take_survey(references, asked), asked, precision).bundle


def learnt(references: list[Recording], **settings: object) -> Bundle:
    """The same for `blast-agent learn`."""
    asked = LearnSettings.model_validate(settings)
    return learn(references, take_survey(references, asked), asked).bundle


@dataclass(eq=False)
class Bench:
    scale: Scale
    methods: list[str]
    seed: int
    data: Path | None
    cache: Cache
    page: Page = field(default_factory=Page)

    def train(self, references: list[Recording], methods: Sequence[str] | None = None, **given: Any) -> list[Detector]:
        """Most get the default model's grid, so it is trained even where it is not asked for. `given` are settings."""
        methods = self.methods if methods is None else methods
        default = calibrated(references, **given)
        detectors: list[Detector] = []
        for name in methods:
            if name == DEFAULT:
                detectors.append(BundleDetector(name, default))
            elif name == LEARNT:
                detectors.append(BundleDetector(name, learnt(references, **given)))
            elif name == NO_BUNDLE:
                detectors.append(SelfTaught(references[0].fps))
            elif name == "white-prior":
                detectors.append(BundleDetector(name, calibrated(references, white_prior=True, **given)))
            elif name in REFITTED:
                settings = TrainSettings(model=name, grid=default.manifest.preparation.grid, **given)
                detectors.append(BundleDetector(name, fit(references, settings)))
        if baselines := [name for name in methods if name in BASELINES]:
            detectors.append(BaselineDetector(default, references, baselines))
        return detectors

    def real(self, name: str, title: str) -> Path | None:
        if self.data and (self.data / name).exists():
            return self.data / name
        self.page.section(title, f"Skipped: `{name}` was not found. Give `--data` or set `BLAST_TEST_DATA`.")
        return None


def only_default(detectors: Sequence[Detector]) -> list[Detector]:
    return [each for each in detectors if each.methods[0].name == DEFAULT]


def play(
    rounds: Iterable[tuple[Trial, Sequence[Detector]]], keeper: Callable[[Trial, Method], T]
) -> dict[str, list[T]]:
    """Each method's tallies, in the order of the trials."""
    tallies: dict[str, list[T]] = {}
    for trial, detectors in rounds:
        for name, tally in run_trial(trial, detectors, keeper).items():
            tallies.setdefault(name, []).append(tally)
    return tallies
