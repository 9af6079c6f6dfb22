"""Teaching from the command line, and what later runs make of it."""

import numpy as np
from scenes import scene, sensor_rows, write_site, write_video
from sessions import detect, events, refusal, scusum


def names(run):
    return [(each["event"], each["change"]) for each in events(run) if each["event"] != "cleared"]


def test_sensors_are_taught_and_the_site_file_stays(plant):
    def day(seed):
        """The temperature steps up, then the flow steps down, and then there is a leak."""
        rows = sensor_rows(("calm", 900), ("leak", 100), ("calm", 100), seed=seed)
        rows[100:200, 2] += 6
        rows[500:600, 0] -= 0.08
        np.save(plant / "day.npy", rows)

    day(5)
    site = write_site(plant, {"a": {"path": "day.npy", "rate": 0.5}}, ["unknown"], tables=True, adapt="off")
    written, run = site.read_bytes(), detect(site)
    assert names(run) == [("alarm", "unknown")] * 3
    assert "will be used when detection next starts" in scusum("teach", run, 1, "--normal").output
    assert scusum("teach", run, 3, "--call", "leak").exit_code == 0
    day(6)
    later = detect(site, out="later")
    assert names(later) == [("alarm", "unknown"), ("alarm", "leak")] and 500 < events(later)[0]["index"] < 520

    # A lesson outlasts its run, and is then known by its key.
    (key,) = (line.split()[0] for line in scusum("teach", later).output.splitlines() if "normal: in use" in line)
    assert scusum("teach", later, key, "--undo").exit_code == scusum("teach", run, 3, "--undo").exit_code == 0
    assert names(detect(site, out="undone")) == [("alarm", "unknown")] * 3 and site.read_bytes() == written
    assert "nothing was taught with alarm 3" in refusal("teach", run, 3, "--undo")
    assert "has no alarm 9" in refusal("teach", run, 9, "--normal") and "one of" in refusal("teach", run, 1)
    assert "is the name for changes that have none" in refusal("teach", run, 1, "--call", "Unknown")


def test_a_named_alarm_can_be_normal_but_a_covered_lens_cannot(yard):
    write_video(yard / "a.mkv", scene(("calm", 10), ("van", 60), ("covered", 30), seed=8))
    site = write_site(yard, {"a": "a.mkv"}, ["van", "unknown"], adapt="off")
    run = detect(site)
    assert names(run) == [("alarm", "van"), ("alarm", "unknown")]
    assert [scusum("teach", run, number, "--normal").exit_code for number in (1, 2)] == [0, 0]
    write_video(yard / "a.mkv", scene(("calm", 20), ("van", 80), ("covered", 30), seed=9))
    assert "a covered lens would then go unnoticed" in scusum("detect", site, "--out", yard / "later").output
    assert [(each["seen"], each["onset_index"]) for each in events(yard / "later")] == [("covered", 100)]
    assert "not used: a covered lens" in scusum("teach", run).output
