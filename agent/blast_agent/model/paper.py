"""Algorithm 2 of Zheng and Mak's BLAST, in the eigenbasis of the prior precision Q₀ = P·diag(D)·Pᵀ.

There the coordinates y = Pᵀ(x − μ₀) are independent, so a step costs O(Rp) after the projection, not O(Rp²).

Departures: the last slot stands for "R or longer" and predicts from the latest R frames, so that no change is
forced at R. The paper gives no alarm rule; `score` is the log odds of a change within the last `RECENT` frames.
"""

import numpy as np

from blast_agent.model.belief import Belief, Departure
from blast_agent.model.parameters import Arrays

RECENT = 10
BLOCK_BYTES = 96 << 10
MAX_SCORE = 1e6


class PaperModel:
    """The run-length posterior of the paper.

    `hazard[r]` is h(r + 1), the chance that a run of length r ends now; it has one entry a slot.
    """

    def __init__(self, arrays: Arrays, hazard: np.ndarray) -> None:
        self._arrays = arrays
        dtype, sigma2, d = arrays["mu0"].dtype, float(arrays["sigma2"]), arrays["D"].astype(float)
        self.run_lengths = np.arange(len(hazard))
        # After n frames the image has variance 1 / (d + n/σ²), and the next frame σ² more.
        image_variance = 1 / (d + self.run_lengths[:, None] / sigma2)
        frame_variance = sigma2 + image_variance
        half_precision, gain = (each.astype(dtype) for each in (0.5 / frame_variance, image_variance / frame_variance))
        self._log_scale = -0.5 * np.log(frame_variance).sum(axis=1)
        with np.errstate(divide="ignore"):
            self._log_end, self._log_continue = np.log(hazard), np.log1p(-hazard)
        # Row n is the image's posterior mean given the latest n frames. Means, unlike sums, cannot drift.
        self._means = np.zeros((len(hazard) + 1, len(d)), dtype)
        self._misfit = np.zeros(len(hazard), dtype)
        # A few rows at a time, so that the scratch rows stay in the cache; from the top, so that it works in place.
        rows = max(BLOCK_BYTES // self._means[0].nbytes, 1)
        scratch = np.zeros((2, min(rows, len(hazard)), len(d)), dtype)
        self._blocks = []
        for start in reversed(range(0, len(hazard), rows)):
            block = slice(start, min(start + rows, len(hazard)))
            tables = (self._means, self._means[1:], half_precision, gain, self._misfit)
            self._blocks.append((*(each[block] for each in tables), *scratch[:, : block.stop - start]))
        self._log_posterior = np.full(len(hazard), -np.inf)
        self._steps = 0
        self._map = 0

    def update(self, coordinates: np.ndarray, centred: np.ndarray, measured: list[float]) -> Belief:
        for means, next_means, half_precision, gain, misfit, errors, squares in self._blocks:
            np.subtract(coordinates, means, errors)
            np.vecdot(np.square(errors, squares), half_precision, out=misfit)
            # mean[n + 1] ← mean[n] + gain[n]·error[n]
            errors *= gain
            errors += means
            next_means[...] = errors
        log_predictive = self._log_scale - self._misfit

        joint = np.full_like(self._log_posterior, -np.inf)
        if self._steps:
            grown = self._log_posterior + self._log_continue
            joint[0] = np.logaddexp.reduce(self._log_posterior + self._log_end)
            joint[1:] = grown[:-1]
            joint[-1] = np.logaddexp(grown[-2], grown[-1])
        else:
            joint[0] = 0.0
        joint += log_predictive
        self._log_posterior = joint - np.logaddexp.reduce(joint)
        posterior = np.exp(self._log_posterior)
        self._map = int(posterior.argmax())

        # The run that began with the first frame is no change.
        recent = min(RECENT, self._steps, len(posterior) - 1)
        self._steps += 1
        if not recent:
            return Belief(-MAX_SCORE, 0.0, posterior, self._map)
        odds = np.logaddexp.reduce(joint[:recent]) - np.logaddexp.reduce(joint[recent:])
        p_change = min(float(posterior[:recent].sum()), 1.0)
        age = int(posterior[:recent].argmax()) + 1 if p_change > 0.5 else 0
        return Belief(min(max(float(odds), -MAX_SCORE), MAX_SCORE), p_change, posterior, self._map, age)

    def departure(self) -> Departure:
        """The posterior mean of the image in the likeliest run, less the good picture."""
        mean = self._means[self._map + 1]
        picture = self._arrays["P"] @ mean if "P" in self._arrays else mean
        levels = self._arrays["mu0"] + picture - self._arrays["typical"]
        return Departure(levels, levels / np.sqrt(self._arrays["sigma2"]), True, {})
