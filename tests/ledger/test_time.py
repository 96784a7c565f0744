"""Every moment of a build is watched, in alarm, laser off, or not watched with a cause, and they add up."""

import re
from datetime import datetime

import numpy as np
import pytest

from blast_agent import Monitor
from blast_agent.pool.settings import LimitSettings
from blast_agent.report import render
from blast_agent.sources import Frame
from blast_agent.views.records import Records
from blast_agent.watch.builds import Past
from blast_agent.watch.limits import LimitCheck
from blast_agent.watch.spans import TIMES
from blast_agent.watch.supervisor import Supervisor
from blast_agent.watch.watch import Watch
from blast_training.simulate.cell import PLAIN, Ring
from blast_training.simulate.parts import simulate_part
from tests.service.rig import PICTURES
from tests.support.cell import FROZEN, NO_CAMERA, UNTRAINED
from tests.support.clocks import EPOCH
from tests.support.commands import ROOT


def times(cell, build):
    return [cell.builds()[build][name] for name in TIMES]


def gaps(cell, build):
    """They must be the same in the report and in the history."""
    found = [
        [(gap["duration_s"], gap["cause"]) for gap in each["gaps"]]
        for each in (cell.report(build), cell.history(build))
    ]
    assert found[0] == found[1]
    return found[0]


def watched_tile(cell, build):
    with Records(cell.folder) as records:
        page = render(records, build, ".html").decode()
    return re.search(r"Watched<b>(.*)</b>\n.*?>(.*?)<", page).groups()


def unix(time):
    return datetime.fromisoformat(time).timestamp()


def test_a_stop_in_mid_build_does_not_end_it_and_is_a_gap(cell):
    cell.show("good", 3, build="B", layer=7).stop(10)
    assert cell.builds()["B"]["status"] == "interrupted"
    cell.start().show(None, 1.5).show("good", 3).stop()

    assert list(cell.builds()) == ["B"] and times(cell, "B") == [6, 0, 0, 11.5]
    assert gaps(cell, "B") == [(11.5, "agent not running")] and cell.report("B")["gaps"][0]["first_layer"] == 7
    assert cell.history("B")["builds"][0]["not_watched_s"] == 11.5


def test_a_build_that_was_cut_off_or_dark_does_not_pass_for_watched(cell):
    cell.show("dark", 5, build="dark").show(None, 1).show("dark", 5).show("good", 3, build="whole")
    cell.show("good", 3, build="cut").kill(60)

    assert watched_tile(cell, "dark") == ("0%", "no pool was seen")
    assert watched_tile(cell, "whole")[0] == "100%"
    assert watched_tile(cell, "cut") == ("unknown", "its end was not seen")
    assert [(gap["build"], gap["duration_s"]) for gap in cell.history()["gaps"]] == [("dark", 1), (None, 60)]


def test_brief_spells_at_an_untrained_power_are_not_laser_off(cell):
    for _ in range(4):
        cell.show("good", 11, build="B").show("untrained", 0.75).show("good", 1).show("dark", 1)
    cell.stop()

    assert times(cell, "B") == [48, 0, 4, 3] and gaps(cell, "B") == [(0.75, UNTRAINED)] * 4 and not cell.printed


@pytest.mark.slow
def test_so_they_are_with_a_trained_bundle():
    recording = simulate_part(8, 8010, "hexagon", cell=PLAIN.but(ring=Ring())).recording
    shots, found = list(recording.play()), []
    for factor in (1, 2):
        supervisor = Supervisor({None: Monitor.load(ROOT / "tests/released/bundles/v2-parts.npz")})
        watch = Watch(supervisor, dict, Past(), shots[0].time_s, 0, fps=recording.fps, pause_s=600)
        for pixels, time_s, number, _, context in shots:
            power = context["power"] * (factor if 2 <= time_s < 2.8 else 1)
            assert not watch.see(Frame(number, time_s, pixels, {**context, "power": power}), time_s)
        spans = watch.take().spans
        found.append([sum(span.seconds(name) for span in spans) for name in ("idle_s", "blind_s")])

    assert found[1] == pytest.approx([found[0][0], 0.8], abs=0.25) and found[0][1] == 0
    assert any("power" in span.kind for span in spans)


def test_fixed_limits_alone_watch_and_the_record_says_so(make_cell):
    limits = LimitSettings.model_validate({"peak": {"min": 1400}, "hold_s": 0.5})
    pictures = PICTURES | {"void": np.full_like(PICTURES["good"], np.nan, float)}
    cell = make_cell(watching=lambda: Supervisor({}, limits=LimitCheck(limits=limits)), pictures=pictures, fps=32)
    cell.show("good", 2, build="B").show("dark", 1).show("saturated", 2).show("good", 2)
    cell.show("frozen", 1).show("good", 11).show("void", 1).show("dark", 1).show("dark", 1, build=None).stop()

    assert times(cell, "B") == pytest.approx([15, 2, 2, 2], abs=0.1)
    assert cell.builds()["B"]["watched_by"] == cell.history("B")["builds"][0]["watched_by"] == ["limits"]
    assert "by the fixed limits alone" in watched_tile(cell, "B")[1]


@pytest.mark.parametrize("heard_after_s", [0, 2])
def test_an_outage_goes_to_the_build_that_began_in_it_whose_start_is_unknown(cell, heard_after_s):
    cell.show("good", 3, build="A").stop(30)
    cell.deaf = True
    cell.start().show("good", heard_after_s, build="B").deaf = False
    cell.show("good", 4).show("dark", 1, build=None).stop()

    a, b = cell.builds().values()
    assert (a["status"], a["blind_s"], a["duration_s"], a["start_known"]) == ("interrupted", 0, 3, True)
    assert (b["status"], b["watching_s"], b["start_known"]) == ("ended", 4 + heard_after_s, False)
    assert gaps(cell, "B") == [(30, "agent not running")] and watched_tile(cell, "B")[0] == "unknown"


def test_a_build_that_begins_after_a_restart_has_none_of_the_outage(cell):
    cell.show("good", 3, build="A").show("dark", 1, build=None).stop(30)
    cell.start().show("dark", 0.5).show("good", 2, build="B").stop()

    assert times(cell, "B") == [2, 0, 0, 0] and cell.builds()["B"]["start_known"]


@pytest.mark.parametrize(("shown", "cause"), [(None, NO_CAMERA), ("frozen", FROZEN)])
@pytest.mark.parametrize("name", [None, "late"])
def test_a_build_whose_first_light_fell_in_an_outage_of_the_camera_has_that_gap(cell, shown, cause, name):
    cell.show(shown, 30).show("good", 1).show("good", 3, build=name).stop()

    ((id_, build),) = cell.builds().items()
    ((seconds, why),) = gaps(cell, id_)
    assert (seconds, why, build["start_known"]) == (pytest.approx(30.25, abs=0.3), cause, False)
    assert build["duration_s"] == unix(build["end"]) - unix(build["start"]) == 34
    assert [row["build"] for row in cell.history()["incidents"]] == [id_]


def test_that_gap_leaves_out_the_build_before_and_the_time_that_the_laser_was_known_to_be_off(cell):
    cell.show("good", 2, build="A").show(None, 20).show(None, 15, build=None).show("good", 2)
    cell.show("good", 1, build="B").show("dark", 1).show("dark", 1, build=None)
    cell.show(None, 20, laser_on=False).show(None, 12, laser_on=True).show("good", 2).show("good", 1, build="C")
    cell.show("dark", 1).show("dark", 1, build=None, laser_on=None)
    cell.show(None, 6).show("dark", 2).show("good", 2).show("good", 1, build="D").stop()

    assert {id_: (b["start_known"], b["duration_s"]) for id_, b in cell.builds().items()} == {
        "A": (True, 22),
        "B": (False, 19),
        "C": (False, 16),
        "D": (True, 3),
    }


def test_the_end_of_an_unnamed_build_is_not_seen_in_a_long_outage_of_the_camera(make_cell):
    cell = make_cell(pause_s=10).show("good", 2).show(None, 20).show("dark", 12)
    assert [build["status"] for build in cell.builds().values()] == ["interrupted"]

    cell.show("good", 2).show(None, 5).show("dark", 12).stop()
    assert [build["status"] for build in cell.builds().values()] == ["interrupted", "ended"]


def test_a_change_of_build_while_the_agent_hangs_is_an_unknown_moment(cell):
    cell.show("good", 3, build="A").clocks.wait(8)
    cell.show("good", 0.25).show("good", 2, build="B").stop()

    assert [(b["status"], b["start_known"], b["blind_s"]) for b in cell.builds().values()] == [
        ("interrupted", True, 0),
        ("interrupted", False, 8.125),
    ]


def test_the_blind_incident_of_such_a_hang_goes_with_its_gap(cell):
    cell.show("good", 3, build="A").clocks.wait(8)
    cell.show(None, 0.25).show("good", 2, build="B").stop()

    assert [(row["kind"], row["build"]) for row in cell.history()["incidents"]] == [("blind", "B")]
    assert not cell.report("A")["incidents"]


@pytest.mark.parametrize(("silent_s", "later"), [(0.25, []), (6, ["The camera has stopped sending."])])
def test_a_hang_is_not_blamed_on_the_camera_unless_that_stays_away(cell, silent_s, later):
    cell.show("good", 3, build="A").clocks.wait(8)
    cell.show(None, silent_s).show("good", 2).stop()

    assert [row["cause"] for row in cell.history()["incidents"]] == ["agent not responding"]
    assert [cause for _, cause in gaps(cell, "A")] == ["agent not responding", *later]


@pytest.mark.parametrize(("shown", "cause", "seconds"), [(None, NO_CAMERA, 6.5), ("frozen", FROZEN, 6)])
def test_an_outage_is_one_row_and_its_incident_begins_with_it(cell, shown, cause, seconds):
    cell.show("good", 3, build="B").show(shown, 6).show("good", 3).stop()

    (incident,), (gap,) = cell.report("B")["incidents"], cell.report("B")["gaps"]
    assert gaps(cell, "B") == [(seconds, cause)] and incident["raised_s"] >= 6.5
    assert (incident["began_s"], incident["duration_s"]) == (gap["start_s"], seconds)
    assert cell.history()["incidents"][0]["duration_s"] == seconds


@pytest.mark.parametrize("step_s", [3600, -3600])
def test_a_step_of_the_clock_changes_no_length_and_hides_no_outage(cell, step_s):
    cell.show("good", 3, build="A").show("faulty", 2).clocks.wall += step_s
    cell.show("faulty", 2).show("good", 4).show("good", 2, build="B").stop(20).clocks.wall += step_s
    cell.start().show("good", 2).stop()

    a, b = cell.builds().values()
    assert (a["duration_s"], unix(a["end"]) - unix(a["start"]), a["blind_s"]) == (11, 11, 0)
    assert unix(b["start"]) == EPOCH + 13 + step_s and gaps(cell, "B") == [(20, "agent not running")]
    assert cell.history()["incidents"][0]["duration_s"] == 4


@pytest.mark.parametrize(("away_s", "not_watched_s"), [(300, 300), (-3600, 5)])
def test_across_a_reboot_the_wall_clock_tells_the_outage_or_else_the_uptime(cell, away_s, not_watched_s):
    cell.show("good", 2, build="B").stop().clocks.reboot(away_s)
    cell.start().show("good", 2).stop()

    assert gaps(cell, "B") == [(not_watched_s, "agent not running")]


def test_tracks_and_their_pauses_share_a_span_and_only_a_long_pause_has_its_own(cell):
    for _ in range(5):
        cell.show("good", 2, build="B").show("dark", 1)
    cell.show("dark", 30).show("good", 1).stop()

    with Records(cell.folder) as records:
        spans = [(span["watching_s"], span["idle_s"]) for span in records.spans() if span["build"]]
    assert spans == [(10, 4), (0, 31), (1, 0)]


def test_a_slow_start_is_one_gap_and_no_hang(cell):
    cell.show("good", 2).stop(1).start().clocks.wait(7)
    cell.show("good", 2).stop()

    (build,) = cell.builds()
    assert gaps(cell, build) == [(8, "agent not running")]


@pytest.mark.parametrize(("layer", "known"), [(1, True), (37, False)])
def test_at_the_very_first_start_only_a_later_layer_shows_that_a_build_was_under_way(make_cell, layer, known):
    assert make_cell().show("good", 2, build="B", layer=layer).stop().builds()["B"]["start_known"] == known
