"""The report's plots, each returned as an SVG picture in a `data:` URL."""

import base64
import io
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from blast_agent.model.frames.prepare import LUMA
from blast_training.evaluation.detectors import Alarm, Snapshot
from blast_training.evaluation.trace import Trace

COLOURS = ("#0b5cad", "#d55e00", "#009e73", "#b5489a", "#b38600", "#3aa0d8", "#555555", "#7a52c7")
RED, BLUE, AMBER, GREY = "#c62828", COLOURS[0], "#e69500", "#c5cbd3"
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "svg.fonttype": "none",
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#77808c",
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "figure.constrained_layout.use": True,
    "legend.frameon": False,
}
_PLAIN = FuncFormatter(lambda value, _: f"{value:g}".replace("-", "−"))


def _address(figure: Figure) -> str:
    svg = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The browser draws the text, with its own fonts.
        figure.savefig(svg, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


@matplotlib.rc_context(STYLE)
def trade_off(methods: Sequence[dict[str, Any]]) -> str:
    """Delay, and the share of faults caught, against the false-alarm rate. `methods` is as in the JSON."""
    figure = Figure((11, 3.5))
    delay, caught = figure.subplots(1, 2, sharex=True)
    handles = []
    for index, method in enumerate(methods):
        faults, points = method["faults"], method["curve"]
        colour, rates = COLOURS[index % len(COLOURS)], [point["per_hour"] for point in points]
        line = {
            "color": colour,
            "drawstyle": "steps-post",
            "lw": 1.2 if method["model"] == "baseline" else 2.2,
            "ls": "--" if method["model"] == "baseline" else "-",
        }
        delays = np.array([point["median_delay_s"] for point in points], float)
        handles += delay.plot(rates, delays, **line)
        caught.plot(rates, [100 * point["caught"] / faults["marked"] for point in points], **line)
        if (rate := method["false_alarms"]["per_hour"]) is not None:
            dot = {"color": colour, "mec": "white", "ms": 8, "clip_on": False, "zorder": 9 - index / 100}
            caught.plot(rate, 100 * faults["caught"] / faults["marked"], "o", **dot)
            if faults["median_delay_s"] is not None:
                delay.plot(rate, faults["median_delay_s"], "o", **dot)
    drawn = [each["per_hour"] for method in methods for each in (*method["curve"], method["false_alarms"])]
    linear = 10 ** np.floor(np.log10(min(filter(None, drawn), default=1)))
    delay.set_xscale("symlog", linthresh=linear, linscale=0.5)
    delay.set_xlim(0, 1.3 * max(linear, *filter(None, drawn), 0))
    delay.set(title="Median delay", ylabel="seconds", ylim=(0, 1.05 * max(delay.get_ylim()[1], 0.01)))
    caught.set(title="Faults caught", ylabel="%", ylim=(-3, 103))
    for axes in (delay, caught):
        axes.set_xlabel(f"false alarms per watched hour (logarithmic above {linear:g})")
        axes.xaxis.set_major_formatter(_PLAIN)
        axes.yaxis.set_major_formatter(_PLAIN)
        axes.grid(color="#e8ebef")
    figure.legend(handles, [_shorten(method["name"]) for method in methods], loc="outside right upper")
    return _address(figure)


def _shorten(name: str) -> str:
    name = "".join(letter if letter.isprintable() else "?" for letter in name)
    return name if len(name) <= 28 else "…" + name[-27:]


@matplotlib.rc_context(STYLE)
def recording(trace: Trace) -> str:
    """Plot one bundle on one recording: the score, the run-length posterior, and any alarm's frame and change map."""
    snapshot = trace.shown.snapshot if trace.shown else None
    figure = Figure((11, 4.7))
    rows = figure.add_gridspec(2, 1, height_ratios=(2, 2.9))
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    _timeline(above.subplots(), trace)
    if trace.shown and snapshot:
        posterior, picture, change = below.subplots(1, 3, width_ratios=(2, 1, 1))
        _frame(picture, trace.shown, snapshot)
        _change_map(change, trace.shown, snapshot)
    else:
        posterior = below.subplots()
    _posterior(posterior, trace)
    return _address(figure)


def _timeline(axes: Axes, trace: Trace) -> None:
    columns, threshold = trace.columns, trace.method.threshold
    times = np.array([column.time_s for column in columns])
    edges = np.append(times, times[-1] + columns[-1].frames / trace.trial.recording.fps)
    scores = np.array([column.score for column in columns])
    scores[np.isinf(scores)] = np.nan
    shade: dict[str, Any] = {"fill": True, "lw": 0, "transform": axes.get_xaxis_transform()}
    axes.plot(times, scores, color=BLUE, lw=0.9, label="score", zorder=3)
    axes.axhline(threshold, color="#222222", lw=0.8, ls="--", label="threshold")
    axes.set_ylabel("nats")
    low, high = np.nanmin([*scores, threshold, 0]), np.nanmax([*scores, threshold, 1])
    if high - low > 10 * (near := max(abs(threshold), 1)):
        axes.set_yscale("symlog", linthresh=(linear := 10 ** np.round(np.log10(near))))
        axes.set_ylabel(f"nats (log. beyond {linear:g})")
        axes.set_ylim(2 * low - 0.1 * near, 2 * high)
    else:
        axes.set_ylim(low - 0.05 * (high - low), high + 0.15 * (high - low))
    axes.stairs([c.unwatched / c.frames for c in columns], edges, color=GREY, alpha=0.55, label="not watched", **shade)
    axes.stairs([c.in_alarm > 0 for c in columns], edges, color=AMBER, alpha=0.25, label="in alarm", **shade)
    if trace.trial.change_frame is not None and trace.change_time_s is not None:
        axes.axvline(trace.change_time_s, color=RED, ls=":", lw=1.6, label="first bad frame", clip_on=False)
    axes.yaxis.set_major_formatter(_PLAIN)
    axes.set(title="Score", xlabel="seconds", xlim=(edges[0], edges[-1]))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=5, borderaxespad=0)


def _posterior(axes: Axes, trace: Trace) -> None:
    results = trace.close_up
    beliefs = [result.belief for result in results if result.belief]
    frames, lengths = np.array([result.frame for result in results]), beliefs[0].run_lengths
    # Unevenly spaced run lengths are drawn on a log axis, and raised by 1 so that a run length of 0 has a place.
    ladder = int(len(set(np.diff(lengths))) > 1)
    tops = lengths + ladder + 0.5
    rows = np.insert(tops, 0, ladder - 0.5 + 0.3 * ladder)
    across = np.append(frames, frames[-1] + 1) - 0.5
    shades = np.array([belief.posterior for belief in beliefs]).T
    mesh = axes.pcolormesh(across, rows, shades, cmap="Greys", norm=PowerNorm(0.5, 0, 1), rasterized=True)
    axes.plot(frames, [belief.map_run_length + ladder for belief in beliefs], color="#1e88e5", lw=1.4, label="MAP")
    for frame, colour, style, label in (
        (trace.trial.change_frame, RED, ":", "first bad frame"),
        (trace.shown.frame if trace.shown else None, AMBER, "-", "alarm"),
    ):
        if frame is not None and across[0] <= frame <= across[-1]:
            axes.axvline(frame, color=colour, ls=style, lw=1.5, label=label, clip_on=False)
    if ladder:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.yaxis.set_major_formatter(_PLAIN)
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.set(title="Run-length posterior", xlabel="frame", ylabel="run length, watched frames")
    axes.legend(
        loc="lower right", bbox_to_anchor=(1, 0.98), ncols=3, borderaxespad=0, handlelength=1.2, columnspacing=1
    )
    axes.figure.colorbar(mesh, ticks=[0, 0.1, 0.5, 1], pad=0.015, aspect=28)


def _outline(axes: Axes, alarm: Alarm, colour: str) -> None:
    if alarm.region:
        x, y, width, height = alarm.region
        axes.add_patch(Rectangle((x, y), width, height, fill=False, ec=colour, lw=1.4))


def _frame(axes: Axes, alarm: Alarm, snapshot: Snapshot) -> None:
    picture = snapshot.picture.astype(float)
    if picture.ndim == 3:
        picture = picture[..., :3] @ LUMA if picture.shape[2] > 1 else picture[..., 0]
    height, width = snapshot.frame_shape
    axes.imshow(picture, cmap="gray", extent=(0, width, height, 0), interpolation="nearest")
    _outline(axes, alarm, AMBER)
    axes.set_title(f"Frame {alarm.frame}")


def _change_map(axes: Axes, alarm: Alarm, snapshot: Snapshot) -> None:
    x, y, width, height = snapshot.roi
    most = max(float(np.abs(snapshot.change_map).max()), 3.0)
    extent = (x, x + width, y + height, y)
    image = axes.imshow(snapshot.change_map, "RdBu_r", vmin=-most, vmax=most, extent=extent, interpolation="nearest")
    _outline(axes, alarm, "#222222")
    axes.set_title("Change map")
    axes.figure.colorbar(image, label="standard deviations", aspect=28)
