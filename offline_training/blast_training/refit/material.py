"""Sorting what `refit` is given into footage to learn from, and footage to check both bundles on."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from blast_agent.bundle import Bundle
from blast_agent.errors import InputError
from blast_agent.learning.recordings import Recording
from blast_agent.views.pack import Pack, Reviewed, is_pack
from blast_training.evaluation.trials import MARK_TOLERANCE_S, Trial

Opener = Callable[[str], Recording]
_FROM_A_PACK = re.compile(r"((?:build|incident) .+), [^,.]+")
"""The name under which a bundle lists a reference that came in a pack."""


@dataclass(frozen=True)
class Case:
    """An incident, build or recording that both bundles are checked on. A long build can have several recordings."""

    name: str
    trials: list[Trial]
    trained_on: bool = False

    @property
    def faulty(self) -> bool:
        return self.trials[0].faulty


@dataclass
class Material:
    """The footage of one `refit`: references to learn from, and cases to check on."""

    references: list[Recording] = field(default_factory=list)
    """The good recordings to learn from. The old bundle's come first."""
    cases: list[Case] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """Warnings that say what was left out, and why."""
    forgotten: list[str] = field(default_factory=list)
    """The reviewed incidents and builds that the old bundle learnt from, and whose footage is in none of the packs."""

    def add_good(self, name: str, recordings: Sequence[Recording], *, learn: bool = True) -> None:
        """Add good footage as a case and, with `learn`, as references too."""
        self.cases.append(Case(name, [Trial(each) for each in recordings], trained_on=True))
        self.references += recordings if learn else []


def gather(
    old: Bundle, folders: Sequence[Path], given: Sequence[str], packs: Sequence[Pack], opener: Opener
) -> Material:
    """Collect the material from the recordings in `given`, the packs, and the old bundle's references.

    An old reference that is not among those given is looked for in `folders`; with no folders, it is left out.
    """
    added, stored = Material(), old.manifest.provenance.get("references", [])
    lengths = {Path(each["name"]).name: each["frames"] for each in stored}
    again = []
    for recording in map(opener, dict.fromkeys(given)):
        if (length := lengths.get(Path(recording.name).name)) and _length(recording, length) == length:
            again.append(recording)
        else:
            added.add_good(recording.name, [recording])
    _add_reviewed(added, old, packs, opener)

    present = {Path(each.name).name for each in (*again, *added.references)}
    # What is in a pack and is no longer learnt was left out on purpose, unless its footage is missing.
    judged = {_name(each) for pack in packs for each in pack.reviewed if each.recordings or each.verdict != "false"}
    for entry in stored if folders else []:
        if reviewed := _FROM_A_PACK.fullmatch(entry["name"].replace("＃", "#")):  # As `learn` writes a build's #.
            if reviewed[1] not in judged and reviewed[1] not in added.forgotten:
                added.forgotten.append(reviewed[1])
        elif Path(entry["name"]).name not in present:
            try:
                again.append(_find(entry, folders, opener))
            except InputError as error:
                added.notes.append(f"Trained without the old reference {entry['name']}: {error}")
    if not (again or added.references or added.forgotten):
        raise InputError(" ".join(["There is no good footage to learn from.", *added.notes]))
    return replace(added, references=[*again, *added.references])


def earlier_packs(old: Bundle, folders: Sequence[Path]) -> list[Path]:
    """Those that the old bundle was made with, as far as they are found in `folders`."""
    found = (_place(name, folders) for name in old.manifest.provenance.get("packs", []))
    return [path for path in found if path and is_pack(path)]


def _place(name: str, folders: Sequence[Path]) -> Path | None:
    places = (folder / each for each in (name, Path(name).name) for folder in folders)
    return next((place for place in places if place.exists()), None)


def _name(reviewed: Reviewed) -> str:
    return f"build {reviewed.id}".replace("/", "-") if reviewed.subject == "build" else f"incident {reviewed.id[:8]}"


def _length(recording: Recording, expected: int) -> int:
    """The number of frames. They are counted unless the stated length is `expected`, since a video's can be wrong."""
    return expected if recording.length == expected else sum(1 for _ in recording.play())


def _find(entry: dict[str, Any], folders: Sequence[Path], opener: Opener) -> Recording:
    """Open one of the old bundle's references, by the name that the bundle stores.

    A file of another length than the stored one is refused: it was cut differently, or is another recording.
    """
    if (path := _place(entry["name"], folders)) is None:
        raise InputError("it was not found. Name it among the references.")
    recording = opener(str(path) + entry.get("options", ""))
    if (length := _length(recording, entry["frames"])) != entry["frames"]:
        raise InputError(f"it had {entry['frames']:,} frames, and {path} has {length:,}. Name it with its #frames.")
    return recording


def _size(recordings: Sequence[Path]) -> int:
    return sum(path.stat().st_size for path in recordings if path.exists())


def _of_this_recipe(old: Bundle, packs: Sequence[Pack]) -> Iterator[tuple[Reviewed, bool]]:
    """Each reviewed incident or build with its last verdict, and whether the old bundle watched its recipe."""
    entries: dict[tuple[str, str], list[Reviewed]] = {}
    for each in sorted((each for pack in packs for each in pack.reviewed), key=lambda each: each.time):
        entries.setdefault((each.subject, each.id), []).append(each)
    # A later pack may have been made after the footage was deleted.
    fullest = (max((each.recordings for each in same), key=_size) for same in entries.values())
    latest = [
        same[-1].model_copy(update={"recordings": kept}) for same, kept in zip(entries.values(), fullest, strict=True)
    ]
    recipes = {each.recipe for each in latest if each.bundle_id == old.id}
    if not recipes and len(recipes := {each.recipe for each in latest}) > 1:
        raise InputError(
            f"The packs hold {len(recipes)} recipes, and bundle {old.id} watched nothing in them. "
            "Pack its recipe alone, with `blast-agent pack --recipe`."
        )
    return ((each, each.recipe in recipes) for each in latest)


def _add_reviewed(material: Material, old: Bundle, packs: Sequence[Pack], opener: Opener) -> None:
    """Add the packs' footage: `real` verdicts as faults to check on, and `false` ones as good footage."""
    reviewed = list(_of_this_recipe(old, packs))
    verdicts = {each.id: each.verdict for each, _ in reviewed if each.subject == "incident"}
    builds = {alarm.id: each for each, _ in reviewed if each.subject == "build" for alarm in each.incidents}
    learnt: set[str] = set()
    for each, fits in sorted(reviewed, key=lambda pair: pair[0].subject != "build"):
        name = _name(each)
        if (
            why := _why_left_out(each, verdicts, builds.get(each.id))
            if fits
            else "the old bundle watched other recipes than its own"
        ):
            material.notes.append(f"Left out {name}: {why}.")
            continue
        if not each.recordings:
            material.notes.append(f"Left out {name}: its footage was not kept. Give an earlier pack that has it.")
            continue
        recordings = [replace(opener(str(path)), name=f"{name}, {path.stem}", options="") for path in each.recordings]
        if each.verdict == "real":
            began = each.incidents[0].change_frame if each.subject == "incident" else None
            trials = [Trial(recording, True, began, mark_tolerance_s=MARK_TOLERANCE_S) for recording in recordings]
            material.cases.append(Case(name, trials))
        else:
            # Builds come first, so an incident's clip is not learnt again if its whole build was.
            material.add_good(name, recordings, learn=each.id not in learnt)
            learnt |= {incident.id for incident in each.incidents}


def _why_left_out(each: Reviewed, verdicts: Mapping[str, str], build: Reviewed | None) -> str | None:
    """Only what every verdict calls good is learnt. `verdicts` are the last on each alarm; `build` is an alarm's."""
    if each.verdict == "unsure":
        return "its verdict is unsure"
    if each.verdict == "real":
        return None
    if each.subject == "incident":
        faulty = (build.verdict if build else each.build_verdict) == "real"
        return "it is marked false, but its build is marked faulty, so the clip may show that fault" if faulty else None
    for alarm in each.incidents:
        if (verdict := verdicts.get(alarm.id, alarm.verdict)) != "false":
            judged = f"is marked {verdict}" if verdict else "has no verdict"
            review = f"blast-agent review {alarm.id[:8]} --verdict false"
            return f"it is marked good, but an alarm in it {judged}. If that was false, `{review}` and pack again"
    return None
