"""The `store` section of the settings."""

from pydantic import Field

from blast_agent.userfiles import Strict


class StoreSettings(Strict):
    """The cap on the event store, in MB."""

    max_mb: float = Field(default=64, ge=0.1, le=4096)
