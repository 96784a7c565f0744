"""TLS, logins and ACLs, against the Mosquitto example exactly as it is shipped but for paths and ports."""

import re
import socket
import ssl
import subprocess

import pytest

from blast_agent.errors import InputError
from blast_agent.links.mqtt.publisher import check_broker
from blast_agent.links.mqtt.settings import MqttSettings, SparkplugSettings
from tests.support.broker import Broker, Subscriber, free_port, wait_for
from tests.support.commands import ROOT
from tests.support.events import ALARM, STATUS, commit_incidents, wait_for_problem
from tests.support.needs import program

EXAMPLE = ROOT / "deploy" / "mosquitto"


@pytest.fixture(scope="module")
def etc(tmp_path_factory):
    program("openssl")
    etc = tmp_path_factory.mktemp("mosquitto")
    for folder, name in (("certs", "127.0.0.1"), ("strangers", "other.example")):
        subprocess.run([EXAMPLE / "make-certs.sh", etc / folder, name, "cell-1", "cell-2"], check=True)
    (etc / "blast.acl").write_text((EXAMPLE / "blast.acl").read_text())
    (etc / "blast.passwords").touch(0o600)
    for user in ("cell-1", "scada", "gateway"):
        subprocess.run([program("mosquitto_passwd"), "-b", etc / "blast.passwords", user, f"{user}-secret"], check=True)
        (etc / user).write_text(f"{user}-secret\n")
    return etc


@pytest.fixture
def secure(etc, tmp_path):
    """The example broker: `.port` takes passwords, `.certificate_port` certificates."""
    ports = {"8883": free_port(), "8884": free_port()}
    text = (EXAMPLE / "blast.conf").read_text().replace("/etc/mosquitto", str(etc))
    text = re.sub(r"listener (\d+)", lambda found: f"listener {ports[found[1]]} 127.0.0.1", text)
    with Broker(tmp_path, f"persistence_location {tmp_path}/\n{text}") as broker:
        yield type("Ports", (), {"port": ports["8883"], "certificate_port": ports["8884"], "broker": broker})


def login(etc, **changes):
    tls = {"ca_file": str(etc / "certs/ca.crt")}
    return {"username": "cell-1", "password_file": str(etc / "cell-1"), "tls": tls, **changes}


def certificate(etc, name="certs/cell-1"):
    files = {"ca_file": "certs/ca.crt", "cert_file": f"{name}.crt", "key_file": f"{name}.key"}
    return {"tls": {key: str(etc / file) for key, file in files.items()}}


def client(etc, port, user, *topics):
    return Subscriber(port, *topics, login=(user, f"{user}-secret"), tls={"ca_certs": etc / "certs/ca.crt"})


def check(port, mqtt):
    return check_broker("cell-1", MqttSettings(host="127.0.0.1", port=port, **mqtt))


@pytest.mark.parametrize("by", ["password", "certificate"])
def test_the_example_allows_all_that_agent_scada_and_gateway_do(etc, secure, store, start, by):
    port, mqtt = (secure.port, login(etc)) if by == "password" else (secure.certificate_port, certificate(etc))
    assert "MQTT 5 over TLS" in check(port, mqtt)
    with (
        client(etc, secure.port, "scada", "blast/#", "spBv1.0/#") as scada,
        client(etc, secure.port, "gateway") as gateway,
    ):
        scada.publish("spBv1.0/STATE/host", {"online": True, "timestamp": 1}, retain=True)
        publisher = start(port, SparkplugSettings(group_id="plant", primary_host="host"), commands=True, **mqtt)
        scada.wait(STATUS)
        scada.wait("spBv1.0/plant/NBIRTH/cell-1")
        for intruder in (scada, gateway):
            intruder.publish(ALARM, {"forged": True})
        gateway.publish("blast/cell-1/command", "reset")
        gateway.publish("blast/cell-1/context", {"layer": 1})
        scada.publish("blast/cell-1/command", "test")
        assert wait_for(lambda: publisher.commands) == ["test"]
        assert publisher.contexts == [{"layer": 1}]
        sent = commit_incidents(store, 1)
        scada.wait(ALARM, 2)
        scada.wait("spBv1.0/plant/NDATA/cell-1")
        assert scada.json(ALARM) == sent
        assert publisher.health().problem is None
        publisher.stop(60)
        scada.wait("spBv1.0/plant/NDEATH/cell-1")


def test_the_example_keeps_one_agent_from_speaking_for_another(etc, secure):
    with pytest.raises(InputError, match="ACL"):
        check(secure.certificate_port, certificate(etc, "certs/cell-2"))


def test_each_wrong_credential_is_refused_with_its_cause(etc, secure):
    for port, mqtt, words in [
        (secure.port, login(etc, tls={"ca_file": str(etc / "strangers/ca.crt")}), "certificate was rejected"),
        (secure.port, login(etc, tls=True), "certificate was rejected"),
        (secure.port, login(etc, password_file=str(etc / "scada")), "mqtt.password_file"),
        (secure.port, {"tls": login(etc)["tls"]}, "mqtt.username"),
        (secure.port, {}, "mqtt.tls"),
        (secure.certificate_port, certificate(etc, "strangers/cell-1"), "mqtt.tls.cert_file"),
        (secure.certificate_port, login(etc), "mqtt.tls.cert_file"),
        (secure.broker.port, login(etc), "mqtt.port"),
    ]:
        with pytest.raises(InputError, match=words) as error:
            check(port, mqtt)
        assert "secret" not in str(error.value)


def test_a_certificate_for_another_name_is_refused(etc, tmp_path):
    config = f"allow_anonymous true\ncertfile {etc}/strangers/broker.crt\nkeyfile {etc}/strangers/broker.key"
    with Broker(tmp_path, config) as broker, pytest.raises(InputError, match=r"mismatch.*mqtt.host must be"):
        check(broker.port, {"tls": {"ca_file": str(etc / "strangers/ca.crt")}})


def test_a_wrong_certificate_is_logged_and_mending_it_needs_no_restart(etc, secure, tmp_path, store, start, caplog):
    (authority := tmp_path / "ca.cer").write_text((etc / "strangers/ca.crt").read_text())
    commit_incidents(store, 1)
    publisher = start(secure.port, **login(etc, tls={"ca_file": str(authority)}))
    wait_for_problem(publisher, "certificate was rejected")
    assert store.outbox_depth == 2
    authority.write_bytes(ssl.PEM_cert_to_DER_cert((etc / "certs/ca.crt").read_text()))
    wait_for(lambda: not store.outbox_depth)
    assert "certificate was rejected" in caplog.text and "secret" not in caplog.text


def test_unusable_certificate_files_are_refused_before_starting(etc, start):
    for tls, words in [
        ({"ca_file": "cell-1"}, "holds no certificate"),
        ({"ca_file": "absent"}, "cannot read"),
        ({"cert_file": "certs/cell-1.crt", "key_file": "certs/cell-2.key"}, "belong together"),
    ]:
        with pytest.raises(InputError, match=words):
            start(free_port(), tls={key: str(etc / name) for key, name in tls.items()})


def test_a_plain_openssl_authority_is_accepted_under_python_3_13s_defaults(tmp_path, monkeypatch):
    """It has no key usage, and the broker's certificate no authority key identifier."""
    (tmp_path / "names").write_text("subjectAltName=IP:127.0.0.1\nauthorityKeyIdentifier=none")
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for command in (
        f"req -x509 {key} -subj /CN=plant -keyout ca.key -out ca.crt",
        f"req {key} -subj /CN=broker -keyout broker.key -out broker.csr",
        "x509 -req -in broker.csr -CA ca.crt -CAkey ca.key -extfile names -out broker.crt",
    ):
        subprocess.run([program("openssl"), *command.split()], cwd=tmp_path, check=True, capture_output=True)

    def strict(real=ssl.create_default_context, **options):
        context = real(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)
    config = f"allow_anonymous true\ncertfile {tmp_path}/broker.crt\nkeyfile {tmp_path}/broker.key"
    with Broker(tmp_path, config) as broker:
        with socket.create_connection(("127.0.0.1", broker.port)) as plain, pytest.raises(ssl.SSLCertVerificationError):
            strict(cafile=tmp_path / "ca.crt").wrap_socket(plain, server_hostname="127.0.0.1")
        assert "over TLS" in check(broker.port, {"tls": {"ca_file": str(tmp_path / "ca.crt")}})
