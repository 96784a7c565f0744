"""The calibrated model from a registered view to the score, as docs/method.md states it: in float64, and slowly.

It keeps every step, and works each run's mean and variance out afresh. The tuned `Watcher` is checked against it.
"""

import numpy as np
from scipy.ndimage import convolve
from scipy.special import logsumexp

from blast_agent.bundle.format2.channels import Layout
from blast_agent.bundle.format2.rules import CHANGES, FLICKER, FOCUS, LOGARITHMIC, POWER, SCALARS, Model, X, Y

HALVING = np.outer(*[[1, 4, 6, 4, 1]] * 2) / 256


def named_changes(view, expected, by_speed, floor, weight, clipped, margin):
    """Weighted least squares on the cells that can be seen. Returns the seven sizes and the residual."""
    low, high = (sign * np.inf if limit is None else limit for sign, limit in zip((-1, 1), clipped, strict=True))
    down, across = np.gradient(expected)
    padded = np.pad(expected, 1, "reflect", reflect_type="odd")
    blur = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:] - 4 * expected
    y, x = np.indices(expected.shape) - (np.array(expected.shape)[:, None, None] - 1) / 2
    ways = [expected - floor, by_speed, blur, np.ones(expected.shape), -across, -down, y * across - x * down]
    design, expected = np.reshape(ways, (7, -1)).T, expected.ravel()
    seen = (np.minimum(view, expected) > low + margin) & (np.maximum(view, expected) < high - margin)
    sizes = np.linalg.lstsq((design * weight[:, None])[seen], ((view - expected) * weight)[seen])[0]
    return sizes, np.nan_to_num(view - np.clip(expected + design @ sizes, low, high)) * (weight > 0)


class PlainWatcher:
    """For the `machine` model of a pool that turns, at a trained setting, within a build's first `baseline_s`."""

    def __init__(self, bundle):
        self.manifest, self.arrays = bundle.manifest, {name: each.astype(float) for name, each in bundle.arrays.items()}
        self.model, self.limits = Model.read(self.arrays, "machine"), self.manifest.limits["machine"]
        self.rule, self.layout = self.manifest.recursion, Layout(self.manifest.pose.view, len(self.arrays["D"]))
        self.units = np.array([self.rule.block**tier for tier, ladder in enumerate(self.rule.ladders) for _ in ladder])
        self.lengths = np.concatenate(self.rule.ladders) * self.units
        self.powers = [0.0, 0.0]

    def channels(self, step, terms, level, after_outlier):
        """`after_outlier` says that this step is ordinary, and that the one before was not."""
        model, manifest, pose = self.model, self.manifest, self.manifest.pose
        expected = (self.arrays["mu0"] + terms @ model.pictures).reshape(pose.view)
        by_speed, intake = (terms @ model.speed_pictures).reshape(pose.view), manifest.intake
        sizes, residual = named_changes(
            step.view, expected, by_speed, manifest.scene.floor, model.weight, intake.clipped, intake.clip_margin
        )
        sizes[FOCUS] *= (pose.cell_px / manifest.alarm.beam_px) ** 2
        ahead = terms @ model.lead * np.array([np.cos(step.pose.heading), np.sin(step.pose.heading)])
        sizes[[X, Y]] = np.array(step.pose[:2]) - ahead - pose.centre
        misfit = np.log(np.linalg.norm(residual) + 0.1 * np.sqrt(residual.size) / model.weight.max())
        measured = np.array(step.measured)
        measured[LOGARITHMIC] = np.log(measured[LOGARITHMIC])

        white = (np.eye(residual.size) - model.components.T @ model.components) @ (residual * model.weight)
        patches = [white.reshape(pose.view)]
        while len(patches) < len(self.layout.patches):
            patches.append(convolve(patches[-1], HALVING, mode="mirror")[::2, ::2])
        parts = [sizes[:6], [misfit, 0], measured, *map(np.ravel, patches), white @ self.arrays["P"]]
        values = np.nan_to_num(np.concatenate(parts) - model.centre[: self.layout.modes.stop])
        size = np.minimum(np.abs(white), self.limits.residual_cap).mean()
        values[len(SCALARS) :] /= max(size / self.limits.restless, 1)

        self.powers.append(values[POWER])
        values[FLICKER] += np.log1p(self.limits.per_flicker * np.abs(np.diff(self.powers[-3:])).min())
        if after_outlier:
            values[CHANGES] = level[CHANGES]
        return np.append(values, values[: len(SCALARS)] @ model.blend)

    def baseline(self, rows):
        """The build's own level after these steps, and its variance. It learns from whole blocks."""
        seen, prior = rows[: len(rows) // self.rule.block * self.rule.block], self.model.build_variance
        if not len(seen):
            return 0 * prior, prior
        gain = prior / (prior + self.model.variance[(self.lengths <= len(seen)).sum() - 1])
        reach = self.rule.reach * np.sqrt(prior)
        return np.clip(gain * seen.mean(axis=0), -reach, reach), prior * (1 - gain)

    def families(self):
        """Each family's share, and the prior variance of its shift in every channel."""
        rule, layout, model = self.rule, self.layout, self.model
        one_step = model.variance[0] + model.build_variance
        alone = np.diag(rule.size**2 * one_step)
        found = list(zip(rule.scalar_shares, alone[layout.scalars], strict=True))
        for part in layout.patches:
            found += [(rule.patch_share / len(layout.patches) / len(alone[part]), row) for row in alone[part]]
        for size in rule.image_sizes:
            prior = np.zeros(layout.size)
            prior[layout.modes] = size / self.arrays["D"] / (1 / self.arrays["D"] / one_step[layout.modes]).sum()
            found.append((rule.image_share / len(rule.image_sizes), prior))
        for share, part in zip(rule.blend_shares, layout.blends, strict=True):
            prior = np.zeros(layout.size)
            prior[part] = rule.blend_size**2 * model.variance[0, part] / len(alone[part])
            found.append((share, prior))
        return found

    def score(self, rows):
        """After these steps, a row of channels each."""
        rule, model, scalars, step_s = self.rule, self.model, len(SCALARS), self.manifest.intake.step_s
        shares, priors = map(np.array, zip(*self.families(), strict=True))
        wander_s = np.full(self.layout.size, rule.wander_s)
        wander_s[scalars : self.layout.modes.stop] = rule.local_wander_s
        lasting, joint = rule.lasting_s / step_s, []
        starts = np.diff(lasting * np.log1p(self.lengths / lasting), prepend=0)
        for rung, (length, unit) in enumerate(zip(self.lengths, self.units, strict=True)):
            end = len(rows) // unit * unit
            start = max(end - length, 0)
            level, doubt = self.baseline(rows[:start])
            mean = rows[start:end].sum(axis=0) / length - level
            variance = model.variance[rung] + doubt + model.build_variance * length * step_s / wander_s
            rising, falling, by_group = np.split(model.inflation[rung], [scalars, 2 * scalars])
            grouped = np.repeat(by_group, [each.stop - each.start for each in self.layout.groups])
            usual = variance * np.append(rising, grouped)
            sided = variance * np.append(np.where(mean[:scalars] < 0, falling, rising), grouped)
            factors = (mean**2 / sided * priors / (priors + sided) - np.log1p(priors / usual)).sum(axis=1) / 2
            from_start = length >= len(rows)
            joint.append(np.log(starts[rung] + from_start * rule.start_s / step_s) + logsumexp(factors, b=shares))
            if from_start:
                break
        return logsumexp(joint)
