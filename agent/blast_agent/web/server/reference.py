"""The button that makes a build the reference: starting the learning, telling of it, and rolling it back."""

import json
import logging
import subprocess
import sys
import threading
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from blast_agent.bundle import read_bundle
from blast_agent.bundle.registry import Registry
from blast_agent.errors import InputError
from blast_agent.learning.cell import ACCOUNT
from blast_agent.settings import Settings
from blast_agent.views.records import Records
from blast_agent.web.server.asked import BadRequestError

log = logging.getLogger(__name__)

LEARNER = [sys.executable, "-P", "-m", "blast_agent.web.server.learner"]


def registry_of(state_dir: str, bundles: dict[str, str]) -> Registry:
    """From the `Order`'s values."""
    recipes = {recipe: Path(path) for recipe, path in bundles.items()}
    named: dict[str, Any] = {"state_dir": Path(state_dir), "bundle": recipes.pop("", None), "recipes": recipes}
    return Registry(Settings.model_construct(**named))


class Reference:
    """Learns from one build at a time. All methods may block, so they are for a thread."""

    def __init__(self, state_dir: str, bundles: dict[str, str]) -> None:
        self._task = {"state_dir": state_dir, "bundles": bundles}
        self._state_dir, self._registry = Path(state_dir), registry_of(state_dir, bundles)
        self._busy = threading.Lock()
        self._last: dict[str, Any] = {}
        """The latest learning: its `build`, `stage` and `share`, and any `refusal`."""

    def state(self, build: str) -> dict[str, Any]:
        """Any learning that is under way, why the last from this build failed, and the active bundle if it is its."""
        last, busy = dict(self._last), self._busy.locked()
        with Records(self._state_dir) as records:
            build, recipe = self._find(records, build)
            filmed, active = any(records.footage(build).glob("*.blast")), None
        with suppress(InputError, OSError):  # The agent's health tells of damage, and the build must still be shown.
            path = self._registry.in_use().get(role := self._registry.role(recipe))
            if path and path.parent == self._registry.folder:
                found = _account(path, path.stat().st_mtime_ns)
                if any(each["learnt_from"] and each["id"] == build for each in found.get("judged", ())):
                    active = found | {"recipe": role}
        return {
            "filmed": filmed,
            "learning": last if busy else None,
            "refusal": last.get("refusal") if last.get("build") == build else None,
            "active": active,
        }

    def start(self, build: str) -> None:
        with Records(self._state_dir) as records:
            build, _ = self._find(records, build)
        if not self._busy.acquire(blocking=False):
            raise BadRequestError("A bundle is being learnt already. Try again when that is done.", 409)
        self._last = {"build": build, "stage": "Starting", "share": None}
        threading.Thread(target=self._learn, args=[build], name="learn", daemon=True).start()

    def roll_back(self, build: str, bundle: str) -> str | None:
        """Undo the activation of the bundle that the viewer saw. Returns the file name of the one now in use."""
        with Records(self._state_dir) as records:
            _, recipe = self._find(records, build)
        path = self._registry.rollback(self._registry.role(recipe), only=bundle)
        return path.name if path else None

    def _find(self, records: Records, build: str) -> tuple[str, str | None]:
        """A build's own id, and its recipe."""
        if (key := records.key_of(build)) is None:
            raise BadRequestError("There is no record of this build.", 404)
        (row,) = records.rows("SELECT id, recipe FROM builds WHERE key = ?", key)
        return row["id"], row["recipe"]

    def _learn(self, build: str) -> None:
        try:
            with subprocess.Popen(LEARNER, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
                assert child.stdin and child.stdout
                with child.stdin:
                    child.stdin.write(json.dumps(self._task | {"build": build}).encode())
                for line in child.stdout:
                    self._last = self._last | json.loads(line)
            if child.returncode:
                raise OSError(f"its process ended with status {child.returncode}")
        except (OSError, ValueError) as error:
            log.error("Learning failed: %s", error)
            self._last = self._last | {"refusal": f"Learning failed: {error}. See the agent's log, and try again."}
        finally:
            self._busy.release()


@lru_cache(4)
def _account(path: Path, changed: int) -> dict[str, Any]:
    bundle = read_bundle(path)
    provenance = bundle.manifest.provenance
    warnings = provenance.get("findings", {}).get("warnings", [])
    return {"bundle": bundle.id, "warnings": warnings, **provenance.get(ACCOUNT, {})}
