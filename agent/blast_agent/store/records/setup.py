"""The bundle and settings that watched a build, as its record keeps them. No secret may go in: reports are shared."""

from importlib.metadata import version
from typing import Any

from blast_agent.supervisor import Supervisor

_VERSION = version("blast-monitor")


def describe_setup(supervisor: Supervisor, recipe: str | None, **more: object) -> dict[str, Any]:
    pool, limits = supervisor.limits.pool, supervisor.limits.settings.of(recipe)
    return {
        "recipe": recipe,
        "bundle_id": supervisor.bundle_id,
        "pixel_mm": pool.pixel_mm,
        "level": pool.level,
        "limits": limits.model_dump(exclude_none=True, exclude={"recipes"}) if limits.bands else None,
        "version": _VERSION,
        **more,
    }
