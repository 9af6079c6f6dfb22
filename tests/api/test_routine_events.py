"""Repeats, for a program that embeds the detector."""

import copy

import numpy as np
import pytest

import scusum

MODELS = {"calm": scusum.ScoreFunction(lambda x: -x)}


def calibrated(method="robust", **options):
    detector = scusum.Detector(MODELS, dict.fromkeys("ab", scusum.Stream("calm")), false_alarm_every=1e5, **options)
    detector.calibrate({"calm": np.random.default_rng(0).standard_normal((3000, 3))}, method=method)
    return detector


def fault(detector, sensor=0, stream="a"):
    """What `update` gave, and what `routine` held, through a fault and the calm after it."""
    rows, given, routine = np.random.default_rng(1).standard_normal((100, 3)), [], []
    rows[20:28, sensor] += 10
    for row in rows:
        given += detector.update({stream: row})
        routine += detector.routine
    return given, routine


def kinds(detector, **where):
    return [[each.event for each in events] for events in fault(detector, **where)]


ALARM, ROUTINE = [["alarm", "cleared"], []], [[], ["routine"]]


def test_update_never_gives_a_routine_event_and_confirming_one_holds_for_its_kind_and_stream():
    detector = calibrated()
    places = [{}, {"sensor": 1}, {"stream": "b"}]
    assert [kinds(detector, **each) for each in places] == [ALARM] * 3
    given, (repeat,) = fault(detector)
    assert given == [] and (repeat.event, repeat.stream, repeat.sensors) == ("routine", "a", ("1",))
    detector.confirm(repeat)
    assert [kinds(detector, **each) for each in places] == [ALARM, ROUTINE, ROUTINE]
    detector.confirm(repeat, real=False)
    assert kinds(detector) == ROUTINE


def test_what_is_remembered_and_confirmed_is_saved_and_a_reset_keeps_only_the_latter(tmp_path):
    detector = calibrated()
    (alarm, cleared), _ = fault(detector)
    fault(detector, sensor=1)
    detector.confirm(alarm)
    detector.save(tmp_path)
    for each in (scusum.Detector.load(tmp_path, MODELS), copy.copy(detector)):
        assert [kinds(each), kinds(each, sensor=1)] == [ALARM, ROUTINE]
    detector.reset()
    assert [kinds(detector, sensor=1), kinds(detector), kinds(detector)] == [ALARM] * 3
    for wrong, message in ((cleared, "a 'cleared' event"), ([alarm], "a list")):
        with pytest.raises(scusum.ScusumError, match=message):
            detector.confirm(wrong)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("options", [{"remember": False}, {"method": "paper"}])
def test_without_memory_every_repeat_is_an_alarm(options):
    detector = copy.copy(calibrated(**options))
    for _ in range(2):
        given, routine = kinds(detector)
        assert given[0] == "alarm" and routine == []


def test_remember_is_true_or_false():
    with pytest.raises(scusum.ScusumError, match="remember is 'off'"):
        calibrated(remember="off")
