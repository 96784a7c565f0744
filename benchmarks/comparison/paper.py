"""The paper's simulated experiments: three changes of a 25×25 picture, and a 42×46 melt pool."""

import math

from blast_training.evaluation.detectors import FrameResult, Method
from blast_training.evaluation.tally import Tally
from blast_training.evaluation.trials import Trial
from blast_training.simulate.paper import SCENARIOS, simulate_experiment
from comparison.bench import Bench, play
from comparison.markdown import table
from comparison.page import DEFAULT, Score

THREE = SCENARIOS[:3]


class Restarts(Tally):
    """A restart is a frame at which the MAP run length fails to grow, short of the window's end."""

    def __init__(self, trial: Trial, method: Method) -> None:
        super().__init__(trial, method)
        self.restart_delay = math.inf
        self.spurious = 0

    def take(self, result: FrameResult) -> None:
        if result.belief and self.last and self.last.belief:
            run = result.belief.map_run_length
            if run <= self.last.belief.map_run_length and run < result.belief.run_lengths[-1]:
                if self.is_good(result.frame) or math.isfinite(self.restart_delay):
                    self.spurious += 1
                else:
                    self.restart_delay = result.frame - (self.trial.change_frame or 0)
        super().take(result)


def _restarts(tallies: list[Restarts]) -> Score:
    return Score([t.restart_delay for t in tallies], sum(t.spurious for t in tallies), "frames")


def _unchanged(tallies: list[Restarts]) -> int:
    return sum(t.frames - 2 for t in tallies)  # The first frame and the changed one are not.


def experiments(bench: Bench) -> None:
    page, played = bench.page, {}
    for index, scenario in enumerate(SCENARIOS):
        seeds = range(bench.seed + 100 * index, bench.seed + 100 * index + bench.scale.scene_seeds)
        made = (simulate_experiment(scenario, seed) for seed in seeds)
        played[scenario] = play(((Trial.of(run), bench.train([good.recording])) for good, run in made), Restarts)
        page.compare(f"Paper, {scenario}", {n: Score.of(t, "frames") for n, t in played[scenario].items()})

    def pooled(name: str, scenarios: tuple[str, ...]) -> list[Restarts]:
        return [tally for scenario in scenarios for tally in played[scenario][name]]

    alarms = (
        [
            name,
            *(Score.of(played[each][name], "frames") for each in SCENARIOS),
            sum(t.false_alarms for t in pooled(name, SCENARIOS)),
        ]
        for name in bench.methods
    )
    parts = [
        f"Median delay of the alarm in frames ({bench.scale.scene_seeds} of each):",
        table(("Method", *SCENARIOS, "False alarms"), alarms),
    ]
    if models := [name for name in ("paper", "unstructured") if name in bench.methods]:
        rows = (
            [
                name,
                *(_restarts(played[each][name]) for each in SCENARIOS),
                f"{_restarts(runs).false_alarms}/{_unchanged(runs)}",
            ]
            for name in models
            for runs in [pooled(name, SCENARIOS)]
        )
        parts += [
            "Median delay of the MAP run length's restart, which is what the paper plots:",
            table(("Method", *SCENARIOS, "Restarts on unchanged frames"), rows),
        ]
    page.section("The paper's simulated experiments", *parts)
    page.enter_tallies("The paper's simulated changes", {name: pooled(name, SCENARIOS) for name in bench.methods})

    if DEFAULT in bench.methods:
        score = Score.of(pooled(DEFAULT, THREE), "frames")
        met = score.within(2) == len(score.delays) and not score.false_alarms
        aim = "The paper's three changes: an alarm within 2 frames, none before"
        page.target(aim, f"{score.share(2)}, {score.false_alarms} before", met)
    if "paper" in bench.methods:
        score, frames = _restarts(pooled("paper", THREE)), _unchanged(pooled("paper", THREE))
        met = score.within(6) == len(score.delays) and score.false_alarms <= 0.02 * frames
        aim = "The same: `paper` restarts within 6 frames, and on at most 2% of unchanged frames"
        page.target(aim, f"{score.share(6)}, {score.false_alarms}/{frames} unchanged", met)
