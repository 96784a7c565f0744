"""The settings file of `fleet`."""

import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field, field_validator

from blast_agent.links.mqtt.settings import MqttSettings, TopicName
from blast_agent.userfiles import Strict, anchored, read_yaml_model
from blast_agent.web.settings import WebSettings

MAX_CELLS = 2000
PORT = 8760


def is_page_address(text: str) -> bool:
    """Whether `text` is an HTTP(S) address. Nothing else may become a link: `javascript:` would run in the browser."""
    return re.fullmatch(r"https?://[^\s/@]+(/\S*)?", text) is not None and len(text) <= 500


def _page_address(text: str) -> str:
    if not is_page_address(text):
        raise ValueError("expected the address of the cell's page, such as http://printer-1:8750/")
    return text


class FleetSettings(Strict):
    """The fleet page's settings. docs/deployment.md explains each key."""

    mqtt: MqttSettings
    web: WebSettings = WebSettings(port=PORT)
    cells: dict[TopicName, Annotated[str, AfterValidator(_page_address)] | None] = Field({}, max_length=MAX_CELLS)
    """Cells to show even if the broker has never heard of them, each with its page's address if it needs one."""
    silent_after_s: float = Field(5.0, ge=2, le=3600)

    @field_validator("web", mode="before")
    @classmethod
    def _own_port(cls, web: Any) -> Any:
        return {"port": PORT} | (web or {}) if isinstance(web, dict | None) else web

    @field_validator("cells", mode="before")
    @classmethod
    def _may_be_a_list(cls, cells: Any) -> Any:
        if isinstance(cells, list) and all(isinstance(name, str) for name in cells):
            return dict.fromkeys(cells)
        return {} if cells is None else cells


def read_fleet_settings(path: Path) -> FleetSettings:
    """Read and check the settings, and make their paths absolute."""
    settings, folder = read_yaml_model(path, FleetSettings), path.absolute().parent
    web = settings.web
    if web.token_file:
        web = web.model_copy(update={"token_file": Path(anchored(folder, web.token_file))})
    return settings.model_copy(update={"mqtt": settings.mqtt.resolved(folder), "web": web})
