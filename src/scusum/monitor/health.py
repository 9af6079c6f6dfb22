"""Whether a stream is being watched, from when it last gave usable evidence; and which of its sensors are."""

import math
import time
from collections.abc import Iterator, Mapping

from scusum.durations import describe_seconds
from scusum.errors import some
from scusum.planning.stream_plans import StreamPlan
from scusum.runs.events import Record
from scusum.runs.state import Absence
from scusum.runs.status import Outage
from scusum.sources.video.idling import LONGEST_SECONDS

# A source that notices its own silence knows the reason best, so it gets this long to speak first.
SOURCE_SECONDS = 1.0
# For a worker to start; and for a recorder to finish a file that cannot be read until then.
STARTING_SECONDS, LONGEST_WRITING_SECONDS = 30.0, 3 * 3600.0
# The rows in a row after which a sensor is reported as absent, and as back. A briefer lapse is only counted.
ABSENT_ROWS, PRESENT_ROWS = 5, 10


def sensor_news(absences: dict[str, Absence], absent: Mapping[str, str]) -> Iterator[Record]:
    """Take the sensors that the next row lacks, with their causes. Those that go or come together share an event."""
    for name, cause in absent.items():
        if cause:
            own = absences.setdefault(name, Absence(cause))
            own.cause, own.rows = cause, own.rows + 1
    turned = []
    for name, own in absences.items():
        own.run = own.run + 1 if (name in absent) != own.reported and absent.get(name) != "" else 0
        if own.run >= (PRESENT_ROWS if own.reported else ABSENT_ROWS):
            own.reported, own.run = not own.reported, 0
            turned.append(name)
    if gone := [name for name in turned if name in absent]:
        causes = some([f"'{name}' {absent[name]}" for name in gone])
        yield {"event": "absent", "sensors": gone, "reason": f"{causes}; the other sensors stay watched"}
    if back := [name for name in turned if name not in absent]:
        names = some([f"'{name}'" for name in back])
        yield {"event": "present", "sensors": back, "reason": f"readings of {names} arrive again"}


class Health:
    def __init__(self, outage: Outage | None) -> None:
        self.outage, self.fault = outage, ""
        """Why it is not watched, once that has been said; and the last thing to go wrong since its evidence."""
        self.evidence_at: float | None = None
        self.expect(None)

    def expect(self, plan: StreamPlan | None) -> None:
        """From now on, evidence of this source. Only a live one can be late."""
        self.fresh_seconds, self.heard_at, self.answered = math.inf, time.monotonic(), False
        if plan and plan.source.live:
            usual = 1 / plan.rate if plan.rate and plan.source.camera else 0.0
            self.fresh_seconds = max(plan.source.timeout, 2 * usual) + 2 * LONGEST_SECONDS * plan.source.idle
        self.deadline = self.heard_at + 2 * self.fresh_seconds + STARTING_SECONDS

    def hear(self, usable: bool, coming: bool) -> None:
        """A block has come. Evidence is `coming` while a file is being written, or a picture is only repeated."""
        now = time.monotonic()
        if usable:
            self.evidence_at, self.heard_at, self.fault = time.time(), now, ""
        if usable or (coming and not self.fault and now < self.heard_at + LONGEST_WRITING_SECONDS):
            self.deadline = now + self.fresh_seconds + SOURCE_SECONDS
        elif not self.answered:
            # A camera may take its time to connect, and again to send a key frame.
            self.deadline = now + 2 * self.fresh_seconds + SOURCE_SECONDS
        self.answered = True

    def silence(self, now: float) -> str | None:
        """The reason, if evidence is overdue and that has not been said."""
        if self.outage or now < self.deadline:
            return None
        return f"nothing usable has come for {describe_seconds(self.fresh_seconds)}" + f": {self.fault}" * bool(
            self.fault
        )

    def lose(self, reason: str, learning: bool = False) -> bool:
        """Whether that is news. A further reason only takes the place of the first."""
        before = self.outage
        self.outage = Outage(reason, before.since if before else self.evidence_at or time.time(), learning)
        return before is None or before.learning != learning
