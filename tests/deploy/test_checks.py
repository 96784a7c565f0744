"""What the installer and the playbook ask of the agent before they change anything."""

from pathlib import Path

import pytest

from blast_agent import InputError, settings
from blast_agent.cli import selftest
from blast_agent.cli.check import check
from tests.support.bundles import small_bundle

SETTINGS = "device_id: cell\nbundle: wall.npz\nsource: {uri: unplugged}\n"


@pytest.fixture
def config(tmp_path):
    small_bundle(tmp_path / "wall.npz")
    return tmp_path / "cell-1.yaml"


def test_the_selftest_names_a_reader_that_is_broken(monkeypatch, capsys):
    selftest.selftest()
    assert "ok    video.mkv" in capsys.readouterr().out
    opens = selftest.open_source
    monkeypatch.setattr(selftest, "open_source", lambda path: opens(Path("absent") if path.suffix == ".mkv" else path))
    with pytest.raises(InputError, match=r"cannot use video\.mkv\. "):
        selftest.selftest()


@pytest.mark.parametrize("more", ["", "mqtt: {host: 127.0.0.1, username: a, password_file: 'credential:mqtt'}"])
def test_files_are_checked_without_camera_broker_or_state(config, more):
    config.write_text(SETTINGS + more)
    check(config, files_only=True)
    assert not (config.parent / "state").exists()


@pytest.mark.parametrize(
    ("more", "named"),
    [
        ("shadwo: true", "shadwo"),
        ("recipes: {cone: absent.npz}", "recipes.cone"),
        ("mqtt: {host: 127.0.0.1, username: a, password_file: absent}", "secrets"),
        ("mqtt: {host: 127.0.0.1, tls: {ca_file: wall.npz}}", "secrets"),
        ("web: {token_file: absent}", "secrets"),
    ],
)
def test_a_bad_file_is_found(config, more, named):
    config.write_text(SETTINGS + more)
    with pytest.raises(InputError, match=named):
        check(config, files_only=True)


def test_a_shell_finds_the_state_of_the_system_service(config, monkeypatch):
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    config.write_text(SETTINGS)
    assert settings.read_settings(config).state_dir == config.parent / "state"
    monkeypatch.setattr(settings, "SYSTEM_SETTINGS", config.parent)
    assert settings.read_settings(config).state_dir == Path("/var/lib/blast-monitor/cell-1")
