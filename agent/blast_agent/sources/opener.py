"""From an address to a source."""

from pathlib import Path

from blast_agent.errors import InputError
from blast_agent.sources.address import is_device, is_path, is_pipe, is_url, redact
from blast_agent.sources.formats import read_file
from blast_agent.sources.formats.folder import read_folder
from blast_agent.sources.options import SourceOptions, parse_uri
from blast_agent.sources.reader import Reader
from blast_agent.sources.stream import Stream


def open_source(uri: str | Path, options: SourceOptions | None = None) -> Stream:
    """Open a recording or camera in this process. Options after a `#` in `uri` override `options`."""
    address, options = parse_uri(str(uri), options)
    name = redact(address)
    try:
        reader = _open_live(address, options) if is_live(address, options) else _open_path(address, options)
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror or error}.") from None
    return Stream(name, reader, options)


def is_live(uri: str, options: SourceOptions | None = None) -> bool:
    """Whether `uri` is a camera, pipe or watched folder. Opens nothing."""
    address, options = parse_uri(uri, options)
    return options.watch or not is_path(address) or is_device(address) or is_pipe(address)


def _open_path(address: str, options: SourceOptions) -> Reader:
    path = Path(address)
    if not address or not path.exists():
        hint = " Options follow it as #key=value&key=value." if "#" in address else ""
        raise InputError(f"{redact(address) or 'The source'} does not exist; check the path.{hint}")
    return read_folder(path, options) if path.is_dir() else read_file(path, options)


def _open_live(address: str, options: SourceOptions) -> Reader:
    if is_pipe(address):
        from blast_agent.sources.live.pipe import read_pipe

        return read_pipe(address, options)
    if address.startswith("genicam:"):
        from blast_agent.sources.live.genicam import read_genicam

        return read_genicam(address, options)
    if is_url(address):
        from blast_agent.sources.live.network import read_url

        return read_url(address, options)
    if is_device(address):
        from blast_agent.sources.live.v4l2 import read_device

        return read_device(address, options)
    from blast_agent.sources.live.watch import read_watched

    return read_watched(Path(address), options)
