"""Faults that come, overlap and go: each is one incident, and the monitor is as quiet and as keen afterwards."""

from itertools import permutations

import cv2
import numpy as np
import pytest

from tests.support.bundles import NOISE, blob
from tests.support.training import events, train

pytestmark = pytest.mark.xdist_group("incidents")
SHAPE = (24, 32)
TEXTURE = cv2.GaussianBlur(np.random.default_rng(0).normal(size=SHAPE), (0, 0), 1.5)
SCENES = {"pool": blob(SHAPE), "texture": 800 + 150 * TEXTURE / TEXTURE.std()}


def spot(picture, by=150):
    return picture + np.pad(np.full((5, 6), by), ((3, 16), (2, 24)))


def dimmer(picture, by=0.25):
    return 500 + (picture - 500) * (1 - by)


def blurred(picture):
    return cv2.GaussianBlur(picture, (0, 0), 1.5)


def footage(picture, length, seed, *spells):
    """Each spell is a change of the picture, with its first frame and the one after its last."""
    frames = np.tile(picture, (length, 1, 1))
    for change, start, stop in spells:
        frames[start:stop] = [change(each) for each in frames[start:stop]]
    return frames + np.random.default_rng(seed).normal(0, NOISE, frames.shape)


@pytest.fixture(scope="module", params=SCENES)
def play(request):
    """Gives the raising and the clearing event of each incident; None for one that stays open."""
    picture = SCENES[request.param]
    bundle = train(*(footage(picture, 400, seed) for seed in (1, 2)), grid=(12, 16), clear_s=0.3)

    def incidents(length, seed, *spells):
        found = events(bundle, footage(picture, length, seed, *spells))
        ends = {each["id"]: each for each in found if each["event"] == "cleared"}
        return [(each, ends.get(each["id"])) for each in found if each["event"] == "raised"]

    return incidents


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "changes", list(permutations([spot, dimmer, blurred], 2)), ids=lambda pair: "-".join(f.__name__ for f in pair)
)
def test_faults_in_a_row_are_an_incident_each_and_leave_nothing_behind(play, changes, seed):
    frames = np.cumsum(np.random.default_rng(seed).integers([120, 100, 150, 100], 220)).tolist()
    spells = [(change, *frames[2 * n : 2 * n + 2]) for n, change in enumerate(changes)]
    found = play(frames[-1] + 200, 10 + seed, *spells)
    assert len(found) == 2
    for (change, start, stop), (raised, cleared) in zip(spells, found, strict=True):
        assert start <= raised["frame"] <= start + 25 and stop < cleared["frame"] <= stop + 50
        assert (raised["deviation"]["quantity"] == "local") == (change is spot)


@pytest.mark.parametrize("stops", [(900, 650), (650, 900), (800, 800)])
@pytest.mark.parametrize("changes", [(spot, dimmer), (dimmer, blurred)], ids=["spot", "dimmer"])
def test_a_fault_on_top_of_another_is_a_second_incident_whichever_ends_first(play, changes, stops):
    found = play(1100, 20, *zip(changes, (150, 450), stops, strict=True))
    assert len(found) == 2
    for start, stop, (raised, cleared) in zip((150, 450), stops, found, strict=True):
        assert start <= raised["frame"] <= start + 50 and stop < cleared["frame"] <= max(stops) + 75


def test_a_fault_that_falls_to_a_quarter_is_not_back_to_good(play):
    ((_, cleared),) = play(
        1000, 30, (lambda each: dimmer(each, 0.4), 150, 400), (lambda each: dimmer(each, 0.1), 400, 800)
    )
    assert 800 < cleared["frame"] <= 850


@pytest.mark.parametrize(("first", "then"), [(-0.1, 0.08), (0.1, -0.08), (-0.1, 0.2)])
def test_a_change_that_goes_right_past_good_is_a_second_incident_and_no_return(play, first, then):
    spells = (lambda each: dimmer(each, first), 150, 450), (lambda each: dimmer(each, then), 450, 800)
    (_, first_end), (second, _) = play(1000, 50, *spells)
    assert 450 <= second["frame"] <= 500 and 800 < first_end["frame"] <= 875


def test_a_faint_spot_is_still_found_just_after_a_long_fault(play):
    _, (raised, _) = play(1300, 40, (blurred, 150, 1100), (lambda each: spot(each, 15), 1200, 1300))
    assert raised["deviation"]["quantity"] == "local" and raised["frame"] >= 1200
