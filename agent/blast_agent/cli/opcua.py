"""`blast-agent certificate`, and `blast-agent probe` for an OPC UA server."""

import json
from pathlib import Path
from typing import Annotated

import typer

from blast_agent.errors import InputError
from blast_agent.links.mqtt.settings import CREDENTIAL
from blast_agent.links.opcua import require_extra
from blast_agent.links.opcua.settings import OpcUaSettings
from blast_agent.settings import read_settings
from blast_agent.userfiles import validate


def certificate(config: Annotated[Path, typer.Option(help="The agent's settings, with an `opcua` section.")]) -> None:
    """Make the certificate and key by which an OPC UA server knows this agent.

    They go where `opcua.certificate` and `opcua.key` say. No file is replaced.

    \b
    Example:
      blast-agent certificate --config cell-1.yaml
    """
    require_extra()
    from blast_agent.links.opcua.certificates import make_certificate

    settings = read_settings(config)
    own, key = (settings.opcua.certificate, settings.opcua.key) if settings.opcua else (None, None)
    if not (own and key):
        raise InputError(f"{config} names no `opcua.certificate` and `opcua.key`; add them, with a `security` policy.")
    if own == key or own.startswith(CREDENTIAL) or key.startswith(CREDENTIAL):
        raise InputError("`opcua.certificate` and `opcua.key` must be the paths of two files, for these to be made.")
    mark = make_certificate(Path(own), Path(key), settings.device_id)
    print(f"Made {own}, with the thumbprint {mark}. Have the server trust it, and keep {key} secret.")


def probe_opcua(url: str, config: Path | None, as_json: bool) -> None:
    """Print what a server offers, and its candidates for each key. `config` gives the security and the login."""
    require_extra()
    from blast_agent.links.opcua.survey import probe_server

    section = read_settings(config).opcua if config else None
    values = section.model_dump() if section else {"security": "none"}
    report = probe_server(validate(values | {"url": url}, OpcUaSettings, "The OPC UA server"))
    if as_json:
        print(json.dumps(report))
        return
    lines = [
        f"Server      {report['server']} at {report['url']}",
        f"Security    {', '.join(report['security'])}",
        f"Thumbprint  {report['thumbprint'] or 'none'}",
        f"Variables   {report['variables']:,}",
    ]
    for key, candidates in report["candidates"].items():
        lines.append(f"{key}:")
        lines += [f"  {json.dumps(each['node'])}  # {each['type']} {each['value']}" for each in candidates]
    if report["problem"]:
        lines.append(
            report["problem"] + " Give --config, with a policy and a login." * (not report["variables"] and not section)
        )
    print("\n".join("".join(filter(str.isprintable, line)) for line in lines))
