"""The machine's log beside the references: which signals it has, over what range, and how late it is."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from blast_agent.bundle.format2 import machine
from blast_agent.bundle.format2.machine import Activity
from blast_agent.bundle.format2.rules import MachineRule
from blast_training.calibration.steps import Reading, Steps

LAGS_S = (-0.3, 0.4)
"""The range in which the log's lag is looked for."""
KNOWN_SHARE = 0.5
"""A signal is used if this share of the steps has it."""
JUMP = 3.0
"""A speed this many times the usual high one is a move between tracks."""
_POWER, _SPEED = 1, 2


class Log(NamedTuple):
    """The machine's log, aligned to the steps. `terms` has a row for each step."""

    rule: MachineRule
    terms: np.ndarray
    usable: np.ndarray
    """The steps that have every signal, within the trained range."""


def _activity_at(reading: Reading, steps: Steps, lag_s: float) -> np.ndarray:
    """An `Activity` for each step, `lag_s` after it; NaN where its recording has no log."""
    found = np.full((len(steps), len(Activity._fields)), np.nan)
    for index, states in enumerate(reading.activity):
        if len(states):
            rows = steps.recording == index
            middles = (states[1:, 0] + states[:-1, 0]) / 2
            found[rows] = states[np.searchsorted(middles, steps.time_s[rows] + lag_s)]
    return found


def _span(values: np.ndarray) -> tuple[float, float, float] | None:
    """A signal's lowest, mean and highest value; None if it is mostly unknown.

    The rare extremes are left out: they are mostly the log's own interpolation at a track's ends.
    """
    known = values[values > 0]
    if len(known):  # Nor is a jump to the next track a speed.
        known = known[known < JUMP * np.quantile(known, 0.8)]
    if len(known) < KNOWN_SHARE * len(values):
        return None
    low, high = np.quantile(known, [0.01, 0.99]).tolist()
    return low, float(known.clip(low, high).mean()), high


def _log_at(reading: Reading, steps: Steps, lag_s: float) -> Log | None:
    states = _activity_at(reading, steps, lag_s)
    inner = states[~steps.edge]
    rule = MachineRule(_span(inner[:, _POWER]), _span(inner[:, _SPEED]), lag_s)
    if rule.power is None and rule.speed is None:
        return None
    rows = [Activity(*each) for each in states.tolist()]
    known = [machine.has_signals(rule, each) for each in rows]
    terms = [
        machine.terms(rule, each) if has else np.eye(1, machine.TERMS)[0] for each, has in zip(rows, known, strict=True)
    ]
    usable = np.array([has and not machine.untrained(rule, each) for each, has in zip(rows, known, strict=True)])
    return Log(rule, np.array(terms, np.float32), usable)


def learn_log(reading: Reading, scores: np.ndarray, step_s: float) -> Log | None:
    """The references' log; None if it has neither power nor speed.

    Its lag is the one at which it best explains `scores`, the views' principal components.
    """
    if not any(len(each) for each in reading.activity):
        return None
    steps = reading.steps
    rows = np.flatnonzero(~steps.edge)[:: max(len(steps) // 6000, 1)]
    some, scores = steps[rows], scores[rows]

    def unexplained(lag_s: float) -> float:
        states = _activity_at(reading, some, lag_s)[:, [_POWER, _SPEED]]
        states = np.where(np.isfinite(states).any(axis=0), states, 0)
        known = np.isfinite(states).all(axis=1)
        if known.sum() < 10:
            return np.inf
        low, high = np.quantile(states[known], [0.02, 0.98], axis=0)
        power, speed = (states[known].clip(low, high) / np.maximum(np.abs(high), 1e-9)).T
        design = np.column_stack([np.ones(known.sum()), power, speed, power * speed, speed**2])
        fitted = design @ np.linalg.lstsq(design, scores[known], rcond=1e-6)[0]
        return float(np.log(np.abs(scores[known] - fitted).mean(axis=0) + 1e-20).sum())

    lags = np.arange(round(LAGS_S[0] / step_s), round(LAGS_S[1] / step_s) + 1) * step_s
    misfits = np.array([unexplained(each) for each in lags])
    # Waiting for the log delays every alarm, so a lag must earn its place.
    best = float(lags[misfits.argmin()]) if misfits.min() < unexplained(0.0) - 0.05 else 0.0
    log = _log_at(reading, steps, best)
    return log and log._replace(rule=replace(log.rule, lag_s=round(best, 6)))
