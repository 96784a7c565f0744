"""Learning on the cell, from one state folder of recorded builds."""

import re
import shutil
import subprocess
import sys
from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml

from blast_agent import InputError, Monitor
from blast_agent.bundle.npz import write_npz
from blast_agent.bundle.registry import Registry
from blast_agent.cli.learn import learn
from blast_agent.learning import recorded, reels
from blast_agent.learning.cell import learn_from
from blast_agent.learning.fitting import fit
from blast_agent.learning.recordings import Recording, Shot
from blast_agent.learning.settings import LearnSettings
from blast_agent.settings import Settings
from blast_agent.store.state_dir import locked
from blast_agent.store.verdicts import add_verdict
from blast_agent.views.records import Records
from tests.records.filmed import film
from tests.records.scripted import Script
from tests.support.bundles import scene, small_bundle

FPS, SHAPE = 10, (12, 16)
ALARM = (100, 103, 125)


def good(count, seed):
    return scene(count, SHAPE, seed=seed)


def dark(count):
    return np.random.default_rng(count).normal(500, 4, (count, *SHAPE)).astype(np.uint16)


@pytest.fixture(scope="module")
def recorded_state(tmp_path_factory):
    script = Script(folder := tmp_path_factory.mktemp("cell") / "state", fps=FPS)
    film(script, "paused", [*dark(100), *good(50, 1), *dark(700), *good(50, 2), *dark(101)], recipe="slow")
    turns = [
        Shot(pixels, 0, 0, None, {"recipe": "rim" if n % 50 < 15 else "fill"}) for n, pixels in enumerate(good(100, 3))
    ]
    film(script, "turns", turns)
    film(script, "tube", good(30, 4), recipe="tube")
    film(script, "wide", scene(30))
    script.run(3, build="unfilmed")
    film(script, "scrap", good(30, 5))
    faulty = scene(200, SHAPE, faults=[(100, 120)], seed=6)
    alarms = {name: film(script, name, faulty, [ALARM])[0] for name in ("excused", "clogged", "alarmed")}
    for number in (1, 2):
        film(script, f"Part #{number}", good(150, 10 + number))
    film(script, "crashed", good(100, 7), [(60, 62, None)], recipe="last")
    script.kill()
    script = Script(folder, script.time + 5)
    for each in script.store.leftovers():
        script.store.commit(each, send=False)
    script.stop()
    add_verdict(folder, "real", build="scrap")
    add_verdict(folder, "real", incident=alarms["clogged"]["id"])
    add_verdict(folder, "false", incident=alarms["excused"]["id"])
    return folder


@pytest.fixture
def config(recorded_state, tmp_path):
    shutil.copytree(recorded_state, tmp_path / "state")
    (path := tmp_path / "cell.yaml").write_text(yaml.safe_dump({"device_id": "cell", "source": {"uri": "camera"}}))
    return path


def registry_of(config, **named):
    return Registry(Settings(device_id="cell", source={"uri": "x"}, state_dir=config.parent / "state", **named))


def used(state, name, recipes=None):
    """The runs of frames that are learnt from a build, counted from its first, for each cut; and the notes."""
    with Records(state) as records:
        build = recorded.Recorded.read(records, name)
    cuts, notes = recorded.references([build], None, recipes)
    first, found = next(build.reels[0].recording.play()).number, []
    for cut in cuts:
        numbers = np.array([shot.number - first for shot in cut.play()])
        found.append([(each[0], each[-1] + 1) for each in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)])
    return found, " ".join(notes)


@pytest.mark.parametrize(
    ("build", "recipes", "frames", "said"),
    [
        ("alarmed", None, [[(0, 80)], [(146, 200)]], "Left out 7 s of build alarmed that were in alarm"),
        ("excused", None, [[(0, 200)]], ""),
        ("crashed", None, [[(0, 40)]], "Left out 6 s of build crashed that were in alarm"),
        ("paused", None, [[(70, 750), (820, 930)]], "Left out 21 s of build paused in darkness"),
        ("turns", {"fill"}, [[(15, 50), (65, 100)]], "Left out 3 s of build turns in other recipes"),
    ],
)
def test_what_is_left_out_of_a_build_is_told(recorded_state, build, recipes, frames, said):
    found, notes = used(recorded_state, build, recipes)

    assert found == frames and notes.startswith(said) and bool(notes) == bool(said)


@pytest.mark.parametrize(("first", "last", "frames"), [(300, 500, 790 - 201), (90, 160, 790)])
def test_a_dark_outage_is_not_learnt_as_a_pause_but_a_lit_one_is_learnt(recorded_state, first, last, frames):
    with Records(recorded_state) as records:
        build = recorded.Recorded.read(records, "paused")
    start = next(build.reels[0].recording.play()).number
    outage = {"change_frame": start + first, "frame": start + first + FPS, "cleared_frame": start + last}
    (cut,), _ = recorded.references([replace(build, outages=[outage])], None, None)
    assert cut.length == frames


def test_the_work_on_a_long_build_is_bounded(recorded_state, monkeypatch):
    monkeypatch.setattr(reels, "MOST_S", 12.05)

    found, notes = used(recorded_state, "alarmed")

    assert found == [[(0, 80)], [(146, 186)]] and "Only the first 12 s" in notes


@pytest.mark.parametrize(
    ("builds", "message"),
    [
        (["Part #1", "scrap"], r"scrap has the verdict `real`.*review --build scrap --verdict false"),
        (["clogged"], r"Alarm (\w{8}) in build clogged has the verdict `real`.*review \1 --verdict false"),
        (["unfilmed"], r"No footage.*records\.footage_mb"),
        (["Part #1", "tube"], r'different recipes: Part #1 has "wall", tube has "tube"'),
        (["Part #1", "wide"], r"different cameras.*12 high × 16 wide.*24 high × 32 wide"),
        (["Part"], r'no record of build "Part".*The newest are'),
    ],
)
def test_a_refusal_gives_the_way_out_and_installs_nothing(config, builds, message):
    registry = registry_of(config)

    with pytest.raises(InputError, match=message):
        learn_from(config.parent / "state", registry, builds, activate=True)
    assert registry.installed() == []


def test_one_bundle_is_learnt_at_a_time(config):
    (registry := registry_of(config)).folder.mkdir()

    with locked(registry.folder / "learn.lock", 0), pytest.raises(InputError, match="being learnt"):
        learn_from(config.parent / "state", registry, ["Part #1"])


@pytest.mark.parametrize("name", ["notes.npz", "other.npz", "state/bundles/new.npz"])
def test_an_output_that_could_not_be_made_again_is_kept(config, name):
    (config.parent / "state" / "bundles").mkdir()
    (config.parent / "notes.npz").write_text("mine")
    small_bundle(config.parent / "other.npz")

    with pytest.raises(InputError, match="Choose another"):
        learn(config, ["Part #1"], output=config.parent / name)


def test_the_command_learns_judges_and_activates_without_torch_or_scipy(config):
    output = config.parent / "copy.npz"
    shutil.copy(registry_of(config).install(small_bundle(output)), output)
    builds = ["--build", "Part #1", "--build", "Part #2", "--build", "alarmed"]
    command = "-X", "importtime", "-c", "from blast_agent.cli.main import main; main()", "learn", "--config", config

    done = subprocess.run(
        [sys.executable, *command, *builds, "--activate", "-o", output], capture_output=True, text=True
    )

    assert done.returncode == 0, done.stderr[-2000:]
    imported = set(re.findall(r"^import time:.*\| +(\w+)", done.stderr, re.MULTILINE))
    assert "numpy" in imported and not imported & {"torch", "scipy", "blast_training"}
    assert "INFO: Replaying build clogged" in done.stderr and "Left out 7 s of build alarmed" in done.stdout
    for row in (
        r"Part #2 +- +15 s +0 +0 +learnt from",
        r"alarmed +- +20 s +1 +1 +learnt from; 1 of 1 unreviewed raised again",
        r"clogged +- +20 s +1 +1 +1 of 1 real raised again",
        r"scrap +faulty +3 s +0 +0",
    ):
        assert re.search(f"^{row}$", done.stdout, re.MULTILINE), done.stdout
    assert "tube" not in done.stdout and "bundle rollback --recipe wall" in done.stdout
    (recipe, monitor), *others = registry_of(config).load().items()
    assert (recipe, others, monitor.bundle_id) == ("wall", [], Monitor.load(output).bundle_id)


@pytest.mark.slow
def test_a_lone_default_bundle_is_replaced_and_hands_on_its_settings(config):
    mask = np.full(SHAPE, 255, np.uint8)
    mask[2:8, 3:9] = 0
    cv2.imwrite(str(drawn := config.parent / "mask.png"), mask)
    asked = LearnSettings(roi=(1, 1, 14, 10), grid=(5, 7), mask=drawn, hours_per_false_alarm=100, clear_s=5)
    old = fit([Recording.of("good", FPS, good(150, 20))], asked)
    with (path := config.parent / "old.npz").open("wb") as file:
        write_npz(old, file)
    drawn.unlink()
    registry = registry_of(config, bundle=path)

    learnt = learn_from(config.parent / "state", registry, ["Part #1"], activate=True)

    new = learnt.bundle.manifest
    assert registry.in_use() == {None: learnt.path} and learnt.bundle.id != old.id
    assert (new.preparation.roi, new.preparation.grid, new.clear_s) == (asked.roi, asked.grid, 5)
    assert new.threshold == pytest.approx(old.manifest.threshold)
    assert np.array_equal(learnt.bundle.arrays["mask"], old.arrays["mask"])
    (clogged,) = (each for each in learnt.account["judged"] if each["id"] == "clogged")
    assert (clogged["now"], clogged["remark"]) == (0, "0 of 1 real raised again")  # The mask hides that fault.
