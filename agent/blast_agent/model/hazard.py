"""The hazard: the prior probability of a change at one step, as a table by run length."""

from collections.abc import Callable, Sequence

import numpy as np

from blast_agent.errors import InputError

Hazard = float | Sequence[float] | Callable[[int], float]


def hazard_table(hazard: Hazard, slots: int) -> np.ndarray:
    """h(1) ... h(slots), from a constant, a function, or a list whose last value holds from there on."""
    values = [hazard(tau) for tau in range(1, slots + 1)] if callable(hazard) else hazard
    table = np.atleast_1d(np.asarray(values, float))
    if table.ndim != 1 or not table.size or not np.all((table >= 0) & (table <= 1)):
        raise InputError("hazard must be a probability from 0 to 1, or a list or function of them.")
    if slots == 1 and (callable(hazard) or table.size > 1 or not 0 < table[0] < 1):
        raise InputError("hazard must be one number above 0 and below 1 for the calibrated model.")
    return np.pad(table[:slots], (0, max(slots - table.size, 0)), mode="edge")
