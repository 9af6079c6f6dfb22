"""Zones and hours as the site file gives them, and where zones fall among a picture's places."""

import time

import numpy as np
import pytest

from scusum import ScusumError
from scusum.dates import parse_iso
from scusum.site.hours import checked_hours, is_always, within_hours
from scusum.site.schema import load_site
from scusum.site.zone_map import ZoneMap, in_frame, in_view
from scusum.site.zones import Zone, checked_polygon
from scusum.sources.preprocessing import Preprocessing

SITE = """\
false_alarm_every: 8h
regimes: {day: day.mp4}
streams:
  door:
    source: door.mp4
    normal: day
    hours: 22:00-06:00
    zones:
      drive: [[0, 0.5], [0.5, 0.5], [0.25, 1]]
      gate:
        watch: [0.5, 0, 1, 0.5]
        hours: [Mon-Fri 18:00-07:00, Sat-Sun]
      01: {ignore: [0.75, 0, 1, 0.25]}
"""


def loaded(folder, text):
    (folder / "site.yaml").write_text(text)
    return load_site(folder / "site.yaml").streams["door"]


def zone(name, shape, **more):
    return Zone(name, checked_polygon(shape), **more)


def test_zones_are_polygons_or_boxes(tmp_path):
    door = loaded(tmp_path, SITE)
    assert door.hours == "22:00-06:00" and door.listed_zones == [
        Zone("drive", ((0, 0.5), (0.5, 0.5), (0.25, 1))),
        Zone("gate", ((0.5, 0), (1, 0), (1, 0.5), (0.5, 0.5)), hours="Mon-Fri 18:00-07:00; Sat-Sun"),
        Zone("01", ((0.75, 0), (1, 0), (1, 0.25), (0.75, 0.25)), ignore=True),
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0.25, 1]", "[120, 240]", r"line 9: streams.door.zones.drive: the corner \[120, 240\] .* not pixels"),
        ("[0.25, 1]", "[nan, 1]", "line 9: .*outside the frame"),
        (", [0.25, 1]", "", "line 9: .*needs 3 to 100 corners"),
        ("[0.25, 1]", "[0,25, 1]", "line 9: .*needs 3 to 100 corners"),
        ("[0.25, 1]", "[1, 0.5]", "line 9: .*on one line"),
        ("[0.25, 1]", "[0, 1], [0.5, 1]", "line 9: .*edges cross"),
        ("[0.5, 0, 1, 0.5]", "[0.5, 0, 0.2, 0.5]", r"line 11: .*gate.watch: .*\[left, top, right, bottom\]"),
        ("watch: [0.5, 0, 1, 0.5]", "", "line 10: .*gate: needs either `watch` or `ignore`"),
        ("watch:", "ignore:", "line 12: .*gate.hours: an ignored zone never notifies"),
        ("{ignore", "{ignored", "line 13: .*Did you mean 'ignore'"),
        ("drive:", "ignore:", "line 8: streams.door.zones: each zone needs a name"),
        ("22:00-06:00", "9-5", "line 7: streams.door.hours: '9' is not a time of day"),
        ("22:00-06:00", "22:00-24:30", "line 7: .*'24:30' is not a time of day"),
        ("22:00-06:00", "22:00", "line 7: .*needs an end"),
        ("22:00-06:00", "06:00-6am", "line 7: .*needs an end that differs"),
        ("22:00-06:00", "22:00-06:00 Mon-Fri", "line 7: .*days must come before"),
        ("22:00-06:00", "22:00-06:00 CET", "line 7: .*'cet' is not a day"),
        ("22:00-06:00", "{from: 22:00}", "line 7: .*should be text"),
        ("22:00-06:00", "[]", "line 7: .*holds no hours"),
        ("Sat-Sun", "Sa-So", "line 12: .*'so' is not a day"),
    ],
)
def test_problems_name_the_line_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(ScusumError, match=message):
        loaded(tmp_path, SITE.replace(old, new))


NIGHTS = ["22:00-06:00", "10pm to 6 a.m.", "22.00 \u2013 6.00", "22h00-24:00, 0:00-06:00:00", "daily 10:00 PM-6AM"]


@pytest.mark.parametrize(
    ("hours", "inside", "outside"),
    [
        *((each, ["05T22:00", "06T00:00", "05T05:59"], ["05T21:59", "05T06:00"]) for each in NIGHTS),
        ("Mon-Fri 18:00-07:00", ["05T18:00", "10T06:59"], ["05T06:00", "10T18:00"]),
        ("weekdays 18:00-07:00, Sat and Sun", ["10T12:00", "11T23:59"], ["05T00:00", "07T12:00"]),
        ("Sat; Tues,Thursday 09:00-12:00, 14:00-15:00", ["10T20:00", "08T14:30"], ["07T10:00", "06T13:00"]),
        ("Fri-Mon", ["09T00:00", "05T23:59"], ["06T00:00"]),
        ("Sun 23:00-01:00", ["05T00:30"], ["11T00:30"]),
        ("Always", ["07T03:00"], []),
        ("never", [], ["07T03:00"]),
    ],
)
def test_hours_of_the_week_that_begins_on_monday_the_5th(hours, inside, outside):
    found = [each for each in inside + outside if within_hours(checked_hours(hours), parse_iso(f"2026-01-{each}"))]
    assert found == inside and is_always(checked_hours(hours)) == (not outside)


def test_periods_that_join_up_are_always():
    assert is_always("weekends; Mon-Fri 00:00-12:00, 11:00-24:00") and not is_always("weekends; Mon-Fri 00:00-23:59")


def test_a_date_with_a_zone_is_judged_by_this_machines_clock(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        found = [within_hours("22:00-06:00", parse_iso(f"2026-{month}-05T20:30Z")) for month in ("01", "07")]
    time.tzset()
    assert found == [False, True]


def test_watched_places_are_those_of_the_cropped_picture():
    lower_half, expected = Preprocessing(crop=(0, 0.5, 1, 1)), np.ones((16, 16), bool)
    tree, drive = zone("tree", [0, 0, 0.25, 0.75], ignore=True), zone("drive", [0, 0, 0.5, 1])
    expected[:8, :4] = False
    assert (ZoneMap([tree], lower_half).watched == expected).all()
    expected[:, 8:] = False
    assert (ZoneMap([tree, drive], lower_half).watched == expected).all()
    assert in_frame((0, 0.5, 0.5, 1), lower_half.crop) == [0, 0.75, 0.5, 1]
    assert in_view((0, 0.75, 0.5, 1), lower_half.crop).tolist() == [[0, 0.5], [0.5, 1]]


@pytest.mark.parametrize(
    ("shape", "count"), [([0.3, 0.3, 0.3001, 0.3001], 1), ([0.9999, 0.9999, 1, 1], 1), ([0, 0.3, 1, 0.301], 16)]
)
def test_a_small_or_thin_zone_has_its_places(shape, count):
    assert ZoneMap([zone("lock", shape)], Preprocessing()).watched.sum() == count


def test_a_box_names_the_zones_that_it_reaches_into():
    zones = [zone("left", [0, 0, 0.5, 1]), zone("right", [0.5, 0, 1, 1]), zone("sky", [0, 0, 1, 0.25], ignore=True)]
    own = ZoneMap(zones, Preprocessing())
    assert own.zones_at((0.25, 0, 0.5, 0.5)) == zones[:1] and own.zones_at((0.4, 0.5, 0.9, 1)) == zones[1::-1]


def test_zones_that_can_do_nothing_are_named():
    lower_half, sky = Preprocessing(crop=(0, 0.5, 1, 1)), zone("sky", [0, 0, 1, 0.5])
    outside, nothing = ZoneMap([sky], lower_half).problems()
    assert "'sky' lies outside input.crop" in outside and "nothing watched" in nothing
    zones = [sky, zone("road", [0, 0.5, 1, 1]), zone("tree", [0, 0, 1, 0.6], ignore=True)]
    assert ["all of zone 'sky' is ignored" in each for each in ZoneMap(zones, Preprocessing()).problems()] == [True]
    assert "is a table" in ZoneMap([sky], Preprocessing(columns=("flow",))).problems()[0]
