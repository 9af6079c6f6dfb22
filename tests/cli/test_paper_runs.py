"""The paper's method through the command line: its promise, its scores, and other thresholds."""

import json
import math
import shutil
from pathlib import Path

import pytest
from scenes import write_site
from sessions import detect, events, refusal, scusum, summary, trace

from scusum.errors import ScusumError
from scusum.site.schema import load_site

FORMATS = Path(__file__).parents[1] / "formats"


def evaluated(site, run, *flags):
    (truth := site.parent / "truth.csv").write_text("stream,index\na,100\n")
    result = scusum("evaluate", site, "--truth", truth, "--run", run, "--out", run, *flags)
    assert result.exit_code == 0, result.output
    return " ".join(result.output.split()), json.loads((run / "evaluation.json").read_text())


@pytest.mark.slow
def test_video_in_case_b_with_hutchinsons_estimator(yard):
    cameras = {"a": "quiet.mkv", "b": "changing.mkv", "c": "quiet.mkv"}
    run = detect(write_site(yard, cameras, calibration="paper", scoring={"estimator": "hutchinson"}))
    (alarm,), told = events(run), summary(run)["calibration"]
    assert alarm["stream"] == "b" and 50 <= alarm["index"] < 56
    assert "case (b)" in told["warnings"][0] and told["promise"].startswith("At most one false alarm in 8 h")
    for row in trace(run):
        normal, change, evidence = (float(row[key]) for key in ("normal_score", "change_score", "evidence"))
        assert normal - change == pytest.approx(evidence, abs=1e-6 * max(abs(normal), abs(change)))
        assert float(row["increment"]) == pytest.approx(told["expectations"][0]["multiplier"] * evidence, rel=1e-5)


@pytest.mark.slow
def test_given_numbers_set_the_promise_wherever_it_is_shown(plant):
    site = write_site(plant, {"a": "changing.csv"}, tables=True, calibration={"threshold": 6})
    run = detect(site)
    assert summary(run)["calibration"]["threshold"] == events(run)[0]["threshold"] == 6
    assert summary(run)["allowed_false_alarms"] == pytest.approx(160 / math.exp(6), rel=1e-3)
    promise = f"At most one false alarm in {2 * math.exp(6) / 60:.3g} min"
    assert promise in (run / "report.html").read_text()
    assert promise in scusum("detect", site, "--out", run, "--overwrite").output
    output, saved = evaluated(site, run, "--thresholds", "9,3", "--thresholds", "1e4")
    assert "promised at least 13.4 min" in output and saved["promised"] == pytest.approx(2 * math.exp(6))
    assert [(each["threshold"], each["caught"]) for each in saved["curve"]] == [(3, 1), (9, 1), (1e4, 0)]
    assert "--thresholds: '3,x'" in refusal("evaluate", site, "--truth", "truth.csv", "--thresholds", "3,x")


@pytest.mark.slow
def test_a_run_without_a_promise_says_so(plant):
    site = write_site(plant, {"a": "changing.csv"}, tables=True, calibration={"method": "paper", "threshold": 1e-3})
    swapped = "--regimes.calm.holdout=leak.csv"
    assert scusum("train", site, swapped).exit_code == 0
    run = detect(site, swapped, "--calibration.multiplier.leak=0.25")
    told = summary(run)
    assert told["allowed_false_alarms"] is None and told["calibration"]["expectations"][0]["multiplier"] == 0.25
    assert "There is no promise" in told["calibration"]["promise"]
    assert "It holds while" not in (run / "report.html").read_text()
    output, saved = evaluated(site, run)
    assert "nothing was promised" in output and saved["promised"] is None


@pytest.mark.slow
def test_a_resumed_trace_keeps_its_columns(tmp_path):
    site = shutil.copytree(FORMATS / "v2/sensors", tmp_path / "site") / "site.yaml"
    result = scusum("detect", site, "--out", site.parent / "run", "--resume", "--trace_scores=true")
    assert result.exit_code == 0 and "keeps the columns" in result.output
    assert {line.count(",") for line in (site.parent / "run/trace.csv").read_text().splitlines()} == {6}
    assert len(trace(detect(site, out="usual"))[0]) == 7
    named, unknown = trace(run := detect(site, "--trace_scores=true", out="scored"))[-2:]
    assert named["change_score"] and unknown["normal_score"] and unknown["change_score"] == ""
    whole = (run / "trace.csv").read_bytes()
    assert (detect(site, "--resume", out="scored") / "trace.csv").read_bytes() == whole


@pytest.mark.parametrize(
    ("calibration", "message"),
    [
        ({"threshold": "lowest"}, "threshold: should be 'bound', 'simulated' or a number above 0"),
        ({"threshold": 5, "misidentification": 0.1}, "misidentification: cannot raise"),
        ({"multiplier": 1}, "multiplier: .*method: paper"),
        ({"method": "paper", "multiplier": "inf"}, "multiplier: should be a number above 0"),
        ({"method": "paper", "multiplier": {"vann": 1}}, "multiplier.vann: there is no regime"),
    ],
)
def test_bad_numbers_in_the_site_file(tmp_path, calibration, message):
    with pytest.raises(ScusumError, match=message):
        load_site(write_site(tmp_path, {"a": "quiet.mkv"}, calibration=calibration))
