"""Eight live cameras under seeded faults. SCUSUM_FAULT_SEEDS=0,1,2 runs more than the first seed."""

import os
import random
import resource
import threading
import time
from collections import Counter

import psutil
import pytest
from live_site import live_site
from sessions import events

FAULTS = ("dead", "frozen", "garbled", "add", "remove", "full disk", "kill worker", "kill process")
OFFLINE_AFTER, ALLOWANCE = 3, 10
# Frames that were on their way when a camera broke still vouch for it.
IN_FLIGHT = 1


def identity(event):
    return event["stream"], event["event"], event["index"], event["time"], event.get("reason")


@pytest.mark.alone
@pytest.mark.parametrize("seed", os.environ.get("SCUSUM_FAULT_SEEDS", "0").split(","))
def test_no_fault_delays_a_working_camera_loses_an_event_or_looks_quiet(yard, seed):
    chance, names = random.Random(seed), [f"camera{number}" for number in range(8)]
    broken, covers, too_quiet, done = {}, Counter(), [], threading.Event()

    def write():
        live.write(names, adapt={"every": 128, "settle_after": 80}, scoring={"workers": 2})

    def look():
        while not done.wait(0.1):
            now, states = time.time(), live.view().states
            late = [name for name, since in [*broken.items()] if now - since > OFFLINE_AFTER + IN_FLIGHT]
            too_quiet.extend(name for name in late if states.get(name) == "quiet")

    def cover(name):
        """The seconds until it is notified."""
        began, live.cameras.modes[name] = time.monotonic(), "covered"
        covers[name] += 1
        live.until(lambda: len({each["index"] for each in live.notified("alarm", name)}) == covers[name])
        live.cameras.modes[name] = "calm"
        return time.monotonic() - began

    def working():
        states = live.view().states
        return [name for name in names if name not in broken and name != "camera0" and states.get(name) == "quiet"]

    with live_site(yard) as live:
        write()
        live.start()
        live.shows(**dict.fromkeys(names, "quiet"))
        threading.Thread(target=look, daemon=True).start()
        # This one settles in another view, so that there is something learned for its worker to lose.
        live.cameras.modes["camera0"] = "turned"
        undisturbed, delays = cover("camera1"), {}
        for fault in chance.sample(FAULTS, len(FAULTS)):
            if fault == "kill worker":
                live.until(lambda: "settled" in live.story("camera0"))
            victim, covered = chance.sample(live.until(lambda: len(working()) > 1 and working()), 2)
            run = psutil.Process(live.process.pid)
            if fault in ("dead", "frozen", "garbled"):
                live.cameras.modes[victim], broken[victim] = fault, time.time()
            elif fault in ("add", "remove"):
                names.append(covered := "camera8") if fault == "add" else names.remove(victim)
                write()
                live.reload()
            elif fault == "full disk":
                run.rlimit(resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
            elif fault == "kill worker":
                # Both, so that the covered camera's is among them.
                assert len([each.kill() for each in run.children() if "local_host" in " ".join(each.cmdline())]) == 2
            else:
                live.process.kill()
                live.process.wait()
                live.start()
            delays[fault] = cover(covered)
            if fault == "full disk":
                live.until(lambda: any("cannot be written" in each["reason"] for each in live.notified("trouble")))
                run.rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
                live.until((live.run / ".reserve").exists)
        live.shows(**dict.fromkeys(broken, "offline"), **dict.fromkeys(set(names) - broken.keys(), "quiet"))
        done.set()
        live.stop()
    print(f"undisturbed {undisturbed:.1f} s;", ", ".join(f"{fault} {each:.1f} s" for fault, each in delays.items()))
    assert max(delays.values()) < undisturbed + ALLOWANCE and not too_quiet
    written = Counter(map(identity, events(live.run)))
    assert max(written.values()) == 1 and live.story("camera0").count("alarm") == 1
    assert Counter(each["stream"] for each in events(live.run, "alarm")) == covers + Counter(["camera0"])
    for kind in ("alarm", "cleared", "settled", "offline", "online"):
        sent = Counter(map(identity, live.notified(kind)))
        assert sent.keys() == set(map(identity, events(live.run, kind)))
        # Between the sending of a message and the record of that, a kill repeats it.
        assert sent.total() - len(sent) <= 1
    assert all(live.story(name)[-1] == "offline" for name in broken)
