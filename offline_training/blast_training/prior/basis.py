"""The eigenvectors of the prior's precision: a stored matrix P (`dense`), or the 2-D cosine transform (`cosine`)."""

from typing import TYPE_CHECKING

from blast_agent.errors import InputError
from blast_agent.learning.settings import MAX_CELLS

if TYPE_CHECKING:
    from blast_training.settings import TrainSettings

MAX_DENSE_CELLS = {"calibrated": 80 * 80, "paper": 80 * 80, "unstructured": MAX_CELLS}
"""The largest grid that each model can fit without the cosine basis."""
MAX_WINDOW_CELLS = 40_000_000
"""The limit on `window` × cells for the paper's models, whose state is several arrays of that size."""


def choose_basis(grid: tuple[int, int], settings: "TrainSettings") -> str:
    """Return `dense` or `cosine`. Raise `InputError` if the model cannot be fitted on this grid as asked."""
    cells, named, limit = grid[0] * grid[1], f"grid {grid[0]}x{grid[1]}", MAX_DENSE_CELLS[settings.model]
    cosine_possible = settings.model != "unstructured" and settings.filter == "plus"
    if settings.basis == "cosine" and not cosine_possible:
        raise InputError("basis: cosine needs a DGMRF with the plus filter. Leave basis out.")
    cosine = cosine_possible and settings.basis != "dense"
    # The paper's model stores P in either basis, so its limit holds in both.
    if settings.model == "calibrated" and cosine:
        return "cosine"
    if cells > limit:
        raise InputError(
            f"A dense basis cannot fit {named}: the limit is {limit:,} cells, and a full P would take "
            f"{4 * cells**2 / 1e9:,.1f} GB. Give a coarser --grid, or use the calibrated model with the plus "
            "filter, whose cosine basis needs no dense P."
        )
    if settings.model != "calibrated" and cells * settings.window > MAX_WINDOW_CELLS:
        raise InputError(
            f"window × cells must not pass {MAX_WINDOW_CELLS:,}. Give a coarser --grid or a shorter window."
        )
    return "cosine" if cosine and settings.model == "paper" else "dense"
