import pytest

from blast_agent.errors import InputError
from blast_agent.links.mqtt.credentials import read_password
from blast_agent.links.mqtt.settings import MqttSettings, SparkplugSettings
from blast_agent.userfiles import read_yaml_model


@pytest.fixture
def read(tmp_path):
    def read(text, model=MqttSettings):
        (tmp_path / "settings.yaml").write_text(text)
        return read_yaml_model(tmp_path / "settings.yaml", model)

    return read


@pytest.mark.parametrize(
    ("line", "port"),
    [("", 1883), ("tls: false", 1883), ("tls: true", 8883), ("tls: yes", 8883), ("tls:", 8883), ("port: 9", 9)],
)
def test_the_port_follows_tls(read, line, port):
    assert read(f"host: 127.0.0.1\n{line}").address == ("127.0.0.1", port)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("host: mqtt://127.0.0.1", "bare name"),
        ("host: 127.0.0.1:1883", "bare name"),
        ("host: a\ntls: ca.crt", "section with ca_file"),
        ("host: a\ntls: {key_file: k}", "needs cert_file"),
        ("host: a\npassword_file: p", "needs a username"),
        ("host: a\npassword: hunter2", "password_file"),
        ("host: user:hunter2@a", "bare name"),
    ],
)
def test_mistakes_are_explained_without_echoing_a_secret(read, text, words):
    with pytest.raises(InputError, match=words) as error:
        read(text)
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize("name", ["a/b", "a+", "'#'", '"a\\0"', "''"])
def test_a_name_cannot_reshape_a_topic(read, name):
    with pytest.raises(InputError, match="group_id"):
        read(f"group_id: {name}", SparkplugSettings)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["secret", "credential:secret"])
def test_a_password_file_as_editors_save_it(tmp_path, read, monkeypatch, encoding, name):
    (tmp_path / "secret").write_bytes("pä ss \r\n".encode(encoding))
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    folder = tmp_path if name == "secret" else tmp_path / "elsewhere"
    assert read_password(read(f"host: a\nusername: u\npassword_file: {name}").resolved(folder)) == "pä ss "


@pytest.mark.parametrize(
    ("name", "words"), [("absent", "cannot read"), ("empty", "one line"), ("credential:x", "LoadCredential")]
)
def test_an_unusable_password_file_is_bad_input(tmp_path, monkeypatch, name, words):
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    (tmp_path / "empty").touch()
    with pytest.raises(InputError, match=f"mqtt.password_file.*{words}"):
        read_password(MqttSettings(host="a", username="u", password_file=name).resolved(tmp_path))
