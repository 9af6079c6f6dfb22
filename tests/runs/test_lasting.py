"""What lets a run last for months: the overview, retention, and a full disk."""

import resource
import signal

import cv2
import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import scene, write_site, write_table, write_video
from sessions import detect, events, refusal, running, scusum, summary, trace, traced_bytes, wait_until

from scusum.reporting.html import report
from scusum.runs import trace as trace_file
from scusum.runs.series import Series, binned_trace
from scusum.runs.trace import read_parts
from scusum.runs.writer import RunWriter


@given(st.lists(st.tuples(st.floats(0, 1e4), st.floats(-2, 2), st.floats(0, 50)), min_size=1, max_size=200))
def test_a_series_is_bounded_and_keeps_every_extreme(rows):
    series, times = Series(8), np.cumsum([row[0] for row in rows])
    for time, (_, increment, statistic) in zip(times.tolist(), rows, strict=True):
        series.add(time, increment, statistic)
    assert len(series.bins) <= 8 and sum(each.count for each in series.bins) == len(rows)
    for each in series.bins:
        _, increments, statistics = np.array(rows)[(each.first <= times) & (times <= each.last)].T
        assert (each.lowest, each.highest, each.statistic) == (increments.min(), increments.max(), statistics.max())


@pytest.fixture
def leaks(plant):
    """10 leaks in 4 h 10 min."""
    write_table(plant / "long.csv", *[("calm", 700), ("leak", 50)] * 10, seed=4)
    return lambda **settings: write_site(plant, {"a": "long.csv"}, tables=True, **settings)


@pytest.mark.slow
def test_the_report_needs_none_of_the_trace_that_the_overview_covers(leaks):
    run = detect(leaks())
    assert len(trace(run)) == 7500 and not (run / "traces").exists()
    (kept,) = binned_trace(run, {"a": 15_000}, 10).values()
    page, whole = (run / "report.html").read_bytes(), (run / "trace.csv").read_bytes()
    (run / "trace.csv").write_bytes(b"x" * (len(whole) - 1) + b"\n")
    assert scusum("report", run).exit_code == 0 and (run / "report.html").read_bytes() == page

    (run / "overview.npz").write_bytes(b"damaged")
    (run / "trace.csv").write_bytes(whole)
    (parsed,) = binned_trace(run, {"a": 15_000}, 10).values()
    assert [each.statistic for each in kept] == pytest.approx([each.statistic for each in parsed])


@pytest.mark.slow
def test_the_report_shows_the_newest_alarms(leaks, monkeypatch):
    monkeypatch.setattr(report, "LISTED_ROWS", 3)
    page = (detect(leaks()) / "report.html").read_text()
    assert page.index('id="alarm-10"') < page.index('id="alarm-8"') and 'id="alarm-7"' not in page


@pytest.mark.long
@pytest.mark.parametrize("keep", [{"time": "1h"}, {"size": "100kB"}])
def test_the_oldest_traces_and_pictures_go_and_events_stay(leaks, keep, monkeypatch):
    monkeypatch.setattr("scusum.monitor.site.SAVE_EVERY_SECONDS", 0)
    whole, run = detect(leaks(), out="whole"), detect(site := leaks(keep=keep))
    rows = list(read_parts(run))
    assert events(run) == events(whole) and rows == list(read_parts(whole))[-len(rows) :]
    assert rows[0][3] - 2 == summary(run)["trace_start"]
    if "time" in keep:
        assert 3600 <= 15_000 - rows[0][3] < 3600 * 1.4 and not (run / "alarms/0001").exists()
    else:
        paths = [run / "trace.csv", *run.glob("traces/*"), *run.glob("alarms/*/*")]
        assert 60_000 < sum(path.stat().st_size for path in paths) <= 100_000
    assert (run / "alarms/0010").exists()
    # The report's plot still covers all of the run.
    assert sum(each.count for each in binned_trace(run, {"a": 15_000}, 10)["a", "leak"]) == 7500
    (truth := run / "truth.csv").write_text("stream,time\na,400\n")
    assert "keep: all" in refusal("evaluate", site, "--truth", truth, "--run", run)


@pytest.mark.long
def test_a_kill_while_the_trace_is_moved_loses_no_row(leaks, monkeypatch):
    whole, site = detect(leaks(), out="whole"), leaks(keep={"time": "10h"})

    def killed(writer, now):
        (writer.folder / "traces").mkdir()
        (writer.folder / "trace.csv").rename(writer.folder / "traces/000001.csv")
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(RunWriter, "begin_trace_part", killed)
        detect(site, status=130)
    run = detect(site, "--resume")
    assert list(read_parts(run)) == list(read_parts(whole)) and (run / "traces/000001.csv").exists()
    assert (run / "trace.csv").read_text().startswith(trace_file.HEADER)


def test_a_live_run_watches_through_a_full_disk_and_then_keeps_recognisable_pictures(yard):
    def record(number, *parts):
        # Stripes finer than the networks' pixels, which only a larger picture can show.
        frames = [cv2.resize(each, (640, 640), interpolation=cv2.INTER_NEAREST) for each in scene(*parts, seed=number)]
        for frame in frames:
            frame[600:, 0::10], frame[600:, 1::10] = 255, 255
        write_video(yard / "next.mkv", frames, preset="ultrafast").rename(yard / f"camera/{number}.mkv")

    (yard / "camera").mkdir()
    # The limit on a file's size stands in for the disk, so the trace must be the largest file.
    write_video(yard / "camera/1.mkv", scene(("calm", 1000)))
    site, run = write_site(yard, {"a": "camera"}, offline_after="5min"), yard / "run"
    with running("detect", site, "--out", run, "--follow") as process:
        wait_until(lambda: traced_bytes(run) > 25_000, process)
        child, unlimited = psutil.Process(process.pid), resource.RLIM_INFINITY
        child.rlimit(resource.RLIMIT_FSIZE, (traced_bytes(run) + 100, unlimited))
        record(2, ("calm", 10), ("van", 15), ("calm", 40))
        wait_until(lambda: events(run, "cleared"), process)
        child.rlimit(resource.RLIMIT_FSIZE, (unlimited, unlimited))
        wait_until((run / ".reserve").exists, process)
        record(3, ("calm", 10), ("van", 30))
        wait_until((run / "alarms/0002").exists, process)
        process.send_signal(signal.SIGTERM)
        output = process.communicate(timeout=60)[0]
    assert process.returncode == 0 and "Watching goes on" in output and "There is room" in output, output
    assert [each["event"] for each in events(run)] == ["alarm", "cleared", "alarm"]
    assert summary(run)["untraced"] + len(trace(run)) == summary(run)["streams"]["a"]["observations"]
    assert "The disk was full" in (run / "report.html").read_text()
    row = cv2.imread(str(run / "alarms/0002/alarm.jpg"), cv2.IMREAD_GRAYSCALE)[310].astype(int)
    assert len(row) == 320 and np.median(row[::5] - row[2::5]) > 50
