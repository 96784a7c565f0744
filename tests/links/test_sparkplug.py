"""Sparkplug B, as Eclipse Tahu's codec reads it from a real broker. Names follow the TCK's rule ids."""

import json
import subprocess
import time
from contextlib import closing, suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

import pytest

from blast_agent.context.messages import Translator
from blast_agent.context.settings import ContextSettings
from blast_agent.links.mqtt.settings import SparkplugSettings
from blast_agent.links.sparkplug import session
from blast_agent.links.sparkplug.session import NEXT_BD_SEQ
from blast_agent.store.schema import SPARKPLUG
from blast_agent.store.writer import Store
from tests.support.broker import Broker, Subscriber, wait_for
from tests.support.events import ALARM, alarm, clear, commit_incidents, status, wait_for_problem
from tests.support.needs import missing, program
from tests.support.proxy import Proxy

HERE = Path(__file__).parent
PLANT = SparkplugSettings(group_id="plant")
NCMD, HOST = "spBv1.0/plant/NCMD/cell-1", "spBv1.0/STATE/scada"


@pytest.fixture(scope="module")
def tahu():
    if not (HERE / "node_modules" / "sparkplug-payload").is_dir():
        missing("the independent decoder is absent; run `npm ci --prefix tests/links`")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([program("node"), HERE / "tahu.js"], **pipes) as node:

        def ask(**request):
            print(json.dumps(request), file=node.stdin, flush=True)
            return json.loads(node.stdout.readline())

        yield ask


class Host(Subscriber):
    def __init__(self, port, tahu):
        super().__init__(port, "spBv1.0/plant/#", ALARM)
        self._tahu, self._decoded = tahu, []

    def heard(self, kind=None):
        from_node = [m for m in list(self.messages) if m.topic not in (NCMD, ALARM)]
        for message in from_node[len(self._decoded) :]:
            payload = self._tahu(decode=message.payload.hex())
            values = {metric["name"]: metric["value"] for metric in payload["metrics"]}
            fields = {"kind": message.topic.split("/")[2], "qos": message.qos, "seq": None, "values": values}
            self._decoded.append(SimpleNamespace(**fields | payload))
        return [message for message in self._decoded if kind in (None, message.kind)]

    def nth(self, kind, count):
        return wait_for(lambda: self.heard(kind)[count - 1 :])[0]

    def series(self, name, historical=False):
        metrics = (metric for message in self.heard() for metric in message.metrics)
        return [m["value"] for m in metrics if m["name"] == name and m.get("isHistorical", False) == historical]

    def ask_rebirth(self, value=True, retain=False):
        metric = {"name": "Node Control/Rebirth", "type": "Boolean", "value": value}
        self.publish(NCMD, bytes.fromhex(self._tahu(encode={"timestamp": 1, "metrics": [metric]})), retain)


@pytest.fixture
def host(broker, tahu):
    with Host(broker.port, tahu) as host:
        yield host


def test_payloads_nbirth_lists_every_metric_with_type_value_and_timestamp(broker, host, start):
    before = time.time() * 1000 - 1
    publisher = start(broker.port, PLANT)
    birth = host.nth("NBIRTH", 1)
    assert (birth.seq, birth.qos) == (0, 0)
    assert broker.retained("spBv1.0/plant/NBIRTH/cell-1") is None
    assert all(m["type"] and m["timestamp"] >= before and "alias" not in m for m in birth.metrics)
    types = {metric["name"]: metric["type"] for metric in birth.metrics}
    assert (types["bdSeq"], types["Node Control/Rebirth"]) == ("Int64", "Boolean")
    expected = {"bdSeq": 0, "Node Control/Rebirth": False, "State": "watching", "Recipe": "wall"}
    assert birth.values.items() >= (expected | {"Alarm/Count": 0, "Alarm/Latched": False, "Alarm/Id": None}).items()

    publisher.telemetry(status(score=-1.25, run_length=40, measures={"area": 3, "unlisted": 1}))
    data = host.nth("NDATA", 1)
    assert (data.seq, data.qos) == (1, 0)
    assert data.values == {
        "Telemetry/score": -1.25,
        "Telemetry/run_length": 40,
        "Telemetry/fps": 0,
        "Telemetry/dropped": 0,
        "Telemetry/outbox": 0,
        "Measures/area": 3,
    }
    assert all(metric["type"] == types[metric["name"]] for metric in data.metrics)

    publisher.show(learning := status("learning", progress=0.25))
    publisher.telemetry(learning)
    wait_for(lambda: "learning" in host.series("State") and 0.25 in host.series("Telemetry/progress"))
    assert True not in host.series("Alarm/Blind") + host.series("Hold")


def test_payloads_sequence_num_incrementing_and_no_brief_alarm_is_missed(broker, host, store, start):
    start(broker.port, PLANT)
    host.nth("NBIRTH", 1)
    sent = commit_incidents(store, 140, cause="Δ area −19%")
    wait_for(lambda: len(host.series("Alarm/Event")) > len(sent))
    assert [json.loads(text) for text in host.series("Alarm/Event")[1:]] == sent
    assert host.series("Alarm/Active") == [False, *[True, False] * 140]
    assert host.series("Alarm/Count")[-1] == 140
    assert [message.seq for message in host.heard()] == [n % 256 for n in range(len(host.heard()))]
    host.wait(ALARM, len(sent))
    assert host.json(ALARM) == sent


def test_payloads_ndeath_will_message_and_bdseq_rises_and_wraps(broker, host, store, start):
    store.set_counter(NEXT_BD_SEQ, 255)
    with Proxy(broker.port) as network:
        start(network.port, PLANT)
        host.nth("NBIRTH", 1)
        network.cut()
        host.nth("NBIRTH", 2)
        assert [(m.kind, m.values["bdSeq"]) for m in host.heard()] == [("NBIRTH", 255), ("NDEATH", 255), ("NBIRTH", 0)]
        death = host.nth("NDEATH", 1)
        assert (death.qos, death.seq, list(death.values)) == (1, None, ["bdSeq"])
        assert broker.retained("spBv1.0/plant/NDEATH/cell-1") is None


def test_bdseq_does_not_rise_for_attempts_that_sent_no_connect(broker, tahu, store, start):
    broker.kill()
    wait_for_problem(start(broker.port, PLANT), "connection refused")
    assert store.counter(NEXT_BD_SEQ) == 0


def test_operational_behavior_edge_node_intentional_disconnect_ndeath(tmp_path, broker, host, start):
    for run in (1, 2):
        with closing(Store(tmp_path / "kept")) as store:
            publisher = start(broker.port, PLANT, store=store)
            host.nth("NBIRTH", run)
            publisher.stop(60)
            host.nth("NDEATH", 2 * run)
    host.sync()
    # The agent's own NDEATH, and then its will, which the broker sends only for reason code 0x04.
    expected = [(kind, run) for run in (0, 1) for kind in ("NBIRTH", "NDEATH", "NDEATH")]
    assert [(m.kind, m.values["bdSeq"]) for m in host.heard()] == expected


def test_operational_behavior_data_commands_rebirth_action(broker, host, start):
    """node-red-contrib-mqtt-sparkplug-plus 89: unchanged values are listed again, freshly stamped."""
    host.ask_rebirth(retain=True)
    publisher = start(broker.port, PLANT)
    first = host.nth("NBIRTH", 1)
    host.ask_rebirth(False)
    for junk in (b"\xff\xff\xff", b"{}", bytes(50_000)):
        host.publish(NCMD, junk)
    publisher.show(status("idle"))
    host.nth("NDATA", 1)
    asked = wait_for(lambda: (now := time.time_ns() // 10**6) > first.timestamp and now)
    host.ask_rebirth()
    wait_for(lambda: host.heard("NBIRTH")[-1].timestamp >= asked)
    _, _, second = host.heard()
    assert (second.seq, second.values) == (0, first.values | {"State": "idle"})
    assert all(metric["timestamp"] >= asked for metric in second.metrics)


def test_message_flow_edge_node_birth_publish_phid_wait(broker, host, store, start):
    def announce(online, timestamp):
        host.publish(HOST, {"online": online, "timestamp": timestamp}, retain=True)

    announce(False, 50)
    publisher = start(broker.port, SparkplugSettings(group_id="plant", primary_host="scada"))
    wait_for_problem(publisher, "waiting for its primary host")
    store.commit(event := alarm())
    host.wait(ALARM)
    assert not host.heard()

    announce(True, 100)
    assert host.nth("NBIRTH", 1).values["Alarm/Id"] == event["id"]
    announce(False, 99)
    host.publish(HOST, "OFFLINE")
    host.ask_rebirth()
    host.nth("NBIRTH", 2)
    assert not host.heard("NDEATH")

    announce(False, 100)
    assert host.nth("NDEATH", 1).values == {"bdSeq": 0}
    announce(True, 200)
    assert host.nth("NBIRTH", 3).values["bdSeq"] == 1


def test_an_alarm_lost_in_a_dead_connection_is_latched_and_replayed_as_history(broker, host, store, start):
    with Proxy(broker.port, trigger=b"Alarm/Event") as network:
        start(network.port, PLANT, keepalive=1)
        host.nth("NBIRTH", 1)
        network.fault = "silent"
        sent = commit_incidents(store, 1)
        birth = host.nth("NBIRTH", 2).values
        assert (birth["Alarm/Active"], birth["Alarm/Latched"], birth["Alarm/Count"]) == (False, True, 1)
        assert birth["Alarm/Id"] == sent[0]["id"]

        wait_for(lambda: host.series("Alarm/Latched")[-1] is False)
        assert [json.loads(text) for text in host.series("Alarm/Event", historical=True)][-2:] == sent
        assert host.series("Alarm/Active", historical=True)[-2:] == [True, False]
        stamps = [m["timestamp"] for data in host.heard() for m in data.metrics if m.get("isHistorical")]
        assert stamps[-1] == round(1000 * datetime.fromisoformat(sent[1]["time"]).timestamp())


def test_a_host_that_comes_back_after_the_latch_has_reset_learns_of_the_alarm_once(
    broker, tahu, store, start, monkeypatch
):
    monkeypatch.setattr(session, "HOLD_KEEPALIVES", 0.01)
    with Subscriber(broker.port, "spBv1.0/#") as other:
        earlier = start(broker.port, PLANT)
        other.wait("spBv1.0/plant/NBIRTH/cell-1")
        sent = commit_incidents(store, 1)
        wait_for(lambda: store.counter(SPARKPLUG) == 2)
        earlier.stop(60)
        start(broker.port, PLANT)
        other.wait("spBv1.0/plant/NBIRTH/cell-1", 2)
        wait_for(lambda: sum(b"Alarm/Event" in each for each in other.payloads("spBv1.0/plant/NDATA/cell-1")) == 4)
    with Host(broker.port, tahu) as host:
        host.ask_rebirth()
        assert host.nth("NBIRTH", 1).values["Alarm/Latched"] is True
        wait_for(lambda: host.series("Alarm/Latched") == [True, False])
        assert [json.loads(text) for text in host.series("Alarm/Event", historical=True)] == sent
        host.ask_rebirth()
        assert host.nth("NBIRTH", 2).values["Alarm/Latched"] is False


def test_a_test_alarm_has_its_own_metrics(broker, host, store, start):
    start(broker.port, PLANT)
    host.nth("NBIRTH", 1)
    commit_incidents(store, 1, kind="test")
    wait_for(lambda: host.series("Test/Active") == [False, True, False])
    assert {name for data in host.heard("NDATA") for name in data.values} == {
        "Test/Active",
        "Test/Count",
        "Alarm/Event",
    }


def test_blind_has_its_own_flag_and_old_or_shadow_incidents_stay_out(broker, host, store, start):
    commit_incidents(store, 1)
    start(broker.port, PLANT)
    host.nth("NBIRTH", 1)
    commit_incidents(store, 1, shadow=True)
    store.commit(blind := alarm("blind"))
    store.commit(clear(blind))
    wait_for(lambda: host.series("Alarm/Blind") == [False, True, False])
    assert host.series("Alarm/Active") == host.series("Alarm/Latched") == [False]
    assert not host.series("Alarm/Event", historical=True)


class Granting(Proxy):
    """Makes the broker's CONNACK set the keep-alive."""

    def __init__(self, port, keepalive, **options):
        self._keepalive = keepalive
        super().__init__(port, **options)

    def _downstream(self, client, server, deaf):
        with suppress(OSError):
            if server.recv(65536):
                client.sendall(bytes([0x20, 6, 0, 0, 3, 0x13, 0, self._keepalive]))
        super()._downstream(client, server, deaf)


@pytest.mark.parametrize("granted", [2, 0])
def test_an_alarm_is_held_by_the_keep_alive_that_the_broker_granted(broker, host, store, start, granted):
    with Granting(broker.port, granted, trigger=b"Alarm/Event") as network:
        start(network.port, PLANT, keepalive=1)
        host.nth("NBIRTH", 1)
        network.fault = "silent"
        sent = commit_incidents(store, 1)
        assert host.nth("NBIRTH", 2).values["Alarm/Latched"]
        wait_for(lambda: [json.loads(text) for text in host.series("Alarm/Event", historical=True)][:2] == sent)


@pytest.mark.parametrize(("limit", "left_out"), [(800, "Measures/"), (520, "Telemetry/")])
def test_a_birth_and_its_data_keep_within_the_brokers_packet_limit(tmp_path, tahu, store, start, limit, left_out):
    with Broker(tmp_path, f"allow_anonymous true\nmax_packet_size {limit}") as broker, Host(broker.port, tahu) as host:
        publisher = start(broker.port, PLANT)
        declared = host.nth("NBIRTH", 1).values.keys()
        assert left_out in wait_for_problem(publisher, f"takes {limit} bytes at most")
        publisher.telemetry(status(score=1.0, measures={"area": 3}))
        opened, _ = commit_incidents(store, 1, cause="é" * 300)
        wait_for(lambda: host.series("Alarm/Active") == [False, True, False])
        assert json.loads(host.series("Alarm/Event")[1])["id"] == opened["id"]
        assert all(message.values.keys() <= declared for message in host.heard())
        assert [message.seq for message in host.heard()] == list(range(len(host.heard())))


def test_a_limit_that_no_birth_fits_is_named(tmp_path, start):
    with Broker(tmp_path, "allow_anonymous true\nmax_packet_size 200") as broker:
        wait_for_problem(start(broker.port, PLANT), "too few for a Sparkplug birth")


@pytest.mark.parametrize("allowed", [True, False])
def test_a_host_writes_context_and_acknowledges_where_commands_are_allowed(broker, host, start, tahu, allowed):
    publisher = start(
        broker.port, PLANT, commands=allowed, translator=Translator(ContextSettings(signals={"oxygen": "O2"}))
    )
    birth = host.nth("NBIRTH", 1).values
    assert ("Context/x" in birth, "Acknowledge" in birth, birth["Hold"]) == (allowed, allowed, False)
    written = [("x", "Float", -1.5), ("layer", "Int16", -2), ("power", "UInt16", 40000), ("speed", "String", "fast")]
    written.append(("oxygen", "Double", 35.5))
    metrics = [{"name": f"Context/{key}", "type": kind, "value": value} for key, kind, value in written]
    metrics.append({"name": "Acknowledge", "type": "Boolean", "value": True})

    host.publish(NCMD, bytes.fromhex(tahu(encode={"timestamp": round(1000 * time.time()), "metrics": metrics})))
    host.ask_rebirth()
    host.nth("NBIRTH", 2)

    assert [each for each in publisher.contexts if each] == [
        {"x": -1.5, "layer": -2, "power": 40000, "speed": None, "oxygen": 35.5}
    ] * allowed
    assert [(level.by, level.value) for level in publisher.commands] == [("a Sparkplug host", 1)] * allowed
    for beat in (1, 2):
        publisher.show(replace(status("watching"), hold=True, heartbeat=beat))
        wait_for(lambda beat=beat: beat in host.series("Heartbeat"))
    assert host.series("Hold")[-1] is True
    assert (host.series("Context/x")[-1:], host.series("Acknowledge")[-1:]) == ([-1.5] * allowed, [True] * allowed)
    assert host.series("Context/oxygen")[-1:] == [35.5] * allowed


def test_gradual_and_sudden_incidents_have_a_flag_each(broker, host, store, start):
    publisher = start(broker.port, PLANT)
    host.nth("NBIRTH", 1)
    drift, drop = alarm() | {"onset": "gradual"}, alarm() | {"onset": "from_start"}
    for event in (drift, drop, clear(drift), clear(drop)):
        store.commit(event)
    publisher.wake()
    wait_for(lambda: host.series("Alarm/Active") == [False, True, False])
    names = ("Alarm/Gradual", "Alarm/Sudden", "Alarm/Onset")
    changes = [[m.values.get(name) for name in names] for m in host.heard("NDATA") if "Alarm/Event" in m.values]
    assert changes == [[True, None, "gradual"], [None, True, "from_start"], [False, None, None], [None, False, None]]
