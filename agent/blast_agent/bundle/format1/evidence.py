"""Bayes factors for "a fault began n steps ago", for each window length n and each kind of fault.

While the process is good, a feature's n-step mean is z·√v[n], with z standard normal and v measured. A fault adds
a normal shift of variance ρ·v[n], which makes

    log BF = ½·z²·ρ/(1 + ρ) − ½·log(1 + ρ)

A sparse fault shifts one feature of a family, such as one patch; the family's largest z approximates the mixture over
its members. A diffuse fault shifts every mode of the DGMRF, with ρ ∝ 1/D, where D is the mode's prior precision; it is
tested at several sizes. Real footage has heavier tails than a normal, so each z² is divided by a variance inflation
factor (`temper`) that is measured on held-out footage.
"""

import numpy as np

from blast_agent.bundle.format1.features import CHANNELS, Features
from blast_agent.bundle.format1.windows import WindowSums
from blast_agent.model.parameters import Arrays

SPARSE_RHO = 40.0
DIFFUSE_SIZES = (10.0, 100.0, 1000.0)
"""The sizes of diffuse fault that are tested: Σρ over the modes, for one step."""
BRIGHTNESS_SHARE, CHANNEL_SHARE, PATCH_SHARE, DIFFUSE_SHARE = 0.35, 0.15, 0.3, 0.2
"""The prior probability of each kind of fault. The pool's shape and the components count with the patches."""


class Evidence:
    """Computes the Bayes factors at each step, as a table with a row for each window length and a column for each test.

    There is one test for each family of `Features`, and one for each of `DIFFUSE_SIZES`.
    """

    def __init__(self, arrays: Arrays, features: Features) -> None:
        self.ladder, variance = arrays["ladder"], arrays["variance"]
        self._features = features
        self.windows = WindowSums(self.ladder, features.values.size)
        self.scale = (1 / (np.sqrt(variance) * self.ladder[:, None])).astype(np.float32)

        prior = 1 / arrays["D"].astype(float)
        shape = prior / (prior / variance[0, features.modes]).sum() / variance[:, features.modes]
        rho = np.array(DIFFUSE_SIZES)[:, None] * shape[:, None, :]
        self.mode_weights = (rho / (1 + rho)).astype(np.float32)

        self.members = np.array([part.stop - part.start for part in features.families])
        channels, sparse = features.channels.stop, len(self.members)
        share = np.full(sparse + len(DIFFUSE_SIZES), DIFFUSE_SHARE / len(DIFFUSE_SIZES))
        share[:channels] = CHANNEL_SHARE / (len(CHANNELS) - 1)  # The two sides of a channel are one test.
        share[[0, len(CHANNELS)]] = BRIGHTNESS_SHARE
        share[channels:sparse] = PATCH_SHARE / (sparse - channels) / self.members[channels:]
        self._offset = np.log(share) + np.zeros((len(self.ladder), 1))
        self._offset[:, :sparse] -= 0.5 * np.log1p(SPARSE_RHO)
        self._offset[:, sparse:] -= 0.5 * np.log1p(rho).sum(axis=2)
        self._slope = 0.5 / arrays["temper"].astype(float)
        self._slope[:, :sparse] *= SPARSE_RHO / (1 + SPARSE_RHO)

        self.squares = squares = self.windows.sums
        self.statistics = np.zeros(self._offset.shape, np.float32)
        self._factors = np.zeros(self._offset.shape)
        self._channel_z = squares[:, features.channels]
        self._zeros = np.zeros_like(self._channel_z)
        self._sparse_squares, self._sparse_out = (squares[:, : features.modes.start], self.statistics[:, :sparse])
        self._mode_squares, self._diffuse_out = squares[:, None, features.modes], self.statistics[:, sparse:]
        self._starts = np.array([part.start for part in features.families])

    def update(self, values: np.ndarray) -> np.ndarray:
        """Fill `statistics` with the largest or the weighted z²; return log(prior share × Bayes factor)."""
        z = self.windows.add(values)
        z *= self.scale
        np.maximum(self._channel_z, self._zeros, out=self._channel_z)
        np.square(z, out=z)
        np.maximum.reduceat(self._sparse_squares, self._starts, axis=1, out=self._sparse_out)
        np.vecdot(self.mode_weights, self._mode_squares, out=self._diffuse_out)
        np.multiply(self.statistics, self._slope, out=self._factors)
        self._factors += self._offset
        return self._factors

    def signature(self, rung: int, test: int) -> tuple[slice, np.ndarray]:
        """The features that a test finds shifted, and the direction of the shift among them."""
        steps = int(self.ladder[rung])
        if test < len(self.members):
            family = self._features.families[test]
            member = family.start + int(self.squares[rung, family].argmax())
            part = slice(member, member + 1)
            return part, np.sign(self.windows.latest(steps, part))
        part = self._features.modes
        weights = self.mode_weights[rung, test - len(self.members)]
        direction = self.windows.latest(steps, part) * self.scale[rung, part] ** 2 * weights
        return part, direction / np.abs(direction).max()
