"""Recorded builds as references: which are refused, and what is left out of the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from shlex import quote

import numpy as np

from blast_agent.errors import InputError
from blast_agent.learning.fitting import RATE_TOLERANCE
from blast_agent.learning.gate import lit_level, runs
from blast_agent.learning.recordings import Recording
from blast_agent.learning.reels import MARGIN_S, Reel, Scan, reels_in, scan
from blast_agent.store.database import Row
from blast_agent.support.numbers import size_text
from blast_agent.views.records import Records

LEAST_CUT_S = 2.0
"""A shorter stretch between two alarms is left out with them."""
SEARCHED = 4
"""A build is searched for good frames through this many times as much footage as is wanted of it."""


@dataclass(frozen=True)
class Recorded:
    """A build's summary, its process and its blind incidents, and its footage."""

    row: Row
    alarms: list[Row]
    outages: list[Row]
    reels: list[Reel]

    @classmethod
    def read(cls, records: Records, build: str) -> "Recorded":
        incidents = records.incidents(build)
        alarms, outages = ([each for each in incidents if each["kind"] == kind] for kind in ("process", "blind"))
        return cls(records.build(build), alarms, outages, reels_in(records.footage(build)))

    @property
    def id(self) -> str:
        return str(self.row["id"])

    @property
    def name(self) -> str:
        """As `refit` names a build in a pack. A `#` would begin the name of a cut."""
        return f"build {self.id.replace('/', '-').replace('#', '＃')}, footage"


def recipe_of(builds: Sequence[Recorded], asked: str | None) -> str | None:
    """The recipe whose footage is learnt: `asked` if every build used it, else the one that they mostly did."""
    if asked is not None and all(any(s["recipe"] == asked for s in each.row["setups"]) for each in builds):
        return asked
    by_recipe = {each.row["recipe"]: each.id for each in builds}
    if len(by_recipe) > 1:
        told = ", ".join(f'{id_} has "{name}"' if name else f"{id_} has none" for name, id_ in by_recipe.items())
        raise InputError(f"The builds are of different recipes: {told}. Learn each recipe from its own builds.")
    return builds[0].row["recipe"]


def same_camera(one: Reel, other: Reel) -> bool:
    alike = (one.shape, one.depth, one.recording.unit) == (other.shape, other.depth, other.recording.unit)
    return alike and abs(other.recording.fps / one.recording.fps - 1) <= RATE_TOLERANCE


def check_verdicts(builds: Sequence[Recorded]) -> None:
    """Raise `InputError` if somebody has found a fault in one of them."""
    for each in builds:
        wrong = "Choose a good build. If that verdict is wrong, change it on the page, or with `blast-agent review"
        if each.row["verdict"] == "real":
            change = f"{wrong} --build {quote(each.id)} --verdict false`"
            raise InputError(f"Build {each.id} has the verdict `real`: it is faulty. {change}.")
        for alarm in (alarm["id"][:8] for alarm in each.alarms if alarm["verdict"] == "real"):
            raise InputError(
                f"Alarm {alarm} in build {each.id} has the verdict `real`. {wrong} {alarm} --verdict false`."
            )


def check_footage(builds: Sequence[Recorded]) -> None:
    """Raise `InputError` unless all were filmed at work, by one camera."""
    for each in builds:
        if not each.reels:
            raise InputError(
                f"No footage is kept of build {each.id}. Choose a more recent build. To keep more from now on, "
                "raise `records.footage_mb` in the settings, and see that the disk has room."
            )
        if not (each.row["watching_s"] or each.row["alarm_s"]) and each.row["blind_s"] < LEAST_CUT_S:
            raise InputError(f"The laser was not seen on in build {each.id}. Choose one in which a part was made.")
    (first, one), *others = ((each.id, reel) for each in builds for reel in each.reels)
    for id_, other in others:
        if not same_camera(one, other):
            raise InputError(
                f"The footage is of different cameras or camera settings: build {first} has {_camera(one)}, and build "
                f"{id_} has {_camera(other)}. Choose builds that were made since the camera last changed."
            )


def _camera(reel: Reel) -> str:
    unit = f" in {reel.recording.unit}" if reel.recording.unit else ""
    return f"frames {size_text(reel.shape)} ({reel.depth}{unit}, {reel.recording.fps:.3g} a second)"


def references(
    builds: Sequence[Recorded], roi: tuple[int, ...] | None, recipes: set[str | None] | None
) -> tuple[list[Recording], list[str]]:
    """The good footage of `recipes`, or with None of all; and a sentence on each thing that was left out."""
    share = builds[0].reels[0].most_frames // len(builds)
    scans = [list(_scans(each, SEARCHED * share, roi, recipes)) for each in builds]
    lit = lit_level(np.concatenate([each.contrast for of_build in scans for each in of_build]))
    found: list[Recording] = []
    notes: list[str] = []
    for build, of_build in zip(builds, scans, strict=True):
        cuts, said = _cuts(build, of_build, lit, share)
        if not cuts:
            raise InputError(" ".join([*said, f"That leaves nothing of build {build.id}. Choose another."]))
        found, notes = found + cuts, notes + said
    return found, notes


def _scans(build: Recorded, most: int, roi: tuple[int, ...] | None, recipes: set[str | None] | None) -> Iterator[Scan]:
    for reel in build.reels:
        if most > 0:
            yield (found := scan(reel, f"build {build.id}", most, roi, recipes))
            most -= len(found.numbers)


def _cuts(build: Recorded, scans: list[Scan], lit: float, room: int) -> tuple[list[Recording], list[str]]:
    """An alarm parts two cuts. Darkness and other recipes are only holes, as a monitor meets them while it watches."""
    alarms, fps = [each for each in build.alarms if each["verdict"] != "false"], build.reels[0].recording.fps
    cuts, alarm_s, dark_s, other_s, filmed_s, bounded = [], 0.0, 0.0, 0.0, 0.0, False
    for each in scans:
        in_alarm, dark = each.in_alarm(alarms), each.needless_dark(lit, build.outages)
        for start, stop in runs(~in_alarm).tolist():
            numbers = each.numbers[start:stop][(each.wanted & ~dark)[start:stop]]
            bounded |= len(numbers) > room
            if len(numbers := numbers[:room]) >= LEAST_CUT_S * fps:
                cuts.append(each.reel.cut(build.name, numbers))
                room -= len(numbers)
        alarm_s += in_alarm.sum() / fps
        dark_s += (dark & ~in_alarm).sum() / fps
        other_s += (~(each.wanted | dark | in_alarm)).sum() / fps
        filmed_s += len(each.numbers) / fps
    of, notes = f"of build {build.id}", []
    if alarm_s:
        ids = ", ".join(each["id"][:8] for each in alarms[:5]) + ", …" * (len(alarms) > 5)
        notes.append(
            f"Left out {alarm_s:.0f} s {of} that were in alarm, or within {MARGIN_S:g} s of one ({ids}). "
            "An alarm with the verdict `false` stays in."
        )
    notes += [
        f"Left out {s:.0f} s {of} {why}."
        for s, why in ((dark_s, "in darkness"), (other_s, "in other recipes"))
        if s >= 1
    ]
    if bounded:
        notes.append(
            f"Only the first {sum(each.length or 0 for each in cuts) / fps:.0f} s {of} were used, to bound the work."
        )
    elif filmed_s < 0.9 * (lit_s := build.row["watching_s"] + build.row["alarm_s"]):
        notes.append(f"The footage holds only {filmed_s:.0f} s {of}, which was watched for {lit_s:.0f} s.")
    if build.row["status"] == "running":
        notes.append(f"Build {build.id} has not ended, so it was learnt as far as it has come.")
    return cuts, notes
