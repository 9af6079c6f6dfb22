"""Letting cameras idle while the machine cannot keep up with them, which is better than losing their footage."""

import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

from scusum.detection.evidence.key_frames import for_key_frames
from scusum.errors import some
from scusum.monitor.watch import StreamWatch
from scusum.planning.stream_plans import StreamPlan
from scusum.planning.stream_setup import StreamSetup

# After this long the cameras are watched in full again. It doubles each time that proves too much.
FIRST_RELIEF_SECONDS, LONGEST_RELIEF_SECONDS = 900.0, 86_400.0


def _switched(setup: StreamSetup) -> StreamSetup:
    source = setup.plan.source
    return replace(setup, plan=replace(setup.plan, source=replace(source, idle=not source.idle)))


def _can_begin(setup: StreamSetup) -> bool:
    source = setup.plan.source
    return source.may_idle and not source.idle and bool(for_key_frames(setup.hypotheses).candidates)


def _listed(names: Collection[str]) -> str:
    return some([f"'{name}'" for name in names])


class Overload:
    def __init__(self, watches: Mapping[str, StreamWatch], say: Callable[[str], None]) -> None:
        self.watches, self.say = watches, say
        self.idling: dict[str, StreamPlan] = {}
        """A stream that has another plan by now has been given the site file's anew."""
        self.relief, self.until = FIRST_RELIEF_SECONDS, 0.0

    def switches(self, behind: Collection[str]) -> dict[str, StreamSetup]:
        """New setups for the cameras that are now to begin or to cease idling."""
        now, setups = time.monotonic(), {name: self.watches[name].setup for name in sorted(behind)}
        if own := {name: _switched(each) for name, each in setups.items() if each and _can_begin(each)}:
            if now > self.until + self.relief:
                self.relief = FIRST_RELIEF_SECONDS
            self.idling |= {name: each.plan for name, each in own.items()}
            self.until = now + self.relief
            self.say(
                f"The machine cannot keep up, so idling begins on {_listed(own)}: while all is quiet, only key frames "
                "are watched. Give it more cores or lower input.fps, or set input.idle to choose for yourself."
            )
        elif self.idling and now > self.until:
            setups = {name: self.watches[name].setup for name in self.idling}
            own = {name: _switched(each) for name, each in setups.items() if each and each.plan is self.idling[name]}
            self.idling, self.relief = {}, min(2 * self.relief, LONGEST_RELIEF_SECONDS)
            if own:
                self.say(f"Idling ends on {_listed(own)}, to see whether the machine now keeps up.")
        return own
