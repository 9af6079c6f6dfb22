"""The page's guards, health and metrics, on a server that the tests start on loopback."""

import contextlib
import http.client
import json
import os
import shutil
import subprocess
import threading
import time
from functools import partial
from pathlib import Path

import pytest
import uvicorn
from prometheus_client.parser import text_string_to_metric_families
from scenes import write_site
from sessions import detect, events, refusal, summary, wait_until

from scusum.runs.events import alarm_key
from scusum.runs.status import Status, write_status
from scusum.web import server, view
from scusum.web.app import create_app
from scusum.web.guard import Access

TOKEN, NAME = "a secret of some length", '<b>"a\\b"</b>'
JSON = {"Content-Type": "application/json"}


@pytest.fixture(scope="module")
def finished(trained_video, tmp_path_factory):
    folder = shutil.copytree(trained_video, tmp_path_factory.mktemp("served") / "yard")
    return detect(write_site(folder, {"calm": "quiet.mkv", NAME: "changing.mkv"})).parent


@pytest.fixture
def run(finished, tmp_path, monkeypatch):
    monkeypatch.setattr(view, "FRESH_SECONDS", -1)
    return shutil.copytree(finished, tmp_path / "yard", ignore=shutil.ignore_patterns(".cache")) / "run"


@contextlib.contextmanager
def served(run, token=None, names=()):
    with server.listening(access := Access("127.0.0.1", 0, token, names)) as listener:
        own = uvicorn.Server(uvicorn.Config(create_app(run, access), log_config=None, lifespan="off"))
        (thread := threading.Thread(target=own.run, args=([listener],))).start()
        try:
            yield partial(ask, listener.getsockname()[1])
        finally:
            own.should_exit = True
            thread.join()


def ask(port, path, headers=None, body=None):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request("GET" if body is None else "POST", path, body, headers or {})
        response = connection.getresponse()
        response.text = response.read().decode(errors="replace")
    return response


def lesson(run, **more):
    return json.dumps({"action": "normal", "alarm": alarm_key(events(run)[0])} | more)


def test_zones_are_written_only_through_the_guard_and_when_sound(run):
    def asked(replaced="", stream="calm", **more):
        zone = {"name": "tree", "corners": [[0, 0], [1, 0], [1, 1]], "ignore": False, "hours": ""} | more
        return json.dumps({"stream": stream, "replaced": replaced, "zone": zone})

    path, own = run.parent / "checkpoints/site.taught/zones.json", JSON | {"Authorization": f"Bearer {TOKEN}"}
    with served(run, TOKEN) as get:
        refused = (JSON, own | {"Origin": "http://other.example"}, own | {"Content-Type": "text/plain"})
        assert [get("/zones", each, asked()).status for each in refused] == [401, 403, 415]
        for body, why in (
            ("[]", "no such camera"),
            (asked(stream="nope"), "no such camera"),
            (asked(ignore="yes"), "no such action"),
            (asked(name=" "), "name is empty"),
            (asked(corners={"a": 1}), "needs 3 to 100 corners"),
            (asked(corners=[[0, 0], [2, 0], [1, 1]]), "outside the frame"),
            (asked(hours="nights"), "not a day"),
        ):
            assert (answer := get("/zones", own, body)).status == 400 and why in answer.text
        assert not path.exists()
        assert [get("/zones", own, each).status for each in (asked(), asked(), asked(ignore=True))] == [200, 200, 400]
        assert [each["name"] for each in json.loads(path.read_text())["streams"]["calm"]] == ["tree"]
        path.write_text(newer := '{"format_version": 2}')
        assert "Upgrade scusum" in get("/?stream=calm", own).text
        assert get("/zones", own, asked()).status == 400 and path.read_text() == newer


@pytest.mark.slow
def test_a_foreign_host_or_origin_is_refused(run):
    foreign = [{"Origin": "http://other.example"}, {"Origin": "null"}, {"Origin": "http://127.0.0.1:1"}]
    with served(run) as get:
        assert [get("/", {"Host": each}).status for each in ("localhost:80", "[::1]")] == [200, 200]
        hosts = "other.example", "localhost.other.example", "127.0.0.1@other.example", "192.0.2.1", ""
        assert {get(path, {"Host": each}).status for each in hosts for path in ("/", "/health")} == {421}
        assert {get("/teach", JSON | each, lesson(run)).status for each in foreign} == {403}
        assert get("/teach", {"Content-Type": "text/plain"}, lesson(run)).status == 415
        embedded = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "image"}
        assert [get("/alarms/0001/alarm.jpg", each).status for each in (embedded, {})] == [403, 200]
        assert get("/", embedded | {"Sec-Fetch-Dest": "document"}).status == 200
        assert "frame-ancestors 'none'" in get("/").headers["Content-Security-Policy"]
    assert not (run.parent / "checkpoints/site.taught").exists()


def test_any_other_address_needs_a_token(run, monkeypatch):
    monkeypatch.setattr(server, "listening", lambda access: pytest.fail("it would have listened"))
    monkeypatch.delenv("SCUSUM_TOKEN", raising=False)
    assert server.access_for(None, []).host == server.access_for("9000", []).host == "127.0.0.1"
    for flags in (["--listen", "0.0.0.0:8464"], ["--listen", "[::]"], ["--allow-host", "cameras.example"]):
        assert "needs a token" in refusal("serve", run, *flags)
    assert "needs a token" in refusal("detect", run.parent, "--out", run, "--resume", "--serve", "--listen", "0.0.0.0")
    monkeypatch.setenv("SCUSUM_TOKEN", "short")
    assert "too short" in refusal("serve", run, "--listen", "0.0.0.0")


def test_with_a_token_only_the_health_is_open(run):
    private = "/live", "/metrics", "/alarms/0001/clip.mp4", "/latest.jpg?stream=calm"
    with served(run, TOKEN, ("cameras.example",)) as get:
        for wrong in ({}, {"Authorization": "Bearer "}, {"Authorization": f"Bearer {TOKEN}x"}):
            assert (
                {get(path, wrong).status for path in private}
                == {get("/teach", JSON | wrong, lesson(run)).status}
                == {401}
            )
        assert (get("/").headers["Location"], get("/health").status) == ("login", 200)
        assert (refused := get("/login", body="token=guess")).status == 401 and "Set-Cookie" not in refused.headers
        cookie = get("/login", body=f"token={TOKEN.replace(' ', '+')}").headers["Set-Cookie"]
        assert "HttpOnly" in cookie and "secret" not in cookie
        for right in (
            {"Cookie": cookie.split(";")[0]},
            {"Authorization": f"Bearer {TOKEN}", "Host": "cameras.example"},
        ):
            assert {get(path, right).status for path in private} == {200}


def test_nothing_outside_the_run_folder_is_served_and_names_stay_text(run):
    (run / "alarms/0001/onset.jpg").unlink()
    (run / "alarms/0001/onset.jpg").symlink_to(run.parent / "site.yaml")
    paths = ["/../site.yaml", "/alarms/1/..%2F..%2F..%2Fsite.yaml", "/alarms/0001/onset.jpg", "/state.json"]
    with served(run) as get:
        assert {get(each).status for each in [*paths, "/latest.jpg?stream=../../site", "/alarms/1/footage.npz"]} == {
            404
        }
        assert get("/teach", JSON, lesson(run, action="call", name="../<i>x</i>")).status == 200
        for body in ("[", "[]", lesson(run, alarm="0"), lesson(run, action="call", name=" "), "1" * 5000):
            assert get("/teach", JSON, body).status == 400
        page = get("/?find=a&state=<i>").text + get("/").text + get("/?page=%C2%B2&alarms=99").text
    assert "<i>" not in page and '<b>"a' not in page and "&lt;b&gt;&#34;a" in page and "../&lt;i&gt;x" in page
    assert len(list((run.parent / "checkpoints/site.taught").glob("*/lesson.json"))) == 1


def test_health_fails_when_nothing_is_watched(run):
    def pretend(ending, age=0, statistic=0):
        (run / "summary.json").write_text(json.dumps(summary(run) | {"ending": ending, "complete": False}))
        write_status(run, Status("watching", time.time() - age, {"calm": statistic}))
        return get("/health").status, view.Viewer(run).view().states["calm"]

    with served(run) as get:
        assert get("/health").status == 200
        assert [pretend("running"), pretend("running", statistic=9)] == [(200, "quiet"), (200, "rising")]
        assert pretend("running", age=31) == pretend("interrupted") == (503, "stopped")
        with (run / "events.jsonl").open("a") as file:
            for name in ("calm", NAME):
                print(json.dumps({"event": "offline", "stream": name, "time": 20, "reason": "gone"}), file=file)
        assert pretend("running") == (503, "offline")
        assert list(view.Viewer(run).view().states.values()) == ["alarm", "offline"]


def test_metrics_have_the_runs_figures(run):
    with served(run) as get:
        assert 'state="alarm",stream="<b>\\"a\\\\b\\"</b>"} 1.0' in get("/metrics").text
        get("/teach", JSON, lesson(run))
        families = text_string_to_metric_families(get("/metrics").text)
    found = {(each.name, *each.labels.values()): each.value for own in families for each in own.samples}
    assert (found["scusum_alarms_total", NAME], found["scusum_observations_total", "calm"]) == (1, 100)
    assert found["scusum_stream_state", "stopped", NAME] == found[("scusum_false_alarms",)] == 1
    assert found[("scusum_allowed_false_alarms",)] == pytest.approx(20 / (8 * 3600), rel=1e-3)


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs Prometheus's promtool; .ci/run installs it")
def test_metrics_pass_promtool(run):
    with served(run) as get:
        result = subprocess.run(
            ["promtool", "check", "metrics"], input=get("/metrics").text, capture_output=True, text=True
        )
    assert (result.returncode, result.stderr) == (0, "")


def test_a_run_of_version_1_is_shown(tmp_path):
    with served(shutil.copytree(Path(__file__).parents[1] / "formats/v1/site/run", tmp_path / "run")) as get:
        assert [get(each).status for each in ("/", "/?stream=a", "/metrics")] == [200] * 3
    assert "kept no footage" in refusal("teach", tmp_path / "run")


@pytest.mark.slow
def test_the_pages_process_is_started_again_and_a_taken_port_is_one_message(run, monkeypatch):
    monkeypatch.setattr(server, "RESTART_SECONDS", 0.01)
    started, warnings, start = [], [], server.start_module
    monkeypatch.setattr(server, "start_module", lambda *a, **k: started.append(start(*a, **k)) or started[-1])
    with server.served_beside(run, Access("127.0.0.1", 0), warnings.append) as address:
        port = int(address.rstrip("/").rpartition(":")[2])

        def answers():
            with contextlib.suppress(OSError):
                return len(started) == 2 and ask(port, "/health").status == 200

        wait_until(lambda: started)[0].kill()
        wait_until(answers)
        assert os.getpriority(os.PRIO_PROCESS, started[1].pid) > os.getpriority(os.PRIO_PROCESS, 0)
        assert "Give another with --listen" in refusal("serve", run, "--listen", port)
    assert len(warnings) == 1 and started[1].poll() is not None
