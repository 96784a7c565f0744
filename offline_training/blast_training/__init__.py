"""The workstation side of blast-monitor. Its interface is `fit` and the `blast-train` command."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from blast_training.api import fit

__all__ = ["fit"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `blast-train` can start without the training libraries and name the missing one.
    if name == "fit":
        from blast_training.api import fit

        return fit
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
