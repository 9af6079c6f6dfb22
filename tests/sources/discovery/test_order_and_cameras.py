"""What times and pictures say about a folder, where names alone would mislead."""

import json
from datetime import timedelta

import pytest
from cards import START, at, clip, played, still, streams, view
from sessions import scusum

from scusum.onboarding.watched_site import claim, unknown_sources
from scusum.onboarding.watched_sources import watched_sources
from scusum.planning.beginnings import beginning_of
from scusum.site.schema import load_site
from scusum.sources.discovery import order
from scusum.sources.discovery.recordings import discover
from scusum.sources.recording import Footage


def stills(folder, names, moments=None):
    moments = moments or [at(600 * n) for n in range(len(names))]
    return [still(folder / f"{name}.jpg", view(0), each) for name, each in zip(names, moments, strict=True)]


def clips(folder, names, step=10):
    return [clip(folder / f"{name}.mp4", view(0), at(step * n)) for n, name in enumerate(names)]


def initialised(folder):
    assert scusum("init", folder).exit_code == 0
    return {name: played(own.source[0].path)[0] for name, own in load_site(folder).streams.items()}


@pytest.mark.parametrize("write", [stills, clips])
@pytest.mark.parametrize(
    "names",
    [
        ["IMG_9998", "IMG_9999", "IMG_0001", "IMG_0002"],
        ["PICT0001", "PICT0002", "IMAG0001", "IMAG0002"],
        ["GH010001", "GH020001", "GH030001", "GH010002"],
        ["ring003", "ring004", "ring001", "ring002"],
    ],
)
def test_files_play_by_their_own_dates_unless_that_is_overruled(tmp_path, write, names):
    made = write(tmp_path / "card", names)
    assert streams(tmp_path / "card") == initialised(tmp_path / "card") == {"card": made}
    assert "`order: name`" in played(tmp_path / "card")[1]
    files, notes = played(tmp_path / "card", order="name")
    assert files == sorted(made) and "its dates run backwards" in notes


def test_a_site_file_overrules_the_order(tmp_path):
    (tmp_path / "site.yaml").write_text(
        "false_alarm_every: 8h\nregimes: {a: a}\nstreams: {b: {source: {path: b, order: name}, normal: a}}"
    )
    assert load_site(tmp_path).streams["b"].source[0].order == "name"


@pytest.mark.parametrize("back", [timedelta(hours=1), timedelta(days=2000)], ids=["autumn", "new battery"])
def test_numbers_that_go_on_outweigh_a_clock_that_was_set_back(tmp_path, back):
    moments = [at(1500 * n) - back * (n >= 4) for n in range(8)]
    made = stills(tmp_path, [f"IMG_{n:04}" for n in range(8)], moments)
    files, notes = played(tmp_path)
    assert files == made and "in IMG_0003.jpg to " in notes and "`order: date`" in notes
    assert played(tmp_path, order="date")[0] == [path for _, path in sorted(zip(moments, made, strict=True))]


def test_the_times_of_an_export_are_no_order(tmp_path):
    made = sorted(clips(tmp_path, ["clip3", "clip1", "clip5", "clip2", "clip4"], step=1))
    files, notes = played(tmp_path)
    assert files == made and "own dates overlap" in notes


def test_entries_that_are_listed_backwards_get_a_note(tmp_path):
    discover([Footage(str(each)) for each in clips(tmp_path, "ab")[::-1]], (notes := []).append)
    assert "in b.mp4 to " in notes[0]


def test_few_files_are_opened_to_order_many(tmp_path, monkeypatch):
    made, opened, own_date = stills(tmp_path, [f"{(n + 333) % 600:04}" for n in range(600)]), set(), order.own_date
    monkeypatch.setattr(order, "own_date", lambda path, kind: opened.add(path) or own_date(path, kind))
    assert played(tmp_path)[0] == made and len(opened) < 100


def test_a_days_time_lapse_is_left_out(tmp_path):
    made = [clip(tmp_path / f"{9 - n}-2026070110{n}000.mp4", view(0)) for n in range(3)]
    clip(tmp_path / "20260701-all.mp4", view(0))
    files, notes = played(tmp_path)
    assert files == made and "20260701-all.mp4" in notes


def test_a_camera_keeps_its_files_in_every_mode_of_recording(tmp_path):
    made = {
        side: [
            clip(tmp_path / f"{at(10 * n):%Y_%m%d_%H%M%S}_{mode}{side}.mp4", view(10 * number + n))
            for n, mode in enumerate("NNENP")
        ]
        for number, side in enumerate("FR")
    }
    assert streams(tmp_path) == initialised(tmp_path) == made


def test_events_that_share_a_minute_are_one_stream_for_each_camera(tmp_path):
    made = {"back": [], "front": []}
    for number, side in enumerate(made):
        for event, starts in ((35, (0, 10, 20)), (55, (20, 30, 40))):
            names = (f"{at(event):%F_%H-%M-%S}/{at(each):%F_%H-%M-%S}-{side}.mp4" for each in starts)
            made[side] += [clip(tmp_path / name, view(number)) for name in names]
        del made[side][3]
    assert streams(tmp_path) == initialised(tmp_path) == made


def test_hours_folders_with_minutes_in_the_names_are_one_camera(tmp_path):
    made = [clip(tmp_path / f"{at(60 * n):%YY%mM%dD%HH/E{n % 2}%MM%SS}60.mp4", view(0)) for n in range(57, 63)]
    assert streams(tmp_path) == {tmp_path.name: made}
    assert discover([Footage(str(tmp_path))])[0].dates[0].described() == "2026-07-01 10:57:00"


@pytest.mark.parametrize("write", [still, clip])
@pytest.mark.parametrize("tampered", [None, 5], ids=["covered", "turned"])
@pytest.mark.parametrize("alarms", [(6, 7, 8), (3, 4)], ids=["at the end", "in between"])
def test_another_view_under_another_name_is_no_other_camera(tmp_path, write, tampered, alarms):
    ending = "jpg" if write is still else "mp4"
    made = [
        write(tmp_path / f"{'alarm' if n in alarms else 'timer'}_{at(60 * n):%Y%m%d_%H%M%S}.{ending}", picture)
        for n in range(9)
        for picture in [view(tampered if n in alarms else 0)]
    ]
    assert streams(tmp_path) == {tmp_path.name: made}


def test_cameras_that_record_only_on_motion_are_told_apart_by_their_views(tmp_path):
    moments = {"door": (0, 700, 3000), "yard": (200, 1900, 4500)}
    made = {
        name: [clip(tmp_path / f"{name}_{at(each):%Y%m%d_%H%M%S}.mp4", view(number)) for each in own]
        for number, (name, own) in enumerate(moments.items())
    }
    assert streams(tmp_path) == made


@pytest.mark.parametrize(("copy", "size"), [("{}_x", 32), ("backup/{}", 32), ("little/{}", 16)])
def test_copies_are_known_by_their_pictures(tmp_path, copy, size):
    names = [f"{at(10 * n):%Y%m%d_%H%M%S}" for n in range(3)]
    made = [clip(tmp_path / f"{name}.mp4", view(n)) for n, name in enumerate(names)]
    for n, name in enumerate(names):
        clip(tmp_path / f"{copy.format(name)}.mp4", view(n, size))
    files, notes = played(tmp_path)
    assert files == made and "left out 3 of its" in notes
    assert len(played(tmp_path / f"{copy.format('*')}.mp4")[0]) == 3


def test_overlays_and_snapshots_among_numbered_stills_are_left_out(tmp_path):
    made, marked = [still(tmp_path / f"{n:05}-raw.jpg", view(0)) for n in range(10)], view(0).copy()
    marked[8:24, 8:24] = 255, 0, 0
    for name in ("00004-found", "00005-found", "best", "best-16x16"):
        still(tmp_path / f"{name}.jpg", marked, START)
    files, notes = played(tmp_path)
    assert files == made and "left out 4 of its" in notes


def test_the_streams_of_an_earlier_watch_keep_their_names(tmp_path):
    def record(second, *sides):
        for number, side in sides:
            clip(tmp_path / "card" / f"{at(second):%Y%m%d_%H%M%S}_{side}.mp4", view(number))

    def claimed(**sources):
        entries = {name: {"source": f"../card{glob}", "normal": "card"} for name, glob in sources.items()}
        site = {"false_alarm_every": "8h", "regimes": {"card": "../card"}, "streams": entries}
        (out / "site.yaml").write_text(json.dumps(site))
        found = claim(out, [str(tmp_path / "card")])
        return [each.name for each in found], [each.name for each in unknown_sources(load_site(out), found)]

    record(0, (0, "F"), (1, "R"))
    (out := tmp_path / "out").mkdir()
    assert [each.name for each in claim(out, [str(tmp_path / "card")])] == ["F", "R"]
    assert claimed(card="") == (["card"], [])
    assert claimed(ahead="/*_F.mp4", behind="/*_R.mp4") == (["ahead", "behind"], [])
    record(10, (0, "F"), (1, "R"), (2, "I"))
    assert claimed(ahead="/*_F.mp4", behind="/*_R.mp4") == (["ahead", "behind", "I"], ["I"])


def test_a_camera_learns_only_from_its_own_stills(tmp_path):
    for number, name in enumerate(("door", "yard")):
        for moment in (at(1800 * n) for n in range(60)):
            still(tmp_path / f"{moment:%F}/{name}_{moment:%Y%m%d_%H%M%S}.jpg", view(number))
    door, _ = watched_sources([str(tmp_path)])
    learned = [path for each in beginning_of(Footage(door.path), 0.9).footage for path in played(each.path)[0]]
    assert learned == played(door.path)[0] and len(learned) == 60


def test_numbered_cameras_with_one_view_stay_apart(tmp_path):
    made = {
        name: [clip(tmp_path / f"{name}_{at(10 * n):%Y%m%d_%H%M%S}.mp4", view(0)) for n in range(count)]
        for name, count in (("cam1", 6), ("cam2", 3))
    }
    assert streams(tmp_path) == made
