"""The HTML report: one file, with no script and nothing to fetch."""

from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import jinja2

from blast_training.evaluation import plots, wording
from blast_training.evaluation.tally import LEAST_WATCHED
from blast_training.evaluation.trace import Trace

MOST_FIGURES = 24
_INTEREST = (
    "false alarm",
    "missed",
    "already in alarm",
    "no alarm",
    "blind",
    "barely watched",
    "caught",
    "alarmed",
    "quiet",
)
"""Outcomes in the order in which they get the report's limited plots. The first four are failures."""


def _tone(result: dict[str, Any]) -> str:
    """The CSS class that colours one result."""
    if result["false_alarms"] or result["outcome"] in _INTEREST[:4]:
        return "bad"
    return "unsure" if result["blind_alarms"] or result["watched_share"] < LEAST_WATCHED else "good"


def render(summary: dict[str, Any], runs: Sequence[Mapping[str, Trace]]) -> str:
    """The report's HTML, from the result of `summarise` and each recording's traces by method name."""
    traces = {
        (index, name): trace for index, run in enumerate(runs) for name, trace in run.items() if trace.method.bundle_id
    }
    drawn = sorted(traces, key=lambda key: (not traces[key].false_alarms, _INTEREST.index(traces[key].outcome)))
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(files(__package__).joinpath("report.html").read_text("utf-8"))
    has_dot = any(each["faults"]["marked"] and each["false_alarms"]["watched_hours"] for each in summary["methods"])
    return template.render(
        summary,
        say=wording,
        tone=_tone,
        trade_off=plots.trade_off(summary["methods"]) if has_dot else None,
        figures={key: plots.recording(traces[key]) for key in drawn[:MOST_FIGURES]},
        undrawn=max(len(drawn) - MOST_FIGURES, 0),
    )
