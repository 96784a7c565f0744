"""One `ChangeFilter` for while the machine's log is known, and one that goes by the picture alone."""

import numpy as np

from blast_agent.model.filter import ChangeFilter, Expectation, Learnt
from blast_agent.model.machine import MACHINE_TERMS, PICTURE_TERMS
from blast_agent.model.parameters import Arrays, named
from blast_agent.model.rules import Rules

TERMS = {"picture": PICTURE_TERMS, "machine": MACHINE_TERMS}


def filter_names(rules: Rules) -> list[str]:
    return list(TERMS) if rules.log else ["picture"]


class Filters:
    """The picture's filter runs beside the machine's, a round at a time, so that it is ready when the log fails."""

    def __init__(self, rules: Rules, arrays: Arrays) -> None:
        self._rules, self._arrays = rules, arrays
        looks = {"looks": arrays["looks"]}
        self._all = {
            name: ChangeFilter(rules, TERMS[name], named(arrays, name) | looks) for name in filter_names(rules)
        }
        self.name, self.current = "picture", self._all["picture"]
        self._behind: list[np.ndarray] = []
        self._missed = 0
        """The steps that the machine's filter has not had since its last."""

    def choose(self, name: str) -> None:
        if name != self.name:
            self._catch_up()
            self.name, self.current = name, self._all[name]
            if name == "machine":
                self.current.forget(self._missed / self._rules.steps(self._rules.tuning.level_s))
            self._missed = 0

    def keep(self, row: np.ndarray) -> None:
        """Count the next of the rows that `current` has weighed."""
        self.current.keep(1)
        if self.name == "picture":
            self._missed += 1
        else:
            self._behind.append(row)
            if len(self._behind) >= self._all["picture"].room:
                self._catch_up()

    def pause(self, seconds: float) -> None:
        for each in self._catch_up():
            each.forget(seconds / self._rules.tuning.cooling_s)

    def rebase(self, shift: np.ndarray, steps: int, error: np.ndarray | float = 0.0) -> None:
        """Take a shift as the new level. `error` is what `current` had besides, which the other need not have had."""
        for each in self._catch_up():
            each.rebase(shift + error * (each is self.current), steps)

    def resume(self, levels: dict[str, Expectation], steps: int) -> None:
        """Take these as the new levels, known from so many steps."""
        for name, each in zip(self._all, self._catch_up(), strict=True):
            each.rebase(each.expectation.errors(levels[name].mean), steps)

    def learnt(self) -> list[Learnt]:
        return [each.learnt for each in self._catch_up()]

    def unlearn(self, earlier: list[Learnt], steps: int) -> None:
        """Go back to what had been `learnt` some steps ago. The part has gone on meanwhile."""
        for each, learnt in zip(self._catch_up(), earlier, strict=True):
            each.learnt = learnt
            each.forget(steps / self._rules.steps(self._rules.tuning.cooling_s))

    def restart(self) -> None:
        """Go back to the references' level."""
        for name, each in zip(self._all, self._catch_up(), strict=True):
            each.restart(self._arrays[f"{name}_mean"])

    def from_references(self, row: np.ndarray) -> np.ndarray:
        """A row's error from the references' level."""
        return self.current.expectation._replace(mean=self._arrays[f"{self.name}_mean"]).errors(row)

    def expectations(self, shift: np.ndarray, error: np.ndarray | float = 0.0) -> dict[str, Expectation]:
        """What each filter expects now, with a shift added. `error` is as for `rebase`."""
        filters = zip(self._all, self._catch_up(), strict=True)
        return {name: each.expectation.shifted(shift + error * (each is self.current)) for name, each in filters}

    def _catch_up(self) -> list[ChangeFilter]:
        """Returns all the filters, up to date."""
        rows, picture = self._behind, self._all["picture"]
        while rows:
            block, rows = rows[: picture.room], rows[picture.room :]
            picture.weigh(np.delete(block, np.s_[PICTURE_TERMS:MACHINE_TERMS], axis=1))
            picture.keep(len(block))
        self._behind = []
        return list(self._all.values())
