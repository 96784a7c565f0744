"""The `context` section of the settings: how a machine's own names, units and clock map to ours."""

import re
from datetime import tzinfo
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import ConfigDict, Field, field_validator, model_validator

from blast_agent.context.fields import AXES, KEYS, SIGNALS
from blast_agent.support.text import Encoding
from blast_agent.tables.table import plain_name
from blast_agent.userfiles import Strict, read_yaml_model

TIMEOUT_S = 5.0
MOST_SIGNALS = 16
Seconds = Annotated[float, Field(gt=0, le=86_400)]

_LENGTHS = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "um": 0.001, "μm": 0.001, "inch": 25.4, "in": 25.4, "inches": 25.4}
_TIMES = {
    "s": 1.0,
    "sec": 1.0,
    "seconds": 1.0,
    "ms": 1e-3,
    "us": 1e-6,
    "μs": 1e-6,
    "ns": 1e-9,
    "min": 60.0,
    "h": 3600.0,
}
_SPEEDS = {f"{name}/{per}": mm / _TIMES[per] for name, mm in _LENGTHS.items() for per in ("s", "sec", "min")}
_UNITS = {
    **dict.fromkeys(AXES, _LENGTHS),
    "speed": _SPEEDS | {"ipm": 25.4 / 60, "ips": 25.4},
    "power": {"w": 1.0, "watt": 1.0, "watts": 1.0, "kw": 1000.0},
    "time": _TIMES,
}
_USUAL = {"speed": "mm/s, mm/min, m/min or inch/min", "power": "W, kW or percent", "time": "s, ms, us, ns or min"}


class ContextSettings(Strict):
    """How to read the machine's logs and live messages. docs/settings.md explains each key."""

    columns: dict[str, str] = Field(default={})
    signals: dict[str, str] = Field(default={}, max_length=MOST_SIGNALS)
    units: dict[str, str] = Field(default={})
    full_power_w: float | None = Field(default=None, gt=0, le=1e6)
    offset_s: float = Field(default=0.0, ge=-1e10, le=1e10)
    timezone: str | None = None
    dates: Literal["day_first", "month_first"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: Encoding | None = None
    live_encoding: Encoding | None = None

    @field_validator("columns", "signals", "units", mode="before")
    @classmethod
    def _may_be_left_empty(cls, section: Any) -> Any:
        return {} if section is None else section

    @field_validator("columns")
    @classmethod
    def _our_keys(cls, columns: dict[str, str]) -> dict[str, str]:
        columns = {"time" if key == "time_s" else key: name for key, name in columns.items()}
        if unknown := columns.keys() - {"time", "frame", *KEYS}:
            raise ValueError(
                f"{min(unknown)!r} is not one of time, frame, {', '.join(KEYS)}; write `our key: the machine's name`"
            )
        return columns

    @field_validator("units")
    @classmethod
    def _keys_with_units(cls, units: dict[str, str]) -> dict[str, str]:
        if unknown := units.keys() - {"position", "time", *SIGNALS}:
            raise ValueError(f"{min(unknown)!r} is not one of position, time, {', '.join(SIGNALS)}")
        return dict.fromkeys(AXES if "position" in units else (), units.get("position", "")) | {
            key: unit for key, unit in units.items() if key != "position"
        }

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        try:
            return name and ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError("is not a time zone that this computer knows; write UTC or Europe/Berlin, say") from None

    @model_validator(mode="after")
    def _known_units(self) -> Self:
        for key in self.units:
            self.scale(key)
        return self

    @model_validator(mode="after")
    def _signals_have_their_own_names(self) -> Self:
        ours = {plain_name(key): key for key in ("time", "time_s", "timestamp", "frame", "acknowledge", *KEYS)}
        theirs = {plain_name(self.columns.get(key, key)): key for key in ("time", *KEYS)}
        for name, source in self.signals.items():
            if not re.fullmatch(r"[^\W\d_]\w{0,31}", name):
                raise ValueError(
                    f"the signal {name!r} needs a name of up to 32 letters, digits and _, which begins with a letter; "
                    "write `our name: the machine's name`"
                )
            if other := ours.get(plain_name(name)):
                raise ValueError(f"the signal {name!r} has the name of {other}; give it another")
            ours[plain_name(name)] = name
            if (other := theirs.setdefault(plain_name(source), name)) != name:
                raise ValueError(f"the signal {name!r} is read from {source!r}, as {other} is")
        return self

    @property
    def zone(self) -> tzinfo | None:
        """The time zone of times that state none. None stands for this computer's."""
        return ZoneInfo(self.timezone) if self.timezone else None

    def scale(self, key: str, stated: str = "") -> float:
        """The factor from the machine's unit of `key` to ours. The settings overrule a unit `stated` in the log."""
        return self.scale_of(key, self.units.get(key) or stated)

    def scale_of(self, key: str, unit: str) -> float:
        """The factor from `unit` to our unit of `key` (mm, mm/s, W or s). Raises `ValueError` for an unknown unit."""
        name = unit.replace(" ", "").casefold()
        if name in ("", "-"):
            return 1.0
        if key == "power" and name in ("%", "percent"):
            if self.full_power_w is None:
                raise ValueError("power is in percent, so `context.full_power_w` must say what 100% is")
            return self.full_power_w / 100
        if name not in _UNITS[key]:
            raise ValueError(f"{unit!r} is no unit of {key}; expected {_USUAL.get(key, 'mm, cm, m, um or inch')}")
        return _UNITS[key][name]

    def knows_unit(self, key: str, unit: str) -> bool:
        name = unit.replace(" ", "").casefold()
        return name in _UNITS[key] or (key == "power" and name in ("%", "percent"))

    def keys_by_name(self) -> dict[str, str]:
        """Our key for each name that a machine may use, as `plain_name` gives it."""
        usual = {plain_name(key): key for key in ("time", *KEYS, *self.signals) if key not in self.columns}
        return usual | {plain_name(name): key for key, name in (self.columns | self.signals).items()}


class ContextMap(Strict):
    """The part of a settings file that says how to read a log. The agent's whole settings will do."""

    model_config = ConfigDict(extra="ignore")

    context: ContextSettings = ContextSettings()
    context_timeout_s: Seconds = TIMEOUT_S

    @model_validator(mode="before")
    @classmethod
    def _may_be_the_section_alone(cls, values: Any) -> Any:
        if not values.keys() & {"context", "context_timeout_s", "device_id", "source"}:
            return {"context": values}
        return {key: value for key, value in values.items() if value is not None}


def read_context_map(path: str | None) -> ContextMap:
    return read_yaml_model(Path(path), ContextMap) if path else ContextMap()
