"""A stream that is not being watched says so, whatever the reason."""

import os
import threading
import time
from fractions import Fraction

import pytest
from live_site import live_site
from scenes import scene, write_site, write_video
from sessions import detect, events, scusum, summary
from starlette.datastructures import QueryParams

from scusum.monitor.site import SiteWatch
from scusum.monitor.workers import drawing
from scusum.sources.reader import StreamReader
from scusum.web.metrics import metrics
from scusum.web.page import Page


@pytest.fixture
def live(yard):
    with live_site(yard) as own:
        yield own


def page(live):
    return Page(live.run, locked=False).render(live.view(), QueryParams(), whole=True)


@pytest.mark.slow
def test_cameras_that_fail_in_each_way_say_so_and_say_why(live):
    modes = live.cameras.modes
    live.write(["frozen", "locked", "covered"], {"tape": {"source": "quiet.mkv", "normal": "calm"}})
    live.start()
    live.shows(frozen="quiet", locked="quiet", covered="quiet", tape="offline")
    assert live.until(lambda: live.notified("offline", "tape"))[0]["reason"] == "its recording has ended"
    assert live.view().health[0]
    modes.update(frozen="frozen", locked="dead", covered="covered")
    live.shows(frozen="offline", locked="offline", covered="alarm")
    since = live.view().outages["locked"].since

    # A new connection is no sign that the picture moves, and a new reason takes the place of the old one.
    modes.update(locked="401", covered="dead")
    live.cameras.drop("frozen")
    seen = summary(live.run)["streams"]["frozen"]["observations"]
    live.until(lambda: summary(live.run)["streams"]["frozen"]["observations"] > seen + 25)
    live.until(lambda: "401" in live.view().outages["locked"].reason and not live.view().health[0])
    view = live.view()
    assert view.counts == {"alarm": 1, "offline": 4} and view.outages["locked"].since == since
    assert (
        view.outages["frozen"].reason == "the picture is frozen" and "401" in page(live) and ", since 20" in page(live)
    )
    assert b'scusum_stream_watched{stream="frozen"} 0.0' in metrics(view)
    assert b'scusum_stream_state{state="offline",stream="covered"} 1.0' in metrics(view)

    # Nor is a resume.
    live.stop()
    live.start()
    seen = summary(live.run)["streams"]["frozen"]["observations"]
    live.until(lambda: summary(live.run)["streams"]["frozen"]["observations"] > seen + 5)
    assert live.story("frozen") == live.story("locked") == live.story("tape") == ["offline"]
    modes.clear()
    live.shows(frozen="quiet")
    live.stop()
    assert [each["reason"] for each in live.notified("online", "frozen")] == ["the picture moves again"]
    assert summary(live.run)["streams"]["tape"]["unread"] == 0


@pytest.mark.slow
def test_a_followed_folder_of_undecodable_files_is_offline(live):
    whole = write_video(live.folder / "camera/000.mp4", scene(("calm", 20))).read_bytes()
    live.write([], {"a": {"source": "camera", "normal": "calm"}})
    live.start("detect", live.path, "--out", live.run, "--follow")
    live.shows(a="quiet")
    start, end = whole.index(b"mdat") + 4, whole.index(b"moov") - 4
    for number in range(1, 60):
        (live.folder / f"camera/{number:03}.mp4").write_bytes(whole[:start] + bytes(end - start) + whole[end:])
        time.sleep(0.5)
        if live.notified("offline"):
            break
    assert "nothing usable has come for 3 s: " in live.notified("offline")[0]["reason"]
    assert live.view().states == {"a": "offline"} and not live.view().health[0]
    write_video(live.folder / "camera/999.mp4", scene(("calm", 20), seed=3))
    live.until(lambda: live.story("a")[:2] == ["offline", "online"])


@pytest.mark.slow
def test_a_camera_that_dies_while_watch_learns_is_shown_offline(live):
    live.run = live.viewer.folder = live.folder / "watched/run"
    live.start("watch", live.url("a"), "--out", live.folder / "watched")
    live.until(lambda: any(live.folder.glob("watched/footage/*/.partial*")))
    assert live.view().states == {"127.0.0.1": "learning"} and live.view().health[0]
    live.cameras.modes["a"] = "dead"
    live.until(lambda: live.view().states == {"127.0.0.1": "offline"})
    assert not live.view().health[0] and "offline: " in page(live)
    live.cameras.modes.clear()
    live.until(lambda: live.view().states == {"127.0.0.1": "learning"})


@pytest.mark.slow
def test_a_reader_that_raises_is_offline_and_is_tried_again(live, monkeypatch):
    observation, calls, run = StreamReader._observation, [], SiteWatch.run

    def failing(self, *arguments):
        if threading.current_thread().daemon and len(calls.append(1) or calls) == 8:
            raise KeyError("a bug")
        return observation(self, *arguments)

    def stopped(self):
        def stop():
            try:
                live.until(lambda: live.notified("online"))
            finally:
                self.options.stop.set()

        threading.Thread(target=stop).start()
        return run(self)

    monkeypatch.setattr(StreamReader, "_observation", failing)
    monkeypatch.setattr(SiteWatch, "run", stopped)
    live.write(["a"])
    detect(live.path, status=3)
    assert live.story("a") == ["offline", "online"] and "KeyError" in events(live.run)[0]["reason"]
    assert summary(live.run)["ending"] == "interrupted" and summary(live.run)["streams"]["a"]["observations"] > 7


@pytest.mark.slow
def test_an_alarm_that_cannot_be_drawn_is_still_an_alarm_and_the_trouble_is_notified(live, monkeypatch):
    monkeypatch.setattr(drawing, "draw_alarm", lambda *_: 1 / 0)
    live.write([], {"a": {"source": ["changing.mkv"] * 2, "normal": "calm", "remember": "off"}})
    run = detect(live.path)
    assert summary(run)["ending"] == "finished" and len(events(run, "alarm")) == 2
    assert (
        "Alarm 1, on 'a', could not be drawn (ZeroDivisionError)"
        in live.until(lambda: live.notified("trouble"))[0]["reason"]
    )


def test_a_refresh_is_given_up_after_its_time(yard):
    write_video(yard / "a.mkv", scene(("calm", 10), ("van", 130)))
    site = write_site(yard, {"a": "a.mkv"}, ["unknown"], adapt={"settle_after": "20s", "give_up_after": "1ms"})
    result = scusum("detect", site, "--out", yard / "run")
    assert result.exit_code == 0 and "goes on without a refresh: it took over" in result.output
    assert [each["event"] for each in events(yard / "run")] == ["alarm"]


@pytest.mark.long
def test_pictures_age_by_their_own_streams_clock_and_by_the_calendar(live):
    write_video(live.folder / "backlog/1.mkv", scene(("calm", 150)), rate=Fraction(1, 60))
    live.write(["a"], {"b": {"source": "backlog", "normal": "calm"}}, keep={"time": "1h"}, adapt="off")
    live.start("detect", live.path, "--out", live.run, "--follow")
    live.shows(a="quiet")
    live.cameras.modes["a"] = "covered"
    live.until((live.run / "alarms/0001").exists)
    live.stop()
    assert summary(live.run)["streams"]["b"]["seconds"] > 7200 and (live.run / "alarms/0001/alarm.jpg").exists()
    assert summary(live.run)["trace_start"] == 0
    # The camera's clock stands still while it is dead.
    live.cameras.modes["a"] = "dead"
    os.utime(live.run / "alarms/0001", (0, time.time() - 7200))
    live.start("detect", live.path, "--out", live.run, "--follow", "--resume")
    live.until(lambda: not (live.run / "alarms/0001").exists())
