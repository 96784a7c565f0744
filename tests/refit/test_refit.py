"""What `refit` learns from, and when it refuses. A bundle that is written down stands in for the newly trained one."""

import shutil
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import blast_training
from blast_agent import InputError, Monitor
from blast_agent.bundle import Bundle, read_bundle
from blast_agent.learning import injection
from blast_agent.learning.injection import smallest_faults
from blast_agent.learning.recordings import Recording
from blast_agent.views.pack import Pack
from blast_training.cli.refit import refit
from blast_training.export import write_bundle
from tests.support.bundles import scene, small_bundle


def altered(bundle, threshold=None, **provenance):
    alarm = replace(bundle.manifest.alarm, threshold=threshold or bundle.manifest.alarm.threshold)
    return Bundle.of(bundle.manifest.model_copy(update={"alarm": alarm, "provenance": provenance}), bundle.arrays)


@pytest.fixture
def old(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, faults in (("good", []), ("more", []), ("fault", [(60, 120)])):
        np.save(f"{name}.npy", scene(120, faults=faults, seed=len(name) + len(faults) + ord(name[0])))
    references = [{"name": "elsewhere/good.npy", "frames": 100, "options": "#frames=20:"}]
    bundle = altered(read_bundle(small_bundle(Path("old.npz"))), references=references, settings={"clear_s": 7})
    write_bundle(bundle, Path("old.npz"))
    return bundle


@pytest.fixture
def trainer(old, monkeypatch):
    """Gives `.bundle`, and notes what it was asked to learn."""

    def fit(recordings, settings):
        trainer.learnt, trainer.settings = [(each.name, each.length) for each in recordings], settings
        return trainer.bundle

    trainer = SimpleNamespace(fit=fit, bundle=old)
    monkeypatch.setitem(sys.modules, "blast_training.fitting", trainer)
    monkeypatch.setitem(vars(blast_training), "fitting", trainer)
    monkeypatch.setattr(injection, "FAULTS", {"brighter": injection.FAULTS["brighter"]})
    return trainer


def pack(old, *reviewed, folder="pack"):
    """A pack as a folder. Each entry is a subject, an id, a verdict, its footage and any changes."""
    Path(folder).mkdir()
    entries = []
    for subject, id_, verdict, footage, changes in reviewed:
        alarm = {"id": id_, "cause": "", "change_frame": 60, "frame": 65, "cleared_frame": None, "verdict": verdict}
        entry = {"subject": subject, "id": id_, "verdict": verdict, "note": "", "by": "", "time": "2026"}
        entry |= {"recipe": "wall", "bundle_id": old.id, "recordings": footage, "incidents": [alarm]}
        entries.append(entry | changes)
        for name in footage:
            shutil.copy(name, folder)
    Path(folder, "pack.json").write_text(Pack(version=1, created="", device_id="c", reviewed=entries).model_dump_json())
    return folder


def run(*references, **options):
    refit(Path("old.npz"), list(references), options.pop("output", Path("new.npz")), **options)


def test_it_keeps_the_old_settings_and_references_with_their_cuts(trainer):
    run("more.npy")
    assert (trainer.learnt, trainer.settings.clear_s) == ([("good.npy", 100), ("more.npy", 120)], 7)
    assert Path("new.npz").exists()


@pytest.mark.parametrize(("frames", "words"), [(None, "was not found"), (90, "it had 100 frames")])
@pytest.mark.slow
def test_an_old_reference_that_is_gone_or_changed_is_named(trainer, caplog, frames, words):
    np.save("good.npy", scene(frames)) if frames else Path("good.npy").unlink()
    run("more.npy")
    assert trainer.learnt == [("more.npy", 120)] and words in caplog.text


@pytest.mark.slow
def test_only_what_was_marked_good_is_learnt(old, trainer, caplog, capsys):
    alarm = {"id": "inside", "cause": "", "change_frame": 0, "frame": 0, "cleared_frame": None}
    reviewed = pack(
        old,
        ("incident", "false", "false", ["more.npy"], {}),
        ("incident", "real", "real", ["fault.npy"], {}),
        ("incident", "unsure", "unsure", ["fault.npy"], {}),
        ("incident", "cone", "false", ["fault.npy"], {"recipe": "cone", "bundle_id": "other"}),
        ("incident", "lost", "false", [], {}),
        ("incident", "inside", "false", ["more.npy"], {}),
        ("build", "B-1", "false", ["good.npy"], {"incidents": [alarm | {"verdict": "false"}]}),
        ("build", "B-2", "false", ["fault.npy"], {"incidents": [alarm | {"id": "x", "verdict": "real"}]}),
        ("build", "B-3", "real", ["good.npy", "fault.npy"], {}),
    )
    run(reviewed, only_given=True)
    assert [name for name, _ in trainer.learnt] == ["build B-1, good", "incident false, more"]
    assert all(words in caplog.text for words in ("other recipes", "unsure", "not kept", "build B-2"))
    said = capsys.readouterr().out
    assert "incident real: still caught, in 0.1 s (was 0.1 s)" in said and "build B-3: still caught" in said


@pytest.fixture
def untried(trainer, monkeypatch):
    """The trainer, with no comparison of the bundles, and a bundle that lists what it learnt."""
    monkeypatch.setattr("blast_training.refit.balance.replay_cases", lambda *_: None)
    monkeypatch.setattr(injection, "smallest_faults", lambda *_: [{"brighter": 0.1}] * 2)

    def fit(recordings, settings):
        trainer.learnt = [each.name for each in recordings]
        return altered(trainer.bundle, references=[{"name": each.name, "frames": each.length} for each in recordings])

    trainer.fit = fit
    return trainer


def test_a_later_pack_without_the_footage_gives_the_verdict_and_an_earlier_one_the_frames(old, untried):
    earlier = pack(old, ("build", "B", "unsure", ["more.npy"], {"incidents": []}))
    later = pack(old, ("build", "B", "false", [], {"incidents": [], "time": "2027"}), folder="later")
    run(earlier, later, only_given=True)
    assert untried.learnt == ["build B, more"]


def test_a_second_refit_finds_the_first_one_s_pack_or_says_which_it_lacks(old, untried):
    run(pack(old, ("incident", "first", "false", ["more.npy"], {})), only_given=True)
    second = pack(old, ("incident", "second", "false", ["good.npy"], {}), folder="second")
    refit(Path("new.npz"), [second], Path("third.npz"))
    assert untried.learnt == ["incident first, more", "incident second, good"]

    Path("pack").rename("moved")
    with pytest.raises(InputError, match=r"learnt from incident first, .* Name pack among .* --accept-loss"):
        refit(Path("new.npz"), [second], Path("third.npz"))
    refit(Path("new.npz"), [second, "moved"], Path("third.npz"))
    assert len(untried.learnt) == 2


def test_footage_on_which_the_verdicts_disagree_is_not_learnt(old, untried, caplog):
    alarm = {"cause": "", "change_frame": 60, "frame": 65, "cleared_frame": None}
    reviewed = pack(
        old,
        ("build", "good", "false", ["fault.npy"], {"incidents": [alarm | {"id": "unseen", "verdict": None}]}),
        ("build", "bad", "real", [], {"incidents": [alarm | {"id": "within", "verdict": "false"}]}),
        ("incident", "within", "false", ["fault.npy"], {}),
        ("incident", "alone", "false", ["fault.npy"], {"build_verdict": "real"}),
    )
    run(reviewed, "more.npy", only_given=True)
    assert untried.learnt == ["more.npy"] and "`blast-agent review unseen --verdict false`" in caplog.text
    assert all(f"incident {name}: it is marked false, but its build" in caplog.text for name in ("within", "alone"))


def test_a_refusal_names_the_recording_and_the_way_out(old, untried):
    np.save("small.npy", scene(30, shape=(8, 8)))
    with pytest.raises(InputError, match=r"incident abcd, small does not fit.* verdict `unsure`"):
        run(pack(old, ("incident", "abcd", "false", ["small.npy"], {})))
    Path("new.npz").write_text("a recording")
    with pytest.raises(InputError, match="is kept"):
        run("more.npy")


@pytest.mark.parametrize(
    ("threshold", "options", "loss"),
    [
        (3000, {}, "brighter: "),
        (1e12, {"faulty": ["fault.npy@60"]}, "fault.npy: no longer caught"),
        (1e-3, {}, "more.npy: 1 false alarm where there were 0"),
    ],
)
@pytest.mark.slow
def test_a_marked_loss_is_refused_unless_it_is_accepted(old, trainer, capsys, threshold, options, loss):
    trainer.bundle = altered(old, threshold)
    with pytest.raises(InputError, match=f"marked loss: {loss}"):
        run("more.npy", **options)
    assert not Path("new.npz").exists() and "<- a marked loss" in capsys.readouterr().out
    run("more.npy", accept_loss=True, **options)
    assert read_bundle("new.npz").id == trainer.bundle.id


def test_bad_input_is_refused_before_training(old, trainer):
    np.save("small.npy", scene(30, shape=(8, 8)))
    with pytest.raises(InputError, match="another name"):
        run("more.npy", output=Path("old.npz"))
    with pytest.raises(InputError, match=r"small\.npy does not fit"):
        run("small.npy")
    with pytest.raises(InputError, match="no good footage"):
        run(pack(old, ("incident", "real", "real", ["fault.npy"], {})), only_given=True)
    assert not hasattr(trainer, "learnt")


def test_the_smallest_fault_is_caught_and_a_somewhat_smaller_one_is_not(old):
    frames = scene(225)
    (found,) = smallest_faults([old := altered(old, 500)], [Recording.of("good", 50, frames)])
    assert found.keys() == {"brighter", "dimmer", "hot spot"} and all(0 < size < 0.5 for size in found.values())
    for share, caught in ((1.05, True), (0.7, False)):
        faulty = frames.astype(float)
        faulty[150:] += share * found["brighter"] * (faulty[150:] - np.percentile(frames, 5))
        monitor = Monitor(old)
        assert any(monitor.update(frame.round()).events for frame in faulty) == caught


def test_an_added_fault_stays_within_the_range_of_a_camera_that_clips(old, monkeypatch):
    played = []

    def note(monitor, shots):
        for shot in shots:
            played.append((shot.pixels.min(), shot.pixels.max()))
            yield SimpleNamespace(state="watching", watched=True)

    monkeypatch.setattr(Monitor, "update_many", note)
    (found,) = smallest_faults([old], [Recording.of("clipped", 50, np.clip(scene(225), 520, 1400))])
    assert set(found.values()) == {None} and (np.min(played), np.max(played)) == (520, 1400)
