"""What the machine is doing, inferred from the picture alone by a small hidden Markov model."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from blast_agent.model.parameters import Arrays


@dataclass(frozen=True)
class Modes:
    """Operating modes, such as contour, infill and their corners. Their likelihoods are linear in the view."""

    scores: np.ndarray
    """m × p."""
    bias: np.ndarray
    """m: log p(view | mode) = scores·(view − μ₀) + bias, up to a constant."""
    transitions: np.ndarray
    """m × m, from row to column."""

    def stored(self) -> dict[str, np.ndarray]:
        return {f"mode_{each.name}": np.asarray(getattr(self, each.name), np.float32) for each in fields(self)}

    @classmethod
    def read(cls, arrays: Arrays) -> Self:
        return cls(**{each.name: arrays[f"mode_{each.name}"] for each in fields(cls)})


class ModeFilter:
    """The forward filter: γₜ ∝ (γₜ₋₁·transitions) ∘ p(viewₜ | mode)."""

    def __init__(self, modes: Modes, mu0: np.ndarray) -> None:
        self._modes, self._mu0 = modes, mu0
        self._chances = np.full(len(modes.bias), 1 / len(modes.bias), np.float32)

    def update(self, view: np.ndarray) -> np.ndarray:
        """The probability of each mode."""
        if len(self._chances) > 1:
            centred = view - self._mu0
            centred[centred != centred] = 0
            fit = self._modes.scores.dot(centred) + self._modes.bias
            joint = np.exp(fit - fit[fit.argmax()]) * self._chances.dot(self._modes.transitions)
            self._chances = joint / np.add.reduce(joint)
        return self._chances
