"""Playing several recordings at once, each in a process of its own.

The workers are forked, so they inherit the detectors and the recordings as they are. Where the system cannot fork
safely, which is anywhere but on Linux, the recordings are played one after another.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import cv2

from blast_agent.errors import InputError
from blast_agent.learning.progress import progress
from blast_training.evaluation.detectors import Detector, Method
from blast_training.evaluation.runner import T, run_trial
from blast_training.evaluation.trials import Trial

_play: Callable[[int], dict[str, Any]]


def _start_worker(play: Callable[[int], dict[str, Any]]) -> None:
    """Set up a worker: keep `play` for `_work`, leave Ctrl-C to the parent, and exit if the parent dies."""

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    global _play
    _play = play
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _work(index: int) -> dict[str, Any]:
    return _play(index)


def run_trials(
    trials: Sequence[Trial],
    detectors: Sequence[Detector],
    keeper: Callable[[Trial, Method], T],
    jobs: int | None,
) -> list[dict[str, T]]:
    """`run_trial` for each trial, `jobs` at a time; by default one for each core. Results are in the trials' order."""
    cv2.setNumThreads(1)  # As in the agent. OpenCV's thread pool would not survive a fork, either.
    lengths = [trial.recording.length or 0 for trial in trials]
    total = sum(lengths) if all(lengths) else None
    if sys.platform != "linux" or (jobs := min(jobs or len(os.sched_getaffinity(0)), len(trials))) < 2:
        with progress("Playing", total) as advance:
            return [run_trial(trial, detectors, keeper, advance) for trial in trials]

    context = multiprocessing.get_context("fork")
    done, stop = context.RawArray("q", len(trials)), context.RawValue("b")

    def play(index: int) -> dict[str, T]:
        def count(frames: int) -> None:
            done[index] += frames
            if stop.value:
                raise CancelledError

        tallies = run_trial(trials[index], detectors, keeper, count)
        for tally in tallies.values():
            del tally.trial  # It holds closures, which cannot be pickled. The parent puts it back.
        return tallies

    with ProcessPoolExecutor(jobs, context, _start_worker, (play,)) as pool:
        try:
            longest_first = sorted(range(len(trials)), key=lambda index: -lengths[index])
            futures = {index: pool.submit(_work, index) for index in longest_first}
            pending, shown = set(futures.values()), 0
            with progress("Playing", total) as advance:  # After the fork, since the progress bar starts a thread.
                while pending:
                    finished, pending = wait(pending, 0.2, FIRST_EXCEPTION)
                    for future in finished:
                        future.result()
                    advance((frames := sum(done)) - shown)
                    shown = frames
        except BrokenProcessPool:
            raise InputError(
                "A worker was killed, by a lack of memory or by a decoder's crash. Try --jobs 1."
            ) from None
        finally:
            stop.value = 1
            pool.shutdown(cancel_futures=True)
    runs = [futures[index].result() for index in range(len(trials))]
    for trial, run in zip(trials, runs, strict=True):
        for tally in run.values():
            tally.trial = trial
    return runs
