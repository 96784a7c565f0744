"""Reading a recording's first bad frame: from a *mark*, the `@FRAME` after its name, or from a truth file beside it."""

import glob
import json
import os
import re
from pathlib import Path
from typing import Any

from blast_agent.errors import InputError
from blast_agent.sources.address import is_path, redact, split_options
from blast_agent.support.text import UNDECODED
from blast_agent.userfiles import parse_yaml, read_text, validate
from blast_training.simulate.truth import FORMAT_VERSION, Truth, truth_path

MAX_TRUTH_BYTES = 16 << 20
_GROUPED = re.compile(r"""(change_frame|end_frame)\W{1,40}?(\d{1,3}(?:[.,']\d{3})+)(?!\d)""")


class Labels(Truth):
    """The content of a truth file. The simulator's fields are optional, so a person need give only `change_frame`."""

    scenario: str | None = None  # type: ignore[assignment]
    seed: int | None = None  # type: ignore[assignment]
    fps: float | None = None  # type: ignore[assignment]
    frames: int | None = None  # type: ignore[assignment]
    note: str | None = None

    @property
    def simulated(self) -> bool:
        return self.scenario is not None and self.seed is not None


def split_mark(argument: str) -> tuple[str, int | None]:
    """Split `RECORDING@FRAME` into the recording and the frame, or None. An existing file's name is never split."""
    uri, at, mark = argument.rpartition("@")
    if not (uri and at) or os.path.lexists(argument):
        return argument, None
    if re.fullmatch(r"\s*[0-9]{1,15}\s*", mark):
        return uri, int(mark)
    if _is_there(uri) and not _is_there(argument):
        raise InputError(
            f"{redact(uri)}: after the @ give the first bad frame as a plain whole number, not {mark[:40]!r}. "
            "It is no time, has no thousands mark, and comes after any options, as in 'bad.avi#fps=50@1200'."
        )
    return argument, None


def _is_there(uri: str) -> bool:
    address = split_options(uri)[0]
    return os.path.lexists(address) or bool(glob.glob(address))  # noqa: PTH207


def read_truth(address: str) -> Labels | None:
    """Read and validate a recording's truth file; None if it has none.

    That of `x.npy` is `x.truth.json` or `x.npy.truth.json`, with or without the `.txt` that an editor may add.
    """
    if not is_path(address) or not (recording := Path(address)).name:
        return None
    names = [truth_path(recording).name, f"{recording.name}.truth.json"]
    paths = (recording.with_name(name + added) for added in ("", ".txt") for name in names)
    if (path := next(filter(os.path.isfile, paths), None)) is None:
        return None
    fields = _parse(path, read_text(path, MAX_TRUTH_BYTES).replace(UNDECODED, "?"))  # Only its numbers matter.
    version = fields.get("format_version") if isinstance(fields, dict) else None
    if isinstance(version, str) and re.fullmatch(r"[0-9]{1,9}", version):  # The lenient parser leaves numbers as text.
        version = fields["format_version"] = int(version)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade blast-monitor to the newer release that wrote it."
        )
    if not (isinstance(fields, dict) and fields) or isinstance(fields.get("change_frame"), bool):
        raise InputError(f'{path} must give the first bad frame, as in {{"change_frame": 1200}}.')
    truth = validate(fields, Labels, str(path))
    start = truth.change_frame or 0
    if start < 0 or (truth.end_frame is not None and truth.end_frame < start):
        raise InputError(f"{path}: frames count from 0, and end_frame must not come before change_frame.")
    return truth


def _parse(path: Path, text: str) -> Any:
    """Parse a truth file leniently, but refuse what could be misread: a thousands separator, or a key given twice."""
    if grouped := _GROUPED.search(text):
        raise InputError(f"{path}: write {grouped[1]} as a whole number without a thousands mark, not {grouped[2]}.")

    def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(fields := dict(pairs)) < len(pairs):
            raise InputError(f"{path} gives a key twice. For a second fault, cut the recording with #frames=.")
        return fields

    try:
        return json.loads(text, object_pairs_hook=once_each)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        try:  # YAML accepts the usual slips in typed JSON: other quotes or none, a trailing comma, comments.
            return parse_yaml(re.sub("[“”„]", '"', text), path)
        except InputError:
            raise InputError(f"{path} is not JSON in UTF-8 ({error}). Mend it or remove it.") from None
