"""What the decision rule reports."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Event:
    """An `alarm`, a `renamed` that corrects its name, or the `cleared` that ends it.

    While an alarm stands, a different change raises another. One `cleared` then ends them all.

    A `routine` event stands in for an alarm that would only repeat an earlier excursion. No `cleared` follows it.

    The fields from `onset_index` to `sensors` belong to alarms and routine events, and are otherwise None.

    Args:
        event: `"alarm"`, `"renamed"`, `"cleared"` or `"routine"`.
        stream: The stream's name.
        index: The number of the stream's observation, from 0.
        time: The tick, from 0.
        change: The name of a regime, a name that was taught, or `"unknown"`.
        onset_index: The observation at which the change seems to have begun.
        onset_time: That observation's tick.
        statistic: The statistic that crossed the threshold.
        threshold: The threshold.
        seen: What the signs of `unknown` saw, in plain words, such as `"covered"` or `"stuck"`.
        where: In which part of the picture that was.
        sensors: On which sensors that was, the clearest first.
        previous: For `renamed`, the name that the alarm had until now.
        box: For an alarm in a part of the picture, its left, top, right and bottom, as fractions of the frame.

    Example:
        >>> alarm = scusum.Event("alarm", "pump", 106, 106.0, "leak", onset_index=100)
        >>> alarm.index - alarm.onset_index
        6
    """

    event: str
    stream: str
    index: int
    time: float
    change: str
    onset_index: int | None = None
    onset_time: float | None = None
    statistic: float | None = None
    threshold: float | None = None
    seen: str | None = None
    where: str | None = None
    sensors: tuple[str, ...] | None = None
    previous: str | None = None
    box: tuple[float, float, float, float] | None = None
