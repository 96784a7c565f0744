"""Sparkplug B payloads: the few protobuf fields that an edge node needs, declared by their numbers."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from blast_agent.context.fields import SIGNALS
from blast_agent.errors import InputError
from blast_agent.links.mqtt.inbound import MAX_BYTES
from blast_agent.status import MEASURES

REBIRTH = "Node Control/Rebirth"


class Type(IntEnum):
    """The Sparkplug data types that are used, by their numbers in the specification."""

    INT64 = 4
    DOUBLE = 10
    BOOLEAN = 11
    STRING = 12


ACKNOWLEDGE, CONTEXT = "Acknowledge", "Context/"
WRITABLE = {
    ACKNOWLEDGE: Type.BOOLEAN,
    f"{CONTEXT}laser_on": Type.BOOLEAN,
    f"{CONTEXT}layer": Type.INT64,
    **{CONTEXT + key: Type.STRING for key in ("recipe", "build", "time")},
    **{CONTEXT + key: Type.DOUBLE for key in SIGNALS},
}
"""What a host may write, where commands are allowed."""
METRICS = {
    "bdSeq": Type.INT64,
    REBIRTH: Type.BOOLEAN,
    "State": Type.STRING,
    "Bundle": Type.STRING,
    "Recipe": Type.STRING,
    "Shadow": Type.BOOLEAN,
    "Missing": Type.STRING,
    # What describes an alarm comes before what triggers it, for hosts that apply metrics one by one.
    "Alarm/Id": Type.STRING,
    "Alarm/Kind": Type.STRING,
    "Alarm/Cause": Type.STRING,
    "Alarm/Onset": Type.STRING,
    "Alarm/Event": Type.STRING,
    "Alarm/Count": Type.INT64,
    "Alarm/Gradual": Type.BOOLEAN,
    "Alarm/Sudden": Type.BOOLEAN,
    "Alarm/Active": Type.BOOLEAN,
    "Alarm/Latched": Type.BOOLEAN,
    "Alarm/Blind": Type.BOOLEAN,
    "Test/Count": Type.INT64,
    "Test/Active": Type.BOOLEAN,
    "Hold": Type.BOOLEAN,
    "Heartbeat": Type.INT64,
    "Telemetry/score": Type.DOUBLE,
    "Telemetry/threshold": Type.DOUBLE,
    "Telemetry/run_length": Type.INT64,
    "Telemetry/p_change": Type.DOUBLE,
    "Telemetry/fps": Type.DOUBLE,
    "Telemetry/dropped": Type.INT64,
    "Telemetry/latency_ms": Type.DOUBLE,
    "Telemetry/outbox": Type.INT64,
    "Telemetry/progress": Type.DOUBLE,
    **{f"Measures/{name}": Type.DOUBLE for name in MEASURES},
    **WRITABLE,
}

_FIELDS = {
    "Metric": [
        (1, "name", "string"),
        (3, "timestamp", "uint64"),
        (4, "datatype", "uint32"),
        (5, "is_historical", "bool"),
        (7, "is_null", "bool"),
        (10, "int_value", "uint32"),
        (11, "long_value", "uint64"),
        (12, "float_value", "float"),
        (13, "double_value", "double"),
        (14, "boolean_value", "bool"),
        (15, "string_value", "string"),
    ],
    "Payload": [(1, "timestamp", "uint64"), (2, "metrics", "Metric"), (3, "seq", "uint64")],
}


def _payload_class() -> Any:
    field = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", syntax="proto2")
    for message, fields in _FIELDS.items():
        add = file.message_type.add(name=message).field.add
        for number, name, kind in fields:
            if kind in _FIELDS:
                add(name=name, number=number, label=field.LABEL_REPEATED, type=field.TYPE_MESSAGE, type_name=kind)
            else:
                add(name=name, number=number, label=field.LABEL_OPTIONAL, type=f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


_Payload = _payload_class()


def encode(
    values: Mapping[str, Any], *, seq: int | None = None, now: int | None = None, then: int | None = None
) -> bytes:
    """A payload stamped `now`, in Unix milliseconds. With `then`, its metrics are history from that time."""
    payload = _Payload(timestamp=now, seq=seq)
    for name in [*(name for name in METRICS if name in values), *(name for name in values if name not in METRICS)]:
        kind = METRICS.get(name, Type.DOUBLE)  # The others are the further signals.
        metric = payload.metrics.add(name=name, datatype=kind, timestamp=now if then is None else then)
        if then is not None:
            metric.is_historical = True
        if (value := values[name]) is None:
            metric.is_null = True
        elif kind is Type.INT64:
            metric.long_value = int(value) % 2**64
        elif kind is Type.DOUBLE:
            metric.double_value = value
        elif kind is Type.BOOLEAN:
            metric.boolean_value = value
        else:
            metric.string_value = value.encode(errors="replace")
    return bytes(payload.SerializeToString())


def decode(command: bytes) -> list[tuple[str, Any, int]]:
    """Each metric's name, value and time in Unix milliseconds, which is 0 if it has none."""
    if len(command) > MAX_BYTES:
        raise InputError(f"it has {len(command)} bytes, and the limit is {MAX_BYTES}")
    try:
        payload = _Payload.FromString(command)
    except (DecodeError, UnicodeDecodeError):
        raise InputError("it is not a Sparkplug B payload") from None
    return [(metric.name, _value(metric), metric.timestamp or payload.timestamp) for metric in payload.metrics]


def _value(metric: Any) -> Any:
    """A metric's value, or None. Integers travel unsigned, so the sign is restored for types 1 to 4 and for no type."""
    for field, value in metric.ListFields():
        if field.name in ("int_value", "long_value") and metric.datatype <= Type.INT64 and not metric.is_null:
            bits = 4 << metric.datatype if metric.datatype else 32 if field.name == "int_value" else 64
            return (value + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)
        if field.name.endswith("_value") and not metric.is_null:
            return value
    return None
