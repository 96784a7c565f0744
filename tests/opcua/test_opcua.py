"""The OPC UA client and the PLC's handshake, against node-opcua."""

import json
import signal
import stat
import subprocess
import time

import numpy as np
import pytest
import yaml

from blast_agent import InputError, open_source
from blast_agent.context.live import LiveContext
from blast_agent.context.settings import ContextSettings
from blast_agent.links.opcua.certificates import make_certificate, read_identity
from blast_agent.links.opcua.link import OpcUaLink
from blast_agent.links.opcua.settings import OpcUaSettings
from blast_agent.links.opcua.survey import check_server, probe_server
from blast_agent.settings import read_settings
from tests.opcua.controller import node
from tests.support.broker import wait_for
from tests.support.commands import BIN, run
from tests.support.plc import pause_acknowledge_and_resume

pytestmark = pytest.mark.xdist_group("opcua")
READ = {
    "laser_on": node("LaserOn"),
    "build": node("Job"),
    "layer": node("Odd;Name[u1,1]"),
    "x": {"node": node("Axes.X.ActPos"), "unit": "inch"},
    "power": {"node": node("Power"), "scale": 10},
    "speed": node("Feed"),
}


def check(controller, **changes):
    return check_server(OpcUaSettings(**controller.secure | changes), ContextSettings())


@pytest.mark.parametrize("security", ["Basic256Sha256", "Aes256_Sha256_RsaPss"])
def test_check_reads_every_node_in_our_units(controller, security):
    controller.set(**{"Axes.X.ActPos": 2, "Power": 48, "Feed": 600, "LaserOn": True})
    write = {"hold": node("HoldWord"), "state": node("StateCode")}
    expected = (
        "laser_on = True, build = 'B-1', layer = 7, x = 50.8, power = 480, speed = 10, hold can be written as UInt16"
    )
    wait_for(lambda: expected in check(controller, security=security, read=READ, write=write))


def test_check_names_each_wrong_node(controller):
    read = {
        "x": node("Nowhere"),
        "y": "nsu=urn:other;s=Y",
        "z": "i=85",
        "laser_on": node("Job"),
        "layer": node("Layer"),
    }
    with pytest.raises(InputError) as error:
        check(controller, read=read, write={"hold": node("LaserOn"), "state": node("Hold")})
    for named in (
        r"read\.x, \S+Nowhere: the server has no such node",
        r"read\.y, \S+: .*no such namespace, but .*urn:test:plc",
        r"read\.z, i=85: it is not a variable",
        r"read\.laser_on, \S+: laser_on must be true",
        r"write\.hold, \S+: this user may not write it",
        r"write\.state, \S+: it is of type Boolean",
    ):
        error.match(named)
    assert "read.layer" not in str(error.value)


def test_each_failure_to_connect_is_named(controller, tmp_path):
    make_certificate(tmp_path / "other.der", tmp_path / "other.key", "other")
    (tmp_path / "guess").write_text("hunter2")
    other = {"certificate": str(tmp_path / "other.der"), "key": str(tmp_path / "other.key")}
    for changes, cause in (
        ({"server_certificate": other["certificate"]}, "is not the one in server_certificate"),
        (other, "trust this client's certificate"),
        ({"key": other["key"]}, "is not the RSA key of"),
        ({"certificate": str(tmp_path / "guess")}, "holds no certificate"),
        ({"password_file": str(tmp_path / "guess")}, "check username and password_file"),
        ({"security": "Aes128Sha256RsaOaep"}, "does not offer.*Basic256Sha256"),
    ):
        with pytest.raises(InputError, match=cause) as error:
            check(controller, **changes)
        assert "hunter2" not in str(error.value)


def test_probe_suggests_nodes_that_the_settings_take(controller):
    report = probe_server(OpcUaSettings(**controller.secure))
    first = {key: candidates[0]["node"] for key, candidates in report["candidates"].items()}
    names = {"laser_on": "LaserOn", "y": "Axes.Y.ActPos", "speed": "Feed", "build": "Job", "acknowledge": "Ack"}
    assert first.items() >= {key: node(name) for key, name in names.items()}.items()
    printed = run("blast-agent", "probe", controller.url).stdout
    assert report["thumbprint"] in printed and f'"{node("Power")}"  # Float' in printed


def test_one_command_makes_a_certificate_and_replaces_none(controller, tmp_path):
    section = controller.secure | {"certificate": "pki/own.der", "key": "pki/own.key"}
    (config := tmp_path / "cell.yaml").write_text(
        json.dumps({"device_id": "zelle 1", "source": {"uri": "x"}, "opcua": section})
    )
    run("blast-agent", "certificate", "--config", config)
    identity = read_identity(read_settings(config).opcua)
    assert identity.application_uri.endswith(":blast-agent:zelle%201")
    assert stat.S_IMODE((tmp_path / "pki" / "own.key").stat().st_mode) == 0o600
    with pytest.raises(InputError, match="exists already"):
        make_certificate(tmp_path / "new.der", tmp_path / "pki" / "own.key", "cell")


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({}, "'opcua.security' is required"),
        ({"security": "Basic128Rsa15"}, "Basic256Sha256"),
        ({"security": "Basic256Sha256"}, "needs certificate, key, server_certificate"),
        ({"security": "none", "username": "me", "password_file": "p"}, "nothing is protected"),
        ({"security": "none", "url": "opc.tcp://me:hunter2@plc"}, "separate keys"),
        ({"security": "none", "read": {"lazer": "i=1"}}, "'lazer' is not one of"),
        ({"security": "none", "read": {"x": "MAIN.x"}}, "expected a node id"),
        ({"security": "none", "read": {"power": {"node": "i=1", "unit": "%"}}}, "full_power_w"),
    ],
)
def test_bad_settings_are_named(tmp_path, section, message):
    settings = {"device_id": "c", "source": {"uri": "x"}, "opcua": {"url": "opc.tcp://127.0.0.1"} | section}
    (tmp_path / "cell.yaml").write_text(yaml.safe_dump(settings))
    with pytest.raises(InputError, match=message) as error:
        read_settings(tmp_path / "cell.yaml")
    assert "hunter2" not in str(error.value)


def test_context_flows_by_source_times_through_a_bad_value_a_freeze_and_a_restart(controller):
    context, heard = LiveContext(), []
    context.configure(2.0, 0.0)
    settings = OpcUaSettings(**controller.secure, read=READ | {"z": node("Nowhere")})
    link = OpcUaLink(settings, ContextSettings(), lambda message: (heard.append(message), context.hear(message)))
    link.start()
    try:
        wait_for(lambda: len(context.without_frame()) == len(READ))
        wait_for(lambda: "Nowhere" in (link.health().problem or ""))

        del heard[:]
        first = time.time() - 1
        for step in range(20):
            controller.set(time=first + step / 50, **{"Axes.X.ActPos": 10.0 + step})
        wait_for(lambda: sum("x" in message.values for message in heard) == 20)
        times = [message.arrived - message.age_s for message in heard if "x" in message.values]
        assert times[-1] - times[0] == pytest.approx(0.38, abs=0.05)

        controller.set(Power=None)
        wait_for(lambda: "power" not in context.without_frame() and "BadSensorFailure" in link.health().problem)
        constant_since = time.monotonic()
        wait_for(lambda: time.monotonic() > constant_since + 2.5 and "laser_on" in context.without_frame())

        for fail, recover in ((controller.freeze, controller.thaw), (controller.close, controller.start)):
            fail()
            wait_for(lambda: context.without_frame().keys() == {"build", "layer"} and not link.health().connected)
            assert "context is unknown" in wait_for(
                lambda: "unknown" in link.health().problem and link.health().problem
            )
            recover()
            wait_for(lambda: "x" in context.without_frame() and link.health().connected)
    finally:
        controller.thaw()
        link.stop()


def test_record_stores_the_controller_s_position_at_the_camera_s_full_rate(controller, rig):
    rig.configure(opcua=controller.secure | {"read": {"x": node("Axes.X.ActPos")}, "write": {"hold": node("Hold")}})
    path, written = rig.folder / "a.blast", len(controller.writes)

    def recorded_in_motion():
        controller.set(time=(now := time.time()), **{"Axes.X.ActPos": 8 * (now % 1e5)})
        time.sleep(0.1)
        frames = open_source(path) if path.exists() and path.stat().st_size > 9999 else []
        moving = [frame for frame in frames if 7 < frame.context.get("speed", 0) < 9]
        return len(moving) > 50 and moving[-30:]

    with subprocess.Popen([BIN / "blast-agent", "record", "--config", rig.config, "-o", path]) as recorder:
        try:
            frames = wait_for(recorded_in_motion)
        finally:
            recorder.terminate()
    assert np.median(np.diff([frame.time_s for frame in frames])) < 0.07
    assert len({frame.context["x"] for frame in frames}) == 30
    assert len(controller.writes) == written


class OpcUaPlc:
    def __init__(self, controller):
        self._controller = controller

    def read(self, name):
        return self._controller.written.get(name.title())

    def write(self, name, value):
        self._controller.set(**{{"laser_on": "LaserOn", "acknowledge": "Ack"}[name]: value})


def test_a_plc_pauses_acknowledges_and_resumes_without_a_broker(controller, rig):
    read = {"laser_on": node("LaserOn"), "acknowledge": node("Ack"), "x": node("Axes.X.ActPos")}
    write = {name: node(name.title()) for name in ("heartbeat", "hold", "state", "gradual", "sudden")}
    controller.set(**{"Axes.X.ActPos": 12.5})
    rig.configure(opcua=controller.secure | {"read": read, "write": write})

    alarm = pause_acknowledge_and_resume(rig, OpcUaPlc(controller))

    assert alarm["position"] == [12.5, None, None]
    assert rig.stop(signal.SIGTERM) == 0
    wait_for(lambda: controller.written["State"] == "blind")
    written = {(each["node"], each["value"]) for each in controller.writes if each["node"] in ("Gradual", "Sudden")}
    assert written == {("Gradual", 0), ("Sudden", True), ("Sudden", False)}


def test_a_plc_can_tell_that_the_agent_is_still_learning(controller, rig):
    write = {"state": node("StateCode"), "progress": node("HoldWord"), "hold": node("Hold")}
    rig.start(bundle=None, web=None, opcua=controller.secure | {"write": write})
    wait_for(lambda: controller.written.get("StateCode") == 4 and 0 < controller.written["HoldWord"] < 100)
    assert controller.written["Hold"] is False
