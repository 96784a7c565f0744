"""The bundle and settings that watched a build, as its record keeps them. No secret may go in: reports are shared."""

from importlib.metadata import version
from typing import Any

from blast_agent.watch.supervisor import Supervisor

_VERSION = version("blast-monitor")


def describe_setup(supervisor: Supervisor, recipe: str | None, **more: object) -> dict[str, Any]:
    pool, limits = supervisor.limits.pool, supervisor.limits.settings.of(recipe)
    signals = supervisor.limits.settings.signals_of(recipe)
    given = limits.model_copy(update={"signals": signals or None}).model_dump(exclude_none=True, exclude={"recipes"})
    return {
        "recipe": recipe,
        "bundle_id": supervisor.bundle_id,
        "pixel_mm": pool.pixel_mm,
        "level": pool.level,
        "limits": given if limits.bands or signals else None,
        "version": _VERSION,
        **more,
    }
