"""An outbox for a site file's notifications, and events to give it."""

import contextlib
from functools import partial

import sessions
from scenes import write_site

from scusum.notify.outbox import Outbox
from scusum.notify.targets import targets_of
from scusum.site.schema import load_site

# Less than the minute for which the rate limit or a long pause would hold a message.
wait_until = partial(sessions.wait_until, seconds=20)


def event(kind, stream, time=65, **more):
    return {"event": kind, "stream": stream, "index": 9, "time": time} | more


def alarm(stream, **more):
    return event("alarm", stream, onset_time=62, change="unknown") | more


def targets(folder, **settings):
    return targets_of(load_site(write_site(folder, {"a": "a.mkv"}, **settings)))


@contextlib.contextmanager
def opened(folder, earlier=(), streams="ab", warn=print, **settings):
    with contextlib.closing(Outbox(targets(folder, **settings), folder, dict.fromkeys(streams, True), warn)) as box:
        box.begin(earlier)
        yield box


def titles(bodies):
    return [each["title"].partition(": ")[2] for each in bodies]
