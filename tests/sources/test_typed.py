"""Settings as people type them."""

import time

import pytest

from blast_agent.errors import InputError
from blast_agent.settings import read_settings

LEAST = "bundle: wall.npz\nsource: {uri: build.npy}\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "cell.yaml").write_text(text)
        return read_settings(tmp_path / "cell.yaml")

    return read


@pytest.mark.parametrize(
    "text",
    [
        "device_id:\tcell\t\t# ours\nbundle: 'wall.npz'\t# new\nsource:\t# the camera\n  uri: a.npy\n  fps:\t50",
        "device_id: cell\n\t# a comment\n\t\nbundle: wall.npz\nsource: {uri: a.npy,\tfps: 50}\t\n",
        '{\n\t"device_id": "cell",\n\t"bundle": "wall.npz",\n\t"source": {\n\t\t"uri": "a.npy", "fps": 5e1\n\t}\n}',
        "%YAML 1.2\n---\ndevice_id: |\n  cell\nbundle: >\n  wall.npz\nsource: {uri: !!str a.npy, fps: +50.}\n...\n",
        "device_id: cell\nbundle: wall.npz\nsource:\n  <<: [{uri: a.npy}, {uri: b.npy, fps: 1}]\n  fps: 50\n",
    ],
)
def test_valid_yaml_loads_without_a_word(read, text, caplog):
    settings = read(text)
    assert (settings.device_id, settings.bundle.name, settings.source.fps) == ("cell", "wall.npz", 50)
    assert settings.source.uri.endswith("/a.npy") and not caplog.text


@pytest.mark.parametrize(
    ("value", "said"),
    [
        ("„SECRET“", "curly quotes"),
        ("‘SECRET’", "curly quotes"),
        ("SEC\u200bRET", "invisible"),
        ("D:/SECRET", "Windows path"),
        (r"'\\server\SECRET'", "Windows path"),
        (r".\SECRET", "Windows path"),
        ("${SECRET}/state", "variable"),
        ("$SECRET/state", "variable"),
        ("<SECRET>", "placeholder"),
        ("SECRET# ours", "comment"),
        ("SECRET // ours", "comment"),
        ("SECRET,", "comma"),
        ("None", "that word"),
        ("SECRET\n  shadow:true", "next line"),
    ],
)
def test_a_likely_slip_is_named_and_its_value_is_not(read, caplog, value, said):
    read(f"{LEAST}device_id: cell\nstate_dir: {value}\n")
    assert said in caplog.text and "line 4: the value of state_dir" in caplog.text and "SECRET" not in caplog.text


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("web:\n\tport: 1", "line 5.*tabs"),
        ("state_dir: !env HOME", "line 4.*tag"),
        ("blind_after_s: 2,5", "12.5.*decimal comma"),
        ("blind_after_s: 5 s", "no unit"),
        ("web: {port: 8,750}", "comma is part of a number"),
    ],
)
def test_mistakes_are_refused_with_a_remedy(read, text, said):
    with pytest.raises(InputError, match=said):
        read(f"{LEAST}device_id: cell\n{text}\n")


@pytest.mark.parametrize("line", ["shadow:{}true", "shadow: true{}# x", "{}# x", "state_dir: a{}b"])
@pytest.mark.parametrize("blank", " \t")
def test_a_long_run_of_spaces_takes_no_quadratic_time(read, line, blank):
    began = time.process_time()
    try:
        assert read(f"{LEAST}device_id: cell\n{line.format(blank * 100_000)}\n").device_id == "cell"
    except InputError as error:
        assert (blank, "control character" in str(error)) == ("\t", True)
    assert time.process_time() - began < 10  # A hundred times the need; quadratic time is several times more.
