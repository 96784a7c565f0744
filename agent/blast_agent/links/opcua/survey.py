"""Looking at a server once: `check` tries the nodes in the settings, and `probe` seeks candidates for them."""

import asyncio
import re
import reprlib
import time
from collections import deque
from collections.abc import Awaitable
from contextlib import suppress
from typing import Any, TypeVar

from asyncua import Client, ua

from blast_agent.context.settings import ContextSettings
from blast_agent.errors import InputError
from blast_agent.links.opcua.certificates import thumbprint
from blast_agent.links.opcua.connection import FAULTS, cause_of, connected, endpoints, policies
from blast_agent.links.opcua.nodes import fault_of, find_input, find_output, read, standard_node
from blast_agent.links.opcua.settings import OpcUaSettings
from blast_agent.links.opcua.subscription import Subscription

MAX_NODES, MAX_BROWSE_S = 50_000, 60.0
CANDIDATES = 8
_HINTS = {
    "laser_on": r"(laser|beam).*(on|active|enable|emi)|emission|shutter",
    **{axis: rf"(^|\W)({axis}|axis {axis}|{axis} axis)\W.*pos|pos.*\W{axis}$|\W{axis}$" for axis in "xyz"},
    "power": r"power|leistung",
    "speed": r"speed|feed|velo|vorschub",
    "layer": r"layer|schicht",
    "build": r"build|job|order|part (id|n)",
    "recipe": r"recipe|rezept|prog(ram)? name",
    "acknowledge": r"\Wack|quit",
    "heartbeat": r"heart|alive|watchdog|life",
    "hold": r"\Whold|pause",
    "state": r"(monitor|blast).*state",
}
Result = TypeVar("Result")


def check_server(settings: OpcUaSettings, context: ContextSettings) -> str:
    """Read every node to read, and see that each to write can be. Writes nothing, so as not to disturb an agent."""
    return _run(settings.url, _check(settings, context))


def probe_server(settings: OpcUaSettings) -> dict[str, Any]:
    """What the server offers and, if it lets these settings in, its variables that are named like our keys."""
    return _run(settings.url, _probe(settings))


def _run(url: str, work: Awaitable[Result]) -> Result:
    async def wait() -> Result:
        return await work

    try:
        return asyncio.run(wait())
    except FAULTS as error:
        raise InputError(f"No connection to the OPC UA server {url}: {cause_of(error)}.") from None


async def _check(settings: OpcUaSettings, context: ContextSettings) -> str:
    found, faults = [], []
    async with connected(settings) as client:
        subscription = Subscription(client, lambda message: None, lambda level: None, lambda key, error: None)
        await subscription.start()
        for key, source in settings.inputs(context).items():
            try:
                await subscription.add(node := await find_input(client, key, source, context))
                value = node.convert(*await read(client, [(node.node_id, ua.AttributeIds.Value)]))
                found.append(f"{key} = {value:g}" if isinstance(value, float) else f"{key} = {value!r}")
            except InputError as error:
                faults.append(fault_of("read", key, source.node, error))
        for key, text in settings.outputs.items():
            try:
                found.append(f"{key} can be written as {(await find_output(client, key, text)).type.name}")
            except InputError as error:
                faults.append(fault_of("write", key, text, error))
    if faults or subscription.too_slow:
        raise InputError(" ".join(filter(None, [*faults, subscription.too_slow])))
    nodes = ", ".join(found) or "no node is named"
    return f"{settings.url} answers, with security {settings.security}: {nodes}. It grants {subscription.granted}."


async def _probe(settings: OpcUaSettings) -> dict[str, Any]:
    offered = await endpoints(settings.url)
    report: dict[str, Any] = {
        "url": settings.url,
        "server": next((each.Server.ApplicationName.Text for each in offered), None),
        "security": policies(offered),
        "thumbprint": next((thumbprint(each.ServerCertificate) for each in offered if each.ServerCertificate), None),
        "problem": None,
        "variables": 0,
        "candidates": {},
    }
    try:
        async with connected(settings) as client:
            variables, whole = await _browse(client)
            namespaces = await client.get_namespace_array()
            chosen = {key: [each for each in variables if _suggests(each[0], hint)] for key, hint in _HINTS.items()}
            chosen["other"] = [] if any(chosen.values()) else variables
            for key, matches in chosen.items():
                for path, node_id in matches[: 50 if key == "other" else CANDIDATES]:
                    report["candidates"].setdefault(key, []).append(await _describe(client, path, node_id, namespaces))
            report["variables"] = len(variables)
            report["problem"] = None if whole else "The server is large, and only its upper levels were browsed."
    except InputError as error:
        report["problem"] = str(error)
    return report


async def _browse(client: Client) -> tuple[list[tuple[str, ua.NodeId]], bool]:
    """The paths and ids of the variables, from the top down, and whether these are all."""
    waiting = deque([("", standard_node(ua.ObjectIds.ObjectsFolder))])
    seen, variables = {standard_node(ua.ObjectIds.Server)}, []
    deadline = time.monotonic() + MAX_BROWSE_S
    while waiting and len(seen) < MAX_NODES and time.monotonic() < deadline:
        path, node_id = waiting.popleft()
        with suppress(ua.UaStatusCodeError):
            for child in await client.get_node(node_id).get_children_descriptions():
                child_id = ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex)
                if child_id not in seen and child_id.NamespaceIndex and child.BrowseName.NamespaceIndex:
                    seen.add(child_id)
                    waiting.append((f"{path}/{child.BrowseName.Name}", child_id))
                    variables += [waiting[-1]] if child.NodeClass == ua.NodeClass.Variable else []
    return variables, not waiting


def _suggests(path: str, hint: str) -> bool:
    """By a variable's own name; for an axis, also by those of the two levels above."""
    levels = path.split("/")[-3 if "axis" in hint else -1 :]
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|[_.]", " ", "/" + "/".join(levels)[-200:])
    return bool(re.search(hint, words.lower()))


async def _describe(client: Client, path: str, node_id: ua.NodeId, namespaces: list[str]) -> dict[str, Any]:
    (data,) = await read(client, [(node_id, ua.AttributeIds.Value)])
    name, index = node_id.to_string(), node_id.NamespaceIndex
    # By its namespace's URI, since the index may change when the controller's program does.
    node = f"nsu={namespaces[index]};{name.partition(';')[2]}" if index < len(namespaces) else name
    variant = data.Value or ua.Variant()
    return {"node": node, "path": path, "type": variant.VariantType.name, "value": reprlib.repr(variant.Value)}
