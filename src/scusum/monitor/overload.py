"""Letting cameras idle while the machine cannot keep up with them, which is better than losing their footage."""

import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

from scusum.detection.evidence.key_frames import for_key_frames
from scusum.errors import some
from scusum.monitor.watch import StreamWatch

# After this long the cameras are watched in full again. It doubles each time that proves too much.
FIRST_RELIEF_SECONDS, LONGEST_RELIEF_SECONDS = 900.0, 86_400.0


def _set_idle(watch: StreamWatch, idle: bool) -> None:
    if (setup := watch.setup) and setup.plan.source.may_idle:
        plan = replace(setup.plan, source=replace(setup.plan.source, idle=idle))
        watch.configure(replace(setup, plan=plan), watch.rule.threshold)


def _can_begin(watch: StreamWatch) -> bool:
    return bool(watch.setup and not watch.setup.plan.source.idle and for_key_frames(watch.setup.hypotheses).candidates)


class Overload:
    def __init__(self, watches: Mapping[str, StreamWatch], say: Callable[[str], None]) -> None:
        self.watches, self.say = watches, say
        self.idling: list[str] = []
        self.relief, self.until = FIRST_RELIEF_SECONDS, 0.0

    def forget(self, names: Collection[str]) -> None:
        """These streams have been given the site file's settings anew."""
        self.idling = [each for each in self.idling if each not in names]

    def follow(self, behind: Collection[str]) -> None:
        now = time.monotonic()
        if names := [name for name in sorted(behind) if _can_begin(self.watches[name])]:
            if now > self.until + self.relief:
                self.relief = FIRST_RELIEF_SECONDS
            self.idling, self.until = self.idling + names, now + self.relief
            for name in names:
                _set_idle(self.watches[name], True)
            self.say(
                f"The machine cannot keep up, so idling begins on {_listed(names)}: while all is quiet, only key "
                "frames are watched. Give it more cores or lower input.fps, or set input.idle to choose for yourself."
            )
        elif self.idling and now > self.until:
            names, self.idling, self.relief = self.idling, [], min(2 * self.relief, LONGEST_RELIEF_SECONDS)
            for name in names:
                _set_idle(self.watches[name], False)
            self.say(f"Idling ends on {_listed(names)}, to see whether the machine now keeps up.")


def _listed(names: Collection[str]) -> str:
    return some([f"'{name}'" for name in names])
