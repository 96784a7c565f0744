"""The `records` section of the settings."""

from pydantic import Field

from blast_agent.userfiles import Strict


class RecordSettings(Strict):
    max_mb: float = Field(default=5000, ge=0.1, le=1e7)
    pause_s: float = Field(default=600, gt=0, le=7 * 86_400)
    footage_mb: float = Field(default=0, ge=0, le=1e9)
