"""The tests of a run's mean error m, whose covariance on a good build is C, and what each is worth as evidence.

A fault's shift has the prior N(0, LᵀL), where L are the looks. So its log Bayes factor is a constant and

    ½·mᵀ·(C⁻¹ − (C + LᵀL)⁻¹)·m

The other tests are for what that prior leaves out.
"""

import math
from collections.abc import Mapping

import numpy as np

from blast_agent.model.features import BACKGROUND, BRIGHTNESS, COUNT, SLOW, TESTED, UNREST, X, Y
from blast_agent.model.looks import LOOKS, SIGNALS
from blast_agent.model.rules import Rules
from blast_agent.model.runs import HEAT, PARTS, passing_steps

TESTS = np.array(["any", "looks", "place", *2 * ["background", "unrest", "brightness", "light"]])
"""A change in any direction, with the looks of a fault, and of place. Then a rise, and a fall, along each axis."""
_ANY, LOOKED_FOR = 0, 1
_PLAIN: tuple[int | slice, ...] = (BACKGROUND, UNREST, BRIGHTNESS)
_AXES = len(_PLAIN) + 1
"""The plain measures are tested as they are, and the light against the whole covariance."""
_LOOKS = len(LOOKS) + len(SIGNALS)
_SPACES = np.repeat(np.eye(3), [TESTED, _LOOKS, 2], axis=0)
_FOR_POWER = np.isin(TESTS, ["looks", "brightness", "light"])
_KEEN, _IN_A_DIP = np.isin(TESTS, ["looks", "unrest", "light"]), 0.4
"""These would take a pool's sag for a fault, so a run that is as brief as one earns only this share."""
_NARROWED = np.where(np.isin(TESTS, ["looks", "light"]), 0.85, 1)
"""A look narrows a test's tail to this share."""
_BY_SHAPE = np.isin(TESTS, ["any", "looks", "place", "background", "light"])
_WHEN_LARGER = np.where(TESTS == "any", 1, HEAT)
"""A new shape of part stirs these, and more where the pool grows. The test for any change has its own floor."""
_PLAINLY = 3
"""The standard deviations at which the area shows a change by itself."""
LOADING = 0.02
"""C⁻¹·look would trust a look in the quietest features, where it is known least. So C's diagonal gains this share."""


def whitener(covariance: np.ndarray) -> np.ndarray:
    """W with W·Wᵀ = C⁻¹, for no more than the tested features."""
    return np.linalg.inv(np.linalg.cholesky(covariance[..., :TESTED, :TESTED])).swapaxes(-1, -2)


class Evidence:
    """Call `aim` and `scale` whenever something has been learnt."""

    def __init__(self, rules: Rules, lengths: np.ndarray) -> None:
        self._rules, tuning, keen = rules, rules.tuning, _KEEN & rules.scene.pool
        passing = 1 / (1 + passing_steps(rules) * np.where(_FOR_POWER, 1, tuning.sparks) / lengths[:, None])
        beyond_dips = np.clip(lengths[:, None] / max(tuning.dip_s / rules.step_s, tuning.sparks) - 1, _IN_A_DIP, 1)
        self._nats = tuning.nats * np.where(keen, beyond_dips, passing) * np.where(_FOR_POWER, 1, tuning.open_share)
        self._weakest, self._wild = np.where(keen, 1, tuning.weakest), 0.0

    def aim(self, covariance: np.ndarray, looks: Mapping[str, np.ndarray], light: np.ndarray) -> None:
        """For each run length's C, set the `columns` that turn a run's mean into the tests' coordinates."""
        tested, white = covariance[:, :TESTED, :TESTED], whitener(covariance)
        seen = self._rules.tuning.look_size * np.array(list(looks.values()))[:, :TESTED] @ white
        looked = white @ seen.swapaxes(1, 2) @ whitener(seen @ seen.swapaxes(1, 2) + np.eye(_LOOKS))
        place = white @ white[:, X : Y + 1].swapaxes(1, 2)
        place = place @ whitener(place[:, X : Y + 1])
        axes = np.zeros((len(tested), TESTED, _AXES))
        for column, features in enumerate(_PLAIN):
            axes[:, features, column] = 1
        axes[..., -1] = np.linalg.solve(tested * (1 + LOADING * np.eye(TESTED)), light[:TESTED])
        axes /= np.sqrt((axes * (tested @ axes)).sum(axis=1, keepdims=True)) + 1e-30
        self.columns = np.concatenate([white, looked, place, axes], axis=2)
        self._per_area = 1 / (PARTS * _PLAINLY * np.sqrt(covariance[:, SLOW, SLOW, None]))

    def scale(self, usual: np.ndarray, unit: np.ndarray, youth: float, new_build: bool) -> None:
        """Take each test's mean and the unit of its tail."""
        tuning = self._rules.tuning
        usual, unit = (each.reshape(self._nats.shape).copy() for each in (usual, unit))
        if new_build:  # A part can bring what none before it had, the more so where those brought surprises.
            self._wild = float(np.median(unit[:, _ANY])) ** 3 * tuning.new_shape
        unit = np.maximum(unit, tuning.least_unit * _NARROWED)
        if self._rules.gate:
            usual[:, _ANY] = np.maximum(usual[:, _ANY], math.sqrt(TESTED / 2))
            unit[:, _ANY] = np.maximum(unit[:, _ANY], tuning.least_unit * math.sqrt(2))
        self._gain, self._usual, self._young = self._nats / unit, usual, youth * self._wild * _BY_SHAPE

    def weigh(self, parts: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tests and their nats, as steps × run lengths × `TESTS`, from the means of each part and their sums."""
        # Within a space, a change is looked for along the run's own direction there.
        white = parts[..., :TESTED] @ self.columns
        white, along = white[..., :-_AXES], white[..., -_AXES:]
        within = (white * np.add.reduce(white, axis=2, keepdims=True)) @ _SPACES
        squares = np.add.reduce(within, axis=2, keepdims=True) + 1e-9
        within /= np.sqrt(squares)
        # A run that is also off in ways that no fault looks is in a new state, so its variance is larger: Student's t.
        stray = (squares[..., _ANY] - squares[..., LOOKED_FOR]) / (PARTS**2 * (TESTED - _LOOKS))
        within[..., LOOKED_FOR] /= np.sqrt(1 + self._rules.tuning.stray * np.maximum(stray - 1, 0))
        shown = np.concatenate([within, along, -along], axis=3)
        shown = self._weakest * shown.min(axis=2) + (1 - self._weakest) / PARTS * np.add.reduce(shown, axis=2)
        nats = (shown - self._usual) * self._gain
        # A new shape may upset how the features go together. That matters less the more the area alone shows.
        area = sums[..., SLOW, None] * self._per_area
        return shown, nats / (1 + self._young * np.where(area < 0, 1, _WHEN_LARGER) / (1 + area * area))

    def axis(self, run: int, test: int, mean: np.ndarray) -> np.ndarray:
        """The weights of the features by which a test sees a run's mean."""
        spaces, axes = self.columns[run, :, :-_AXES], self.columns[run, :, -_AXES:]
        return np.pad(np.c_[spaces * (mean[:TESTED] @ spaces) @ _SPACES, axes, -axes][:, test], (0, COUNT - TESTED))
