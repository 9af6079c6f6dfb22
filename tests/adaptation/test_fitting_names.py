"""A name is given to what fits it, and to nothing else."""

import numpy as np
import pytest
from scenes import VAN, scene, sensor_rows, walkers, write_site, write_video
from sessions import detect, events, scusum

WHITE, GREEN = (235, 235, 235), (40, 200, 40)


def painted(frames, place, colour, speed=0):
    for number, frame in enumerate(frames):
        mask = np.zeros(frame.shape[:2], bool)
        mask[place] = True
        frame[np.roll(mask, speed * number, 1)] = colour
    return frames


def told(run):
    return [
        (each["change"], each.get("seen"), each.get("where")) for each in events(run) if "cleared" not in each["event"]
    ]


def one_after_another(*showings):
    return [frame for seed, each in enumerate(showings) for frame in scene(("calm", 30), seed=seed) + each]


@pytest.mark.slow
@pytest.mark.parametrize("speed", [0, 1], ids=["parked", "driving"])
def test_a_taught_name_goes_to_repeats_with_their_description_and_to_nothing_else(yard, speed):
    def thing(place, colour, seed):
        return painted(scene(("calm", 24), seed=seed), place, colour, speed if place[1].start < 32 else -speed)

    van, again = np.s_[42:58, 38:60], np.s_[41:57, 37:59]
    frames = one_after_another(
        thing(van, WHITE, 10),
        thing(np.s_[40:58, 4:22], GREEN, 11),
        thing(again, WHITE, 12),
        thing(van, GREEN, 13),
        scene(("covered", 24)),
        [np.roll(each, 2, 1) for each in thing(van, WHITE, 14)],
    )
    write_video(yard / "a.mkv", frames)
    site = write_site(yard, {"a": "a.mkv"}, ["unknown"], adapt="off", remember="off")
    before = told(run := detect(site))
    assert len(before) == 6 and [seen for _, seen, _ in before[4:]] == ["covered", "moved"]
    for number, name in ((1, "delivery van"), (5, "lens cap")):
        assert scusum("teach", run, number, "--call", name).exit_code == 0
    after = told(detect(site, out="later"))
    assert [change for change, _, _ in after] == ["delivery van", "unknown", "delivery van", *["unknown"] * 3]
    assert [each[1:] for each in after] == [each[1:] for each in before]
    assert "not used: it looks like tampering" in scusum("teach", run).output


@pytest.mark.slow
def test_a_tampering_alarm_is_not_renamed_for_what_follows_it(yard):
    write_video(yard / "a.mkv", scene(("calm", 20), ("van", 30), ("calm", 40), ("covered", 12), ("van", 30)))
    site = write_site(yard, {"a": "a.mkv"}, ["unknown"], adapt="off")
    assert scusum("teach", detect(site), 1, "--call", "red van").exit_code == 0
    assert [each[:2] for each in told(detect(site, out="later"))] == [
        ("red van", "something new"),
        ("unknown", "covered"),
    ]


@pytest.mark.long
@pytest.mark.torch
def test_a_name_for_motion_goes_to_no_new_thing_and_a_regime_of_motion_to_no_tampering(tmp_path):
    def day(seed, change=list):
        frames = walkers((1, 40), (5, 40), seed=seed)
        return frames[:40] + change(frames[40:])

    write_video(tmp_path / "calm.mkv", walkers((1, 450), seed=1))
    write_video(tmp_path / "van.mkv", walkers((5, 30), seed=2))
    write_video(tmp_path / "a.mkv", day(3))
    write_video(tmp_path / "b.mkv", day(4, lambda frames: painted(frames, VAN, GREEN)))
    write_video(tmp_path / "c.mkv", day(5, lambda frames: [np.roll(each, 3, 0) for each in frames]))
    write_video(tmp_path / "d.mkv", day(6))

    def names(source, changes):
        site = write_site(tmp_path, {"a": f"{source}.mkv"}, changes, adapt="off", training={"steps": 150})
        assert scusum("train", site).exit_code == 0
        return [change for change, _, _ in told(detect(site, "--overwrite", out=source))]

    assert [names(each, ["van", "unknown"]) for each in "ac"] == [["van"], ["unknown"]]
    assert names("a", ["unknown"]) == ["unknown"] and not scusum("teach", tmp_path / "a", 1, "--call", "rush").exit_code
    # The green thing and the rush above it are in two places.
    assert [names(each, ["unknown"]) for each in "dbc"] == [["rush"], ["unknown"] * 2, ["unknown"]]


@pytest.mark.parametrize("taught", [False, True], ids=["regime", "lesson"])
def test_another_fault_of_sensors_does_not_take_the_name(plant, taught):
    rows = sensor_rows(("calm", 60), ("leak", 90), ("calm", 450), ("leak", 60), seed=4)
    # It overheats, which also lowers the pressure.
    rows[320:380] += [0, -60, 8, 0]
    np.save(plant / "day.npy", rows)
    changes = ["unknown"] if taught else ["leak", "unknown"]
    site = write_site(plant, {"a": {"path": "day.npy", "rate": 0.5}}, changes, tables=True, adapt="off")
    if taught:
        assert scusum("teach", detect(site, out="first"), 1, "--call", "leak").exit_code == 0
    run = detect(site)
    assert [change for change, _, _ in told(run)] == ["leak", "unknown", "leak"]
    assert "pressure" in events(run, "alarm")[2]["sensors"]
