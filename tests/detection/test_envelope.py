"""The references' range: which departures from it count."""

import numpy as np
import pytest

from blast_agent.model.envelope import Envelope
from blast_agent.model.features import COUNT
from blast_agent.model.filters import TERMS
from blast_agent.model.parameters import Preparation, Scene
from blast_agent.model.rules import GateRule, LogRule, Rules

RATE, POWER = 25, 3
"""Steps a second, and the column of the power's logarithm."""


def envelope(closed_loop=False):
    """The area goes with the power. The references' lay within 5% of theirs, but for a start at 15% below."""
    rules = Rules(
        fps=RATE,
        preparation=Preparation((8, 8), (0, 0, 8, 8), (8, 8), 0, 1),
        scene=Scene(0, 1, True),
        stride=1,
        step_s=1 / RATE,
        gate=GateRule(4, 0, 0.1, 0.5, 1, 1),
        log=LogRule((400, 500, 600), None, 0, closed_loop),
        threshold=13,
        hold_steps=3,
        clear_s=2,
    )
    arrays = {}
    for name, terms in TERMS.items():
        for measure in ("area", "plain", "light"):
            weights = np.eye(terms + COUNT)[-1] * (measure != "light")
            weights[POWER] -= name == "machine" and measure == "area"
            parts = {"weights": weights, "edges": np.tile([-0.05, 0.05], (5 * RATE, 1)), "coldest": np.array([-0.15])}
            arrays |= {f"range_{name}_{measure}_{key}": each for key, each in parts.items()}
    return Envelope(rules, arrays)


def leaves(watching, seconds, area, power=0.0):
    """Whether the pool is ever past a limit in a spell. With a `power` of None the log is away."""
    name, outside = "picture" if power is None else "machine", False
    row = np.zeros(TERMS[name] + COUNT)
    row[[POWER, -1]] = power or 0.0, area
    for _ in range(seconds * RATE):
        watching.update(name, row)
        outside |= watching.outside
    return outside


def test_a_build_may_stay_as_cold_as_the_references_began_but_only_for_its_first_layers():
    watching = envelope()
    assert not leaves(watching, 15, -0.16) and leaves(watching, 5, -0.16)
    assert leaves(envelope(), 2, -0.3)


def test_a_build_that_has_warmed_up_may_not_be_that_cold_again():
    watching = envelope()
    assert not leaves(watching, 6, 0) and leaves(watching, 5, -0.16)


@pytest.mark.parametrize(("area", "outside"), [(-0.09, False), (-0.11, True), (0.25, False), (0.27, True)])
def test_the_limit_below_is_nearer_than_that_above(area, outside):
    watching = envelope()
    assert not leaves(watching, 6, 0) and leaves(watching, 6, area) == outside


def test_under_a_closed_loop_a_hole_in_the_log_is_waited_out_but_not_for_ever():
    watching = envelope(closed_loop=True)
    assert not leaves(watching, 10, -0.4, power=-0.4) and not leaves(watching, 55, -0.4, power=None)
    assert leaves(watching, 10, -0.4, power=None)


def test_at_a_fixed_power_the_picture_is_judged_through_a_hole():
    watching = envelope()
    assert not leaves(watching, 10, 0) and leaves(watching, 5, -0.4, power=None)
