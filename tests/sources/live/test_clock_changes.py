"""The nights on which the clocks change, in the names of files and in tables. The recorder is in Berlin."""

import os
import random
import time
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from scenes import EVERY_FRAME, read, scene, write_video
from test_follow import FRAMES, START, Steps, followed, idle

from scusum.dates import parse_iso
from scusum.runs.calendar import Calendar
from scusum.sources.discovery.recordings import discover
from scusum.sources.live.follow import Follower
from scusum.sources.named_dates import NamedDates
from scusum.sources.observations import Notice, Observation
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Footage, TableHints

BERLIN = ZoneInfo("Europe/Berlin")
AUTUMN, SPRING = datetime(2025, 10, 26, 1, tzinfo=UTC), datetime(2025, 3, 30, 1, tzinfo=UTC)


def local(minutes, change=AUTUMN, zone=BERLIN):
    return (change + timedelta(minutes=minutes)).astimezone(zone)


def written(path, content, moment, mode="wb"):
    with path.open(mode) as file:
        file.write(content)
    os.utime(path, (moment.timestamp(),) * 2)
    return path


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clips")
    return {
        kind: [write_video(folder / f"{n}.{kind}", scene(("calm", FRAMES), seed=n)).read_bytes() for n in range(2)]
        for kind in ("ts", "mp4")
    }


@pytest.fixture
def record(clips, tmp_path):
    """Writes the segment that begins so many minutes after the change, as it is a second later."""

    def record(minutes, kind="mp4", change=AUTUMN, pattern="%Y%m%d_%H%M%S"):
        path = tmp_path / f"door_{local(minutes, change):{pattern}}.{kind}"
        return str(written(path, clips[kind][minutes >= 0], local(minutes + 1 / 60, change)))

    return record


def files(observations):
    assert len(observations) % FRAMES == 0
    return [each.file for each in observations[::FRAMES]]


@pytest.mark.parametrize("kind", ["ts", "mp4"])
@pytest.mark.parametrize(
    ("minutes", "change"),
    [(25, AUTUMN), (20, AUTUMN), (60, AUTUMN), (20, SPRING)],
    ids=["earlier names", "the same names", "one name", "spring"],
)
def test_a_followed_folder_is_read_as_it_is_written(tmp_path, record, kind, minutes, change):
    starts, made, items, behind = range(-3 * minutes, 2 * minutes + 1, minutes), [], [], []

    def write(start):
        behind.append(len(made) - sum(isinstance(each, Observation) for each in items) // FRAMES)
        for path in made[-1:]:
            os.utime(path, (local(start, change).timestamp(),) * 2)
        # The end of a growing file waits for a later one.
        made.append(record(start, "mp4" if start == starts[-1] else kind, change))

    steps = Steps(step for start in starts for step in (partial(write, start), idle, idle))
    for item in Follower([Footage(str(tmp_path))], StreamReader(EVERY_FRAME), 1e6, steps, items.append, START):
        items.append(item)
    assert files([each for each in items if isinstance(each, Observation)]) == made
    assert max(behind) == (kind == "ts") and not any(isinstance(each, Notice) for each in items)


def test_resuming_in_the_repeated_hour_skips_and_replays_nothing(tmp_path, record):
    for minutes in (-75, -50, -25):
        record(minutes)
    position = followed([tmp_path])[2]
    second = [record(0), record(25)]
    observations, _, position = followed([tmp_path], position=position)
    assert files(observations) == second
    later = [record(50), record(75)]
    assert files(followed([tmp_path], position=position)[0]) == later


@pytest.mark.parametrize("resumed", [0, 20])
def test_files_from_before_a_resume_are_read_when_they_are_overwritten(tmp_path, record, resumed):
    for minutes in range(-120, resumed, 20):
        record(minutes)
    position, made = followed([tmp_path])[2], []
    steps = idle, lambda: made.append(record(resumed)), idle, lambda: made.append(record(resumed + 20)), idle, idle
    assert files(followed([tmp_path], *steps, position=position)[0]) == made


def test_a_file_that_is_touched_or_converted_later_is_not_read_again(tmp_path, record, clips):
    made = [record(minutes) for minutes in (120, 121, 122, 123)]
    steps = (
        lambda: written(Path(made[0]), clips["mp4"][1], local(180)),
        lambda: written(Path(made[1]), clips["mp4"][0], local(150)),
    )
    assert files(followed([tmp_path], idle, *steps, idle, idle)[0]) == made


def test_an_hour_long_file_that_is_converted_as_the_next_one_grows_is_not_read_again(tmp_path, record, clips):
    made = [record(120), record(180), record(240, "ts")]
    steps = lambda: written(Path(made[1]), clips["mp4"][0], local(245)), idle, lambda: made.append(record(300)), idle
    assert files(followed([tmp_path], *steps)[0]) == made


@pytest.mark.parametrize("mode", ["wb", "ab"])
def test_a_followed_log_that_is_overwritten_or_added_to_gives_each_row_once(tmp_path, mode):
    def logging(start):
        path = tmp_path / f"{local(start):%Y-%m-%d_%H%M}.csv"
        rows = "".join(f"{local(n):%F %T},{n % 2 * 1000 + n}\n" for n in range(start, start + 20))
        header = "" if mode == "ab" and path.exists() else "time,flow\n"
        return written(path, (header + rows).encode(), local(start + 19), mode)

    steps = [step for n in range(-80, 81, 20) for step in (lambda n=n: logging(n), idle)]
    reader, notices = StreamReader(Preprocessing(None, columns=("flow",))), []
    items = list(Follower([Footage(str(tmp_path))], reader, 1e6, Steps(steps), notices.append, START))
    assert [each.values[0] for each in items if isinstance(each, Observation)] == [
        n % 2 * 1000 + n for n in range(-80, 100)
    ]
    assert notices + [each for each in items if isinstance(each, Notice)] == []


@pytest.mark.parametrize("pattern", ["%Y%m%d_%H%M%S", "%Y-%m-%dT%H-%M-%S%z"])
def test_a_recorded_night_plays_in_the_order_in_which_it_was_written(tmp_path, record, pattern):
    made = [record(minutes, pattern=pattern) for minutes in range(-75, 76, 25)]
    assert [str(each.name) for each in discover([Footage(str(tmp_path))])] == made
    assert files(followed([tmp_path])[0]) == made


def test_a_copy_in_any_order_plays_by_its_names(tmp_path, record):
    made = [record(minutes) for minutes in range(120, 240, 5)]
    for place, path in enumerate(random.Random(0).sample(made, len(made))):
        os.utime(path, (2e9 + place,) * 2)
    assert [str(each.name) for each in discover([Footage(str(tmp_path))])] == made


def test_the_repeated_hour_is_no_overlap(tmp_path):
    still = write_video(tmp_path / "still.mkv", scene(("calm", 1)) * 20)
    (folder := tmp_path / "night").mkdir()
    for seconds in (-7, -5, -3, 0, 10):
        written(folder / f"{local(seconds / 60):%Y%m%d_%H%M%S}.mkv", still.read_bytes(), local((seconds + 4) / 60))
    assert [each.start for each in discover([Footage(str(folder))])] == [0, 2, 2, 0, 0]


@pytest.mark.parametrize("ending", ["14-00-00_UTC+2", "140000 UTC+02:00", "08-00-00UTC-4", "173000+0530", "120000Z-01"])
def test_an_offset_in_a_name_is_taken_off(ending):
    path = Path(f"2025-07-01_{ending}.mp4")
    assert NamedDates([path]).of(path).date.iso() == "2025-07-01T12:00:00.000+00:00"


def readings(path, rows, header="time,sensor,value", columns=("a", "b"), **entry):
    path.write_text("\n".join([header, *rows]) + "\n")
    observations, gaps = read(path, Preprocessing(None, columns=columns), **entry)
    assert gaps == []
    return observations


@pytest.mark.parametrize("minutes", [0.25, 1, 15, 60])
@pytest.mark.parametrize("order", ["by time", "by sensor", "newest first", "by sensor, newest first"])
def test_long_format_keeps_the_repeated_hour_apart(tmp_path, minutes, order):
    steps = range(-max(int(90 / minutes), 12), max(int(90 / minutes), 12))
    rows = [(name, f"{local(n * minutes):%F %T},{name},{n % 2 * 1000 + n}") for n in steps for name in "ab"]
    rows = sorted(rows, key=lambda each: each[0]) if "sensor" in order else rows
    observations = readings(tmp_path / "log.csv", [row for _, row in rows][:: -1 if "newest" in order else 1])
    assert [each.values.tolist() for each in observations] == [[n % 2 * 1000 + n] * 2 for n in steps]
    # Hourly rows give one time twice, which is no step back.
    assert observations[-1].time == 60 * minutes * (len(steps) - 1 - (minutes == 60))


def test_a_slow_sensors_reading_stays_in_the_second_hour(tmp_path):
    rows = [(n, f"{local(n):%F %T},a,{n % 2 * 1000 + n}") for n in range(-200, 200)]
    rows += [(n, f"{local(n):%F %T},b,{n}") for n in (-200, -90, 30, 150)]
    observations = readings(tmp_path / "log.csv", [row for _, row in sorted(rows)])
    assert [each.values[1] for each in observations] == [-200] * 110 + [-90] * 120 + [30] * 120 + [150] * 50


@pytest.mark.parametrize("time_format", [None, "%Y-%m-%d %H:%M:%S %Z"])
@pytest.mark.parametrize("steps", [range(-30, 10), range(-10, 30)])
@pytest.mark.parametrize(("zone", "known"), [("London", True), ("Berlin", True), ("Dublin", False)])
def test_summer_time_is_never_labelled_utc(tmp_path, zone, known, steps, time_format):
    moments = [local(n, SPRING, ZoneInfo(f"Europe/{zone}")) for n in steps]
    rows, hints = [f"{each:%F %T %Z},{each.minute % 3}" for each in moments], TableHints(time_format=time_format)
    observations = readings(tmp_path / "log.csv", rows, "time,a", ("a",), hints=hints)
    expected = [each.astimezone(UTC) if known else each.replace(tzinfo=None) for each in moments]
    assert [each.zero.after(each.time) for each in observations] == [parse_iso(str(each)) for each in expected]


def test_a_date_without_a_zone_does_not_take_that_of_the_one_before(tmp_path):
    calendar = Calendar(tmp_path)
    calendar.note("a", 0, parse_iso("2025-07-01T12:00Z"))
    calendar.note("a", 60, parse_iso("2025-07-01T12:00"))
    assert calendar.date_at("a", 60).iso() == "2025-07-01T12:01:00.000"


@pytest.fixture
def in_berlin():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize("change", [AUTUMN, SPRING])
def test_live_events_and_delays_have_real_time_across_the_change(tmp_path, in_berlin, change):
    calendar, starts = Calendar(tmp_path), range(-80, 81, 20)
    for minutes in starts:
        seconds = 60 * (minutes + 80)
        calendar.note("a", seconds, parse_iso(f"{local(minutes, change):%F %T}").after(-seconds))
    for minutes in starts:
        calendar.stamp(event := {"stream": "a", "time": 60 * (minutes + 81)}, zoned=True)
        assert datetime.fromisoformat(event["wall_time"]) == local(minutes + 1, change, UTC)
    assert calendar.real_seconds("a", 0, 9000) == 9000
