"""A bundle in plain words, for the end of `fit` and for `inspect`."""

import textwrap
from collections.abc import Iterator
from typing import Any

from blast_agent.bundle import Bundle


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.3g} min" if seconds < 7200 else f"{seconds / 3600:.3g} h"


def _trust(bundle: Bundle, found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    manifest, gate = bundle.manifest, bundle.manifest.gate
    unit = f" {manifest.unit}".rstrip()
    if gate:
        yield (
            "Laser gate",
            f"on above {gate.on:.5g}{unit}, off below {gate.off:.5g}{unit}; blanks {gate.lead_s:.2g} s after a "
            f"start and {gate.trail_s:.2g} s before an end; {found['idle_share']:.0%} of the reference was idle",
        )
    else:
        yield "Laser gate", "none: the reference has no laser-off frames, so going dark is a fault"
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
    if "held_out_s" in found:
        rows += _trust(bundle, found)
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
