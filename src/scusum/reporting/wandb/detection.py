"""What calibration and detection record in W&B."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from scusum.detection.calibration.fitting import Calibration
from scusum.reporting.wandb.run import WandbRun
from scusum.runs.events import Record, describe_change, describe_event, describe_moment, is_notified, read_events
from scusum.runs.folder import SUMMARY, alarm_folder
from scusum.runs.history import History
from scusum.runs.listener import Listener
from scusum.runs.series import binned_trace
from scusum.runs.state import StreamState
from scusum.runs.summary import read_summary
from scusum.site.schema import Site

ALARM_COLUMNS = ("stream", "change", "time", "onset_time", "statistic", "threshold")
MOST_CHARTED_STREAMS, POINTS, LIVE_SECONDS = 200, 500, 2.0
# W&B holds back an alert whose title it has seen within this time. It takes 0 for its default, a minute.
ALERT_WAIT_SECONDS = 0.001


def track_calibration(site: Site, calibration: Calibration, warn: Callable[[str], None]) -> None:
    def log(run: Any) -> None:
        import wandb

        run.config.update({"method": calibration.method, "threshold": calibration.threshold})
        for hypotheses in calibration.hypothesis_sets:
            for candidate in hypotheses.candidates:
                pair, each = f"{hypotheses.normal} to {candidate.change}", candidate.summary
                values: dict[str, Any] = {f"multiplier/{pair}": each.multiplier}
                for side, histogram in (("normal", each.normal_evidence), ("changed", each.changed_evidence)):
                    if histogram:
                        values[f"evidence/{pair}/{side}"] = wandb.Histogram(
                            np_histogram=(np.array(histogram.counts), np.array(histogram.edges))
                        )
                run.log(values | ({f"separation/{pair}": each.separation} if each.separation else {}))

    tracker = WandbRun(site, "calibrate", "calibrate", warn)
    tracker.record(log)
    tracker.close()


class DetectionRun(WandbRun, Listener):
    """Live statistics go out as they happen. Recordings outrun any chart, so theirs go at the end, from the trace."""

    def __init__(self, site: Site, folder: Path, live: bool, warn: Callable[[str], None]) -> None:
        super().__init__(site, "detect", f"detect {folder.name}", warn)
        self.folder, self.live, self.logged = folder, live, 0.0
        self.peaks: dict[str, float] = {}
        self.charted: set[str] = set()
        self.record(lambda run: run.define_metric("statistic/*", step_metric="stream_time"))

    def site_changed(self, site: Site, pictured: Mapping[str, bool]) -> None:
        self.charted = set(list(pictured)[:MOST_CHARTED_STREAMS])

    def event(self, event: Record) -> None:
        if event["event"] in ("alarm", "renamed", "offline", "absent", "weakened") and is_notified(event):
            title = f"{event['event']}: {event['stream']}"[:63]
            text = f"At {describe_moment(event)}: {describe_event(event)}"
            self.record(lambda run: run.alert(title, text, level="WARN", wait_duration=ALERT_WAIT_SECONDS))

    def warning(self, text: str) -> None:
        self.record(lambda run: run.alert("trouble", text, level="WARN", wait_duration=ALERT_WAIT_SECONDS))

    def progress(self, streams: Mapping[str, StreamState]) -> None:
        if not self.live or not streams:
            return
        for name in self.charted.intersection(streams):
            largest = max((each.value for each in streams[name].rule.statistics), default=0.0)
            self.peaks[f"statistic/{name}"] = max(self.peaks.get(f"statistic/{name}", 0.0), largest)
        if time.monotonic() - self.logged > LIVE_SECONDS:
            values = self.peaks | {"stream_time": max(state.tally.seconds for state in streams.values())}
            self.record(lambda run: run.log(values))
            self.peaks, self.logged = {}, time.monotonic()

    def _log_results(self, run: Any) -> None:
        summary = read_summary(self.folder)
        if not self.live:
            longest = max(stream.seconds for stream in summary.streams.values())
            rows: dict[float, dict[str, float]] = defaultdict(dict)
            for (name, _), bins in binned_trace(self.folder, dict.fromkeys(self.charted, longest), POINTS).items():
                for each in bins:
                    row, key = rows[each.last], f"statistic/{name}"
                    row[key] = max(row.get(key, 0.0), each.statistic)
            for moment, row in sorted(rows.items()):
                run.log(row | {"stream_time": moment, "statistic/(threshold)": summary.calibration.threshold})

        history = History(read_events(self.folder))
        alarms, routine = history.alarms, history.routine
        run.log({"alarms": self._table(alarms)} | ({"routine": self._table(routine)} if routine else {}))
        unread = sum(stream.unread for stream in summary.streams.values())
        counts = {"alarm_count": len(alarms), "routine_count": len(routine), "unread": unread}
        run.summary.update(counts | {"complete": summary.complete})

    def _table(self, alarms: Sequence[Record]) -> Any:
        import wandb

        frames = bool(self.site.wandb and self.site.wandb.frames)
        columns = [*["wall_time"] * any("wall_time" in alarm for alarm in alarms), *ALARM_COLUMNS]
        table = wandb.Table(columns=[*columns, *(["evidence"] if frames else []), "description"])
        for alarm in alarms:
            heat = alarm_folder(self.folder, alarm["number"]) / "heat.jpg"
            picture = [wandb.Image(str(heat)) if heat.exists() else None] if frames else []
            table.add_data(*map(alarm.get, columns), *picture, describe_change(alarm))
        return table

    def close(self) -> None:
        if (self.folder / SUMMARY).exists():
            self.record(self._log_results)
        super().close()
