"""The summary of a bundle that `learn`, `fit`, `refit` and `inspect` print."""

import textwrap
from collections.abc import Iterator
from typing import Any

from blast_agent.bundle import Bundle
from blast_agent.bundle.format2.rules import MachineRule
from blast_agent.bundle.manifest import ManifestV1, ManifestV2, ManifestV3
from blast_agent.learning.injection import LEAD_S
from blast_agent.model.rules import LogRule

_NO_GATE = "none: the reference has no laser-off frames, so going dark is a fault"


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.3g} min" if seconds < 7200 else f"{seconds / 3600:.3g} h"


def _range(low: float, high: float) -> str:
    return " to ".join(dict.fromkeys(f"{each:.3g}" for each in (low, high)))


def _log(rule: MachineRule | LogRule) -> str:
    signals = (("power", rule.power, "W"), ("speed", rule.speed, "mm/s"))
    ranges = ", ".join(f"{name} {_range(span[0], span[2])} {of}" for name, span, of in signals if span)
    return f"{ranges}; it is {abs(rule.lag_s):.2g} s {'early' if rule.lag_s < 0 else 'late'}"


def _smallest(found: dict[str, Any]) -> str:
    sizes = ", ".join(
        f"{kind} {'not caught' if size is None else format(size, '.1%')}" for kind, size in found["smallest"].items()
    )
    caught = f"added to the references and caught within {_duration(found['within_s'])} more often than not: {sizes}"
    return caught if sizes else "not measured: the references hold no quiet stretch that is long enough"


def _trust(manifest: ManifestV2, found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Label and text of the summary's rows on what training found and measured, for a bundle of format 2."""
    gate, pose, rule, unit = manifest.gate, manifest.pose, manifest.machine, f" {manifest.unit}".rstrip()
    if gate:
        idle = f"{found['idle_share']:.0%} of the reference was idle"
        yield "Laser gate", f"off while the level is cooling or below {gate.cold:.5g}{unit}; {idle}"
    else:
        yield "Laser gate", _NO_GATE
    if pose:
        where = (
            "followed through the picture"
            if pose.travels
            else "found near x={:.0f}, y={:.0f} of the roi".format(*pose.centre)
        )
        yield "Pool", where + (", and turned to its heading" if pose.tail_px else "")
    if rule:
        yield "Machine's log", _log(rule)
    elif manifest.scene.pool:
        yield "Machine's log", "none with a power or a speed, so the operating mode is inferred from the picture"

    threshold = manifest.limits["machine" if rule else "picture"].threshold
    target = f"target one per {found['hours_per_false_alarm']:g} watched hours, at threshold {threshold:.1f}."
    measured = "The references are too short to hold any out, so nothing was measured. The target is"
    if found["held_out_s"]:
        measured = (
            f"Measured: {found['held_out_alarms']} in the {_duration(found['held_out_s'])} of a "
            f"{found['held_out_by']} that was held out of a whole second fit, which supports a bound of "
            f"{found['false_alarms_per_hour_below']:,.1f} per hour and no better. The rest is"
        )
    yield "False alarms", f"{target} {measured} extrapolated: check it on other good builds with `blast-train evaluate`"
    yield "Smallest fault", _smallest(found)


def _trust_v3(manifest: ManifestV3, found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """As `_trust`, for a bundle of format 3."""
    idle = f"off while the picture is dark or cooling; {found['idle_share']:.0%} of the reference was idle"
    yield "Laser gate", idle if manifest.gate else _NO_GATE
    if manifest.centre:
        yield "Pool", "found near x={:.0f}, y={:.0f} of the roi".format(*manifest.centre)
    elif manifest.view:
        yield "Pool", "followed through the picture"
    if log := manifest.log:
        sized = "Alarms can name and size a fault of power" if manifest.knows_power else "Alarms name no setting"
        yield "Machine's log", f"{_log(log)}{'; the power is under a closed loop' * log.closed_loop}. {sized}"
    elif manifest.scene.pool:
        yield "Machine's log", "none with a power or a speed, so alarms say only what the picture did"
    yield (
        "False alarms",
        f"target one per {found['hours_per_false_alarm']:g} watched hours, at threshold {manifest.threshold:.1f}. "
        f"Measured: {found['reference_alarms']} in the {_duration(found['watched_s'])} of its own references, which "
        "supports no bound. The target is extrapolated: check it on other good builds with `blast-train evaluate`",
    )
    yield "Smallest fault", f"in the pixels, after up to {LEAD_S:g} s of good footage; {_smallest(found)}"


def _trust_v1(manifest: ManifestV1, found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """As `_trust`, for a bundle of format 1."""
    gate = manifest.gate
    unit = f" {manifest.unit}".rstrip()
    if gate:
        yield (
            "Laser gate",
            f"on above {gate.on:.5g}{unit}, off below {gate.off:.5g}{unit}; blanks {gate.lead_s:.2g} s after a "
            f"start and {gate.trail_s:.2g} s before an end; {found['idle_share']:.0%} of the reference was idle",
        )
    else:
        yield "Laser gate", _NO_GATE
    yield (
        "False alarms",
        f"target one per {found['hours_per_false_alarm']:g} watched hours, at threshold "
        f"{manifest.alarm.threshold:.1f}. Measured: {found['reference_alarms']} in the reference; the "
        f"{_duration(found['held_out_s'])} held out by {found['held_out_by']} support a bound of "
        f"{found['false_alarms_per_hour_below']:,.1f} per hour and no better. The rest is extrapolated: check it "
        "on other good builds with `blast-train evaluate`",
    )
    height, width = found["spot_pixels"]
    spot = "none" if found["smallest_spot"] is None else f"+{float(format(found['smallest_spot'], '.2g')):g}{unit}"
    gain = "none" if found["smallest_gain"] is None else f"+{found['smallest_gain']:.1%}"
    yield (
        "Smallest fault",
        f"injected and caught within {_duration(found['within_s'])}: on {height}×{width} pixels, {spot}; "
        f"in the whole picture's brightness, {gain}",
    )


def describe(bundle: Bundle) -> str:
    """The summary as text in two columns. docs/training.md explains its lines."""
    manifest, preparation = bundle.manifest, bundle.manifest.preparation
    provenance, found = manifest.provenance, manifest.provenance.get("findings", {})
    basis = "cosine" if "cosine_rows" in bundle.arrays else "dense" if "P" in bundle.arrays else "pixel"
    references = [f"{each['name']} ({each['frames']:,} frames)" for each in provenance.get("references", [])]
    version = manifest.format_version
    rows = [
        ("Bundle", f"{bundle.id}, {manifest.model} model, format version {version}, made {manifest.created}"),
        ("Trained on", ", ".join(references) or "not recorded"),
        (
            "Frames",
            "{}x{} (height x width)".format(*manifest.frame_shape) + f" at {manifest.fps:g} frames/s{bundle.rate_note}",
        ),
        ("Watches", f"roi {list(preparation.roi)}" + (", with a mask" if "mask" in bundle.arrays else "")),
        ("Grid", "{}x{}".format(*preparation.grid) + f", {len(bundle.arrays['D'])} modes in a {basis} basis"),
    ]
    if isinstance(manifest, ManifestV3):
        rows += _trust_v3(manifest, found) if "smallest" in found else ()
    elif "held_out_s" in found:
        rows += _trust_v1(manifest, found) if isinstance(manifest, ManifestV1) else _trust(manifest, found)
    rows += [("Warning", each) for each in found.get("warnings", [])]
    return "\n".join(
        textwrap.fill(
            text,
            110,
            initial_indent=f"{label:<16}",
            subsequent_indent=" " * 16,
            break_long_words=False,
            break_on_hyphens=False,
        )
        for label, text in rows
    )
