"""Changing settings and bundles under a running agent."""

import numpy as np
import pytest

from blast_agent import InputError, Monitor
from blast_agent.bundle.registry import Registry
from blast_agent.settings import read_settings
from tests.support.broker import Subscriber, any_broker, wait_for
from tests.support.bundles import scene, small_bundle


def bundle(folder, name, seed):
    return Monitor.load(small_bundle(folder / name, seed=seed, clear_s=0.1)).bundle_id


def test_a_failed_reload_changes_nothing_and_a_good_one_keeps_an_open_alarm(rig):
    first = rig.start().reaches(state="watching")["bundle_id"]
    rig.camera.showing = "faulty"
    rig.event("process raised")
    (rig.folder / "cut.npz").write_bytes((rig.folder / "good.npz").read_bytes()[:2000])

    for changes, named in (({"bundle": "cut.npz"}, "cut.npz"), ({"bundle": "good.npz", "shadw": 1}, "shadw")):
        rig.reload(**changes)
        rig.until(lambda named=named: named in str(rig.live()["health"].get("settings")))
    rig.reload(shadw=None, device_id="other")
    rig.until(lambda: "restart the agent to apply device_id" in str(rig.live()["health"]))
    rig.reaches(state="alarm", bundle_id=first, device_id="cell")
    assert rig.edges == ["process raised"]

    second = bundle(rig.folder, "good.npz", seed=1)
    rig.reload(device_id="cell")

    assert rig.event("process cleared")["cause"] == "the bundle changed"
    assert rig.event("process raised", 2)["bundle_id"] == second
    assert "settings" not in rig.reaches(bundle_id=second)["health"]


def test_a_reload_moves_to_another_source_and_broker(rig, scada, tmp_path):
    rig.start().reaches(state="watching", broker_connected=True)
    np.save(tmp_path / "faulty.npy", scene(50, faults=[(0, 50)]))
    with any_broker(tmp_path) as other, Subscriber(other.port, "blast/#") as new_scada:
        rig.reload(source={"uri": "faulty.npy", "loop": True}, mqtt={"host": "127.0.0.1", "port": other.port})

        alarm = rig.event("process raised")

        wait_for(lambda: alarm in new_scada.json("blast/cell/alarm"))
        wait_for(lambda: scada.payloads("blast/cell/status")[-1] == b"stopped")


def test_a_running_agent_follows_activation_and_rollback(rig):
    first = rig.start().reaches(state="watching")["bundle_id"]
    second = bundle(rig.folder, "new.npz", seed=1)

    assert rig.command("bundle", "install", rig.folder / "new.npz", "--activate").stdout == f"{second}\n"
    rig.reaches(bundle_id=second, state="watching")
    assert [line[:14] for line in rig.command("bundle", "list").stdout.splitlines()] == [f"  {first}", f"* {second}"]
    rig.command("bundle", "rollback")
    rig.reaches(bundle_id=first, state="watching")
    assert rig.events == []


def test_an_activation_does_not_hide_that_the_settings_were_not_applied(rig):
    rig.start().reaches(state="watching")
    rig.reload(shadw=True)
    rig.until(lambda: "settings" in rig.live()["health"])
    rig.configure(shadw=None)
    second = bundle(rig.folder, "new.npz", seed=1)

    rig.command("bundle", "install", rig.folder / "new.npz", "--activate")

    assert "shadw" in str(rig.reaches(bundle_id=second)["health"]["settings"])


@pytest.fixture
def registry(rig):
    rig.configure(recipes={"wall": "good.npz"})
    return Registry(read_settings(rig.config))


def ids(registry):
    return {recipe: monitor.bundle_id for recipe, monitor in registry.load().items()}


def test_each_recipe_rolls_back_through_its_own_history(registry, tmp_path):
    base = ids(registry)[None]
    a, b = (bundle(tmp_path, f"{seed}.npz", seed) for seed in (1, 2))
    for name in ("1.npz", "2.npz"):
        registry.install(tmp_path / name)
        (tmp_path / name).unlink()
    for bundle_id, recipe in ((a[:6], "wall"), (b, "wall"), (b, "wall"), (a, None)):
        registry.activate(bundle_id, recipe)

    assert ids(registry) == {None: a, "wall": b}
    registry.rollback("wall")
    assert ids(registry) == {None: a, "wall": a}
    registry.rollback("wall")
    assert ids(registry) == {None: a, "wall": base}
    with pytest.raises(InputError, match="Nothing to roll back"):
        registry.rollback("wall")


def test_a_new_bundle_in_the_settings_ends_an_activation_but_a_missing_one_does_not(registry, tmp_path):
    activated = bundle(tmp_path, "new.npz", seed=1)
    registry.activate(registry.install(tmp_path / "new.npz").stem, None)
    (tmp_path / "good.npz").unlink()
    assert registry.in_use()[None].stem == activated
    with pytest.raises(InputError, match=r"good\.npz"):
        registry.rollback(None)
    assert registry.in_use()[None].stem == activated

    replaced = bundle(tmp_path, "good.npz", seed=2)

    assert ids(registry)[None] == replaced


@pytest.mark.parametrize("recipe", [None, "wall"])
def test_where_the_settings_name_no_bundle_the_last_rollback_leaves_none(rig, recipe):
    rig.configure(bundle=None)
    registry = Registry(read_settings(rig.config))
    activated = registry.activate(registry.install(rig.folder / "good.npz").stem, recipe)
    assert registry.in_use() == {recipe: activated} and registry.role("wall") == recipe

    with pytest.raises(InputError, match="meanwhile"):
        registry.rollback(recipe, only="another")
    assert registry.rollback(recipe, only=activated.stem) is None and registry.load() == {}
    with pytest.raises(InputError, match="Nothing to roll back: no bundle"):
        registry.rollback(recipe)


def test_an_activation_ends_when_the_settings_drop_its_recipe_or_first_name_it(rig, registry):
    new = registry.install(small_bundle(rig.folder / "new.npz", seed=1)).stem
    for recipe in ("wall", "tube"):
        registry.activate(new, recipe)

    rig.configure(recipes={"tube": "good.npz"})

    assert Registry(read_settings(rig.config)).in_use() == dict.fromkeys([None, "tube"], rig.folder / "good.npz")


def test_a_mistyped_recipe_is_warned_of(rig, registry):
    done = rig.command("bundle", "install", rig.folder / "good.npz", "--activate", "--recipe", "wal")

    assert 'Check the name "wal": the settings list only wall' in done.stderr


def test_a_bundle_whose_name_was_changed_on_the_way_can_be_installed(registry, tmp_path):
    renamed = bundle(tmp_path, "wall.npz.1", seed=1)
    registry.activate(registry.install(tmp_path / "wall.npz.1").name, None)
    assert ids(registry)[None] == renamed


def test_what_cannot_run_is_neither_installed_nor_activated(registry, tmp_path):
    before = ids(registry)
    (tmp_path / "cut.npz").write_bytes((tmp_path / "good.npz").read_bytes()[:-100])
    with pytest.raises(InputError, match=r"cut\.npz"):
        registry.install(tmp_path / "cut.npz")
    assert registry.installed() == []
    installed = registry.install(small_bundle(tmp_path / "new.npz", seed=1))
    with pytest.raises(InputError, match="not installed"):
        registry.activate("zz", None)
    installed.write_bytes(b"rotten")
    with pytest.raises(InputError, match=installed.stem):
        registry.activate(installed.stem, None)
    assert ids(registry) == before


@pytest.mark.parametrize(
    ("content", "message"),
    [('{"version": 2}', "newer"), ("{", "damaged"), ('{"version": 1, "recipes": {"": 3}}', "damaged")],
)
def test_an_unreadable_record_of_activations_is_refused_and_left_alone(registry, tmp_path, content, message):
    installed = registry.install(tmp_path / "good.npz")
    (note := registry.folder / "active.json").write_text(content)
    with pytest.raises(InputError, match=message):
        registry.activate(installed.stem, None)
    assert note.read_text() == content
