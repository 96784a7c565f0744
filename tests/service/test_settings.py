"""The settings file, the examples, and `check`."""

import re
import socket

import pytest

from blast_agent import InputError
from blast_agent.settings import Settings, read_settings
from blast_agent.sources.opener import is_live
from tests.support.bundles import small_bundle
from tests.support.commands import ROOT

LEAST = "device_id: cell-1\nbundle: wall.npz\nsource: {uri: build.npy}\n"
EXAMPLES = ("usb-thermal", "genicam", "rtsp", "watched-folder")


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "cell.yaml").write_text(text)
        return read_settings(tmp_path / "cell.yaml")

    return read


def test_the_examples_are_valid_and_can_run_side_by_side():
    examples = {path.stem: read_settings(path) for path in (ROOT / "configs").glob("*.yaml")}
    assert examples.keys() >= set(EXAMPLES)
    for settings in examples.values():
        assert is_live(settings.source.uri, settings.source)
        assert settings.state_dir.name == settings.device_id
    assert len({settings.web.port for settings in examples.values()}) == len(examples)


def test_the_manual_names_every_key_and_its_example_is_valid(read):
    manual = (ROOT / "docs" / "settings.md").read_text()
    read(manual.split("```yaml\n")[1].split("```")[0])
    schema = Settings.model_json_schema()
    keys = {key for section in (schema, *schema["$defs"].values()) for key in section.get("properties", ())}
    assert {"device_id", "cert_file", "orientation", "hold_s"} <= keys
    assert [key for key in keys if not re.search(rf"[`.]{key}[`.]", manual)] == []


def test_paths_start_at_the_settings_file(read, tmp_path, monkeypatch):
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    settings = read(LEAST + "recipes: {007: a/b.npz}\nweb: {token_file: token}\n")
    assert (settings.bundle, settings.state_dir) == (tmp_path / "wall.npz", tmp_path / "state")
    assert (settings.source.uri, settings.web.token_file) == (str(tmp_path / "build.npy"), tmp_path / "token")
    assert settings.recipes == {"007": tmp_path / "a" / "b.npz"}
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "unit"))
    assert read(LEAST + "recipes:\n").state_dir == tmp_path / "unit"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LEAST + "shadw: true\nweb: {prot: 1}\n", r"(?s)(?=.*'shadow')(?=.*'web\.prot'.*'port')"),
        (LEAST + "web: {host: 0.0.0.0}\n", "token_file"),
        (LEAST + "sparkplug: {group_id: plant}\n", "mqtt"),
        (LEAST + "blind_after_s: 0\n", "blind_after_s"),
        (LEAST + "recipes: {'': a.npz}\n", "recipes"),
        (LEAST + 'web: {token_file: "a\\0b"}\n', "line 4: .*control character"),
        (LEAST.replace("build.npy", '"D:\\new"'), "line 3: .*single quotes"),
        (LEAST + "state_dir:\n", "'state_dir' has no value"),
        (LEAST + "mqtt: broker\nweb: 80\n", r"`mqtt: \{host: ...\}`\n.*'web' must be a section"),
        (LEAST + "loop: true\nport: 1\n", r"'source\.loop'\?\n.*'mqtt\.port' or 'web\.port'"),
        (LEAST.replace("cell-1", "a/b"), "device_id"),
        ("source: build.npy\nmqtt: {host: broker}\n", "`mqtt` needs `device_id`"),
    ],
)
def test_mistakes_are_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "slip",
    [
        "source: {uri:rtsp://user:SECRET@cam/a}",
        "source: {uri: rtsp://user:SECRET,SECRET,SECRET@cam/a}",
        "mqtt: {host: broker, password:SECRET}",
    ],
)
def test_a_slip_of_the_keyboard_does_not_put_a_password_in_the_log(read, slip):
    with pytest.raises(InputError, match="with the space") as refusal:
        read(slip)
    assert "SECRET" not in str(refusal.value)


def verdicts(done):
    return {line[6:].split(":")[0]: line[:4].strip() for line in done.stdout.splitlines()}


def test_check_passes_a_sound_setup_and_leaves_a_running_agent_alone(rig, scada):
    parts = dict.fromkeys(["settings", "state_dir", "bundle", "source", "broker", "web"], "ok")
    done = rig.command("check")
    assert verdicts(done) == parts
    assert "uint16, 24 high × 32 wide" in done.stdout
    assert not rig.state.exists()
    assert "No agent is running" in rig.command("check", "--test-alarm", status=2).stderr

    rig.start().reaches(state="watching", broker_connected=True)
    done = rig.command("check")

    assert verdicts(done) == parts
    assert "not opened again" in done.stdout
    scada.sync()
    assert set(scada.payloads("blast/cell/status")) == {b"online"}
    assert rig.events == []


def test_check_says_what_is_wrong_with_each_part(rig, broker):
    small_bundle(rig.folder / "wide.npz", shape=(24, 40))
    broker.stop()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        rig.configure(bundle="wide.npz", recipes={"cone": "absent.npz"}, web={"port": taken.getsockname()[1]})
        done = rig.command("check", status=2)

    failed = {part for part, verdict in verdicts(done).items() if verdict == "FAIL"}
    assert failed == {"recipes.cone", "source", "broker", "web"}
    assert "does not fit `bundle`" in done.stdout
