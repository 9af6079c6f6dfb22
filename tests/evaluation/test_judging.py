"""Judging alarms against known changes."""

import pytest

from scusum.detection.event import Event
from scusum.evaluation.judging import KnownChange, judge, poisson_interval


def test_judging_alarms():
    rows = [("alarm", "b", 10, "g"), ("cleared", "b", 14, "g"), ("alarm", "b", 51, "g"), ("alarm", "a", 53, "h")]
    events = [Event(kind, stream, 5 * time, time, change) for kind, stream, time, change in rows]
    truth = [KnownChange("a", 50, 250, change="g"), KnownChange("c", 70, 350)]
    score = judge(events, truth, dict.fromkeys("abc", 100), dict.fromkeys("abc", "gh"))
    assert [(each.delay, each.delay_observations) for each in score.outcomes] == [(3, 15), (None, None)]
    assert (score.false_alarms, score.false_alarm_seconds, score.wrong_streams, score.wrong_names) == (2, 53, 1, 1)


def test_a_routine_event_catches_nothing_is_no_false_alarm_and_ends_none():
    rows = [("alarm", 5), ("routine", 8), ("cleared", 9), ("routine", 21), ("routine", 41), ("alarm", 45)]
    events = [Event(kind, "a", time, time, "unknown") for kind, time in rows]
    score = judge(events, [KnownChange("a", time, time, time + 10) for time in (20, 40, 60)], {"a": 100}, {"a": []})
    assert [(each.delay, each.only_routine) for each in score.outcomes] == [(None, True), (5, False), (None, False)]
    assert (score.caught, score.only_routine) == (1, 1)
    assert (score.false_alarms, score.false_alarm_seconds, score.spared) == (1, 4, 1)


def test_poisson_interval_matches_the_tables():
    assert poisson_interval(0) == pytest.approx((0, 3.689), abs=1e-3)
    assert poisson_interval(10) == pytest.approx((4.795, 18.390), abs=1e-3)


def test_a_corrected_name_is_shown_and_does_not_end_a_false_alarm():
    rows = [("alarm", 10, "h"), ("renamed", 12, "g"), ("cleared", 20, "g"), ("alarm", 52, "h"), ("renamed", 55, "g")]
    events = [Event(kind, "a", time, time, change) for kind, time, change in rows]
    score = judge(events, [KnownChange("a", 50, 50, change="g")], {"a": 100}, {"a": "gh"})
    assert (score.outcomes[0].named, score.outcomes[0].renamed, score.false_alarm_seconds) == ("h", "g", 10)
