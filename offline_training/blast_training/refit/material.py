"""Sorting what `refit` is given into footage to learn from, and footage to check both bundles on."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from blast_agent.bundle import Bundle
from blast_agent.errors import InputError
from blast_agent.store.records.pack import Pack, Reviewed
from blast_training.evaluation.trials import MARK_TOLERANCE_S, Trial
from blast_training.evaluation.wording import counted
from blast_training.recordings import Recording

Opener = Callable[[str], Recording]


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
    for entry in stored if folders else []:
        if Path(entry["name"]).name not in present:
            try:
                again.append(_find(entry, folders, opener))
            except InputError as error:
                added.notes.append(f"Trained without the old reference {entry['name']}: {error}")
    if not (again or added.references):
        raise InputError(" ".join(["There is no good footage to learn from.", *added.notes]))
    return replace(added, references=[*again, *added.references])


def _length(recording: Recording, expected: int) -> int:
    """The number of frames. They are counted unless the stated length is `expected`, since a video's can be wrong."""
    return expected if recording.length == expected else sum(1 for _ in recording.play())


def _find(entry: dict[str, Any], folders: Sequence[Path], opener: Opener) -> Recording:
    """Open one of the old bundle's references, by the name that the bundle stores.

    A file of another length than the stored one is refused: it was cut differently, or is another recording.
    """
    places = [folder / name for name in (entry["name"], Path(entry["name"]).name) for folder in folders]
    if (path := next((place for place in places if place.exists()), None)) is None:
        raise InputError("it was not found. Name it, or its pack, among the references.")
    recording = opener(str(path) + entry.get("options", ""))
    if (length := _length(recording, entry["frames"])) != entry["frames"]:
        raise InputError(f"it had {entry['frames']:,} frames, and {path} has {length:,}. Name it with its #frames.")
    return recording


def _of_this_recipe(old: Bundle, packs: Sequence[Pack]) -> Iterator[tuple[Reviewed, bool]]:
    """Each reviewed incident or build with its last verdict, and whether the old bundle watched its recipe."""
    by_time = sorted((each for pack in packs for each in pack.reviewed), key=lambda each: each.time)
    latest = {(each.subject, each.id): each for each in by_time}.values()
    recipes = {each.recipe for each in latest if each.bundle_id == old.id}
    if not recipes and len(recipes := {each.recipe for each in latest}) > 1:
        raise InputError(
            f"The packs hold {len(recipes)} recipes, and bundle {old.id} watched nothing in them. "
            "Pack its recipe alone, with `blast-agent pack --recipe`."
        )
    return ((each, each.recipe in recipes) for each in latest)


def _add_reviewed(material: Material, old: Bundle, packs: Sequence[Pack], opener: Opener) -> None:
    """Add the packs' footage: `real` verdicts as faults to check on, and `false` ones as good footage."""
    usable, left_out = [], dict.fromkeys(("of other recipes", "of `unsure`", "whose footage was not kept"), 0)
    for each, fits in _of_this_recipe(old, packs):
        unfit = (not fits, each.verdict == "unsure", not each.recordings)
        if any(unfit):
            left_out[list(left_out)[unfit.index(True)]] += 1
        else:
            usable.append(each)
    material.notes += [f"Left out {counted(count, 'verdict')} {why}." for why, count in left_out.items() if count]

    learnt: set[str] = set()
    for each in sorted(usable, key=lambda each: each.subject != "build"):
        name = f"build {each.id}" if each.subject == "build" else f"incident {each.id[:8]}"
        recordings = [
            replace(opener(str(path)), name=f"{name}, {path.stem}".replace("/", "-"), options="")
            for path in each.recordings
        ]
        if each.verdict == "real":
            began = each.incidents[0].change_frame if each.subject == "incident" else None
            trials = [Trial(recording, True, began, mark_tolerance_s=MARK_TOLERANCE_S) for recording in recordings]
            material.cases.append(Case(name, trials))
        elif any(incident.verdict in ("real", "unsure") for incident in each.incidents):
            material.notes.append(f"Left out {name}: it is marked good, but has an alarm marked real or unsure.")
        else:
            # Builds come first, so an incident's clip is not learnt again if its whole build was.
            material.add_good(name, recordings, learn=each.id not in learnt)
            learnt |= {incident.id for incident in each.incidents}
