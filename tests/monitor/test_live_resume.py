"""What a live run carries over a kill, with a scripted camera."""

import cv2
import pytest
from scenes import write_site
from sessions import detect, events

from scusum.monitor.site import Options, SiteWatch
from scusum.planning.setup import Setup
from scusum.runs.listener import Listener
from scusum.site.schema import load_site
from scusum.sources import feed
from scusum.sources.live.pacing import Pace
from scusum.sources.observations import Notice
from scusum.sources.recording import Recording


class KilledError(Exception):
    pass


class Killer(Listener):
    """Ends the run right after an event is saved, with nothing more written."""

    def __init__(self, kind):
        self.kind = kind

    def event(self, event):
        if event["event"] == self.kind:
            raise KilledError


@pytest.fixture
def killed(yard, monkeypatch):
    """Kills a run at an event of the camera's first video, then resumes it with the second."""

    def killed(first, kind, second):
        videos = [first, second]

        class Camera:
            finite, timed, pace = True, False, Pace()

            def __init__(self, template, rate, reader, timeout, stop, verify):
                self.reader, self.video, self.stop = reader, videos.pop(0), stop

            def __iter__(self):
                if self.video:
                    yield from self.reader.read(Recording("video", (yard / self.video,)))
                else:
                    yield Notice("offline", self.reader.index, self.reader.time, "cannot connect")
                # Only the second camera ends, and with it the run.
                if videos:
                    self.stop.wait()

        monkeypatch.setattr(feed, "Camera", Camera)
        site = write_site(yard, {"a": "webcam:0"})
        setup = Setup.load(load_site(site), print)
        with pytest.raises(KilledError):
            SiteWatch(
                setup, setup.saved_calibration() or setup.calibrate(), yard / "run", Options(listeners=[Killer(kind)])
            ).run()
        assert not (yard / "run/alarms/0001").exists()
        return detect(site, "--resume", status=3)

    return killed


@pytest.mark.slow
def test_a_camera_that_was_offline_at_a_kill_comes_online(killed):
    assert [each["event"] for each in events(killed(None, "offline", "quiet.mkv"))] == ["offline", "gap", "online"]


@pytest.mark.slow
def test_an_alarm_gets_its_pictures_after_a_kill_though_the_camera_is_gone(killed):
    run = killed("changing.mkv", "alarm", None)
    assert [path.name for path in (run / "alarms").iterdir()] == ["0001"]
    before, at_alarm = (cv2.imread(str(run / f"alarms/0001/{name}.jpg")) for name in ("before", "alarm"))
    # The red van's middle, in pictures five times the scene's size.
    assert before[230, 110, 2] < 190 and at_alarm[230, 110].tolist() == pytest.approx([40, 40, 210], abs=15)
    assert (run / "alarms/0001/clip.mp4").exists()
