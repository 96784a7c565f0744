"""Reading a source in a process of its own, so that a camera or decoder that hangs cannot take the agent with it."""

from blast_agent.sources.capture.supervisor import Capture

__all__ = ["Capture"]
