"""What a calibration promises, in figures and in plain words."""

import math
from collections.abc import Mapping

import numpy as np

from scusum.detection.calibration.fitting import Calibration, run_length
from scusum.durations import Interval, describe_interval, describe_ticks
from scusum.planning.stream_plans import StreamPlan
from scusum.runs.summary import Expectation, Explanation


def explain(calibration: Calibration, streams: Mapping[str, StreamPlan], interval: Interval) -> Explanation:
    threshold, asked = calibration.threshold, describe_interval(interval)
    expectations: list[Expectation] = []
    warnings: dict[object, str] = {}
    allowed = run_length(plan.request for plan in streams.values())
    for name, plan in streams.items():
        hypotheses = calibration.hypotheses(name)
        held_out = describe_ticks(hypotheses.held_out, plan.rate)
        for each in hypotheses.candidates:
            ticks = math.ceil(threshold / max(each.drift or float(each.increment(np.array(np.inf))), 1e-9))
            delay = describe_ticks(ticks, plan.rate) + ("" if each.drift else " or more")
            figures = each.sigma, each.separation, each.increment.multiplier, delay, held_out
            expectations.append(Expectation(name, hypotheses.normal, each.change, *figures))
            if ticks > plan.request.exposure / 10:
                warnings[hypotheses.normal, each.change] = (
                    f"'{each.change}' is hard to tell from '{hypotheses.normal}': expect a delay of {delay}. "
                    "A tighter crop, the other view or more footage may help."
                )
        # The streams share the site's false alarms, so each must stay quiet for longer than the time asked for.
        if hypotheses.held_out < (needed := allowed / len(hypotheses.candidates)):
            rate = None if interval.in_ticks else plan.rate
            held_out = describe_ticks(hypotheses.held_out, rate)
            warnings[hypotheses.normal] = (
                f"The held-out footage of '{hypotheses.normal}' ({held_out}) is too short to confirm one false alarm "
                f"in {asked} over the site, which takes {describe_ticks(needed, rate)}: that rate is extrapolated, and "
                "rare normal events that it lacks can raise alarms. Add normal footage from other days."
            )
    promise = f"At most one false alarm in {asked} on average, over the whole site."
    return Explanation(calibration.method, threshold, promise, expectations, list(warnings.values()))
