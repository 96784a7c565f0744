"""The `store` and `records` sections of the settings. See docs/settings.md."""

from pydantic import Field

from blast_agent.userfiles import Strict


class StoreSettings(Strict):
    """Stored settings may give `max_mb`. It limits nothing, since events are kept for good."""

    max_mb: float = Field(default=64, ge=0.1, le=4096)


class RecordSettings(Strict):
    """The caps on the records and the footage, and the pause that ends an unnamed build."""

    max_mb: float = Field(default=5000, ge=0.1, le=1e7)
    pause_s: float = Field(default=600, gt=0, le=7 * 86_400)
    footage_mb: float | None = Field(default=None, ge=0, le=1e9)
    """None keeps the first part of each recent build, and 0 keeps nothing."""
