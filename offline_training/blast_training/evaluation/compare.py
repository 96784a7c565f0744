"""Comparing each further bundle with the first: its settings, its references, and its result on each recording."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from pathlib import PurePath
from typing import Any

from blast_agent.bundle import Bundle
from blast_training.settings import TrainSettings

SLOWER, SLOWER_S = 1.5, 0.1
"""One delay is worse than another if it is longer both by this factor and by this time."""


def _settings(bundle: Bundle) -> dict[str, Any]:
    manifest = bundle.manifest
    given = TrainSettings().model_dump(mode="json") | manifest.provenance.get("settings", {})
    return given | {"model": manifest.model, "fps": manifest.fps}


def references(bundle: Bundle) -> list[dict[str, Any]]:
    """What a bundle was trained on. Each has the `digest` of its pixels, which is None in an older bundle."""
    provenance = bundle.manifest.provenance
    pairs = zip_longest(provenance.get("references", []), provenance.get("reference_digests", []))
    return [{"options": ""} | each | {"digest": digest} for each, digest in pairs if each]


def _only_in(bundle: Bundle, other: Bundle, by_content: bool) -> list[str]:
    def identity(each: Mapping[str, Any]) -> object:
        return each["digest"] if by_content else (PurePath(each["name"]).name, each["frames"])

    known = set(map(identity, references(other)))
    return [each["name"] + each["options"] for each in references(bundle) if identity(each) not in known]


def is_longer(seconds: float | None, other: float | None) -> bool:
    """Whether one time is known to be longer than another by enough to matter."""
    return seconds is not None and other is not None and seconds > max(SLOWER * other, other + SLOWER_S)


def _is_worse(result: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Whether `result` is worse than `other` in any one respect, so that a gain does not hide a loss."""
    hits = ("caught", "alarmed", "quiet")
    return (
        (other["outcome"] in hits and result["outcome"] not in hits)
        or result["false_alarms"] > other["false_alarms"]
        or result["blind_alarms"] > other["blind_alarms"]
        or is_longer(result["delay_s"], other["delay_s"])
    )


def compare(bundles: Mapping[str, Bundle], recordings: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """The `comparisons` of the evaluation's JSON, from its `recordings`: one for each bundle after the first."""
    (first_name, first), *others = bundles.items()
    before, comparisons = _settings(first), []
    for name, bundle in others:
        after = _settings(bundle)
        pairs = {each["name"]: (each["results"][first_name], each["results"][name]) for each in recordings}
        worse = [key for key, (old, new) in pairs.items() if _is_worse(new, old)]
        by_content = all(each["digest"] for each in references(first) + references(bundle))
        comparisons.append(
            {
                "name": name,
                "against": first_name,
                "same": bundle.id == first.id,
                "settings": {
                    key: [before.get(key), after.get(key)]
                    for key in before | after
                    if before.get(key) != after.get(key)
                },
                "references_by": "content" if by_content else "name",
                "references_added": _only_in(bundle, first, by_content),
                "references_removed": _only_in(first, bundle, by_content),
                "worse": worse,
                "better": [key for key, (old, new) in pairs.items() if _is_worse(old, new) and key not in worse],
            }
        )
    return comparisons
