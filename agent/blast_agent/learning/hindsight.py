"""How a new bundle would have judged recorded builds, beside the alarms and the verdicts that they got."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import TypedDict

from blast_agent import Monitor
from blast_agent.bundle import Bundle
from blast_agent.errors import InputError
from blast_agent.learning.recorded import Recorded, same_camera
from blast_agent.learning.recordings import Recording, Shot
from blast_agent.learning.reels import MARGIN_S, Reel, frames_of
from blast_agent.learning.survey import play
from blast_agent.store.verdicts import OF_A_BUILD, VERDICTS
from blast_agent.views.records import Records

RECENT, SEARCHED = 5, 200
"""How many other builds are replayed, and among how many of the newest they are looked for."""


class Judged(TypedDict):
    """One build. The alarms are those in the `seconds` of footage that were replayed."""

    id: str
    learnt_from: bool
    verdict: str | None
    seconds: float
    then: int
    now: int
    remark: str
    """Which of the alarms then are raised again, by their verdicts; and any time that the bundle cannot watch."""


def recent(records: Records, learnt: Sequence[Recorded], recipes: set[str | None] | None) -> list[Recorded]:
    """The builds that were learnt from and the newest others of that recipe and camera, newest first."""

    def others() -> Iterator[Recorded]:
        for row in records.builds(SEARCHED, means=False):
            of_recipe = recipes is None or any(each["recipe"] in recipes for each in row["setups"])
            if of_recipe and all(row["id"] != each.id for each in learnt):
                try:
                    build = Recorded.read(records, row["id"])
                except InputError:  # Its footage is damaged, or has just gone.
                    continue
                if reels := [each for each in build.reels if same_camera(learnt[0].reels[0], each)]:
                    yield replace(build, reels=reels)

    return sorted([*learnt, *islice(others(), RECENT)], key=lambda each: -each.row["at"])


def judge(bundle: Bundle, build: Recorded, learnt_from: bool, most: int, recipes: set[str | None] | None) -> Judged:
    """Replay the first `most` frames of a build."""
    then: dict[str, tuple[str | None, bool]] = {}
    frames = blind = now = 0
    for reel in build.reels:
        numbers, in_alarm = [], []
        for reading in Monitor(bundle).update_many(play(_part(reel, build.id, most - frames, recipes), "Replaying")):
            numbers.append(reading.frame)
            in_alarm += [reading.frame] * (reading.state == "alarm")
            blind += reading.state == "blind"
            now += sum(each["kind"] == "process" and each["event"] == "raised" for each in reading.events)
        frames += len(numbers)
        for alarm in build.alarms if numbers else ():
            if numbers[0] <= alarm["frame"] <= numbers[-1] and (recipes is None or alarm["recipe"] in recipes):
                (first, last), margin = frames_of(alarm), MARGIN_S * reel.recording.fps
                again = any(first <= number <= last + margin for number in in_alarm)
                then[alarm["id"]] = alarm["verdict"], again or then.get(alarm["id"], (None, False))[1]
    fps, remarks = build.reels[0].recording.fps, []
    for verdict in (*VERDICTS, None):
        if found := [again for given, again in then.values() if given == verdict]:
            remarks.append(f"{sum(found)} of {len(found)} {verdict or 'unreviewed'} raised again")
    if missed := len([each for each in build.alarms if each["id"] not in then and each["verdict"] == "real"]):
        remarks.append(f"{missed} real not in this footage")
    if blind >= fps:
        remarks.append(f"blind for {blind / fps:.0f} s")
    return Judged(
        id=build.id,
        learnt_from=learnt_from,
        verdict=OF_A_BUILD.get(build.row["verdict"]),
        seconds=round(frames / fps, 1),
        then=len(then),
        now=now,
        remark="; ".join(remarks),
    )


def _part(reel: Reel, build: str, most: int, recipes: set[str | None] | None) -> Recording:
    def shots() -> Iterator[Shot]:
        for shot in islice(reel.recording.play(), most):
            if recipes is None or (shot.context or {}).get("recipe") in recipes:
                yield shot

    length = reel.recording.length
    return replace(reel.recording, name=f"build {build}", play=shots, length=length and min(length, most))
