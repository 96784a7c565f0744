"""The blind alarm, on scripted frames at 50 a second."""

from blast_agent.model.base import Sight
from blast_agent.model.policy import BlindPolicy


def edges(*spells):
    """Each spell is a sight and its number of frames."""
    policy, sights = BlindPolicy(), [sight for sight, count in spells for _ in range(count)]
    return [edge for n, sight in enumerate(sights) if (edge := policy.update(sight, n / 50, 0.02, n))]


def test_a_shutter_a_pause_and_a_log_that_ramps_up_do_not_add_up_to_blindness():
    start = [(Sight.WATCHED, 50), (Sight.REPEATED, 150), (Sight.DARK, 30), (Sight.EDGE, 2)]
    assert edges(*start, (Sight.UNTRAINED, 2), (Sight.WATCHED, 50)) == []
    assert edges(*start, (Sight.UNTRAINED, 30), (Sight.WATCHED, 100)) == ["raised", "cleared"]
