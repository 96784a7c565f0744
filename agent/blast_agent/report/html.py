"""The report as one HTML file that needs nothing else, and runs no script."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import jinja2
from PIL import Image

from blast_agent.context.fields import AXES
from blast_agent.events import split_age
from blast_agent.report.charts import charts
from blast_agent.report.figures import data_address
from blast_agent.report.maps import SIZE_PALETTE, SIZE_REACH, Maps
from blast_agent.report.track import Track
from blast_agent.store.database import Row
from blast_agent.store.verdicts import OF_A_BUILD

MAX_CARDS, MAX_INCIDENTS, MAX_ROWS, MAX_INDICATIONS, PRINTED_LAYERS = 60, 1000, 60, 60, 12
PICTURES = {"before": "Before", "after": "At the alarm", "change": "Departure from good"}
PICTURE_SIDE = 400


def as_html(report: Row, track: Track, evidence: Path) -> bytes:
    """Render a report. `evidence` is the folder that holds the incidents' pictures."""
    incidents = []
    for number, row in enumerate(report["incidents"], 1):
        cause, age = split_age(row["kind"], row["cause"])
        incidents.append(row | {"number": number, "cause": cause, "age": age})
    alarms = [row for row in incidents if row["kind"] == "process"]
    cards = _first(alarms, MAX_CARDS, [row["verdict"] != "real" for row in alarms])
    carded = {row["id"] for row in cards}
    others = [row for row in incidents if row["id"] not in carded]
    layers, maps = report["layers"], Maps(report, track)
    alarmed = {row["layer"] for row in alarms}
    urgency = [
        (row["layer"] not in alarmed, not row["alarm_s"], -row["blind_s"], -row["indications"]) for row in layers
    ]
    noted = [
        row["layer"]
        for rank, row in sorted(zip(urgency, layers, strict=True), key=lambda pair: pair[0])
        if rank != (True, True, 0, 0)
    ]
    layer_maps = maps.layers(noted[:PRINTED_LAYERS])
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(length_of_time=length_of_time, clock=clock, place=place, figure=figure, counted=counted)
    page = environment.get_template("report.html").render(
        report,
        alarms=alarms,
        of_a_build=OF_A_BUILD,
        judged=Counter(row["verdict"] or "not reviewed" for row in alarms),
        cards=[row | {"pictures": _pictures(evidence / row["id"])} for row in cards],
        others=_first(others, MAX_INCIDENTS, [row["verdict"] is None for row in others]),
        other_count=len(others),
        longest_gaps=_first(report["gaps"], MAX_ROWS, [-row["duration_s"] for row in report["gaps"]]),
        listed_indications=_first(report["indications"], MAX_INDICATIONS, track.in_alarm(report["indications"])),
        listed_layers=_picked({row["layer"]: row for row in layers}, noted, MAX_ROWS),
        part=maps.part(),
        by_time=maps.by_time(),
        widths=maps.widths(),
        signal_maps=list(maps.signals()),
        width_key=(SIZE_REACH, ", ".join(f"rgb{colour}" for colour in SIZE_PALETTE)),
        printed_maps=_picked(layer_maps, noted, PRINTED_LAYERS),
        layer_maps=list(layer_maps.values()),
        charts=charts(report, track),
    )
    return page.encode(errors="replace")


def length_of_time(seconds: float) -> str:
    if seconds < 99.95:
        return f"{seconds:.2g} s" if seconds < 1 else f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


def clock(row: Row, key: str) -> str:
    """A row's time in UTC, or for a recording its seconds from the start."""
    return row[key][:19].replace("T", " ") if row[key] else f"{row[f'{key}_s']:.2f} s"


def place(position: Sequence[float | None] | None) -> str:
    known = [f"{axis} {value:.1f}" for axis, value in zip(AXES, position or (), strict=False) if value is not None]
    return f"{', '.join(known)} mm".replace("-", "−") if known else "–"


def figure(value: float | None) -> str:
    if value is None:
        return "–"
    return (f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}").replace("-", "−")


def counted(count: int, noun: str) -> str:
    return f"{f'{count:,}' if count else 'no'} {noun}{'' if count == 1 else 's'}"


def _first(rows: list[Row], most: int, ranks: Sequence[float]) -> list[Row]:
    """The `most` rows with the lowest ranks, in their original order."""
    return [rows[at] for at in sorted(sorted(range(len(rows)), key=ranks.__getitem__)[:most])]


def _picked(by_layer: dict, noted: list[int | None], most: int) -> list:
    """Up to `most` values of `by_layer`, in order: those of the `noted` layers, and an even spread of the others."""
    wanted = set([layer for layer in noted if layer in by_layer][:most])
    rest = [layer for layer in by_layer if layer not in wanted]
    room = min(most - len(wanted), len(rest))
    wanted.update(rest[round(n * (len(rest) - 1) / max(room - 1, 1))] for n in range(room))
    return [value for layer, value in by_layer.items() if layer in wanted]


def _pictures(folder: Path) -> list[tuple[str, str]]:
    pictures = []
    captions = PICTURES | ({"before": "Expected"} if (folder / "expected.png").exists() else {})
    for name, caption in captions.items():
        try:
            with Image.open(folder / f"{name}.png") as image:
                image.thumbnail((PICTURE_SIDE, 2 * PICTURE_SIDE))
                pictures.append((caption, data_address(image.convert("RGB"), "jpeg", quality=70)))
        except OSError:  # Pruned, or never kept.
            continue
    return pictures
