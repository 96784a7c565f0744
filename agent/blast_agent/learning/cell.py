"""Learning on the cell: from the ids of recorded builds to an installed bundle."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import cv2
import numpy as np
from threadpoolctl import threadpool_limits

from blast_agent.bundle import Bundle, read_bundle
from blast_agent.bundle.npz import write_npz
from blast_agent.bundle.registry import Registry
from blast_agent.errors import InputError
from blast_agent.files import atomic_write
from blast_agent.learning import hindsight, recorded
from blast_agent.learning.fitting import fit
from blast_agent.learning.recorded import Recorded
from blast_agent.learning.settings import LearnSettings
from blast_agent.store.schema import FRAME_SIZE
from blast_agent.store.state_dir import locked
from blast_agent.support.numbers import size_text
from blast_agent.userfiles import validate
from blast_agent.views.records import Records

NICENESS = 10
KEPT = ("pose", "hours_per_false_alarm", "on_delay_s", "clear_s")
"""The settings that are taken over from the bundle in use, beside its region, mask and grid."""
ACCOUNT = "cell"
"""The key of the `Account` in a bundle's provenance."""


class Account(TypedDict):
    """What was left out or kept, in sentences, and how the bundle would have judged the recent builds."""

    notes: list[str]
    judged: list[hindsight.Judged]


class Learnt(NamedTuple):
    bundle: Bundle
    path: Path
    role: str | None
    """The recipe that it is for, as `Registry` knows it."""
    account: Account


def give_way() -> None:
    """Have this process use one core, and that only when the watch does not want it."""
    if os.name == "posix":
        os.nice(max(NICENESS - os.nice(0), 0))
    threadpool_limits(1)
    cv2.setNumThreads(1)


def learn_from(
    state_dir: Path, registry: Registry, ids: Sequence[str], recipe: str | None = None, *, activate: bool = False
) -> Learnt:
    """Learn a bundle from recorded builds, try it on the recent ones, and install it. A refusal is an `InputError`."""
    with Records(state_dir) as records:  # Not for longer: a reader keeps the agent's journal from being reused.
        builds = list({each.id: each for each in (Recorded.read(records, id_) for id_ in ids)}.values())
        recorded.check_verdicts(builds)
        recorded.check_footage(builds)
        filmed = recorded.recipe_of(builds, recipe)
        role, recipes = registry.role(filmed), None if list(registry.in_use()) == [None] else {filmed}
        if recipe is not None:
            role, recipes = registry.role(recipe) or recipe, {filmed}
        tried = hindsight.recent(records, builds, recipes)
        camera = tuple(records.counters[name] for name in FRAME_SIZE if records.running and name in records.counters)
    reel = builds[0].reels[0]
    if activate and camera and camera != reel.shape:
        raise InputError(
            f"Build {builds[0].id} has frames {size_text(reel.shape)}, but the camera now gives "
            f"{size_text(camera)}. Choose a build that was made since the camera changed."
        )
    with _alone(registry):
        settings, kept = _settings(registry, role, reel.shape)
        references, notes = recorded.references(builds, settings.roi, recipes)
        bundle = fit(references, settings)
        account = Account(notes=kept + notes, judged=[])
        for each in tried:
            try:
                judged = hindsight.judge(bundle, each, each in builds, reel.most_frames // len(tried), recipes)
                account["judged"].append(judged)
            except InputError as error:
                account["notes"].append(f"Build {each.id} could not be replayed: {error}")
        provenance = bundle.manifest.provenance | {ACCOUNT: account}
        bundle = replace(bundle, manifest=bundle.manifest.model_copy(update={"provenance": provenance}))
        with atomic_write(path := registry.folder / f"{bundle.id}.npz") as file:
            write_npz(bundle, file)
        if activate:
            with Records(state_dir) as records:  # A verdict may have come meanwhile.
                recorded.check_verdicts([Recorded.read(records, each.id) for each in builds])
            registry.activate(path.name, role)
    return Learnt(bundle, path, role, account)


@contextmanager
def _alone(registry: Registry) -> Iterator[None]:
    registry.folder.mkdir(exist_ok=True)
    with ExitStack() as held:
        try:
            held.enter_context(locked(registry.folder / "learn.lock", wait_s=0.0))
        except TimeoutError:
            raise InputError("A bundle is being learnt on this cell already. Try again when that is done.") from None
        yield


def _settings(registry: Registry, role: str | None, shape: tuple[int, int]) -> tuple[LearnSettings, list[str]]:
    """Those of the bundle in use for this recipe, or else of the default one, and a sentence that says so."""
    in_use = registry.in_use()
    if (path := in_use.get(role) or in_use.get(None)) is None:
        return LearnSettings(), []
    try:
        old = read_bundle(path)
    except InputError as error:
        return LearnSettings(), [f"The settings of the bundle in use were not kept: {error}"]
    preparation, stored = old.manifest.preparation, old.manifest.provenance.get("settings", {})
    values: dict[str, Any] = {key: stored[key] for key in KEPT if key in stored}
    note = f"Kept the alarm settings of bundle {old.id}, but not its region, mask or grid, which are another camera's."
    if preparation.frame_shape == shape:
        values |= {"roi": preparation.roi, "grid": preparation.grid}
        note = f"Kept the region, mask, grid and alarm settings of bundle {old.id}."
        if "mask" in old.arrays:  # As a picture, which `refit` can use again.
            (x, y, width, height), picture = preparation.roi, np.zeros(shape, np.uint8)
            picture[y : y + height, x : x + width] = 255 * old.arrays["mask"]
            values["mask"] = registry.folder / f"mask-{hashlib.sha256(picture.data).hexdigest()[:12]}.png"
            with atomic_write(values["mask"]) as file:
                file.write(cv2.imencode(".png", picture)[1].tobytes())
    return validate(values, LearnSettings, f"The settings of {path}"), [note]
