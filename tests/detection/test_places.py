"""What happens in a part of the picture: things that come, stay, go, and move too fast or the wrong way."""

import copy
import json

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import scene, write_site, write_video
from scipy.ndimage import label, maximum_filter
from sessions import detect, events, scusum, summary, trace

from scusum import Detector, Stream, load_regime, train_regimes
from scusum.detection.cusum import cusum
from scusum.detection.evidence.regions import box_of, connected, marks_of, nearby_largest
from scusum.detection.evidence.signs.wide_error import WideError
from scusum.detection.evidence.signs.wrong_way import WrongWay
from scusum.detection.evidence.stays import LOOKS, SHAPE, Stays
from scusum.detection.increments.speeds import fit_speeds
from scusum.detection.place_watch import TaughtLook
from scusum.readings import PLACED_READING, Pass, Scored

BAG, BAG_BOX = np.s_[20:24, 48:52], [0.75, 0.3125, 0.8125, 0.375]
CAMERA = {"g": "10", "bf": "0", "sc_threshold": "0"}


def painted(frames, place, start, stop=None, colour=(250, 250, 30)):
    for frame in frames[start:stop]:
        frame[place] = colour
    return frames


def with_bag(frames, start, stop=None):
    """Beside the ball's path, where it is too small and too faint to be new at once."""
    for frame in frames[start:stop]:
        frame[BAG] = frame[BAG] * 0.62
    return frames


def watched(yard, cameras, **settings):
    sources = {name: write_video(yard / f"{name}.mp4", frames, **CAMERA).name for name, frames in cameras.items()}
    return write_site(yard, sources, ["unknown"], **{"adapt": "off"} | settings)


def story(run, stream):
    return [(each.get("seen", each["event"]), each["index"]) for each in events(run) if each["stream"] == stream]


def stayed(looks):
    """At which looks, and in how many places."""
    stays, found = Stays(), {}
    for second, look in enumerate(looks):
        stays.look(look, second, 1.0)
        if (places := stays.stayed).any():
            stays.adopt(places)
            found[second] = int(places.sum())
    return found


def looks(*changes):
    own = np.random.default_rng(0).integers(-40, 40, SHAPE) + np.random.default_rng(1).integers(-2, 3, (80, *SHAPE))
    for where, amount in changes:
        own[where] += amount
    return own.astype(np.int8)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ([(np.s_[20:, :, 3, 3:5], 40)], {20 + LOOKS: 2}),
        ([(np.s_[:50, :, 3, 3], 40)], {50 + LOOKS: 1}),
        # What was adopted a moment ago goes without a word, as does someone who stood before much of the picture.
        ([(np.s_[20:50, :, 3, 3], 40)], {20 + LOOKS: 1}),
        ([(np.s_[20:35, :, :4], 40), (np.s_[35:50, :, :2], 40), (np.s_[50:60, :, :1], 40)], {}),
        # Someone who passes in front of it takes two looks from it, and adds none.
        ([(np.s_[20:, :, 3, 3], 40), (np.s_[24:26, :, 3, 3], -80)], {24 + LOOKS: 1}),
        ([(np.s_[20:, :, 3, 3], 40), (np.s_[23:, :4], 30)], {20 + LOOKS: 1}),
        ([(np.s_[20:28, :, 3, 3], 40)], {}),
        ([(np.s_[20::2, :, 3, 3], 40), (np.s_[21::2, :, 3, 3], -40)], {}),
        ([(np.s_[20:, :4, :6], -40)], {}),
        ([(np.s_[:3, :, 3, 3], 40)], {}),
    ],
    ids=[
        "left",
        "taken",
        "gone again",
        "visitor",
        "passed",
        "exposure",
        "brief",
        "restless",
        "shade",
        "there at the start",
    ],
)
def test_what_counts_as_staying(changes, expected):
    assert stayed(looks(*changes)) == expected


@pytest.mark.parametrize("rate", [1, 1.05, 5, 12.5, 30])
def test_looks_come_once_a_second_at_any_frame_rate(rate):
    stays, (look, *_) = Stays(), looks()
    taken = sum(stays.look(look, number / rate, 1.0) is not None for number in range(round(60 * rate)))
    assert taken in (60, 61)


def test_a_slow_creep_of_light_is_followed_and_saved_looks_go_on_exactly():
    creeping = np.repeat(looks(), 3, 0)
    creeping[:, :4, 3, 3] += (np.arange(240) // 10).astype(np.int8)[:, None]
    assert stayed(creeping) == {}
    whole, resumed = Stays(), Stays()
    for second, look in enumerate(looks((np.s_[20:, :, 3, 3], 40))):
        resumed = Stays.restored(json.loads(json.dumps(resumed.stored())))
        assert np.array_equal(whole.look(look, second, 1.0), resumed.look(look, second, 1.0))
    assert whole == resumed and whole.count.max() == LOOKS


@given(st.integers(0, 2**32 - 1), st.integers(1, 3))
def test_regions_against_scipy(seed, reach):
    values = np.random.default_rng(seed).uniform(size=(2, 16, 16))
    assert np.array_equal(nearby_largest(values, reach), maximum_filter(values, (1, 2 * reach + 1, 2 * reach + 1)))
    parts, top = label(marks := values[0] > 0.7, np.ones((3, 3)))[0], values[0] == values[0].max()
    assert np.array_equal(own := connected(top, marks), parts == parts[top])
    assert (around := marks_of(box_of(own), 16))[own].all() and around.sum() == own.any(0).sum() * own.any(1).sum()


@pytest.mark.parametrize(("shown", "quiet", "caught"), [(0.0, 0.95, 1.1), (0.85, 1.1, 1.4)])
def test_the_error_of_most_places_needs_less_room_above_footage_that_has_shown_it_grow(shown, quiet, caught):
    sign = WideError(0.2, np.full((16, 16), 10.0).tolist(), [0.275] * 256)

    def signs(growths):
        readings = np.zeros(len(growths), PLACED_READING)
        readings["place_error"] = 10 * np.exp(growths)[:, None, None] - 0.2
        # Half of the picture is darker and half brighter, which no lamp explains.
        readings["look"][:, :4, :8], readings["look"][:, :4, 8:] = -10, 10
        return sign.measure("calm", Scored({Pass("calm", 0.2): readings})).signs

    increments, _ = fit_speeds(signs(np.repeat([0, shown, 0], [900, 200, 900])).T, 0, 10, sign.least_margins)
    _, (low, high) = increments(signs(np.array([quiet, caught])))
    assert low.max() < 0 < high.min()


def test_only_a_place_with_much_traffic_in_one_direction_has_a_wrong_way():
    flows = np.zeros((1000, 2, 16, 16), np.float16)
    flows[:, 0, 1], flows[:100, 0, 2], flows[:800, 1, 3], flows[800:, 1, 3] = 0.5, 0.5, 0.5, -0.5
    sign = WrongWay._estimate(0.2, flows)
    assert sign.in_places(-2 * flows[:1].astype(np.float32))[0, :4, 0].tolist() == [0, 2, 0, 0]


@pytest.mark.slow
def test_small_things_raise_their_own_alarms_and_light_does_not(yard):
    def calm(count):
        return scene(("calm", count), seed=7)

    shade = np.interp(np.arange(64), [20, 30], [1, 0.6])[:, None]
    cameras = {
        "bag": with_bag(calm(200), 50, 140),
        "taken": with_bag(calm(130), 0, 60),
        "two": painted(painted(calm(80), np.s_[50:60, 2:12], 10), np.s_[30:40, 50:60], 40),
        "together": painted(painted(calm(50), np.s_[50:60, 2:12], 10), np.s_[30:40, 50:60], 12),
        "then covered": painted(calm(24), np.s_[50:60, 2:12], 10) + scene(("covered", 16)),
        "cloud": calm(40) + [(each * shade).astype(np.uint8) for each in calm(90)],
    }
    run = detect(watched(yard, cameras))
    (bag, left), (cleared, gone) = story(run, "bag")
    assert (bag, cleared) == ("something left or taken", "cleared") and 95 <= left <= 120 and 140 < gone < 170
    assert [each["box"] for each in events(run, "alarm") if each["stream"] in ("bag", "taken")] == [BAG_BOX] * 2
    assert [seen for seen, _ in story(run, "taken")] == ["something left or taken"]
    for name in ("two", "together"):
        assert [each["where"] for each in events(run) if each["stream"] == name] == ["the bottom left", "the right"]
    assert [seen for seen, _ in story(run, "then covered")] == ["something new", "covered"]
    assert story(run, "cloud") == []
    # The trace's one row for `unknown` still adds up to the largest of all the statistics.
    rows = np.array([(row["increment"], row["statistic"]) for row in trace(run) if row["stream"] == "taken"], float)
    assert cusum(rows[:, 0]) == pytest.approx(rows[:, 1], abs=1e-4)


@pytest.mark.slow
def test_an_idle_stream_wakes_for_a_thing_that_stays(yard):
    site = watched(yard, {"a": with_bag(scene(("calm", 300), seed=11), 143)}, input={"idle": True})
    (alarm,) = events(run := detect(site))
    assert (alarm["seen"], alarm["box"]) == ("something left or taken", BAG_BOX) and alarm["index"] < 220
    assert summary(run)["streams"]["a"]["rested"] >= 60


@pytest.mark.long
def test_a_lesson_knows_a_small_thing_by_its_look_and_place(yard):
    elsewhere = [np.roll(each, -32, 1) for each in with_bag([np.roll(x, 32, 1) for x in scene(("calm", 130))], 50)]
    cameras = {name: with_bag(scene(("calm", 220), seed=7), 50, 130) + copy.deepcopy(elsewhere) for name in "ab"}
    run = detect(site := watched(yard, cameras))
    firsts = {each["stream"]: number for number, each in reversed([*enumerate(events(run, "alarm"), 1)])}
    assert scusum("teach", run, firsts["a"], "--normal").exit_code == 0
    assert scusum("teach", run, firsts["b"], "--call", "parcel").exit_code == 0
    told = [(each["stream"], each["change"], each["where"]) for each in events(detect(site, out="later"), "alarm")]
    assert sorted(told) == [
        ("a", "unknown", "the top left"),
        ("b", "parcel", "the top right"),
        ("b", "unknown", "the top left"),
    ]


@pytest.mark.slow
def test_a_saved_detector_goes_on_while_a_thing_stays(yard, tmp_path):
    detector = Detector({"calm": load_regime(yard / "checkpoints/calm")}, {"a": Stream("calm")}, false_alarm_every=1e5)
    detector.calibrate({"calm": np.stack(scene(("calm", 300), seed=8))})
    frames = with_bag(scene(("calm", 130), seed=9), 50)
    assert not any(detector.update({"a": each}) for each in frames[:80])
    detector.save(tmp_path / "saved")
    unbroken, resumed = (
        [event for each in frames[80:] for event in own.update({"a": each})]
        for own in (detector, Detector.load(tmp_path / "saved"))
    )
    assert unbroken == resumed and [list(each.box) for each in resumed] == [BAG_BOX]
    # Its alarm ends once the place is ignored, or its look is taught as normal.
    rule = detector._rules["a"]
    taught = [TaughtLook(None, rule.state.places.stays.latest.copy(), marks_of(BAG_BOX, 16))]
    standing = copy.deepcopy(rule.state)
    for rule.watched, rule.taught_looks, ends in ((None, [], 0), (~taught[0].places, [], 1), (None, taught, 1)):
        rule.state = copy.deepcopy(standing)
        assert [event.event for each in frames[-8:] for event in detector.update({"a": each})] == ["cleared"] * ends


@pytest.mark.long
def test_speed_is_judged_by_depth_and_direction_by_place():
    def street(count, far, near, seed):
        """Far things above and near ones below, at so many pixels a frame."""
        frames, generator = [], np.random.default_rng(seed)
        for number in range(count):
            frame = np.full((64, 64, 3), 150, np.uint8)
            for row, speed, start in ((14, far, 0), (14, far, 32), (48, near, 0), (48, near, 32)):
                for wrapped in (-64, 0, 64):
                    centre = round(16 * ((start + speed * number) % 64 + wrapped)), 16 * row
                    cv2.ellipse(frame, centre, (48, 80), 0, 0, 360, (40, 60, 90), -1, cv2.LINE_AA, 4)
            frames.append(np.clip(frame + generator.normal(0, 2, frame.shape), 0, 255).astype(np.uint8))
        return np.stack(frames)

    normal = street(2000, 0.3, 2.0, 0)
    detector = Detector(train_regimes({"calm": normal}, steps=20), {"a": Stream("calm")}, false_alarm_every=1e5)
    detector.calibrate({"calm": normal})

    def seen(far, near):
        detector.reset()
        found = [event for frame in street(22, far, near, 1) for event in detector.update({"a": frame})]
        return [(each.seen, each.box[1] < 0.5) for each in found]

    assert seen(0.3, 2.0) == []
    assert seen(2.0, 2.0) == [("fast motion", True)]
    assert seen(0.3, -2.0) == [("wrong-way motion", False)]


def test_a_passer_by_in_the_last_frame_before_a_rest_and_the_first_after_it_has_not_been_taken():
    empty, stays = np.zeros((6, 16, 16), np.int8), Stays()
    (passing := empty.copy())[:, 3, 3] = 100
    for second, look in ((0, empty), (2, passing), (60, passing)):
        stays.rested = second > 0
        stays.look(look, second, 1.0)
    (bag := empty.copy())[:, 9, 9] = 100
    for second in range(61, 75):
        stays.look(bag, second, 1.0)
    assert np.argwhere(stays.stayed).tolist() == [[9, 9]]
