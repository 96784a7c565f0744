"""The workstation side of blast-monitor. Its interface is `fit` and the `blast-train` command."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from blast_training.api import fit

__all__ = ["fit"]


def __getattr__(name: str) -> Any:
    # On demand, so that the command can name a missing library.
    if name == "fit":
        from blast_training.api import fit

        return fit
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
