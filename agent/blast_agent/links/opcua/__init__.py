"""OPC UA, as a client of the machine's controller. Only `settings` can be imported without the extra `opcua`."""

from importlib.util import find_spec

from blast_agent.errors import InputError


def require_extra() -> None:
    if find_spec("asyncua") is None:
        raise InputError("OPC UA needs the extra `opcua`: pip install 'blast-monitor[opcua]'.")
