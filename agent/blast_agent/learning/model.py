"""Fitting the calibrated model, from the survey of the references to a bundle."""

from typing import NamedTuple

import numpy as np

from blast_agent.bundle import Bundle
from blast_agent.bundle.manifest import ManifestV3
from blast_agent.errors import InputError
from blast_agent.events import utc_now
from blast_agent.learning import priors
from blast_agent.learning.camera import learn_camera
from blast_agent.learning.noise import Precision, measured_precision
from blast_agent.learning.progress import progress
from blast_agent.learning.recordings import Recording
from blast_agent.learning.settings import LearnSettings
from blast_agent.learning.steps import Piece, References, read_steps
from blast_agent.learning.survey import Survey
from blast_agent.model.explain import likeness
from blast_agent.model.features import MISFIT, Features
from blast_agent.model.filter import ChangeFilter
from blast_agent.model.filters import TERMS
from blast_agent.model.hazard import hazard_table
from blast_agent.model.looks import looks_of
from blast_agent.model.machine import MACHINE_TERMS, SLOPES
from blast_agent.model.projection import numpy_projection, precision_of
from blast_agent.model.rules import Rules

MIN_STEPS = 12
FAULT_EVERY_S = 600
"""The prior behind `p_change`."""
IDENTIFIED = 0.005
"""The power must have varied by this share, apart from all the other terms."""
_BLOCK_CELLS = 1 << 18


class Fit(NamedTuple):
    """A bundle, with what went into it."""

    bundle: Bundle
    references: References
    features: list[np.ndarray]
    """Of each piece."""


def _features(piece: Piece, rules: Rules, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A piece's features, its backgrounds, and the pool's mean place."""
    features, steps = Features(rules, cells), max(_BLOCK_CELLS // piece.views.shape[1], 1)
    blocks = [slice(at, at + steps) for at in range(0, len(piece.views), steps)]
    found = [features(piece.views[each], piece.after_shutter[each].tolist()) for each in blocks]
    rows, backgrounds = map(np.concatenate, zip(*found, strict=True))
    return rows, backgrounds, features.place(rows.mean(axis=0), np.cov(rows.T, bias=True))


def _pairs(pieces: list[Piece]) -> np.ndarray:
    """Some pairs of consecutive views, from all over the references."""
    pairs = [(each.views, at) for each in pieces for at in range(len(each.views) - 1)]
    most = min(max(_BLOCK_CELLS // pieces[0].views.shape[1], 4), 120)
    return np.array([views[at : at + 2] for views, at in pairs[:: -(-len(pairs) // most)]])


def _knows_power(rules: Rules, sums: dict[str, np.ndarray], by: ChangeFilter) -> bool:
    """Contour and infill change power and speed at once, so the power's slope must also look like more light."""
    uncertain = np.linalg.inv(sums["terms"][:, :MACHINE_TERMS] / sums["steps"] + 1e-8 * np.eye(MACHINE_TERMS))
    varied = uncertain[SLOPES["power"], SLOPES["power"]].sum() < IDENTIFIED**-2
    brighter = likeness(by.looks["power"], by.looks["brighter"] - by.looks["dirt"], by)
    return bool(rules.scene.pool and varied and brighter > rules.tuning.along**2)


def learn(
    recordings: list[Recording], survey: Survey, settings: LearnSettings, precision: Precision = measured_precision
) -> Fit:
    """Learn the camera, the noise and the filters' priors."""
    rules, cells = learn_camera(recordings, survey, settings)
    references = read_steps(recordings, survey, rules, cells)
    if references.steps < MIN_STEPS:
        raise InputError(
            f"{', '.join(each.name for each in recordings)}: the reference is too short: only {references.steps} steps "
            "are left once laser-off frames and track edges are set aside. Give a longer recording, and check --fps."
        )
    pieces, features, places = references.pieces, [], []
    for piece in pieces:
        found, backgrounds, place = _features(piece, rules, cells)
        features.append(found)
        places.append(place)
        piece.views[...] -= backgrounds[:, None]
    if rules.scene.pool and not rules.view:
        rules = rules.model_copy(update={"centre": tuple(np.mean(places, axis=0).tolist())})

    looks = {"looks": looks_of(_pairs(pieces), rules, cells)}
    pictures = [(each.fold, each.views) for each in pieces]
    others = {fold: priors.picture_prior(pictures, rules, fold) for fold in {each.fold for each in pieces}}
    spread, noise = priors.held_out_noise(pictures, rules, others)
    arrays = precision(noise.reshape(-1, *rules.shape))
    arrays = {name: np.ascontiguousarray(each, np.float32) for name, each in arrays.items()}
    with progress("Learning from held-out footage", 1 + len(TERMS)) as advance:
        others = {fold: each | {"spread": spread} for fold, each in others.items()}
        tails, misfits = priors.spot_tails(pictures, rules, others, precision_of(arrays, numpy_projection(arrays)))
        spots = priors.picture_prior(pictures, rules) | {"spread": spread} | tails
        arrays |= {"mu0": spots.pop("mean")} | {f"spots_{name}": each for name, each in spots.items()}
        for found, misfit in zip(features, misfits, strict=True):
            found[:, MISFIT] = 0 if rules.scene.pool else misfit
        advance(1)
        for name, terms in TERMS.items():
            rows = [(each.fold, np.c_[each.terms[:, :terms], y]) for each, y in zip(pieces, features, strict=True)]
            rows = [(fold, known) for fold, each in rows if len(known := each[np.isfinite(each[:, terms - 1])])]
            advance(1)
            if sum(len(each) for _, each in rows) < MIN_STEPS:
                rules = rules.model_copy(update={"log": None})
                continue
            prior, watching = priors.change_prior(rows, rules, looks)
            if name == "machine":
                rules = rules.model_copy(update={"knows_power": _knows_power(rules, prior, watching)})
            for measure, span in priors.ranges_of(rows, rules, prior, watching).items():
                arrays |= {f"range_{name}_{measure}_{key}": each for key, each in span._asdict().items()}
            arrays |= {f"{name}_{key}": each for key, each in prior.items()}

    hazard = min(rules.step_s / FAULT_EVERY_S, 0.05) if settings.hazard is None else settings.hazard
    arrays |= looks | {"pool_cells": cells, "starts": references.starts, "hazard": hazard_table(hazard, 1)}
    if survey.mask is not None:
        arrays["mask"] = survey.mask
    manifest = ManifestV3(**dict(rules), model="calibrated", created=utc_now())
    arrays = {name: np.array(each, order="C") for name, each in arrays.items()}
    return Fit(Bundle.of(manifest, arrays), references, features)
