"""The Prometheus exposition."""

from collections.abc import Iterator
from typing import get_args

from prometheus_client import Metric, generate_latest
from prometheus_client.registry import Collector

from blast_agent.events import State
from blast_agent.status import Status


class _Collector(Collector):
    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        latency_s = None if status.latency_ms is None else status.latency_ms / 1000
        for name, kind, meaning, value in (
            ("frames", "counter", "Frames read from the source.", status.frames),
            (
                "frames_dropped",
                "counter",
                "Frames lost by the camera, or because the agent fell behind.",
                status.dropped,
            ),
            ("frames_corrupt", "counter", "Frames that could not be read.", status.skipped),
            ("alarms", "counter", "Process and blind incidents raised outside shadow mode.", status.alarm_count),
            ("frame_rate_hertz", "gauge", "The measured frame rate.", status.fps),
            ("latency_seconds", "gauge", "The recent worst time from capture to decision.", latency_s),
            ("score", "gauge", "The newest frame's score.", status.score),
            ("threshold", "gauge", "The score above which an alarm is raised.", status.threshold),
            ("learning_progress_ratio", "gauge", "How far it has learnt, while it cannot watch yet.", status.progress),
            ("self_taught", "gauge", "1 while it has no bundle but what it learns by itself.", status.self_taught),
            ("outbox_events", "gauge", "Events waiting for the broker.", status.outbox),
            ("broker_connected", "gauge", "1 while connected to the broker.", status.broker_connected),
            ("shadow", "gauge", "1 in shadow mode.", status.shadow),
        ):
            if value is not None:
                metric = Metric(f"blast_{name}", meaning, kind)
                metric.add_sample(metric.name + "_total" * (kind == "counter"), {}, float(value))
                yield metric
        for name, label, meaning, values in (
            ("state", "state", "1 for the present state.", {s: s == status.state for s in get_args(State)}),
            ("healthy", "part", "1 if the part is sound.", {p: c.ok for p, c in status.health.items()}),
            ("pool", "measure", "The pool in the newest frame.", status.measures),
            ("info", "device_id", "Always 1.", {status.device_id: 1}),
        ):
            metric = Metric(f"blast_{name}", meaning, "gauge")
            for key, number in values.items():
                metric.add_sample(metric.name, {label: key}, float(number))
            yield metric


def render(status: Status) -> bytes:
    return generate_latest(_Collector(status))
