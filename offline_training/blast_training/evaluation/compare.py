"""Comparing each further bundle with the first: its settings, its references, and its result on each recording."""

from collections.abc import Mapping, Sequence
from typing import Any

from blast_agent.bundle import Bundle
from blast_training.settings import TrainSettings

SLOWER, SLOWER_S = 1.5, 0.1
"""One delay is worse than another if it is longer both by this factor and by this time."""


def _settings(bundle: Bundle) -> dict[str, Any]:
    manifest = bundle.manifest
    given = TrainSettings().model_dump(mode="json") | manifest.provenance.get("settings", {})
    return given | {"model": manifest.model, "fps": manifest.fps}


def _references(bundle: Bundle) -> list[str]:
    return [each["name"] for each in bundle.manifest.provenance.get("references", [])]


def _is_worse(result: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Whether `result` is worse than `other` in any one respect, so that a gain does not hide a loss."""
    hits = ("caught", "alarmed", "quiet")
    delay, other_delay = result["delay_s"], other["delay_s"]
    return (
        (other["outcome"] in hits and result["outcome"] not in hits)
        or result["false_alarms"] > other["false_alarms"]
        or result["blind_alarms"] > other["blind_alarms"]
        or (None not in (delay, other_delay) and delay > max(SLOWER * other_delay, other_delay + SLOWER_S))
    )


def compare(bundles: Mapping[str, Bundle], recordings: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """The `comparisons` of the evaluation's JSON, from its `recordings`: one for each bundle after the first."""
    (first_name, first), *others = bundles.items()
    before, comparisons = _settings(first), []
    for name, bundle in others:
        after = _settings(bundle)
        pairs = {each["name"]: (each["results"][first_name], each["results"][name]) for each in recordings}
        worse = [key for key, (old, new) in pairs.items() if _is_worse(new, old)]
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
                "references_added": [each for each in _references(bundle) if each not in _references(first)],
                "references_removed": [each for each in _references(first) if each not in _references(bundle)],
                "worse": worse,
                "better": [key for key, (old, new) in pairs.items() if _is_worse(old, new) and key not in worse],
            }
        )
    return comparisons
