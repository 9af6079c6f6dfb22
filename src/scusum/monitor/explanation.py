"""What a calibration promises, in figures and in plain words."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from scusum.detection.calibration import Calibration, run_length
from scusum.durations import Interval, describe_clock, describe_interval, describe_ticks
from scusum.monitor.ledger import Record
from scusum.monitor.streams import StreamPlan


@dataclass(frozen=True)
class Expectation:
    """For one stream and change."""

    stream: str
    normal: str
    change: str
    sigma: float
    separation: float | None
    multiplier: float
    delay: str
    held_out: str

    def cells(self) -> list[str]:
        figures = f"{self.sigma:g}", f"{self.separation:.1f}" if self.separation else "-", f"{self.multiplier:.3g}"
        return [self.stream, self.normal, self.change, *figures, self.delay, self.held_out]


@dataclass(frozen=True)
class Explanation:
    method: str
    threshold: float
    promise: str
    expectations: list[Expectation]
    warnings: list[str]


def describe_event(event: Record) -> str:
    if event["event"] == "alarm":
        return f"{event['change']}, since about {describe_clock(event['onset_time'])}"
    if event["event"] == "cleared":
        return f"normal again after {event['change']}"
    reason = f"{event['dropped']} {event['reason']}" if "dropped" in event else event["reason"]
    return f"{event['file']}: {reason}" if "file" in event else reason


def explain(calibration: Calibration, streams: Mapping[str, StreamPlan], interval: Interval) -> Explanation:
    threshold, asked = calibration.threshold, describe_interval(interval)
    expectations: list[Expectation] = []
    warnings: dict[object, str] = {}
    allowed = run_length(plan.request for plan in streams.values())
    for name, plan in streams.items():
        watch = calibration.watch(name)
        held_out = describe_ticks(watch.held_out, plan.rate)
        for each in watch.candidates:
            ticks = math.ceil(threshold / max(each.drift or float(each.increment(np.array(np.inf))), 1e-9))
            delay = describe_ticks(ticks, plan.rate) + ("" if each.drift else " or more")
            figures = each.sigma, each.separation, each.increment.multiplier, delay, held_out
            expectations.append(Expectation(name, watch.normal, each.change, *figures))
            if ticks > plan.request.exposure / 10:
                warnings[watch.normal, each.change] = (
                    f"'{each.change}' is hard to tell from '{watch.normal}': expect a delay of {delay}. "
                    "A tighter crop, the other view or more footage may help."
                )
        # The streams share the site's false alarms, so each must stay quiet for longer than the time asked for.
        if watch.held_out < (needed := allowed / len(watch.candidates)):
            rate = None if interval.in_ticks else plan.rate
            held_out = describe_ticks(watch.held_out, rate)
            warnings[watch.normal] = (
                f"The held-out footage of '{watch.normal}' ({held_out}) is too short to confirm one false alarm in "
                f"{asked} over the site, which takes {describe_ticks(needed, rate)}: that rate is extrapolated, and "
                "rare normal events that it lacks can raise alarms. Add normal footage from other days."
            )
    promise = f"At most one false alarm in {asked} on average, over the whole site."
    return Explanation(calibration.method, threshold, promise, expectations, list(warnings.values()))
