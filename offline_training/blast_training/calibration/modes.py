"""Finding the operating modes in views that have no log: a Gaussian mixture whose modes share one covariance.

Sharing it keeps flicker, which every mode has, from being split into modes of its own.
"""

import numpy as np
from scipy.cluster.vq import ClusterError, kmeans2
from scipy.ndimage import binary_dilation
from scipy.special import logsumexp

from blast_agent.bundle.format2.modes import Modes
from blast_training.calibration.linear import filled, principal_components, spaced

DIMENSIONS, COUNTS, STEPS_A_MODE = 6, (2, 4, 8, 12), 150
WORTH_NATS = 0.15
"""What each step must gain for more modes to be taken."""
SAME_GAIN, SAME_SHAPE = 0.25, 0.35
"""A mode within this gain of a commoner one is dropped, if gain and offset leave under this share of the gap."""
RIM_CELLS = 2
LEAK = 0.02
"""Of each row of transitions, spread over all modes."""


def _maximise(scores: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """One round of EM: the linear discriminants and their biases, the new chances, and the mean log likelihood."""
    counts = chances.sum(axis=0) + 1e-6
    means = chances.T @ scores / counts[:, None]
    total = scores.T @ scores / len(scores)
    covariance = total - (means.T * counts) @ means / len(scores) + 1e-4 * np.diag(np.diag(total))
    precision = np.linalg.inv(covariance)
    slopes = means @ precision
    bias = -0.5 * (slopes * means).sum(axis=1)
    joint = scores @ slopes.T + bias + np.log(counts / len(scores))
    evidence = logsumexp(joint, axis=1, keepdims=True)
    fit = evidence.mean() - 0.5 * (np.trace(precision @ total) + np.linalg.slogdet(covariance)[1])
    return slopes, bias, np.exp(joint - evidence), float(fit)


def _mixture(scores: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Each step's chance of each of `count` modes, and the mean log likelihood."""
    labels = kmeans2(scores / np.sqrt(scores.std(axis=0)), count, minit="++", seed=0, missing="raise")[1]
    chances, fit = np.eye(count)[labels], 0.0
    for _ in range(20):
        *_, chances, fit = _maximise(scores, chances)
    return chances, fit


def _distinct(chances: np.ndarray, views: np.ndarray, inner: tuple[float, float], floor: float) -> list[int]:
    """The modes that are not merely a commoner one made brighter or dimmer, in which a fault of power could hide."""
    counts = chances.sum(axis=0)
    means = chances.T @ views / (counts[:, None] + 1e-6)
    kept: list[int] = []
    for mode in np.argsort(-counts).tolist():
        for other in kept:
            pair = means[[mode, other]]
            cells = (pair.min(axis=0) > inner[0]) & (pair.max(axis=0) < inner[1])
            design = np.column_stack([means[other, cells] - floor, np.ones(cells.sum())])
            difference = (pair[0] - pair[1])[cells]
            sizes = np.linalg.lstsq(design, difference)[0]
            if abs(sizes[0]) < SAME_GAIN and np.linalg.norm(difference - design @ sizes) <= SAME_SHAPE * np.linalg.norm(
                difference
            ):
                break
        else:
            kept += [mode] * bool(counts[mode] >= 10)
    return kept


def learn_modes(
    views: np.ndarray, mu0: np.ndarray, grid: tuple[int, int], inner: tuple[float, float], floor: float
) -> Modes:
    """The operating modes of views that are in the order of time; a single one if more explain no better.

    `inner` is the range within which a cell is not clipped.
    """
    single = Modes(np.zeros((1, mu0.size), np.float32), np.zeros(1, np.float32), np.ones((1, 1), np.float32))
    if len(views) < STEPS_A_MODE * COUNTS[0] * 2:
        return single
    # A cell that goes missing would look like another mode, so only those are used that a new nozzle leaves in view.
    missing = (np.isnan(spaced(views, 1000)).mean(axis=0) > 0.02).reshape(grid)
    trusted = ~binary_dilation(missing, iterations=RIM_CELLS).ravel()
    if trusted.sum() < 4 * DIMENSIONS:
        return single
    some = np.where(trusted, filled(spaced(views, 3000), mu0), mu0)
    basis = principal_components(some - mu0, DIMENSIONS)[1]
    left = ((some - mu0 - (some - mu0) @ basis.T @ basis) ** 2).sum(axis=1)
    some = some[left <= np.quantile(left, 0.97)]
    basis = principal_components(some - mu0, DIMENSIONS)[1]
    scores = ((some - mu0) @ basis.T).astype(float)
    best, best_fit = None, _maximise(scores, np.ones((len(scores), 1)))[3]
    for count in (each for each in COUNTS if each * STEPS_A_MODE <= len(views)):
        try:
            chances, fit = _mixture(scores, count)
        except ClusterError:
            continue
        if fit > best_fit + WORTH_NATS:
            best, best_fit = chances, fit
    if best is None or len(kept := _distinct(best, some, inner, floor)) < 2:
        return single
    slopes, bias, *_ = _maximise(scores, best)
    chances = np.exp((joint := scores @ slopes[kept].T + bias[kept]) - logsumexp(joint, axis=1, keepdims=True))
    slopes, bias, *_ = _maximise(scores, chances)

    weights = (slopes @ basis * trusted).astype(np.float32)
    labels = np.concatenate(
        [((filled(each, mu0) - mu0) @ weights.T + bias).argmax(axis=1) for each in np.array_split(views, 8)]
    )
    moves = np.ones((len(kept), len(kept))) * 1e-3
    np.add.at(moves, (labels[:-1], labels[1:]), 1)
    transitions = (1 - LEAK) * moves / moves.sum(axis=1, keepdims=True) + LEAK / len(kept)
    return Modes(weights, bias.astype(np.float32), transitions.astype(np.float32))
