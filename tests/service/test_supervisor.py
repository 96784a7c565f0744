"""The rules that replay and the live service share."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blast_agent import Monitor
from blast_agent.context.timeline import Timeline
from blast_agent.sources import Frame
from blast_agent.watch.supervisor import Supervisor
from tests.service.rig import PICTURES
from tests.support.bundles import scene, small_bundle

SHOWN = PICTURES | {"wide": scene(2, shape=(24, 40)), "void": np.full((1, 24, 32), np.nan)}
SHOWN["dark"] = SHOWN["good"] // 3


@pytest.fixture(scope="module")
def bundles(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bundles")
    return [small_bundle(folder / f"{seed}.npz", seed=seed, clear_s=0.1) for seed in range(2)]


class Bench:
    def __init__(self, paths):
        self.supervisor = Supervisor({recipe: Monitor.load(path) for recipe, path in paths.items()}, "cell")
        self.machine = Timeline()
        self.events, self.number, self.now = [], 0, 0.0

    def show(self, what, seconds):
        for _ in range(round(50 * seconds)):
            self.number, self.now = self.number + 1, self.now + 0.02
            pixels = SHOWN[what][self.number % len(SHOWN[what])]
            self.events += self.supervisor.see(
                Frame(self.number, self.now, pixels, self.machine.at(self.now)), self.now
            )

    def lose(self):
        self.now += 4
        self.events += self.supervisor.lose_frames("no frames")

    def tell(self, **context):
        self.machine.tell(context, self.now)
        self.events += self.supervisor.tell(self.machine.at(self.now))

    def reset(self):
        self.events += self.supervisor.reset("reset")

    @property
    def edges(self):
        return [f"{event['kind']} {event['event']}" for event in self.events]


def test_an_alarm_outlasts_an_outage_because_nobody_saw_it_end(bundles):
    bench = Bench({None: bundles[0]})
    bench.show("faulty", 1)
    bench.lose()
    assert bench.supervisor.state == "blind"
    bench.show("faulty", 1)
    assert bench.supervisor.state == "alarm"
    bench.show("good", 1)
    assert bench.edges == ["process raised", "blind raised", "blind cleared", "process cleared"]


def test_a_stuttering_camera_is_one_incident(bundles):
    bench = Bench({None: bundles[0]})
    for _ in range(5):
        bench.lose()
        bench.show("good", 0.1)
    assert bench.edges == ["blind raised"]


@pytest.mark.parametrize("restart", [Bench.reset, lambda bench: bench.tell(recipe="a")])
def test_starting_the_monitor_afresh_does_not_clear_a_frozen_picture(bundles, restart):
    bench = Bench({None: bundles[0], "a": bundles[1]})
    bench.show("frozen", 4)
    restart(bench)
    bench.show("frozen", 5)
    assert bench.edges == ["blind raised"]
    bench.show("good", 0.2)
    assert bench.edges == ["blind raised", "blind cleared"]


def test_without_recipes_in_the_settings_a_recipe_is_only_a_label(bundles):
    bench = Bench({None: bundles[0]})
    bench.tell(recipe="wall", build="B", layer=0)
    bench.tell(build=None)
    bench.show("faulty", 1)
    assert [(e["kind"], e["context"]) for e in bench.events] == [("process", {"recipe": "wall", "layer": 0})]


def test_only_a_word_about_the_laser_keeps_it_fresh(bundles):
    bench = Bench({None: bundles[0]})
    bench.tell(laser_on=False)
    bench.show("dark", 4.9)
    bench.tell(layer=2)
    assert (bench.supervisor.state, bench.events) == ("idle", [])
    bench.show("dark", 1)
    assert bench.supervisor.state == "alarm"


STEPS = st.one_of(
    st.tuples(st.just("show"), st.sampled_from(["good", "faulty", "wide"]), st.sampled_from([0.02, 0.6])),
    st.sampled_from([("lose",), ("reset",), ("show", "frozen", 4)]),
    st.tuples(st.just("tell"), st.sampled_from([None, "a", "unknown"])),
)


@given(st.lists(STEPS, min_size=3, max_size=10))
def test_whatever_happens_incidents_pair_up_and_good_frames_clear_them_all(bundles, steps):
    bench = Bench({None: bundles[0], "a": bundles[1]})
    for name, *arguments in steps:
        bench.tell(recipe=arguments[0]) if name == "tell" else getattr(bench, name)(*arguments)
    bench.tell(recipe="a")
    bench.show("good", 5)
    bench.now += 60  # past any other recipe's turn
    bench.show("good", 0.02)

    opened = {}
    for event in bench.events:
        if event["event"] == "raised":
            assert event["kind"] not in opened
            opened[event["kind"]] = event["id"]
        else:
            assert opened.pop(event["kind"]) == event["id"]
    assert (opened, bench.supervisor.state) == ({}, "watching")


def test_a_camera_that_returns_frozen_after_an_outage_is_still_the_same_incident(bundles):
    bench = Bench({None: bundles[0]})
    bench.show("good", 1)
    bench.lose()
    bench.show("frozen", 5)
    bench.show("good", 1)
    assert bench.edges == ["blind raised", "blind cleared"]


def alternate(bench, pictures, turn_s, seconds):
    """`pictures` is what the camera shows under each recipe."""
    for turn in range(round(seconds / turn_s)):
        recipe = list(pictures)[turn % len(pictures)]
        bench.tell(recipe=recipe)
        bench.show(pictures[recipe], turn_s)


@pytest.mark.parametrize("turn_s", [0.02, 0.1, 2])
@pytest.mark.parametrize("under_b", ["faulty", "good"])
def test_recipes_that_alternate_neither_hide_a_fault_nor_multiply_it(bundles, turn_s, under_b):
    bench = Bench({None: bundles[0], "a": bundles[0], "b": bundles[1]})
    alternate(bench, {"a": "good", "b": "good"}, turn_s, 4)
    alternate(bench, {"a": "faulty", "b": under_b}, turn_s, 8)
    assert (bench.edges, bench.supervisor.state) == (["process raised"], "alarm")
    assert bench.events[0]["frame"] <= 200 + 25
    alternate(bench, {"a": "good", "b": "good"}, turn_s, 4)
    assert bench.edges == ["process raised", "process cleared"]
    assert bench.events[0]["id"] == bench.events[1]["id"]


def test_one_switch_clears_an_alarm_at_once_and_so_does_the_end_of_alternation_soon(bundles):
    bench = Bench({None: bundles[0], "a": bundles[0], "b": bundles[1]})
    alternate(bench, {"a": "faulty", "b": "good"}, 1, 4)
    assert bench.edges == ["process raised", "process cleared", "process raised"]
    assert (bench.events[1]["frame"], bench.events[1]["cause"]) == (50, "the recipe changed")
    bench.show("good", 3.5)
    assert (bench.edges[3:], bench.events[3]["cause"]) == (["process cleared"], "the recipe changed")


@pytest.mark.parametrize("pictures", [{"a": "frozen", "b": "frozen"}, {"a": "frozen", "unknown": "frozen"}])
def test_recipes_that_alternate_hide_no_blindness_and_make_it_one_incident(bundles, pictures):
    bench = Bench({None: bundles[0], "a": bundles[0], "b": bundles[1]})
    alternate(bench, pictures, 0.1, 6)
    assert bench.edges == ["blind raised"]


def test_the_cause_of_blindness_is_the_present_one(bundles):
    bench, causes = Bench({None: bundles[0], "a": bundles[1]}), []
    for recipe, picture in (("a", None), ("cone", "void"), ("a", "frozen"), ("a", "good")):
        bench.tell(recipe=recipe)
        bench.show(picture, 4) if picture else bench.lose()
        causes.append(bench.supervisor.cause)
    assert causes[0] == "no frames" and "NaN" in causes[1]
    assert "frozen" in causes[2] and causes[3] is None
    assert bench.edges == ["blind raised", "blind cleared"]
