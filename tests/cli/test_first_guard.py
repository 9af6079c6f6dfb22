"""Cameras are watched for tampering before their networks are trained."""

import contextlib
import json
import shutil
import threading

import pytest
from live_site import Cameras, live_site
from servers import http_server
from sessions import events, scusum, summary, trace
from starlette.datastructures import QueryParams

from scusum.onboarding.watched_site import claim
from scusum.planning.newcomers import keep_own_beginning
from scusum.site.kept_beginning import keep_beginning
from scusum.site.schema import load_site
from scusum.sources.recording import Footage
from scusum.storage import exclusive
from scusum.training.footage import RegimeFootage
from scusum.web.page import Page
from scusum.web.view import Viewer


@pytest.mark.long
def test_a_guard_alarms_before_any_training_and_hands_its_alarm_over_once(yard, tmp_path):
    out = tmp_path / "watched"
    out.mkdir()
    with live_site(tmp_path) as live, contextlib.ExitStack() as blocked:
        command = "watch", live.url("a"), live.url("b"), "--out", out
        claim(out, command[1:3])
        shutil.copytree(yard, out, dirs_exist_ok=True)
        live.folder, live.path, live.run, live.viewer = out, out / "site.yaml", out / "run", Viewer(out / "run")
        # One as `watch` writes it, with a named change beside; and one as it adds a camera later.
        streams = {
            "a": {"source": live.url("a"), "normal": "a", "changes": ["van", "unknown"]},
            "b": {"source": live.url("b")},
        }
        live.write([], streams, regimes={"a": "calm.mkv", "van": "van.mkv"}, offline_after="60s", freeze_after="1h")
        keep_beginning(out / "checkpoints", "b", [Footage(str(out / "calm.mkv"))], 0.0)
        # For as long as their folders are held, every training fails.
        for name in streams:
            blocked.enter_context(exclusive(out / "checkpoints" / name, ""))

        def guarded():
            return set(filter(live.view().is_guarded, streams))

        def watched_for(count):
            wanted = summary(live.run)["streams"]["a"]["observations"] + count
            live.until(lambda: summary(live.run)["streams"]["a"]["observations"] >= wanted)

        live.start(*command)
        live.shows(a="quiet", b="quiet")
        live.cameras.modes.update(a="covered", b="covered")
        live.until(lambda: len(live.notified("alarm")) == 2)
        assert [each["seen"] for each in live.notified("alarm")] == ["covered"] * 2 and guarded() == {"a", "b"}
        assert "A first guard watches" in Page(live.run, locked=False).render(live.view(), QueryParams(), whole=True)
        assert "goes on with its first guard" in live.until(lambda: live.notified("trouble"))[0]["reason"]
        assert "a is watched for tampering by a first guard" in live.stop()
        assert not [*out.glob("checkpoints/[ab]/model.json"), *out.glob("checkpoints/*.calibration.json")]

        live.cameras.modes["b"] = "calm"
        live.start(*command)
        live.until(lambda: live.notified("cleared", "b") and live.story("a").count("online") == 2)
        before = len(events(live.run))
        blocked.close()
        live.until(lambda: not guarded())
        watched_for(25)
        assert events(live.run)[before:] == [] and live.view().states == {"a": "alarm", "b": "quiet"}
        live.cameras.modes["a"] = "calm"
        live.until(lambda: live.notified("cleared", "a"))
        assert "a is now watched by its trained networks" in live.stop()
    for name in streams:
        assert live.story(name) == ["learning", "online", "alarm", "learning", "online", "cleared"]
    assert {row["change"] for row in trace(live.run) if row["stream"] == "a"} == {"van", "unknown"}
    assert "up to date" in scusum("train", live.path).output


@pytest.mark.slow
def test_a_beginning_is_decoded_while_it_is_recorded(tmp_path):
    cameras = Cameras(rate=100)
    with http_server(lambda request: cameras.respond(request)) as address:
        stream = {"source": f"http://{address}/a", "learn": "60"}
        settings = {"false_alarm_every": "8h", "input": {"fps": 50, "masks": [[0, 0, 0.2, 0.2]]}}
        (path := tmp_path / "site.yaml").write_text(json.dumps(settings | {"streams": {"a": stream}}))
        assert keep_own_beginning(load_site(path), "a", threading.Event(), lambda *_: None)
    decoded = set(tmp_path.glob("checkpoints/.cache/*.times"))
    split, _ = RegimeFootage.find(load_site(path), "a").decode()
    assert {each.path.with_suffix(".times") for each in split.training} == decoded
