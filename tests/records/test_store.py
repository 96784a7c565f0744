"""From frames to builds: the books balance, builds are told apart, and verdicts last."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blast_agent.errors import InputError
from blast_agent.report import SUFFIXES, render
from blast_agent.report.document import document
from blast_agent.store import database
from blast_agent.store.verdicts import add_verdict
from blast_agent.store.writer import Store
from blast_agent.views.records import Records
from blast_agent.views.trends import news
from blast_agent.watch import sampler, spans
from blast_agent.watch.spans import TIMES
from tests.records.scripted import START, Script


def read(folder, query, *arguments):
    with Records(folder) as records:
        return getattr(records, query)(*arguments)


def builds(folder):
    return read(folder, "builds")[::-1]


def times(row):
    return [row[name] for name in TIMES]


STRETCHES = st.tuples(st.integers(1, 40), st.sampled_from(["watching", "alarm", "idle", "blind"]), st.integers(0, 3))


@given(st.lists(STRETCHES, min_size=1, max_size=12))
def test_each_layer_gets_the_times_that_a_count_of_its_frames_gives(tmp_path_factory, stretches):
    folder, counted = tmp_path_factory.mktemp("state"), {}
    script = Script(folder, build="B")
    for frames, state, layer in stretches:
        script.run(0.12, layer=layer).run(frames / 50, state)
        own = counted.setdefault(layer, dict.fromkeys(TIMES, 0))
        own["watching_s"] += 0.12
        own[f"{state}_s"] += frames / 50
    script.stop()

    layers = read(folder, "layers", "B")
    assert {row["layer"]: times(row) for row in layers} == {n: pytest.approx(times(c)) for n, c in counted.items()}
    assert sum(gap["duration_s"] for gap in read(folder, "gaps", "B")) == pytest.approx(builds(folder)[0]["blind_s"])


def test_dropped_frozen_and_absent_frames_are_not_watched(tmp_path):
    script = Script(tmp_path, build="B", layer=1).run(1).run(2, every=4).run(20)
    script.run(0.1, usable=False).run(1).run(2.1, usable=False).run(1).skip(5).run(1).stop()

    gaps = {gap["cause"]: gap["duration_s"] for gap in read(tmp_path, "gaps", "B")}
    assert gaps == pytest.approx({spans.DROPPED: 1.5, spans.UNUSABLE: 2.1, spans.NO_FRAMES: 5}, abs=0.03)
    assert len(read(tmp_path, "gaps", "B")) == 3
    assert builds(tmp_path)[0]["duration_s"] == pytest.approx(script.time - START, abs=0.002)


def test_the_rate_is_bounded_whatever_the_camera_and_the_machine_do(tmp_path):
    script = Script(tmp_path, build="B", fps=2000)
    for frame in range(4000):
        script.run(1 / 2000, ("watching", "alarm")[frame % 2], indication=True, layer=frame % 3)
    script.stop()

    assert len(read(tmp_path, "samples", "B")["time"]) <= 2 * 21
    listed = read(tmp_path, "indications", "B")
    assert len(listed) <= sampler.LISTED_AT_ONCE + 4 and builds(tmp_path)[0]["indications"] == 4000


def test_a_long_idle_stretch_is_one_sample_and_means_count_only_the_pool(tmp_path):
    Script(tmp_path, build="B", layer=1).run(2).run(100, "idle").run(2).stop()

    assert len(read(tmp_path, "samples", "B")["time"]) <= 43
    (layer,) = read(tmp_path, "layers", "B")
    assert (layer["width"], layer["width_mm"], layer["area_mm2"]) == pytest.approx((30, 1.5, 2), rel=0.02)


def test_long_pauses_separate_builds_that_have_no_name(tmp_path):
    script = Script(tmp_path, pause_s=10, fps=10).run(30, "idle")
    script.run(3).run(8, "idle").run(3).run(30, "idle").run(4).run(30, "idle").stop(ended=False)

    first, second = builds(tmp_path)
    assert (times(first), times(second)) == (pytest.approx([6, 0, 8, 0]), pytest.approx([4, 0, 0, 0]))
    assert (first["id"], first["end"][:19], first["status"]) == ("20260528-202710", "2026-05-28T20:27:24", "ended")


def test_a_camera_that_dies_in_an_unnamed_build_does_not_pass_for_its_end(tmp_path):
    Script(tmp_path, pause_s=10, fps=10).run(3).run(30, "blind").stop()

    assert builds(tmp_path)[0]["blind_s"] == pytest.approx(10, abs=0.2)


def test_a_name_that_comes_just_after_the_first_frames_takes_them_in(tmp_path):
    Script(tmp_path).run(0.4).run(2, build="B").stop()

    assert [(build["id"], build["watching_s"]) for build in builds(tmp_path)] == [("B", pytest.approx(2.4))]


def test_a_name_that_is_used_again_is_another_build(tmp_path):
    script = Script(tmp_path, pause_s=10, fps=10)
    script.run(1, build="A").run(1, build="B").run(1, build="A").run(20, "idle", build=None).run(5, build="A").stop()

    assert {build["id"]: build["watching_s"] for build in builds(tmp_path)} == {"A": 1, "B": 1, "A~2": 1, "A~3": 5}
    assert read(tmp_path, "namesakes", "A") == ["A~2", "A~3"]


@pytest.mark.parametrize(("name", "down_s"), [("B", 20), ("B", 5000), (None, 20)])
def test_a_restart_takes_the_build_up_again_with_a_gap(tmp_path, name, down_s):
    script = Script(tmp_path, build=name, layer=4).run(3)
    script.kill()
    assert builds(tmp_path)[0]["status"] == "interrupted"
    Script(tmp_path, start=script.time + down_s).run(0.3, "blind").run(3, build=name, layer=5).stop()

    (build,) = builds(tmp_path)
    gap = read(tmp_path, "gaps", build["id"])[0]
    assert (gap["cause"], gap["first_layer"]) == ("agent not running", 4)
    assert build["blind_s"] == pytest.approx(down_s + 0.3, abs=0.11)
    assert build["duration_s"] == pytest.approx(down_s + 6.3, abs=0.002)


def test_an_alarm_is_placed_where_it_began_and_blindness_under_each_build_that_it_overlaps(tmp_path):
    script = Script(tmp_path, build="A", layer=1).run(2).run(1, layer=2)
    alarm = script.raise_(frames_ago=75)
    script.run(2, "alarm").clear(alarm)
    blind = script.raise_("no light", "blind")
    script.run(1, "blind").run(1, "blind", build="B").clear(blind)
    script.run(1, build="C").stop()

    incident, _ = read(tmp_path, "incidents", "A")
    assert (incident["layer"], incident["duration_s"]) == (1, pytest.approx(2))
    assert np.linalg.norm(np.subtract(incident["position"], [10 * np.cos(1.5), 10 * np.sin(1.5), 0.5])) < 1
    assert [read(tmp_path, "incident", each["id"])["builds"] for each in (alarm, blind)] == [["A"], ["A", "B"]]


def test_a_commit_that_fails_loses_nothing(tmp_path):
    script = Script(tmp_path, build="A", layer=1).run(2)
    script.store._file.db.execute("PRAGMA query_only = 1")
    script.save()
    script.run(15, build="B").save()
    assert "held in memory" in script.store.problem
    script.store._file.db.execute("PRAGMA query_only = 0")
    script.stop()

    assert [build["watching_s"] for build in builds(tmp_path)] == [2, 15]


@pytest.fixture
def four_builds(tmp_path):
    script, alarms = Script(tmp_path), []
    for name in "ABCD":
        alarms.append(script.run(9, build=name).raise_())
        script.run(1, "alarm").clear(alarms[-1])
    script.stop()
    return [alarm["id"] for alarm in alarms]


def test_verdicts_are_only_appended_and_the_last_counts(tmp_path, four_builds):
    add_verdict(tmp_path, "unsure", incident=four_builds[0][:8].upper(), note="one\r\ntwo \x1b[2J\udcff", by=" A\nB ")
    add_verdict(tmp_path, "false", incident=four_builds[0])

    (incident,) = read(tmp_path, "incidents", "A")
    assert (incident["verdict"], [each["verdict"] for each in incident["verdicts"]]) == ("false", ["unsure", "false"])
    assert (incident["verdicts"][0]["note"], incident["verdicts"][0]["by"]) == ("one\ntwo \ufffd[2J\ufffd", "A B")
    with closing(sqlite3.connect(tmp_path / database.FILE_NAME)) as db:
        for statement in ("DELETE FROM verdicts", "UPDATE verdicts SET verdict = 'real'"):
            with pytest.raises(sqlite3.IntegrityError, match="only appended"):
                db.execute(statement)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"verdict": "maybe", "build": "A"}, "real, false or unsure"),
        ({"verdict": "real"}, "either an incident or a build"),
        ({"verdict": "real", "build": "Z"}, "The newest are D, C, B, A"),
        ({"verdict": "real", "incident": "%"}, "not an incident's id"),
        ({"verdict": "real", "incident": "0000-0"}, "no incident"),
        ({"verdict": "real", "build": "A", "note": "x" * 4001}, "at most 4,000"),
    ],
)
def test_a_bad_verdict_is_refused(tmp_path, four_builds, arguments, message):
    with pytest.raises(InputError, match=message):
        add_verdict(tmp_path, **arguments)
    assert read(tmp_path, "last_verdicts", "build") == {}


def test_at_the_cap_only_samples_go_after_a_notice_and_the_report_says_so(tmp_path, four_builds):
    add_verdict(tmp_path, "real", build="A")
    add_verdict(tmp_path, "false", incident=four_builds[2])
    with Records(tmp_path) as records:
        before = document(records, "B")
    with closing(Store(tmp_path)) as store:
        size_mb = database.size(store._file.db) / 1e6
        assert store.upkeep(5000) == [] and "records.max_mb" in store.upkeep(1.2 * size_mb)[0]
        assert store.upkeep(1.2 * size_mb) == [] and store.upkeep(0.01)
        assert not any(build["thinned_s"] for build in builds(tmp_path))
        assert [store.upkeep(0.01) for _ in range(3)] == [[]] * 3 and "over records.max_mb" in store.problem

    assert {build["id"]: build["thinned_s"] for build in builds(tmp_path)} == {"A": 0, "B": 10, "C": 0, "D": 0}
    with Records(tmp_path) as records:
        after = document(records, "B")
        assert not len(records.samples("B")["time"]) and b"were thinned out" in render(records, "B", ".html")
        assert all(render(records, "B", suffix) for suffix in SUFFIXES)
    assert after == before | {"created": after["created"], "build": before["build"] | {"thinned_s": 10}}


@pytest.mark.parametrize("table", ["samples", "spans"])
def test_a_damaged_file_is_rebuilt_with_its_verdicts_and_says_what_it_lacks(tmp_path, four_builds, table):
    add_verdict(tmp_path, "real", build="A", note="kept")
    path = tmp_path / database.FILE_NAME
    with closing(sqlite3.connect(path)) as db:
        (page,) = db.execute("SELECT rootpage FROM sqlite_master WHERE name = ?", (table,)).fetchone()
    with path.open("r+b") as file:
        file.seek(4096 * (page - 1))
        file.write(b"\xff" * 4096)
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path, "samples", "A")

    Store(tmp_path).close()
    assert read(tmp_path, "verdicts", "build", "A")[0]["note"] == "kept"
    lacks = [(each["duration_s"], each["thinned_s"], each["blind_s"], each["complete"]) for each in builds(tmp_path)]
    assert lacks == [(10, 10, 0, True) if table == "samples" else (10, 0, 10, False)] * 4


def told(folder, brightness=(), offsets=(), alarms=(), bundles=()):
    """The trends that are news after each of some builds, by the build's number."""
    script, found = Script(folder, fps=10), {}
    for number in range(max(map(len, (brightness, offsets, alarms)))):
        script.brightness = brightness[number] if brightness else 1
        script.offset = (offsets[number], 0) if offsets else (0, 0)
        script.setup["bundle_id"] = bundles[number] if bundles else "b1"
        script.run(5, build=f"B{number}")
        for _ in range(alarms[number] if alarms else 0):
            script.clear(script.raise_())
        script.run(1, "idle").run(1, "idle", build=None).save()
        with Records(folder) as records:
            for counter, trend, is_new in news(records):
                script.store.set_counter(counter, trend.steps or None)
                found |= {number: trend.text} if is_new else {}
    script.stop()
    return found


def test_a_dimming_picture_is_told_once_and_again_when_it_has_got_worse(tmp_path):
    found = told(tmp_path, [1, 1, 0.99, 0.98, 0.97, 0.968, 0.966, 0.95, 0.945, 0.945])

    assert list(found) == [4, 7]
    assert found[4].startswith("the picture has dimmed 3.") and "cover glass" in found[4]


def test_a_wandering_pool_and_more_frequent_alarms_are_told(tmp_path):
    assert "moved 2.0 pixels (0.1 mm)" in told(tmp_path / "a", offsets=[0, 0, 0, 0, 2, 2])[5]
    assert list(told(tmp_path / "b", alarms=[0, 0, 1, 0, 0, 0, 0, 0, 3, 3, 3])) == [9]


@pytest.mark.parametrize(
    "builds",
    [
        {"brightness": [1, 1, 1, 1, 1, 0.9, 1, 1]},
        {"brightness": [1, 1, 1, 1, 1, 0.9, 0.9, 0.9], "bundles": "aaaaabbb"},
        {"brightness": list(np.random.default_rng(0).normal(1, 0.01, 25))},
        {"alarms": [1, 0, 2, 1, 1, 0, 1, 2, 1, 2]},
    ],
)
def test_scatter_one_odd_build_and_a_new_bundle_are_no_trend(tmp_path, builds):
    assert told(tmp_path, **builds) == {}
