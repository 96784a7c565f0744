"""The bundles installed in the state folder, and which of them stand in for those that the settings name."""

import hashlib
import shutil
from contextlib import AbstractContextManager
from pathlib import Path

from pydantic import BaseModel, ValidationError

from blast_agent import Monitor
from blast_agent.errors import InputError
from blast_agent.files import atomic_write
from blast_agent.settings import Settings
from blast_agent.store.state_dir import StateDir, locked, read_note, write_note
from blast_agent.watch.supervisor import Monitors


class _Activation(BaseModel):
    """The activations for one recipe, as stored in `active.json`."""

    instead_of: str | None
    """The digest of the settings' bundle. Naming another one there ends the activation.

    It is empty if the settings named no bundle, and None if the one that they named was missing.
    """
    history: list[str]
    """Installed files, the active one last."""


class Registry:
    """Decides which bundle file each recipe uses: the one in the settings, or an installed one that was activated.

    The newer of the two choices wins. The recipe None stands for the settings' default `bundle`. A recipe with neither
    has no bundle, and the agent learns it by itself.
    """

    def __init__(self, settings: Settings) -> None:
        self.named: dict[str | None, Path] = {None: settings.bundle} if settings.bundle else {}
        self.named |= settings.recipes.items()
        self.folder = StateDir(settings.state_dir).bundles
        self._note = self.folder / "active.json"

    def load(self) -> Monitors:
        """A monitor for each recipe that has a bundle. Every bundle that fails is reported, in one error."""
        monitors, errors = {}, []
        for recipe, path in self.in_use().items():
            try:
                monitors[recipe] = Monitor.load(path)
            except InputError as error:
                errors.append(f"{'bundle' if recipe is None else f'recipes.{recipe}'}: {error}")
        if errors:
            raise InputError("\n".join(errors))
        return monitors

    def in_use(self) -> dict[str | None, Path]:
        """The bundle file for each recipe that has one, named or activated."""
        active = self._read()
        recipes = [*self.named, *(recipe or None for recipe in active)]
        return {recipe: path for recipe in recipes if (path := self._last(recipe, self._history(active, recipe)))}

    def role(self, recipe: str | None) -> str | None:
        """The key of `in_use` under which the agent looks for a bundle while the machine names `recipe`.

        With a default bundle and no other, the recipe is only a label. A machine's recipe 7.0 arrives as "7".
        """
        in_use = self.in_use()
        if list(in_use) == [None]:
            return None
        return f"{recipe}.0" if recipe not in in_use and f"{recipe}.0" in in_use else recipe

    def installed(self) -> list[Path]:
        """The installed bundle files, oldest first."""
        files = [*self.folder.glob("*.npz"), *self.folder.glob("*.onnx")]
        return sorted(files, key=lambda file: file.stat().st_mtime_ns)

    def stamp(self) -> tuple[int, int] | None:
        """A value that changes with every activation and rollback, for the running agent to poll."""
        try:
            found = self._note.stat()
        except OSError:
            return None
        return found.st_ino, found.st_mtime_ns

    def install(self, path: Path) -> Path:
        """Verify a bundle and copy it into the state folder, named by its id. Returns the copy's path."""
        name = f"{Monitor.load(path).bundle_id}" + (".onnx" if path.suffix.lower() == ".onnx" else ".npz")
        if Path(name).name != name:
            raise InputError(f"{path} has an id that is not a plain name; make it again with `blast-train`.")
        self.folder.mkdir(parents=True, exist_ok=True)
        with path.open("rb") as source, atomic_write(self.folder / name) as copy:
            shutil.copyfileobj(source, copy)
        return self.folder / name

    def find(self, bundle_id: str) -> Path:
        """The installed file whose id begins with `bundle_id`. Raises `InputError` unless there is exactly one."""
        found = [file for file in self.installed() if file.name.startswith(bundle_id)]
        if len(found) != 1:
            problem = f"fits {' and '.join(file.name for file in found)}" if found else "is not installed"
            raise InputError(f"Bundle {bundle_id} {problem}; see `blast-agent bundle list`.")
        return found[0]

    def activate(self, bundle_id: str, recipe: str | None) -> Path:
        """Use an installed bundle for `recipe`, and return its path."""
        found = self.find(bundle_id)
        with self._editing():
            active = self._read()
            history = self._history(active, recipe)
            if history[-1:] != [found.name]:
                history.append(found.name)
            self._write(active, recipe, history)
        return found

    def rollback(self, recipe: str | None, only: str | None = None) -> Path | None:
        """Undo the last activation for `recipe`, and return the path of the bundle now in use, if any.

        With `only`, that activation must be of the bundle with this id.
        """
        with self._editing():
            active = self._read()
            history = self._history(active, recipe)
            if not history:
                named = self.named.get(recipe)
                state = f"{named}, from the settings, is in use" if named else f"no bundle is active {for_(recipe)}"
                raise InputError(f"Nothing to roll back: {state}. See `blast-agent bundle list`.")
            if only not in (None, last := Path(history[-1]).stem):
                raise InputError(f"Nothing was rolled back: bundle {last} has become active meanwhile.")
            return self._write(active, recipe, history[:-1])

    def _editing(self) -> AbstractContextManager[None]:
        self.folder.mkdir(parents=True, exist_ok=True)
        return locked(self.folder / "active.lock", wait_s=60.0)

    def _last(self, recipe: str | None, history: list[str]) -> Path | None:
        return self.folder / history[-1] if history else self.named.get(recipe)

    def _history(self, active: dict[str, _Activation], recipe: str | None) -> list[str]:
        activation = active.get(recipe or "")
        if activation and _digest(self.named.get(recipe)) in (None, activation.instead_of):
            return activation.history
        return []

    def _read(self) -> dict[str, _Activation]:
        try:
            stored = read_note(self._note).get("recipes", {})
            return {recipe: _Activation.model_validate(entry) for recipe, entry in stored.items()}
        except (ValidationError, AttributeError):
            raise InputError(f"{self._note} is damaged; delete it and activate again.") from None

    def _write(self, active: dict[str, _Activation], recipe: str | None, history: list[str]) -> Path | None:
        if chosen := self._last(recipe, history):
            Monitor.load(chosen)
        active[recipe or ""] = _Activation(instead_of=_digest(self.named.get(recipe)), history=history)
        write_note(self._note, recipes={name: entry.model_dump() for name, entry in active.items()})
        return chosen


def for_(recipe: str | None) -> str:
    """What a bundle is active for, in words."""
    return "as the default" if recipe is None else f'for recipe "{recipe}"'


def _digest(path: Path | None) -> str | None:
    if path is None:
        return ""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except FileNotFoundError:
        return None
