"""A run in Prometheus's text format."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from scusum.web.view import STATES, View

_COUNTERS = {
    "observations": ("observations", "Observations that were read."),
    "rested_observations": ("rested", "Observations that idling left undecoded."),
    "alarms": ("alarms", "Alarms that were raised."),
    "routine_events": ("routine", "Repeats that were recorded as routine, and are no alarms."),
    "unread_stretches": ("unread", "Gaps and outages."),
    "dropped_frames": ("dropped", "Frames that were dropped under overload."),
    "refreshes": ("refreshes", "Refreshes of the stream's networks."),
}


class _RunCollector(Collector):
    def __init__(self, view: View) -> None:
        self.view = view

    def collect(self) -> Iterator[Metric]:
        view, summary = self.view, self.view.summary
        yield GaugeMetricFamily(
            "scusum_healthy", "1 unless the run has stalled, is stopped or sees nothing.", view.health[0]
        )
        if view.status:
            yield GaugeMetricFamily(
                "scusum_heartbeat_timestamp_seconds", "When detection last reported.", view.status.at
            )
        states = GaugeMetricFamily("scusum_stream_state", "1 for the stream's state.", labels=["stream", "state"])
        statistics = GaugeMetricFamily("scusum_statistic", "The stream's largest statistic.", labels=["stream"])
        watched = GaugeMetricFamily("scusum_stream_watched", "1 while it gives usable evidence.", labels=["stream"])
        evidence = GaugeMetricFamily(
            "scusum_last_evidence_timestamp_seconds", "When it last gave usable evidence.", labels=["stream"]
        )
        for name in view.states:
            statistics.add_metric([name], view.statistic(name))
            watched.add_metric([name], view.is_watched(name))
            if view.status and name in view.status.evidence_at:
                evidence.add_metric([name], view.status.evidence_at[name])
            for state in STATES:
                states.add_metric([name, state], view.has_state(name, state))
        yield from (states, statistics, watched, evidence)
        if summary is None:
            return
        yield GaugeMetricFamily(
            "scusum_threshold", "The statistic that raises an alarm.", summary.calibration.threshold
        )
        yield GaugeMetricFamily("scusum_false_alarms", "Alarms that the user has called normal.", view.false_alarms)
        if (allowed := summary.allowed_false_alarms) is not None:
            yield GaugeMetricFamily("scusum_allowed_false_alarms", "What the promise allows so far.", allowed)
        for metric, (field, text) in _COUNTERS.items():
            counter = CounterMetricFamily(f"scusum_{metric}", text, labels=["stream"])
            for name, stream in summary.streams.items():
                counter.add_metric([name], getattr(stream, field))
            yield counter


def metrics(view: View) -> bytes:
    (registry := CollectorRegistry()).register(_RunCollector(view))
    return generate_latest(registry)
