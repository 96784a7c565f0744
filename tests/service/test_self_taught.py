"""Recipes with no bundle, under the supervisor and in the record; and the files that keep what was learnt."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from blast_agent import Monitor
from blast_agent.cli.replay import replay
from blast_agent.errors import InputError
from blast_agent.learning.study import Study
from blast_agent.pool.settings import LimitSettings
from blast_agent.sources import Frame
from blast_agent.store import learnt as stored
from blast_agent.store.learnt import LearntFiles
from blast_agent.watch.limits import LimitCheck
from blast_agent.watch.self_taught import MOST_BUNDLES, MOST_MONITORS, SelfTaught
from blast_agent.watch.supervisor import Supervisor
from tests.service.rig import PICTURES
from tests.support.broker import wait_for
from tests.support.bundles import scene, small_bundle

FPS = 5
SHOWN = PICTURES | {"good": scene(600), "small": scene(200, seed=2) // 2 + 250}


class Bench:
    def __init__(self, learnt=None, limits=None):
        limits = LimitCheck(limits=LimitSettings.model_validate(limits or {}))
        self.supervisor = Supervisor({}, "cell", limits, SelfTaught(partial(Study, FPS), learnt))
        self.number, self.edges, self.notices = 0, [], []

    def show(self, what, seconds, recipe=None):
        for _ in range(round(FPS * seconds)):
            self.number += 1
            frame = Frame(
                self.number, self.number / FPS, SHOWN[what][self.number % len(SHOWN[what])], {"recipe": recipe}
            )
            self.take(self.supervisor.see(frame, frame.time_s))
            self.notices += [notice["text"] for notice in self.supervisor.notices]
        return self.supervisor.state

    def take(self, events):
        self.edges += [f"{event['kind']} {event['event']}" for event in events]


@pytest.fixture(scope="module")
def taught():
    """Two recipes with different pools have taken turns."""
    bench = Bench()
    for _ in range(18):
        bench.show("good", 2, "a"), bench.show("small", 2, "../b")
    return bench


@pytest.fixture
def bundle(taught):
    return taught.supervisor.taught.learnt["a"]


@pytest.mark.slow
def test_recipes_that_alternate_are_each_learnt_and_named_once(taught):
    assert len({each.id for each in taught.supervisor.taught.learnt.values()}) == 2 and not taught.edges
    assert [text.split('"')[1] for text in taught.notices if "no bundle" in text] == ["a", "../b"]
    assert (taught.show("good", 2, "a"), taught.show("small", 2, "../b")) == ("watching", "watching")
    assert taught.show("small", 2, "a") == "alarm"


@pytest.mark.slow
def test_a_reset_forgets_only_in_an_alarm_and_only_its_recipe(bundle):
    bench = Bench({"a": bundle, "b": bundle})
    assert bench.show("good", 4, "b") == bench.show("good", 4, "a") == "watching"
    bench.take(bench.supervisor.reset("reset"))
    assert bench.show("good", 4, "a") == "watching" and bench.show("faulty", 3, "a") == "alarm"
    assert not bench.notices

    bench.take(bench.supervisor.reset("reset"))

    assert bench.show("faulty", 2, "a") == "learning" and bench.edges == ["process raised", "process cleared"]
    assert list(bench.supervisor.taught.learnt) == ["b"] and '"a" is normal' in bench.notices[0]


@pytest.mark.slow
def test_a_bundle_takes_over_and_a_rollback_returns_to_what_was_learnt(bundle, tmp_path):
    bench, named = Bench({"a": bundle}), Monitor.load(small_bundle(tmp_path / "named.npz", fps=FPS))
    bench.show("good", 10, "half learnt"), bench.show("good", 2, "a")
    bench.take(bench.supervisor.use({None: named}))
    assert bench.show("faulty", 3, "a") == "alarm"
    assert (bench.supervisor.bundle_id, bench.supervisor.self_taught) == (named.bundle_id, False)

    bench.take(bench.supervisor.use({}))

    assert bench.edges == ["process raised", "process cleared"]
    assert (bench.show("good", 2, "a"), bench.supervisor.bundle_id) == ("watching", bundle.id)
    bench.show("good", 5, "half learnt")
    assert bench.supervisor.progress == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_an_open_fault_is_remembered_with_its_recipe(bundle):
    before, after = Bench({"a": bundle}), Bench({"a": bundle})
    before.show("good", 4, "a"), before.show("faulty", 3, "a")
    after.supervisor.recall(faults := json.loads(json.dumps(before.supervisor.remember())))
    assert list(faults) == list(after.supervisor.remember()) == [f"{bundle.id} a"]
    assert after.show("faulty", 2, "a") == "alarm"


def test_what_breaks_a_fixed_limit_is_not_learnt():
    bench = Bench(limits={"peak": {"min": 1400}, "hold_s": 1})
    bench.show("good", 20)
    assert bench.show("saturated", 40) == "alarm" and bench.supervisor.bundle_id is None
    assert bench.show("good", 4) == "learning" and bench.supervisor.progress == pytest.approx(0.1, abs=0.02)
    assert bench.edges == ["process raised", "process cleared"]


@pytest.mark.slow
def test_nor_is_it_while_a_doubted_bundle_watches(bundle):
    doubted = replace(bundle, manifest=bundle.manifest.model_copy(update={"provenance": {"doubted": True}}))
    bench = Bench({None: doubted}, {"peak": {"max": 1000}})
    assert bench.show("good", 35) == "alarm" and bench.supervisor.bundle_id == bundle.id


def test_with_no_limit_the_record_takes_no_measure_before_the_models_own():
    bench = Bench()
    assert bench.show("good", 2) == "learning" and bench.supervisor.seen().measures is None


@pytest.mark.slow
def test_a_fixed_limit_measures_the_pool_alike_whatever_was_learnt(bundle):
    learning, watching = (Bench(learnt, {"area_px": {"min": 1}}) for learnt in ({}, {None: bundle}))
    assert (learning.show("good", 2), watching.show("good", 2)) == ("learning", "watching")
    assert learning.supervisor.limits.measures == watching.supervisor.limits.measures


@pytest.mark.slow
def test_ever_new_recipes_take_bounded_room_and_the_latest_stay(bundle):
    taught = SelfTaught(learnt={str(number): bundle for number in range(MOST_BUNDLES)})
    for recipe in ("0", *(f"new {number}" for number in range(MOST_MONITORS))):
        taught.of(recipe)
    assert len(taught.monitors) == MOST_MONITORS and len(taught.learnt) == MOST_BUNDLES - MOST_MONITORS
    assert "1" not in taught.learnt and taught.of("0").bundle_id == bundle.id


@pytest.mark.slow
def test_the_files_follow_what_is_learnt_and_a_bad_one_is_set_aside(bundle, tmp_path):
    folder, names = tmp_path / "learnt", [None, "../../b", "\ud800"]
    LearntFiles(folder, "camera").close(dict.fromkeys(names, bundle))
    assert len(list(tmp_path.rglob("*.npz"))) == len(list(folder.iterdir())) == 3
    files = LearntFiles(folder, "camera")
    assert {name: each.id for name, each in files.found.items()} == dict.fromkeys(names, bundle.id) and not files.lost

    files.close({None: files.found[None]})
    (path,) = folder.iterdir()
    other = LearntFiles(folder, "another camera")
    assert (other.found, other.lost) == ({}, ["the source has changed"])

    path.write_bytes(path.read_bytes()[:-99])
    files = LearntFiles(folder, "camera")
    assert (
        not files.found and "damaged" in files.lost[0] and [each.suffix for each in folder.iterdir()] == [".unreadable"]
    )


@pytest.mark.slow
def test_a_full_disk_is_said_and_keeps_the_old_file_until_there_is_room(bundle, tmp_path, monkeypatch):
    def full(bundle, file):
        file.write(b"PK")
        raise OSError(28, "No space left on device")

    LearntFiles(tmp_path, "camera").close({None: bundle})
    files, newer = LearntFiles(tmp_path, "camera"), {None: replace(bundle, id="newer")}
    with monkeypatch.context() as patch:
        patch.setattr(stored, "write_npz", full)
        files.keep(newer, 0)
        assert "No space left" in wait_for(lambda: files.problem)
    assert LearntFiles(tmp_path, "camera").found[None].id == bundle.id

    wait_for(lambda: files.keep(newer, stored.RETRY_S) or not files.problem)
    assert LearntFiles(tmp_path, "camera").found[None].id == "newer"


@pytest.mark.slow
def test_a_replay_learns_and_its_report_counts_that_as_not_watched(tmp_path, capsys):
    frames = scene(300, faults=[(270, 300)])
    for start in range(40, 150, 40):
        frames[start : start + 8] = PICTURES["dark"][start : start + 8]
    np.save(tmp_path / "a.npy", frames)
    (tmp_path / "cell.yaml").write_text("source: a.npy")

    replay(str(tmp_path / "a.npy"), fps=FPS, as_json=True, report=tmp_path / "r.json", config=tmp_path / "cell.yaml")

    (alarm,) = map(json.loads, capsys.readouterr().out.splitlines())
    report = json.loads((tmp_path / "r.json").read_text())
    assert 270 <= alarm["frame"] < 278 and not (tmp_path / "state").exists()
    assert [(gap["cause"], gap["duration_s"]) for gap in report["gaps"]] == [("learning", pytest.approx(30, abs=1))]
    assert (report["build"]["bundle_id"], report["build"]["self_taught"]) == (alarm["bundle_id"], True)


def test_a_replay_says_what_it_lacks(tmp_path, caplog):
    np.save(tmp_path / "a.npy", scene(90))
    replay(str(tmp_path / "a.npy"))
    assert "30 frames/s is assumed" in caplog.text and "too short to learn from: 90 frames (3.0 s)" in caplog.text
    with pytest.raises(InputError, match="is a bundle, not a recording"):
        replay(str(small_bundle(tmp_path / "good.npz")))
