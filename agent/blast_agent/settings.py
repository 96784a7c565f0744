"""The agent's settings file, which the commands name with `--config`."""

import os
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from blast_agent.context.fields import recipe_name
from blast_agent.context.settings import TIMEOUT_S, ContextSettings
from blast_agent.links.mqtt.settings import MqttSettings, SparkplugSettings, TopicName
from blast_agent.links.opcua.settings import OpcUaSettings
from blast_agent.pool.settings import LimitSettings, PoolSettings
from blast_agent.sources import SourceSettings
from blast_agent.sources.address import split_options
from blast_agent.store.settings import RecordSettings, StoreSettings
from blast_agent.userfiles import Strict, anchored, read_yaml_model
from blast_agent.web.settings import WebSettings

SYSTEM_SETTINGS, SYSTEM_STATE = Path("/etc/blast-monitor"), Path("/var/lib/blast-monitor")
"""The systemd unit's folders for settings and state. A command run from a shell must find the same state."""
Seconds = Annotated[float, Field(gt=0, le=86_400)]


class EvidenceSettings(Strict):
    """The cap on the alarms' pictures and clips, in MB."""

    max_mb: float = Field(default=1000, ge=0, le=1e7)


class Settings(Strict):
    """All of the agent's settings. docs/settings.md explains each key."""

    device_id: TopicName = "cell"
    bundle: Path | None = None
    source: SourceSettings
    recipes: dict[str, Path] = Field({}, max_length=200)
    state_dir: Path = Field(default_factory=lambda: Path(os.environ.get("STATE_DIRECTORY") or "state"))
    shadow: bool = False
    blind_after_s: Seconds = 3.5
    context_timeout_s: Seconds = TIMEOUT_S
    context: ContextSettings = ContextSettings()
    mqtt: MqttSettings | None = None
    sparkplug: SparkplugSettings | None = None
    opcua: OpcUaSettings | None = None
    web: WebSettings | None = None
    store: StoreSettings = StoreSettings()
    evidence: EvidenceSettings = EvidenceSettings()
    records: RecordSettings = RecordSettings()
    pool: PoolSettings = PoolSettings()
    limits: LimitSettings = LimitSettings()

    @field_validator("recipes", "context", "store", "evidence", "records", "pool", "limits", mode="before")
    @classmethod
    def _may_be_left_empty(cls, section: Any) -> Any:
        return {} if section is None else section

    @field_validator("source", mode="before")
    @classmethod
    def _may_be_only_an_address(cls, source: Any) -> Any:
        return {"uri": source} if isinstance(source, str) else source

    @field_validator("recipes", mode="before")
    @classmethod
    def _names_that_a_machine_can_send(cls, recipes: Any) -> Any:
        if not isinstance(recipes, dict):
            return recipes
        return {recipe_name(name): path for name, path in recipes.items()}

    @model_validator(mode="after")
    def _a_broker_needs_a_name(self) -> Self:
        if self.mqtt and "device_id" not in self.model_fields_set:
            raise ValueError("`mqtt` needs `device_id`, a name that no other agent on the broker has; add it")
        return self

    @model_validator(mode="after")
    def _sparkplug_needs_a_broker(self) -> Self:
        if self.sparkplug and not self.mqtt:
            raise ValueError("`sparkplug` speaks to the broker under `mqtt`; add that section")
        return self

    @model_validator(mode="after")
    def _nodes_have_known_units(self) -> Self:
        for key, source in self.opcua.inputs(self.context).items() if self.opcua else ():
            if source.unit:
                self.context.scale_of(key, source.unit)
        return self

    @model_validator(mode="after")
    def _limited_signals_are_named(self) -> Self:
        for limits in (self.limits, *self.limits.recipes.values()):
            if unknown := limits.signals.keys() - self.context.signals.keys():
                raise ValueError(f"`limits.signals` has {min(unknown)!r}, which `context.signals` does not name")
        return self

    @model_validator(mode="after")
    def _limits_in_mm_need_a_scale(self) -> Self:
        if self.limits.need_a_scale and not self.pool.pixel_mm:
            raise ValueError("`limits` in mm need `pool.pixel_mm`; add it, or use `width_px` and `area_px`")
        return self


def read_settings(path: Path) -> Settings:
    """Read and check the settings, and make their paths absolute."""
    settings = read_yaml_model(path, Settings)
    folder = path.absolute().parent
    chosen = "state_dir" in settings.model_fields_set or os.environ.get("STATE_DIRECTORY")
    if folder == SYSTEM_SETTINGS and not chosen and not (folder / "state").exists():
        settings = settings.model_copy(update={"state_dir": SYSTEM_STATE / path.stem})

    def placed(name: Path) -> Path:
        return Path(anchored(folder, name))

    source = settings.source.resolved(folder)
    if source.context_map is None and (source.context or "context" in split_options(source.uri)[1]):
        source = source.model_copy(update={"context_map": str(path.absolute())})
    web = settings.web
    if web and web.token_file:
        web = web.model_copy(update={"token_file": placed(web.token_file)})
    return settings.model_copy(
        update={
            "bundle": settings.bundle and placed(settings.bundle),
            "source": source,
            "recipes": {recipe: placed(bundle) for recipe, bundle in settings.recipes.items()},
            "state_dir": placed(settings.state_dir),
            "mqtt": settings.mqtt and settings.mqtt.resolved(folder),
            "opcua": settings.opcua and settings.opcua.resolved(folder),
            "web": web,
        }
    )
