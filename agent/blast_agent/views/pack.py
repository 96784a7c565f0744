"""The pack: all that was reviewed, as one ZIP file to carry to the workstation. docs/records.md gives the layout."""

import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Literal

from pydantic import BaseModel, ValidationError

from blast_agent.errors import InputError
from blast_agent.events import utc_now
from blast_agent.files import atomic_write
from blast_agent.store.database import Row
from blast_agent.store.state_dir import StateDir
from blast_agent.views.records import Records

VERSION = 1
INDEX = "pack.json"
MAX_INDEX_BYTES = 64_000_000

Verdict = Literal["real", "false", "unsure"]


class PackedIncident(BaseModel):
    """A process alarm. Its frame numbers are those of the footage that it comes with."""

    id: str
    cause: str
    change_frame: int
    frame: int
    cleared_frame: int | None
    verdict: Verdict | None


class Reviewed(BaseModel):
    """An incident or a build with its last verdict. A build is "real" if it has a fault and "false" if it is good."""

    subject: Literal["incident", "build"]
    id: str
    verdict: Verdict
    note: str
    by: str
    time: str
    recipe: str | None
    bundle_id: str | None
    recordings: list[Path]
    """`.blast` files with their context, in order of time. Empty if none was kept."""
    incidents: list[PackedIncident]
    """The incident itself, or the build's process alarms."""
    build_verdict: Verdict | None = None
    """The last verdict on an incident's build."""


class _Versioned(BaseModel):
    version: int


class Pack(_Versioned):
    """A pack's index, `pack.json`."""

    created: str
    device_id: str
    reviewed: list[Reviewed]


def write_pack(path: Path, state_dir: Path, device_id: str, recipe: str | None = None, since: str = "") -> Pack:
    """Pack all that has a verdict. `recipe`, and `since` as the earliest ISO time of a verdict, narrow that."""
    with Records(state_dir) as records:
        found = [each for each in _reviewed(records) if recipe in (None, each.recipe) and each.time >= since]
    if not found:
        raise InputError("No process alarm or build has such a verdict; give one with `blast-agent review`.")
    _check_superseded(path, state_dir, found)
    with atomic_write(path) as file, zipfile.ZipFile(file, "w", strict_timestamps=False) as archive:
        for each in found:
            sources, each.recordings = each.recordings, []
            for source in sources:
                name = source.relative_to(state_dir)
                with suppress(FileNotFoundError):  # Someone has just deleted it.
                    archive.write(source, name, zipfile.ZIP_DEFLATED if each.subject == "incident" else None, 1)
                    each.recordings.append(name)
        pack = Pack(version=VERSION, created=utc_now(), device_id=device_id, reviewed=found)
        archive.writestr(INDEX, pack.model_dump_json(indent=1))
    return pack


def is_pack(path: Path) -> bool:
    """Whether this is a pack, or a folder into which one was unzipped."""
    if path.is_dir():
        return (path / INDEX).is_file()
    try:
        with zipfile.ZipFile(path) as archive:
            return INDEX in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return path.suffix.lower() == ".zip" and path.is_file()  # Cut short, which `open_pack` will say.


@contextmanager
def open_pack(path: Path) -> Iterator[Pack]:
    """Read a pack. Within the block, its `recordings` are the paths of files that can be opened."""
    if path.is_dir():
        with (path / INDEX).open("rb") as index:
            pack = _parse(index.read(MAX_INDEX_BYTES), path)
        for each in pack.reviewed:
            each.recordings = [path / name for name in each.recordings]
        yield pack
        return
    with tempfile.TemporaryDirectory(prefix="blast-pack-") as folder:
        try:
            with zipfile.ZipFile(path) as archive, archive.open(INDEX) as packed:
                pack = _parse(packed.read(MAX_INDEX_BYTES), path)
                for each in pack.reviewed:
                    each.recordings = [Path(archive.extract(name.as_posix(), folder)) for name in each.recordings]
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError) as error:
            raise InputError(f"{path} is not a whole pack ({error}); copy it again from `blast-agent pack`.") from None
        yield pack


def _check_superseded(path: Path, state_dir: Path, reviewed: list[Reviewed]) -> None:
    """An earlier pack may be the only copy of its footage, so only one that holds all of that may replace it."""
    if not (path.exists() and path.stat().st_size):
        return
    try:
        with zipfile.ZipFile(path) as archive, archive.open(INDEX) as index:
            earlier = _parse(index.read(MAX_INDEX_BYTES), path).reviewed
            packed = {state_dir / each.filename: each.file_size for each in archive.infolist()}
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError):
        raise InputError(f"{path} exists and is no whole pack, so it is kept. Choose another name.") from None
    now = {(each.subject, each.id): each.recordings for each in reviewed}
    for each in earlier:
        files, kept = [state_dir / name for name in each.recordings], now.get((each.subject, each.id))
        if kept is None or any(file not in kept or file.stat().st_size < packed.get(file, 0) for file in files):
            raise InputError(
                f"{path} has more of {each.subject} {each.id} than a new pack would, and may be the only copy, so it "
                "is kept. Choose another name; `blast-train refit` takes several packs."
            )


def _parse(text: bytes, path: Path) -> Pack:
    try:
        if (version := _Versioned.model_validate_json(text).version) > VERSION:
            raise InputError(f"{path} is a pack of version {version}; this program reads up to {VERSION}. Upgrade it.")
        pack = Pack.model_validate_json(text)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: {INDEX} is damaged at {'.'.join(map(str, first['loc']))}: {first['msg']}.") from None
    for name in (PurePosixPath(name) for each in pack.reviewed for name in each.recordings):
        if name.is_absolute() or ".." in name.parts:
            raise InputError(f"{path}: {INDEX} names {name}, which lies outside the pack.")
    return pack


def _reviewed(records: Records) -> Iterator[Reviewed]:
    def entry(subject: str, row: Row, verdict: Row, folder: Path, incidents: list[Row]) -> Reviewed:
        alarms = [incident for incident in incidents if incident["kind"] == "process"]
        recordings = sorted(folder.glob("*.blast"))
        return Reviewed.model_validate(
            row | verdict | {"subject": subject, "recordings": recordings, "incidents": alarms}
        )

    of_builds = records.last_verdicts("build")
    for id_, verdict in records.last_verdicts("incident").items():
        if (incident := records.incident(id_)) and incident["kind"] == "process":
            incident["build_verdict"] = of_builds.get(incident["build"], {}).get("verdict")
            yield entry("incident", incident, verdict, StateDir(records.state_dir).evidence / id_, [incident])
    for id_, verdict in of_builds.items():
        with suppress(InputError):  # Its record was lost with a damaged file.
            yield entry("build", records.build(id_), verdict, records.footage(id_), records.incidents(id_))
