"""Reading the small text files that people write: every mistake is named at once."""

import difflib
import logging
import os
import re
import typing
from collections import ChainMap
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError

from blast_agent.errors import InputError
from blast_agent.support.text import UNDECODED, decode

log = logging.getLogger(__name__)

MAX_SETTINGS_BYTES = 256 * 1024
Model = TypeVar("Model", bound=BaseModel)
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_SLIPS = {
    r"^[A-Za-z]:[\\/]|^\\\\\w|^\.{1,2}\\|^[\w-]++(\\[\w -]++)++\.\w{2,5}$": (
        "is a Windows path, and is taken as the name of one file; give the path on this machine, with /"
    ),
    r"[\u00ad\u200b-\u200f\u202a-\u202e\u2060\ufeff]": "holds an invisible character; type it anew",
    r"\$\{\w{1,80}[}:]|^\$[A-Z_]{2,}+(/|$)|^%[A-Za-z_]{3,}+%": "names a variable, which is not filled in; write it out",
    r"^<[\w -]++>$": "looks like a placeholder; put your own in its place",
}
"""Patterns of likely typing mistakes that YAML accepts, each with a warning that follows "the value of KEY"."""
_UNQUOTED_SLIPS = {
    r"^[“”„‘’‚«»´]|[“”‘’»]$": "has curly quotes, which become part of it; use straight ones, or none",
    r"\S#\s|\s(//|;)\s": "includes what looks like a comment; begin a comment with a space and #",
    r"[,;]$": "ends in a comma or semicolon, which becomes part of it",
    r"^(None|NONE|nil)$": "is that word, and not an empty value; leave the key out for none",
}
_RUN_TOGETHER = (
    "a value has run into a key, and is not shown in case it is a password; "
    "write `key: value` with the space, and put single quotes round a value that holds a comma"
)


class Strict(BaseModel):
    """Settings in which an unknown key, NaN or infinity is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True)


def anchored(folder: Path, name: str | Path) -> str:
    """A path from a settings file in `folder`. It stays text, since options may follow it after a #."""
    return os.path.join(folder, os.path.expanduser(name))  # noqa: PTH111, PTH118 - Path raises on ~unknown


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes. It may hold `UNDECODED`."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit:,} bytes. Is it the right file?")
    if "\0" in (text := decode(data.replace(b"\r\r\n", b"\n"))).rstrip("\0"):
        raise InputError(f"{path} is not UTF-8 text; save it as UTF-8.")
    return text.rstrip("\x1a")


def read_secret_text(path: Path, limit: int) -> str:
    """The text of a file in which every character matters."""
    if UNDECODED in (text := read_text(path, limit)):
        raise InputError(f"{path} is not UTF-8 text; save it as UTF-8.")
    return text


class _Loader(yaml.BaseLoader):
    """Leaves scalars as text, for pydantic to convert: `device_id: 007` and `recipe: no` stay as typed."""

    def __init__(self, text: str, path: Path) -> None:
        self._path = path
        self._indents = {match.end() - 1 for match in re.finditer(r"^ *+\t(?=[ \t]*+[^#\n])", text, re.MULTILINE)}
        super().__init__(text)

    def peek(self, index: int = 0) -> str:
        """Read a tab as a space unless it indents. YAML allows such tabs, and PyYAML almost never does."""
        char = super().peek(index)
        return " " if char == "\t" and (self.flow_level or self.pointer + index not in self._indents) else char

    def construct_scalar(self, node: Any) -> Any:
        value = super().construct_scalar(node)
        if UNDECODED in value:
            raise InputError(
                f"{self._path}, line {node.start_mark.line + 1} is not UTF-8 text; save the file as UTF-8."
            )
        if node.tag.startswith("!"):
            problem = "a value begins with !, which makes a tag of it, and none is known"
            raise yaml.MarkedYAMLError(None, None, problem, node.start_mark)
        if node.style in ("|", ">"):
            return value.rstrip("\n")
        return None if node.style is None and value in ("", "~", "null", "Null", "NULL") else value

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, value in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(None, None, f"the key {key.value!r} is given twice", key.start_mark)
                if isinstance(value, yaml.ScalarNode):
                    self._check(key, value)
                seen.add(key.value)
        mapping = super().construct_mapping(node, deep)
        bases = mapping.get("<<")
        bases = bases if isinstance(bases, list) else [bases]
        if all(isinstance(base, dict) for base in bases):
            del mapping["<<"]
            return dict(ChainMap(mapping, *bases))
        return mapping

    def _check(self, key: yaml.ScalarNode, value: yaml.ScalarNode) -> None:
        """Refuse a control character, and warn of a likely slip. The value is never shown: it may be a password."""
        if _CONTROL.search(value.value.rstrip("\n") if value.style in ("|", ">") else value.value):  # As "D:\new" does.
            raise yaml.MarkedYAMLError(None, None, f"{key.value!r} holds a control character", key.start_mark)
        slips = _SLIPS if value.style else _SLIPS | _UNQUOTED_SLIPS
        slip = next((text for pattern, text in slips.items() if re.search(pattern, value.value)), None)
        if value.style is None and value.start_mark.line < value.end_mark.line and re.search(r"\s\w+[:=]", value.value):
            slip = "runs on into the next line; indent that less, and write it as `key: value`"
        if slip and re.fullmatch(r"[\w .-]{1,60}", key.value):
            log.warning("%s, line %d: the value of %s %s.", self._path, key.start_mark.line + 1, key.value, slip)


def read_yaml_model(path: Path, model: type[Model]) -> Model:
    """Read a YAML file into `model`."""
    return validate(parse_yaml(read_text(path, MAX_SETTINGS_BYTES), path), model, str(path))


def parse_yaml(text: str, path: Path) -> dict[str, Any]:
    """The keys and values of `text`, which is the content of `path`. Every scalar is text, or None."""
    if len(text) > MAX_SETTINGS_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_SETTINGS_BYTES:,} bytes. Is it the right file?")
    text = "\n".join(line.rstrip(" \t") for line in text.replace("\u00a0", " ").split("\n"))
    documents = []
    try:
        loader = _Loader(text, path)
        while loader.check_data():
            documents.append(loader.get_data())
    except yaml.MarkedYAMLError as error:
        # The error's own text quotes the line, which may hold a password.
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(
            f"{path}, line {line}: {error.problem}. Write `key: value`, indent with spaces rather than tabs, "
            "and put single quotes round a value that holds \\, # or a colon, or begins with a sign."
        ) from None
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"{path} is not YAML text; save it as UTF-8 with `key: value` lines.") from None
    documents = [each for each in documents if each is not None]
    if len(documents) > 1 or not all(isinstance(each, dict) for each in documents):
        raise InputError(f"{path} must hold one YAML document of `key: value` lines.")
    return documents[0] if documents else {}


def validate(values: Any, model: type[Model], where: str) -> Model:
    """Build `model`, or raise one error that lists every bad key."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problems = [_explain(each, model) for each in error.errors()[:20]]
        if _RUN_TOGETHER in problems:  # The other unknown keys may be pieces of the same password.
            problems = [_RUN_TOGETHER]
        raise InputError(f"{where}:" + "".join(f"\n  {problem}" for problem in problems)) from None


def _explain(error: Mapping[str, Any], model: type[BaseModel]) -> str:
    location = [str(part) for part in error["loc"]]
    key = ".".join(location)
    if error["type"] == "extra_forbidden":
        if re.search("[:@=]", location[-1]):
            return _RUN_TOGETHER
        if location[-1].isdecimal() and error["input"] is None:
            return f"unknown key {key!r}; if a comma is part of a number, write it as 12.5 or 1200"
        return f"unknown key {key!r}; {_hint(_section(model, location[:-1]), location[-1].lower())}"
    if error["type"] == "missing":
        return f"{key!r} is required"
    if key and error["type"] == "model_type":
        fields = _section(model, location).model_fields
        first = max(fields, key=lambda name: fields[name].is_required())
        return f"{key!r} must be a section of keys, as in `{location[-1]}: {{{first}: ...}}`"
    if key and error["input"] is None:
        return f"{key!r} has no value; give one, or leave the key out"
    message = error["msg"].removeprefix("Value error, ")
    if error["type"] in ("float_parsing", "int_parsing"):
        message += "; write it bare, as 12.5 or 1200, with a point for a decimal comma, no unit and no thousands mark"
    return f"{key}: {message}" if key else message


def _section(model: type[BaseModel], location: list[str]) -> type[BaseModel]:
    for part in location:
        if field := model.model_fields.get(part):
            model = _inner_model(field.annotation) or model
    return model


def _hint(model: type[BaseModel], unknown: str) -> str:
    known = [field.alias or name for name, field in model.model_fields.items()]
    homes = [repr(f"{name}.{unknown}") for name in known if unknown in _section(model, [name]).model_fields]
    if homes and unknown not in known:
        return f"did you mean {' or '.join(homes)}?"
    nearest = difflib.get_close_matches(unknown, known, n=1, cutoff=0.5)
    return f"did you mean {nearest[0]!r}?" if nearest else f"the keys here are {', '.join(known)}"


def _inner_model(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_inner_model, typing.get_args(annotation))), None)
