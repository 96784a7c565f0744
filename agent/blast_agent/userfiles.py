"""Reading the small text files that people write: any usual encoding, and every mistake named at once."""

import codecs
import difflib
import os
import re
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError

from blast_agent.errors import InputError

MAX_SETTINGS_BYTES = 256 * 1024
Model = TypeVar("Model", bound=BaseModel)
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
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
    """Decode a file of at most `limit` bytes, saved as UTF-8, UTF-16, UTF-32 or Windows-1252."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit:,} bytes. Is it the right file?")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            return re.sub(r"\r+\n?", "\n", data.decode(encoding)).rstrip("\x1a")
        except UnicodeError:
            continue
    raise InputError(f"{path} is not text in a known encoding; save it as UTF-8.")


class _Loader(yaml.BaseLoader):
    """Leaves scalars as text, for pydantic to convert: `device_id: 007` and `recipe: no` stay as typed."""

    def construct_scalar(self, node: Any) -> Any:
        value = super().construct_scalar(node)
        return None if node.style is None and value in ("", "~", "null", "Null", "NULL") else value

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, value in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(None, None, f"the key {key.value!r} is given twice", key.start_mark)
                if isinstance(value, yaml.ScalarNode) and _CONTROL.search(value.value):  # As "D:\new" does.
                    raise yaml.MarkedYAMLError(None, None, f"{key.value!r} holds a control character", key.start_mark)
                seen.add(key.value)
        mapping = super().construct_mapping(node, deep)
        merged = mapping.pop("<<") if isinstance(mapping.get("<<"), dict) else {}
        return {**merged, **mapping}


def read_yaml_model(path: Path, model: type[Model]) -> Model:
    """Read a YAML file into `model`."""
    text = read_text(path, MAX_SETTINGS_BYTES).replace("\u00a0", " ")
    text = re.sub(r"[ \t]+$", "", text, flags=re.MULTILINE)
    try:
        documents = [each for each in yaml.load_all(text, _Loader) if each is not None]
    except yaml.MarkedYAMLError as error:
        # The error's own text quotes the line, which may hold a password.
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(
            f"{path}, line {line}: {error.problem}. Write `key: value`, indent with spaces rather than tabs, "
            "and put single quotes round a value that holds \\, # or a colon."
        ) from None
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"{path} is not YAML text; save it as UTF-8 with `key: value` lines.") from None
    if len(documents) > 1 or not all(isinstance(each, dict) for each in documents):
        raise InputError(f"{path} must hold one YAML document of `key: value` lines.")
    return validate(documents[0] if documents else {}, model, str(path))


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
