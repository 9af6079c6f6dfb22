"""A machine that cannot keep up lets its cameras idle."""

import threading
import time

import pytest
from scenes import scene, write_site, write_video
from servers import http_server
from sessions import events

from scusum.monitor import overload
from scusum.monitor.site import Options, SiteWatch
from scusum.planning.setup import Setup
from scusum.runs.listener import Listener
from scusum.site.schema import load_site
from scusum.sources import feed
from scusum.sources.video.decoder import Decoder

ONSET = 93


def overloaded(yard, monkeypatch, until, **settings):
    """A camera whose frames take longer to decode than they last, until something is said or ten have passed."""
    frames = scene(("calm", ONSET), ("covered", 25), seed=5)
    video = write_video(yard / "a.ts", frames, g="10", bf="0", sc_threshold="0")
    stop, over, said, slowed, decode = threading.Event(), threading.Event(), [], [], Decoder._decode

    def respond(request):
        request.send_response(200)
        request.end_headers()
        request.wfile.write(video.read_bytes())
        over.wait(60)

    def slowly(decoder, packet):
        if not said and len(slowed) < 10:
            slowed.append(time.sleep(0.3))
        return decode(decoder, packet)

    class Watcher(Listener):
        def warning(self, text):
            said.append(text)

        def progress(self, streams):
            if until(said) and events(yard / "run", "alarm"):
                stop.set()

    with http_server(respond) as address:
        site = write_site(yard, {"a": f"http://{address}/"}, ["unknown"], offline_after="1min", **settings)
        setup = Setup.load(load_site(site), print)
        calibration = setup.calibrate()
        monkeypatch.setattr(Decoder, "_decode", slowly)
        monkeypatch.setattr(feed, "BEHIND_SECONDS", 0.25)
        (yard / "run").mkdir()
        (limit := threading.Timer(50, stop.set)).start()
        watch = SiteWatch(setup, calibration, yard / "run", Options(stop=stop, listeners=[Watcher()]))
        tally = watch.run().streams["a"]
        limit.cancel()
        over.set()
    assert [(each["event"], each["onset_index"]) for each in events(yard / "run")] == [("alarm", ONSET)]
    return said, tally, watch.watches["a"].setup.plan.source.idle


def test_a_camera_that_falls_behind_idles_without_a_break_and_is_tried_again_later(yard, monkeypatch):
    monkeypatch.setattr(overload, "FIRST_RELIEF_SECONDS", 2.0)
    said, tally, idle = overloaded(yard, monkeypatch, lambda said: len(said) > 1)
    assert "idling begins on 'a'" in said[0] and "Idling ends on 'a'" in said[1] and len(said) == 2
    assert tally.rested >= 20 and not (tally.unread or idle)


@pytest.mark.long
def test_a_camera_that_was_told_not_to_idle_never_does(yard, monkeypatch):
    said, tally, idle = overloaded(yard, monkeypatch, lambda said: True, input={"idle": False})
    assert not (said or tally.rested or idle)
