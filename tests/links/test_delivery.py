"""JSON over MQTT against a real Mosquitto. A docstring names the report that a scenario comes from."""

import json
import subprocess
import time
from contextlib import closing

import numpy as np
import pytest
from jsonschema import ValidationError

from blast_agent import events
from blast_agent.errors import InputError
from blast_agent.links.mqtt import json_session
from blast_agent.links.mqtt.publisher import check_broker
from blast_agent.links.mqtt.settings import MqttSettings, SparkplugSettings
from blast_agent.store.writer import Store
from blast_agent.watch.hold import Standing
from tests.support.broker import Broker, EmbeddedBroker, Subscriber, wait_for
from tests.support.events import (
    ALARM,
    STATE,
    STATUS,
    alarm,
    clear,
    commit_incidents,
    status,
    wait_for_problem,
)
from tests.support.needs import program
from tests.support.proxy import Proxy
from tests.support.schema import validate

TELEMETRY, NOTICE = "blast/cell-1/telemetry", "blast/cell-1/notice"


def delivered(store, scada):
    wait_for(lambda: not store.outbox_depth)
    scada.sync()
    return scada.json(ALARM)


def test_every_topic_follows_the_schema(broker, store, start):
    with Subscriber(broker.port, "blast/#") as scada:
        publisher = start(broker.port)
        scada.wait(STATUS)
        store.commit(event := alarm(cause="Δ area −19%", recipe="wall", layer=3))
        publisher.wake()
        scada.wait(STATE, 2)
        publisher.telemetry(status(score=np.float32(1.5), fps=float("inf"), measures={"area": np.nan}))
        scada.wait("blast/cell-1/tags/outbox")
    assert scada.json(ALARM) == [event]
    assert {(m.qos, m.retain) for m in scada.messages if m.topic == ALARM} == {(1, False)}
    for name in ("alarm", "state", "telemetry"):
        for payload in scada.json(f"blast/cell-1/{name}"):
            validate(name, payload)
    with pytest.raises(ValidationError):
        validate("alarm", {**event, "kind": "other"})
    (telemetry,) = scada.json(TELEMETRY)
    assert (telemetry["score"], telemetry["fps"], telemetry["measures"]) == (1.5, None, {"area": None})
    with Subscriber(broker.port, "blast/#") as late:
        late.sync()
    retained = {m.topic.removeprefix("blast/cell-1/"): m.payload.decode() for m in late.messages}
    assert json.loads(retained.pop("state"))["alarm"]["id"] == event["id"]
    assert retained.pop("tags/outbox") in "01"
    assert retained == {
        "status": "online",
        "tags/state": "alarm",
        "tags/alarm": "1",
        "tags/blind": "0",
        "tags/test": "0",
        "tags/test_count": "0",
        "tags/gradual": "0",
        "tags/sudden": "1",
        "tags/onset": "-",
        "tags/alarm_count": "1",
        "tags/alarm_id": event["id"],
        "tags/cause": "Δ area −19%",
        "tags/bundle_id": "b1",
        "tags/recipe": "wall",
        "tags/shadow": "0",
        "tags/hold": "0",
        "tags/score": "1.500",
    }
    assert publisher.health().protocol == "MQTT 5"


def test_stop_delivers_what_is_waiting_and_then_says_stopped(broker, store, start):
    with Subscriber(broker.port, ALARM, STATUS) as scada:
        publisher = start(broker.port)
        scada.wait(STATUS)
        sent = commit_incidents(store, 10)
        publisher.stop(60)
        scada.sync()
    assert scada.json(ALARM) == sent
    assert scada.payloads(STATUS) == [b"online", b"stopped"]
    assert scada.messages[-1].topic == STATUS
    assert broker.retained(STATUS) == b"stopped"


def test_no_broker_at_boot_delivers_later(tmp_path, store, start):
    """volkszaehler/mbmd 269"""
    broker, up = Broker(tmp_path), []
    with Proxy(broker.port, admit=lambda: up) as network:
        publisher = start(network.port)
        sent = commit_incidents(store, 2)
        wait_for_problem(publisher, "No connection")
        with broker, Subscriber(broker.port, ALARM) as scada:
            up.append(True)
            assert delivered(store, scada) == sent
            assert publisher.health().problem is None


def test_a_closed_port_is_reported_and_retried(tmp_path, start):
    broker = Broker(tmp_path)
    publisher = start(broker.port)
    assert "mqtt.port" in wait_for_problem(publisher, "connection refused")
    with broker:
        wait_for(lambda: broker.retained(STATUS) == b"online")


def test_a_large_backlog_arrives_whole_and_in_order_and_leaves_the_latest_state(broker, store, start):
    """eclipse-paho/paho.mqtt.python 894"""
    sent = commit_incidents(store, 1500)
    with Subscriber(broker.port, ALARM, STATE) as scada:
        start(broker.port)
        assert delivered(store, scada) == sent
    assert {(state["state"], state["alarm_count"]) for state in scada.json(STATE)} == {("watching", 1500)}


def test_the_will_says_offline_and_a_late_subscriber_sees_online_again(broker, start):
    """F1p/Home-Assistant-Mitsubishi-CN105-to-MQTT 60"""
    with Proxy(broker.port) as network, Subscriber(broker.port, STATUS) as scada:
        start(network.port)
        scada.wait(STATUS)
        network.cut()
        assert scada.wait(STATUS, 3) == [b"online", b"offline", b"online"]
        assert broker.retained(STATUS) == b"online"


def test_state_and_subscriptions_return_after_a_restart_without_persistence(broker, start):
    """Ladder99/fanuc-driver 59"""
    publisher = start(broker.port)
    wait_for(lambda: broker.retained(STATUS))
    broker.kill()
    broker.start()
    wait_for(lambda: broker.retained(STATUS) == b"online")
    assert json.loads(broker.retained(STATE))["recipe"] == "wall"
    assert broker.retained("blast/cell-1/tags/alarm") == b"0"
    broker.publish("blast/cell-1/context", {"layer": 4})
    assert wait_for(lambda: publisher.contexts) == [{"layer": 4}]
    assert publisher.health().protocol == "MQTT 5"


@pytest.mark.parametrize(("fault", "repeats"), [("half", 0), ("unanswered", 1), ("silent", 0)])
def test_a_connection_cut_in_mid_send_loses_nothing(broker, store, start, fault, repeats):
    sent = commit_incidents(store, 2)
    with Proxy(broker.port, trigger=b"cell-1/alarm") as network, Subscriber(broker.port, ALARM) as scada:
        network.fault = fault
        start(network.port, keepalive=1 if fault == "silent" else 15)
        assert delivered(store, scada) == sent[:repeats] + sent
        assert network.struck == 1


def test_a_frozen_broker_is_noticed_and_holds_nobody_up(broker, store, start):
    with Subscriber(broker.port, ALARM, STATUS) as scada:
        publisher = start(broker.port, keepalive=1)
        scada.wait(STATUS)
        broker.freeze()
        sent = commit_incidents(store, 3)
        for frame in range(5000):
            publisher.show(status("idle" if frame % 2 else "watching"))
        wait_for(lambda: not publisher.health().connected)
        publisher.stop(0.2)
        assert store.outbox_depth == 6
        start(broker.port)
        broker.thaw()
        assert delivered(store, scada) in (sent, sent[:1] + sent)
        wait_for(lambda: broker.retained(STATUS) == b"online")


def test_an_acl_denial_keeps_the_alarm_until_the_broker_takes_it(tmp_path, store, start):
    (acl := tmp_path / "acl").write_text("topic readwrite echo/#\ntopic read blast/#\n")
    with Broker(tmp_path, f"allow_anonymous true\nacl_file {acl}") as broker, Subscriber(broker.port, ALARM) as scada:
        sent = commit_incidents(store, 2)
        publisher = start(broker.port)
        wait_for_problem(publisher, "refuses blast/cell-1/alarm (Not authorized)")
        assert store.outbox_depth == 4
        with pytest.raises(InputError, match="ACL"):
            check_broker("cell-1", MqttSettings(host="127.0.0.1", port=broker.port))
        acl.write_text("topic readwrite #\n")
        broker.reload()
        assert delivered(store, scada) == sent
        wait_for(lambda: publisher.health().problem is None)
        assert broker.retained(STATUS) == b"online"


def test_a_denial_of_lesser_topics_does_not_hold_up_alarms(tmp_path, store, start, caplog):
    (acl := tmp_path / "acl").write_text(f"topic echo/#\ntopic {ALARM}\ntopic {STATUS}\n")
    with Broker(tmp_path, f"allow_anonymous true\nacl_file {acl}") as broker, Subscriber(broker.port, ALARM) as scada:
        store.commit_notice(events.notice("idle", "idle for an hour", 1))
        sent = commit_incidents(store, 20)
        publisher = start(broker.port)
        publisher.telemetry(status())
        assert delivered(store, scada) == sent
        assert "refuses blast/cell-1/state" in wait_for_problem(publisher, "refuses blast/cell-1/tags")
        wait_for(lambda: store.next_notice() is None)
        assert "refuses blast/cell-1/notice" in caplog.text and "notice" not in publisher.health().problem
        assert "Another client" not in publisher.health().problem


@pytest.mark.parametrize("limit", ["max_packet_size 700", "message_size_limit 600", ""])
def test_an_oversize_alarm_goes_shortened_and_blocks_nothing(tmp_path, store, start, limit):
    store.commit(large := alarm(cause="x" * (2000 if limit else 20_000), build="b"))
    rest = commit_incidents(store, 1)
    with Broker(tmp_path, f"allow_anonymous true\n{limit}") as broker, Subscriber(broker.port, ALARM) as scada:
        start(broker.port)
        first, *others = delivered(store, scada)
    validate("alarm", first)
    assert (first["id"], first["shortened"], others) == (large["id"], True, rest)
    assert store.after(0).event == large


def test_shadow_incidents_reach_no_topic_then_or_later(broker, store, start):
    commit_incidents(store, 1, shadow=True)
    store.commit(hidden := alarm(), shadow=True)
    with Subscriber(broker.port, "blast/#") as scada:
        publisher = start(broker.port)
        publisher.show(status("alarm", shadow=True))
        wait_for(lambda: any(state["shadow"] for state in scada.json(STATE)))
        publisher.show(status("alarm", shadow=False))
        wait_for(lambda: not scada.json(STATE)[-1]["shadow"])
        store.commit(clear(hidden))
        publisher.stop(60)
        scada.sync()
    assert not scada.payloads(ALARM)
    assert {(s["state"], s["alarm"], s["alarm_count"]) for s in scada.json(STATE)} == {("watching", None, 0)}
    assert scada.payloads("blast/cell-1/tags/alarm") == [b"0"]


def test_two_agents_with_one_id_are_reported(tmp_path, broker, start):
    with closing(Store(tmp_path / "twin")) as other:
        first, second = start(broker.port), start(broker.port, store=other)
        wait_for_problem(first, "Another client may be using the id blast-cell-1")
        second.stop()


def test_check_leaves_a_running_agent_alone(broker, start):
    with Subscriber(broker.port, STATUS, ALARM) as scada:
        start(broker.port)
        scada.wait(STATUS)
        assert "MQTT 5" in check_broker("cell-1", MqttSettings(host="127.0.0.1", port=broker.port))
        scada.sync()
        assert [message.payload for message in scada.messages] == [b"online"]


def test_a_broker_with_only_mqtt_3_1_1_is_served_without_a_failed_attempt(tmp_path, store, start, caplog):
    sent = commit_incidents(store, 3)
    with EmbeddedBroker(tmp_path) as amqtt, Subscriber(amqtt.port, ALARM, "spBv1.0/#") as scada:
        publisher = start(amqtt.port, SparkplugSettings(group_id="plant"))
        scada.wait("spBv1.0/plant/NBIRTH/cell-1")
        scada.wait(ALARM, 6)
        scada.publish("blast/cell-1/context", {"laser_on": 1})
        assert wait_for(lambda: publisher.contexts) == [{"laser_on": True}]
        assert scada.json(ALARM) == sent
        assert publisher.health().protocol == "MQTT 3.1.1"
        assert "No connection" not in caplog.text
        assert "cannot report an ACL denial" in check_broker(
            "a", MqttSettings(host="127.0.0.1", port=amqtt.port, protocol="3.1.1")
        )


def test_one_lost_connect_does_not_settle_for_3_1_1(broker, start):
    refusals = [False]
    with Proxy(broker.port, admit=lambda: not refusals or refusals.pop()) as network:
        publisher = start(network.port)
        assert wait_for(lambda: publisher.health().protocol) == "MQTT 5"


def test_a_broker_that_hangs_up_on_mqtt_5_gets_3_1_1(broker, store, start):
    def hang_up_on_5():
        network.fault = "unanswered"
        return True

    with (
        Proxy(broker.port, trigger=b"MQTT\x05", admit=hang_up_on_5) as network,
        Subscriber(broker.port, ALARM) as scada,
    ):
        sent = commit_incidents(store, 1)
        publisher = start(network.port)
        assert delivered(store, scada) == sent
        assert publisher.health().protocol == "MQTT 3.1.1"


@pytest.mark.parametrize("allowed", ["read", "write"])
def test_an_acl_denial_loses_no_alarm_after_a_fall_back_to_3_1_1(tmp_path, store, start, monkeypatch, allowed):
    def hang_up_on_5():
        network.fault = "unanswered"
        return True

    monkeypatch.setattr(json_session, "ECHO_S", 0.1)
    monkeypatch.setattr(json_session, "FIRST_RETRY_S", 0.1)
    (acl := tmp_path / "acl").write_text(
        f"topic echo/#\ntopic blast/+/tags/+\ntopic {STATE}\ntopic {STATUS}\ntopic {allowed} {ALARM}\n"
    )
    with (
        Broker(tmp_path, f"allow_anonymous true\nacl_file {acl}") as broker,
        Proxy(broker.port, trigger=b"MQTT\x05", admit=hang_up_on_5) as network,
        Subscriber(broker.port, ALARM) as scada,
    ):
        sent = commit_incidents(store, 1)
        publisher = start(network.port)
        wait_for_problem(publisher, "does not come back over MQTT 3.1.1")
        assert (store.outbox_depth, scada.payloads(ALARM)) == (2, [])
        acl.write_text("topic readwrite #\n")
        broker.reload()
        wait_for(lambda: not store.outbox_depth)
        scada.sync()
        assert list(dict.fromkeys(event["event"] for event in scada.json(ALARM))) == ["raised", "cleared"]
        assert scada.json(ALARM)[-1] == sent[-1]


def test_a_test_alarm_has_its_own_tags_and_count(broker, store, start):
    with Subscriber(broker.port, "blast/#") as scada:
        publisher = start(broker.port)
        scada.wait(STATUS)
        before = len(scada.messages)
        store.commit(test := alarm("test"))
        publisher.wake()
        scada.wait("blast/cell-1/tags/test", 2)
        publisher.stop(60)
        scada.sync()
    changed = {m.topic.removeprefix("blast/cell-1/"): m.payload for m in scada.messages[before:]}
    assert changed.keys() == {"alarm", "state", "status", "tags/test", "tags/test_count"}
    assert (changed["tags/test"], changed["tags/test_count"], scada.json(ALARM)) == (b"1", b"1", [test])
    state = scada.json(STATE)[-1]
    assert (state["state"], state["test"], state["alarm_count"]) == ("watching", True, 0)


def test_a_new_state_folder_does_not_clear_the_hold_that_the_broker_has(broker, start):
    broker.publish("blast/cell-1/tags/hold", "1", retain=True)
    with Subscriber(broker.port, "blast/#", "spBv1.0/#") as plc:
        publisher = start(broker.port, SparkplugSettings(group_id="plant"), shown=status(hold_is_new=True))
        assert wait_for(lambda: publisher.commands) == [Standing("the broker")]
        wait_for(lambda: publisher.health().connected)
        plc.sync()
        assert len(plc.messages) == 1
        publisher.show(status(hold=True))
        plc.wait(STATUS)
        plc.wait("spBv1.0/plant/NBIRTH/cell-1")
        assert set(plc.payloads("blast/cell-1/tags/hold")) == {b"1"}


class Slow(Proxy):
    """Holds each connection's first packet for a second."""

    def _upstream(self, client, server, deaf):
        time.sleep(1)
        super()._upstream(client, server, deaf)


def test_a_slow_link_gets_one_connection_and_no_failed_login(tmp_path, store, start):
    (passwords := tmp_path / "passwords").touch(0o600)
    subprocess.run([program("mosquitto_passwd"), "-b", passwords, "cell-1", "secret"], check=True)
    (tmp_path / "password").write_text("secret")
    config = f"password_file {passwords}\nuse_username_as_clientid true"
    with Broker(tmp_path, config) as broker, Slow(broker.port) as network:
        commit_incidents(store, 1)
        start(network.port, username="cell-1", password_file=str(tmp_path / "password"))
        wait_for(lambda: not store.outbox_depth)
        assert len(network._sockets) == 2


@pytest.mark.parametrize(
    ("config", "protocol", "words"),
    [
        ("retain_available false", None, "retain_available"),
        ("retain_available false", "3.1.1", "retained"),
        ("max_qos 0", None, "max_qos"),
    ],
)
def test_check_fails_on_a_broker_that_run_cannot_use(tmp_path, config, protocol, words):
    with Broker(tmp_path, f"allow_anonymous true\n{config}") as broker, pytest.raises(InputError, match=words):
        check_broker("cell-1", MqttSettings(host="127.0.0.1", port=broker.port, protocol=protocol))


def test_notices_have_their_own_topic_and_outlast_an_outage(tmp_path, broker, start):
    sent = [events.notice("brightness", f"dimmed {n}%", n) | {"device_id": "cell-1"} for n in range(3)]
    with closing(Store(tmp_path / "kept")) as store:
        for notice in sent:
            store.commit_notice(notice, send=notice is not sent[1])
    with Subscriber(broker.port, NOTICE, ALARM) as scada:
        for _ in range(2):
            with closing(Store(tmp_path / "kept")) as store:
                publisher = start(broker.port, store=store)
                wait_for(lambda store=store: store.next_notice() is None)
                publisher.stop(60)
        scada.sync()
    assert (scada.json(NOTICE), scada.json(ALARM), store.alarm_count) == ([sent[0], sent[2]], [], 0)
    validate("notice", sent[0])
