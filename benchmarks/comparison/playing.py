"""Playing a build to all methods, with branches: stretches that go on from some frame of it, but otherwise."""

import multiprocessing
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import TypeVar

from blast_agent.learning.recordings import Shot
from blast_training.evaluation.detectors import Detector, FrameResult
from comparison.scoring import Watch

BLOCK_FRAMES = 256
T = TypeVar("T")


class Player:
    """One build's run. Those of `methods` that no detector has could not be trained, and watch nothing."""

    def __init__(self, detectors: Sequence[Detector], methods: Sequence[str]) -> None:
        self._runs = [(each.start(), [method.name for method in each.methods]) for each in detectors]
        trained = {method.name: method for each in detectors for method in each.methods}
        self._untrained = [name for name in methods if name not in trained]
        self.watches = {name: Watch(name in trained and trained[name].model != "baseline") for name in methods}

    def play(self, shots: Iterable[Shot]) -> None:
        shots = iter(shots)
        while block := list(islice(shots, BLOCK_FRAMES)):
            for run, names in self._runs:
                for name, results in zip(names, run(block), strict=True):
                    self.watches[name].add(results)
            for name in self._untrained:
                self.watches[name].add(FrameResult(each.number, each.time_s, "idle", None, 0.0) for each in block)

    def branch(self, shots: Iterable[Shot], score: Callable[[Watch], T]) -> dict[str, T]:
        """Each method's score had these been the next frames. The run itself stays as it is.

        A forked process plays them, which copies any method's state with no help from the method.
        """
        context = multiprocessing.get_context("fork")
        receiver, sender = context.Pipe(duplex=False)

        def work() -> None:
            self.play(shots)
            sender.send({name: score(watch) for name, watch in self.watches.items()})

        child = context.Process(target=work)
        child.start()
        sender.close()  # So that the child's failure ends the wait.
        try:
            return receiver.recv()
        finally:
            child.join()
