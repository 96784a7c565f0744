"""The controller's nodes: finding them, and converting their values from and to the types that they have."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from asyncua import Client, ua

from blast_agent.context.fields import FIELDS, SIGNALS, sift
from blast_agent.context.settings import ContextSettings
from blast_agent.errors import InputError
from blast_agent.links.opcua.settings import ACKNOWLEDGE, NODE_ID, Input
from blast_agent.status import HEARTBEATS
from blast_agent.support.text import decode

STATES = ("idle", "watching", "alarm", "blind", "learning")
"""The states, in the order of the numbers 0 to 4 that a numeric `state` node gets."""
_Type = ua.VariantType
_COUNTS_TO = {
    **dict.fromkeys((_Type.Int16, _Type.Int32, _Type.Int64, _Type.Float, _Type.Double), HEARTBEATS),
    **dict.fromkeys((_Type.UInt16, _Type.UInt32, _Type.UInt64), HEARTBEATS),
    _Type.SByte: 2**7,
    _Type.Byte: 2**8,
}
_READ, _WRITE = 1, 2  # Bits of a node's access level.


def standard_node(number: int) -> ua.NodeId:
    """One of `ua.ObjectIds`, which every server has."""
    return ua.NodeId(ua.Int32(number))


def is_good(data: ua.DataValue) -> bool:
    """A gateway that has lost its PLC marks the last values uncertain, which is no better than bad."""
    return data.StatusCode is None or not data.StatusCode.value >> 30


class InputNode(NamedTuple):
    """A node that gives one key. `scale` is the factor from its value to our unit."""

    key: str
    node_id: ua.NodeId
    scale: float
    encoding: str | None = None

    def convert(self, data: ua.DataValue) -> Any:
        """The value in our type and unit. Raises `InputError` unless the server marks it good and it fits."""
        if not is_good(data):
            raise InputError(f"the server says {data.StatusCode and data.StatusCode.name}")
        value = data.Value.Value if data.Value else None
        if isinstance(value, list) and len(value) == 1:
            (value,) = value
        if isinstance(value, ua.LocalizedText):
            value = value.Text
        if isinstance(value, bytes):
            value = decode(value, self.encoding)
        if self.key == ACKNOWLEDGE:
            if not isinstance(value, int | float) or not math.isfinite(value):
                raise InputError(f"it must be a Boolean or a number, not {type(value).__name__}")
            return value
        context, faults = sift({self.key: value}, () if self.key in FIELDS else (self.key,))
        if faults:
            raise InputError(faults[0])
        return value * self.scale if isinstance(value := context[self.key], float) else value


class OutputNode(NamedTuple):
    """A node that takes one signal of the handshake, with its type on the server."""

    key: str
    node_id: ua.NodeId
    type: ua.VariantType
    was_set: bool
    """Whether it held 1 when it was found."""

    def request(self, value: bool | int | str) -> ua.WriteValue:
        """A write in the node's own type, without the status and times that many controllers refuse."""
        typed: Any
        if self.type == _Type.String:
            typed = value if isinstance(value, str) else str(int(value))
        else:
            count = STATES.index(value) if isinstance(value, str) else int(value)
            if self.type == _Type.Boolean:
                typed = bool(count % 2)
            else:
                typed = (float if self.type in (_Type.Float, _Type.Double) else int)(count % _COUNTS_TO[self.type])
        data = ua.DataValue(ua.Variant(typed, self.type), StatusCode=None)
        return ua.WriteValue(NodeId=self.node_id, AttributeId=ua.AttributeIds.Value, Value=data)


async def find_input(client: Client, key: str, source: Input, settings: ContextSettings) -> InputNode:
    """Look up a node to read. Its unit is that given with it, else in `context.units`, else its own, else ours."""
    node_id, _ = await _find(client, source.node, _READ)
    if key not in SIGNALS:
        return InputNode(key, node_id, source.scale, settings.live_encoding)
    unit = source.unit or settings.units.get(key) or (source.scale == 1 and await _own_unit(client, node_id)) or ""
    try:
        return InputNode(key, node_id, source.scale * settings.scale_of(key, unit))
    except ValueError as error:
        raise InputError(f"{error}. Give `unit` with the node") from None


async def find_output(client: Client, key: str, text: str) -> OutputNode:
    """Look up a node to write, and check that its type can hold `key`."""
    node_id, present = await _find(client, text, _WRITE)
    kind = present.Value.VariantType if present.Value else _Type.Null
    if kind == _Type.Null:
        with suppress(ua.UaError):
            kind = await client.get_node(node_id).read_data_type_as_variant_type()
    fits = kind in _COUNTS_TO or kind == _Type.String or (kind == _Type.Boolean and key not in ("state", "progress"))
    if not fits or (present.Value and isinstance(present.Value.Value, list)):
        raise InputError(f"it is of type {kind.name}{' array' * fits}, which cannot hold {key}")
    was_set = is_good(present) and present.Value is not None and present.Value.Value in (1, "1")
    return OutputNode(key, node_id, kind, was_set)


async def read(client: Client, wanted: Sequence[tuple[ua.NodeId, ua.AttributeIds]]) -> list[ua.DataValue]:
    """Read attributes of nodes in one request. A bad node raises nothing: it shows in its value's status."""
    nodes = [ua.ReadValueId(NodeId=node_id, AttributeId=attribute) for node_id, attribute in wanted]
    return await client.uaclient.read(
        ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Both, NodesToRead=nodes)
    )


def fault_of(section: str, key: str, node: str, error: Exception) -> str:
    return f"opcua.{section}.{key}, {node}: {str(error).rstrip('.')}."


async def _find(client: Client, text: str, access: int) -> tuple[ua.NodeId, ua.DataValue]:
    """A node's id on this server and its value, if this user may use it so."""
    parts = NODE_ID.fullmatch(text)
    assert parts
    index = int(parts["index"] or 0)
    if parts["uri"]:
        if parts["uri"] not in (known := await client.get_namespace_array()):
            raise InputError(f"the server has no such namespace, but {', '.join(known[1:])[:300]}")
        index = known.index(parts["uri"])
    try:
        # Not the library's parser for a name, since controllers put semicolons in theirs.
        name = parts["name"]
        node_id = (
            ua.NodeId(ua.String(name[2:]), ua.Int16(index))
            if name[0] == "s"
            else ua.NodeId.from_string(f"ns={index};{name}")
        )
    except (ua.UaError, ValueError):
        raise InputError("it is not a node id") from None
    level, value = await read(client, [(node_id, ua.AttributeIds.UserAccessLevel), (node_id, ua.AttributeIds.Value)])
    status = value.StatusCode.name if value.StatusCode else "Good"
    if status in ("BadNodeIdUnknown", "BadNodeIdInvalid"):
        raise InputError("the server has no such node; `blast-agent probe` lists those that it has")
    if status == "BadAttributeIdInvalid":
        raise InputError("it is not a variable")
    if level.Value and isinstance(level.Value.Value, int) and not level.Value.Value & access:
        raise InputError(f"this user may not {'write' if access == _WRITE else 'read'} it")
    return node_id, value


async def _own_unit(client: Client, node_id: ua.NodeId) -> str:
    with suppress(ua.UaStatusCodeError, AttributeError):
        units = await client.get_node(node_id).get_child("0:EngineeringUnits")
        return str((await units.read_value()).DisplayName.Text or "")
    return ""
