"""The report in a real browser, and W&B's offline records."""

import html
import json
import os
import re
import subprocess

import pytest
import wandb
from month import write_month_site, write_third
from scenes import write_site
from servers import CHROMIUM, needs_chromium
from sessions import detect, events, scusum, trace
from wandb_records import records

from scusum.reporting.wandb.dashboard import build_dashboard
from scusum.site.schema import load_site

HOSTILE = ("<script>document.title='run'</script>", "=1+1", '[bold]a,"b"', "x;=2")
# Appended to a copy of the page, without its policy, to measure what the browser made of it.
MEASURE = """<script>onload = () => { document.body.textContent = JSON.stringify({
    title: document.title, scripts: document.scripts.length, header: document.querySelector('header').innerText,
    bottom: document.querySelector('header').getBoundingClientRect().bottom, text: document.body.innerText,
    overflow: document.documentElement.scrollWidth > innerWidth, shades: document.querySelectorAll('.shade').length,
    pictures: [...document.images].map(image => image.naturalWidth),
    lines: [...document.querySelectorAll('polyline')].map(line => line.getBBox().width)}) }</script>"""


def in_browser(run):
    page = re.sub("<meta http-equiv[^>]*>", "", (run / "report.html").read_text())
    assert not re.search(r'(src|href)="(?!data:|#|alarms/)|url\(|@import', page)
    (run / "measured.html").write_text(page + MEASURE)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync window-size=1200,800 dump-dom" + " no-sandbox" * (os.geteuid() == 0)
    command = [CHROMIUM, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={run}/profile"]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", (run / "measured.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    return json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))


@needs_chromium
def test_a_hundred_streams_with_hostile_names_in_a_browser(yard):
    (yard / "empty.mp4").touch()
    cameras = {f"camera {n}": {"path": "quiet.mkv", "end": 4} for n in range(95)} | dict.fromkeys(
        HOSTILE, "changing.mkv"
    )
    run = detect(write_site(yard, cameras | {"holed": ["empty.mp4", "quiet.mkv"]}), status=3)
    page = in_browser(run)
    assert (page["title"], page["scripts"], page["overflow"]) == ("scusum: site.yaml", 1, False)
    assert all(text in page["header"] for text in (*HOSTILE, "4 alarms", "0:10.0", "not read, on holed"))
    assert page["bottom"] < 600 and "one false alarm in 8 h" in page["text"]
    assert page["pictures"] == [320] * 16 and page["shades"] == 2
    assert len(page["lines"]) == 200 and min(page["lines"]) > 400
    assert (run / "report.html").stat().st_size < 10e6


def test_names_stay_text_in_the_trace_the_events_and_the_terminal(yard):
    result = scusum("detect", write_site(yard, dict.fromkeys(HOSTILE, "changing.mkv")), "--out", run := yard / "run")
    assert {row["stream"] for row in trace(run)} == {HOSTILE[0], "'=1+1", *HOSTILE[2:]}
    assert '\n"x;=2",' in (run / "trace.csv").read_text()
    assert {event["stream"] for event in events(run)} == set(HOSTILE)
    assert all(f"ALARM {name} at" in result.output for name in HOSTILE) and "\x1b" not in result.output

    page = (run / "report.html").read_bytes()
    (run / "report.html").unlink()
    assert scusum("report", run).exit_code == 0 and (run / "report.html").read_bytes() == page


def recorded_runs(folder):
    wandb.teardown()
    runs = {}
    for path in folder.glob("wandb/offline-run-*/*.wandb"):
        found = list(records(path))
        (run,) = [each.run for each in found if each.HasField("run")]
        history = [
            {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in each.history.item}
            for each in found
        ]
        runs[run.job_type] = {"group": run.run_group, "records": found, "history": list(filter(None, history))}
    return runs


@pytest.mark.long
@pytest.mark.parametrize("frames", [False, True])
def test_wandb_records_offline_without_credentials(yard, frames):
    site = write_site(yard, {"b": "changing.mkv"}, wandb={"project": "yards", "frames": frames})
    assert "wandb sync" in scusum("train", site, "van").output
    run = detect(site)
    runs = recorded_runs(yard)
    assert {name: each["group"] for name, each in runs.items()} == dict.fromkeys(
        ("train", "calibrate", "detect"), "yard-site"
    )

    def logged(job, key):
        return [row[key] for row in runs[job]["history"] if key in row]

    card = json.loads((yard / "checkpoints/van/model.json").read_text())
    # One validation after 50 steps and one at the end. The model is the better one.
    assert len(losses := logged("train", "loss/held_out")) == 2 and min(losses) == pytest.approx(card["held_out_loss"])
    assert logged("train", "loss/held_out_sigma_0.03") and logged("train", "throughput/observations_per_second")
    (model,) = [each.artifact for each in runs["train"]["records"] if each.artifact.type == "model"]
    assert {entry.path.split(".")[-1] for entry in model.manifest.contents} == {"json", "safetensors"}
    assert [sum(each) for each in logged("calibrate", "evidence/calm to van/normal/values")] == [200]
    assert logged("detect", "statistic/b") == pytest.approx([float(row["statistic"]) for row in trace(run)])
    assert logged("detect", "stream_time") == pytest.approx([float(row["time"]) for row in trace(run)])
    assert [each.alert.title for each in runs["detect"]["records"] if each.HasField("alert")] == ["alarm: b"]
    (table,) = yard.glob("wandb/offline-run-*/files/media/table/alarms*")
    assert json.loads(table.read_text())["data"][0][:4] == ["b", "van", events(run)[0]["time"], 10]
    assert any(path.suffix in (".png", ".jpg") for path in (yard / "wandb").rglob("*")) == frames


def test_wandb_counts_a_routine_event_and_alerts_nobody_of_it(month):
    write_third(month, 1)
    run = detect(write_month_site(month, wandb={"offline": True}))
    recorded = recorded_runs(month)["detect"]["records"]
    assert [each.alert.title for each in recorded if each.HasField("alert")] == ["alarm: pump"]
    counts = {item.key or item.nested_key[0]: item.value_json for each in recorded for item in each.summary.update}
    assert (counts["alarm_count"], counts["routine_count"]) == ("1", "1")
    (table,) = month.glob("wandb/offline-run-*/files/media/table/routine*")
    assert [row[3] for row in json.loads(table.read_text())["data"]] == [events(run, "routine")[0]["time"]]


def test_without_a_section_wandb_is_not_touched(yard, monkeypatch):
    calls = []
    monkeypatch.setattr(wandb, "init", lambda **_: calls.append(1))
    assert len(events(detect(write_site(yard, {"b": "changing.mkv"})))) == 1
    assert calls == [] and not (yard / "wandb").exists()


@pytest.mark.parametrize("broken", ["wandb.init", "wandb.Run.log"])
def test_a_wandb_failure_ends_nothing(plant, monkeypatch, broken):
    monkeypatch.setattr(broken, lambda *_, **__: 1 / 0)
    site = write_site(plant, {"a": "changing.csv"}, tables=True, wandb={})
    trained = scusum("train", site, "leak")
    assert trained.exit_code == 0 and trained.output.count("W&B failed") == 1
    assert len(events(detect(site))) == 1
    wandb.teardown()


def test_the_dashboard_charts_what_is_logged(yard):
    pytest.importorskip("wandb_workspaces")
    workspace = build_dashboard(load_site(write_site(yard, {"a": "quiet.mkv"}, wandb={"entity": "us"})))
    patterns = [
        panel.metric_regex
        for section in workspace.sections
        for panel in section.panels
        if hasattr(panel, "metric_regex")
    ]
    logged = (
        "statistic/b",
        "separation/calm to van",
        "loss/held_out",
        "loss/held_out_sigma_0.03",
        "throughput/observations",
    )
    assert [[bool(re.search(each, key)) for key in logged].index(True) for each in patterns] == [0, 1, 2, 3, 4]
    assert "yard-site" in workspace._to_model().model_dump_json()
