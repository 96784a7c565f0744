import json
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from blast_agent.context.fields import parse_context
from blast_agent.context.messages import Translator
from blast_agent.context.settings import ContextSettings
from blast_agent.errors import InputError
from blast_agent.links.mqtt.inbound import read_command, read_context
from tests.support.broker import Subscriber, wait_for
from tests.support.events import STATUS
from tests.support.schema import validate

CONTEXT, COMMAND = "blast/cell-1/context", "blast/cell-1/command"


def read(payload, *name, retained):
    message, faults = read_context(payload, Translator(), *name, retained=retained)
    return message.values, faults


@pytest.mark.parametrize(
    ("key", "spellings", "meaning"),
    [
        ("laser_on", [True, 1, 1.0, -1, "1", "true", "TRUE", " On "], True),
        ("laser_on", [False, 0, 0.0, "0", "0.0", "False", "off"], False),
        ("recipe", [7, 7.0, "7", "7\0\0\0", " 7 "], "7"),
        ("recipe", ["007"], "007"),
        ("build", [20260101123456789, "20260101123456789"], "20260101123456789"),
        ("build", [1.5], "1.5"),
        ("build", [None, "", "\0\0"], None),
        ("layer", [12, 12.0, "12", "12.0"], 12),
    ],
)
def test_context_as_gateways_spell_it(key, spellings, meaning):
    for spelling in spellings:
        (value,) = parse_context({key.upper(): spelling, "timestamp": 1}).values()
        assert (value, type(value)) == (meaning, type(meaning))


@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("laser_on", [2, "maybe", [], float("nan")]),
        ("recipe", [True, {}, "x" * 129, "a\nb", "\ud800", float("inf")]),
        ("layer", [1.5, True, "top", 10**400, 2**31]),
    ],
)
def test_a_bad_value_is_named(key, values):
    for value in values:
        with pytest.raises(InputError, match=f"{key} must be"):
            parse_context({key: value})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_any_marked_encoding_and_padding(encoding):
    payload = '{"recipe": "Düse"}\r\n\0\0'.encode(encoding)
    assert read(payload, retained=False) == ({"recipe": "Düse"}, [])


def test_a_name_may_hold_any_kind_of_space():
    assert parse_context({"build": "壁\u3000A\u202f1"}) == {"build": "壁\u3000A\u202f1"}


def test_one_bad_value_does_not_cost_the_others():
    context, faults = read(b'{"layer": "top", "laser_on": 0}', retained=False)
    assert context == {"laser_on": False} and "layer" in faults[0]


JSON = st.recursive(st.none() | st.booleans() | st.integers() | st.floats() | st.text(), st.lists, max_leaves=3)


@given(st.dictionaries(st.sampled_from(["laser_on", "recipe", "build", "layer"]), JSON))
def test_whatever_is_accepted_fits_the_schema(values):
    context, faults = read(json.dumps(values).encode(), retained=False)
    validate("context", context)
    faulty = {fault.split()[0] for fault in faults}
    assert context.keys() | faulty == values.keys()
    assert {key: context[key] for key in faulty & context.keys()} == dict.fromkeys(faulty & {"laser_on"})


@given(st.binary())
def test_no_bytes_but_a_command_are_taken_for_one(payload):
    with suppress(InputError):
        assert read_command(payload, retained=False).encode() in payload.lower().replace(b"\0", b"")


def test_malformed_and_oversize_messages_are_ignored_and_logged_once(broker, start, caplog):
    junk = [b"{", b"[1]", b"null", b"\xff\xfe\xfd", b"[" * 16_000, b"9" * 9000, b'{"other": 1}']
    junk += [json.dumps({"layer": 1, "command": "test", "pad": "x" * size}) for size in (20_000, 2_000_000)]
    with Subscriber(broker.port, STATUS) as plc:
        publisher = start(broker.port, commands=True)
        plc.wait(STATUS)
        for payload in junk:
            plc.publish(CONTEXT, payload)
            plc.publish(COMMAND, payload)
        plc.publish(CONTEXT, {"layer": 2})
        plc.publish(COMMAND, "reset")
        assert wait_for(lambda: publisher.commands) == ["reset"]
        assert publisher.contexts == [{"layer": 2}]
        assert plc.payloads(STATUS) == [b"online"]
    assert caplog.text.count(f"Ignored on {CONTEXT}") == 1


def test_a_lost_broker_takes_back_all_but_the_labels(broker, start):
    with Subscriber(broker.port, STATUS) as plc:
        publisher = start(broker.port, translator=Translator(ContextSettings(signals={"powder": "Feeder 1 [g/min]"})))
        plc.wait(STATUS)
        plc.publish(CONTEXT, {"build": "B", "laser_on": 1, "speed": 8, "Feeder 1 [g/min]": "7.5"})
        plc.publish(f"{CONTEXT}/power", "480")
        plc.publish(f"{CONTEXT}/powder", "7")
    wait_for(lambda: len(publisher.contexts) == 3)
    assert publisher.contexts == [
        {"build": "B", "laser_on": True, "speed": 8, "powder": 7.5},
        {"power": 480},
        {"powder": 7},
    ]
    broker.kill()
    wait_for(lambda: len(publisher.contexts) == 7)
    assert publisher.contexts[3:] == [{key: None} for key in ("laser_on", "speed", "powder", "power")]


@pytest.mark.parametrize(
    ("quality", "power"), [("Good", 4), (192, 4), ("Uncertain_LastUsable", None), (24, None), (False, None)]
)
def test_a_value_that_its_gateway_doubts_is_unknown(quality, power):
    assert read(json.dumps({"value": 4, "quality": quality}).encode(), "power", retained=False)[0] == {"power": power}


def test_retained_context_names_the_recipe_but_not_the_laser(broker, start):
    broker.publish(CONTEXT, {"laser_on": True, "recipe": 7}, retain=True)
    publisher = start(broker.port)
    wait_for(lambda: publisher.contexts)
    broker.publish(CONTEXT, {"laser_on": True}, retain=True)
    wait_for(lambda: len(publisher.contexts) == 2)
    assert publisher.contexts == [{"recipe": "7"}, {"laser_on": True}]


@pytest.mark.parametrize("allowed", [True, False])
def test_commands_run_only_when_allowed_and_never_from_a_retained_message(broker, start, allowed):
    broker.publish(COMMAND, "reset", retain=True)
    with Subscriber(broker.port, STATUS) as scada:
        publisher = start(broker.port, commands=allowed)
        scada.wait(STATUS)
        scada.publish(COMMAND, "reset", retain=True)
        for payload in ("TEST\n", '"test"', {"command": "test"}):
            scada.publish(COMMAND, payload)
        scada.publish(CONTEXT, {"layer": 1})
        wait_for(lambda: publisher.contexts)
    assert publisher.commands == ["test"] * 3 * allowed


def test_a_failing_callback_does_not_end_the_connection(broker, start):
    heard = []
    with Subscriber(broker.port, STATUS) as plc:
        start(broker.port, on_context=lambda context: heard.append(1 / context["layer"]))
        plc.wait(STATUS)
        plc.publish(CONTEXT, {"layer": 0})
        plc.publish(CONTEXT, {"layer": 2})
        assert wait_for(lambda: heard) == [0.5]
        assert plc.payloads(STATUS) == [b"online"]
