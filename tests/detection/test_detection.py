"""The recursion, the multiplier, the bounds and the calibration, against closed forms and simulation."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from series import autoregressive, mean_run_length

from scusum.detection import bounds
from scusum.detection.calibration.simulation import simulated_threshold
from scusum.detection.cusum import cusum, excursion_peaks
from scusum.detection.event import Event
from scusum.detection.evidence.interface import Assessment
from scusum.detection.increments.multiplier import long_run_variance, positive_root
from scusum.detection.increments.paper import fit_paper
from scusum.detection.increments.separation import separable
from scusum.detection.naming import Signature
from scusum.detection.rule import StreamRule
from scusum.detection.statistic import Statistic


def feed(rule, increments, fits=1.0):
    rows = [Assessment(row, row, [fits] * len(row)) for row in np.reshape(increments, (len(increments), -1)).tolist()]
    return [event for index, row in enumerate(rows) if (event := rule.update(index, index / 2, row))]


@pytest.mark.slow
@given(st.lists(st.floats(-50, 50), min_size=1, max_size=40))
def test_the_recursion_is_the_papers_maximum_of_sums(increments):
    expected = [max(0, *(sum(increments[k : n + 1]) for k in range(n + 1))) for n in range(len(increments))]
    rule, stepwise = StreamRule("a", ["g"], math.inf), []
    for increment in increments:
        feed(rule, [increment])
        stepwise.append(rule.state.statistics[0].value)
    assert stepwise == pytest.approx(expected, abs=1e-9)
    assert cusum(np.array(increments)) == pytest.approx(expected, abs=1e-9)


def test_excursion_peaks():
    assert excursion_peaks(np.array([1, 2, -1, -5, -1, 4, -9, 2.0])).tolist() == [3, 4, 2]


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_the_root_for_two_values_at_any_scale(scale):
    # 0.2 e^λ + 0.8 e^-λ = 1 at e^λ = 4.
    assert positive_root(scale * np.array([1, -1, -1, -1, -1.0])) == pytest.approx(math.log(4) / scale)


@given(st.integers(0, 1000), st.floats(1e-4, 2))
def test_the_root_is_positive_and_solves_the_equation(seed, drift):
    values = np.random.default_rng(seed).standard_normal(500)
    values += -drift - values.mean()
    root = positive_root(values)
    assert root > 0.5 * drift
    assert np.exp(root * values).mean() == pytest.approx(1, abs=1e-9)


def test_gaussian_evidence_has_the_gaussian_multiplier():
    values = np.random.default_rng(0).normal(-1, 2, 400_000)
    assert positive_root(values) == pytest.approx(2 * 1 / 4, rel=0.02)


def test_long_run_variance_of_an_autoregression():
    values = autoregressive(0.5, (1, 400_000), np.random.default_rng(0))[0]
    assert long_run_variance(values) == pytest.approx(1.5 / 0.5, rel=0.15)


def test_only_regimes_that_differ_are_separable():
    same, other = autoregressive(0.8, (2, 1000), np.random.default_rng(0))
    assert separable(same, other + 1.5) and not separable(same, other)


def test_the_paper_rule_breaks_the_promise_on_dependent_data():
    generator = np.random.default_rng(0)
    normal, changed = autoregressive(0.9, (2, 30_000), generator) - 0.5
    increment = fit_paper(normal, changed + 1).increment
    assert mean_run_length(increment(autoregressive(0.9, (100, 2000), generator) - 0.5), math.log(1000)) < 500


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_a_simulated_threshold_gives_the_rate_asked_for(correlation):
    generator = np.random.default_rng(1)
    threshold = simulated_threshold([autoregressive(correlation, (1, 300_000), generator)[0] - 0.5], [1000], seed=0)
    fresh = autoregressive(correlation, (100, 20_000), generator) - 0.5
    assert mean_run_length(fresh, threshold) == pytest.approx(1000, rel=0.2)


def test_bounds_match_the_papers_figures():
    assert bounds.mean_time_to_false_alarm(math.log(3 / 0.02), 3) == pytest.approx(50)
    assert bounds.misidentification_bound(5, 3, 0.8) == pytest.approx(2 * math.exp(-5) * 6 * 2.25)
    assert bounds.misidentification_threshold(2 * math.exp(-5) * 6 * 2.25, 3, 0.8) == pytest.approx(5)


def test_a_lasting_change_with_a_lull_is_one_alarm_and_then_cleared():
    increments = [-1] * 5 + [2] * 20 + [-2] * 4 + [2] * 500 + [-2] * 20 + [2] * 3
    alarm, cleared, again = feed(StreamRule("a", ["g"], 5), increments)
    assert alarm == Event("alarm", "a", 7, 3.5, "g", 5, 2.5, 6, 5)
    assert (cleared.event, cleared.index) == ("cleared", 529 + 7)
    assert (again.event, again.onset_index) == ("alarm", 549)


@pytest.mark.parametrize(("fits", "name"), [(1.0, "g"), (0.0, "unknown")])
def test_an_alarm_is_named_only_when_the_change_fits(fits, name):
    assert feed(StreamRule("a", ["g", "unknown"], 5), [[2, 1]] * 4, fits)[0].change == name


def test_a_change_that_does_not_fit_is_not_named_while_unknown_is_at_rest():
    assert feed(StreamRule("a", ["g", "unknown"], 5), [[2, -1]] * 4, fits=0.0)[0].change == "unknown"


def test_an_alarm_waits_a_little_while_its_name_is_in_doubt():
    # The broad model scores best on both changes, but evidence that stays near (9, 10) is the narrow one's.
    signatures = {0: Signature([9, 10], [[1, 0], [0, 1]]), 1: Signature([0, 10], [[400, 0], [0, 25]])}

    def alarm(evidence, count=20):
        rule = StreamRule("a", ["narrow", "broad"], 5, signatures)
        events = [rule.update(n, n, Assessment(evidence(n), [2, 2], [1, 1])) for n in range(count)] + [
            rule.release(count)
        ]
        (event,) = filter(None, events)
        return event.change, event.index

    assert alarm(lambda n: [-20, 12]) == ("broad", 2)
    assert alarm(lambda n: [9, 10] if n < 5 else [-20, 12]) == ("broad", 5)
    assert alarm(lambda n: [9, 10]) == ("narrow", 11)
    assert alarm(lambda n: [9, 10], count=4) == ("narrow", 3)


def test_a_wrong_name_is_corrected_once_and_the_end_of_a_change_is_no_correction():
    rule = StreamRule("a", ["g", "h", "unknown"], 5)
    at_first, later = Assessment([9, 1, 0], [2, 2, 2], [1, 1, 1]), Assessment([1, 9, 0], [2, 2, 2], [0, 1, 1])
    rows = [at_first] * 5 + [later] * 40 + [Assessment([0, 0, 0], [-0.5] * 3, [0, 0, 1])] * 40
    events = [event for index, row in enumerate(rows) if (event := rule.update(index, index, row))]
    expected = [("alarm", 2, "g", None), ("renamed", 2 + 16, "h", "g"), ("cleared", 44 + 30, "h", None)]
    assert [(each.event, each.index, each.change, each.previous) for each in events] == expected


@given(st.integers(0, 1000))
def test_several_statistics_follow_their_largest(seed):
    increments, statistic = np.random.default_rng(seed).normal(-0.2, 1, (60, 5)), Statistic()
    steps, values, onsets = zip(
        *(
            (statistic.update_members(n, n, row, math.inf, np.ones(5)), statistic.value, statistic.onset_index)
            for n, row in enumerate(increments)
        ),
        strict=True,
    )
    expected = cusum(increments.T)
    assert values == pytest.approx(expected.max(0)) == cusum(np.array(steps))
    if values[-1]:
        assert onsets[-1] == np.flatnonzero(np.append(0, expected[expected[:, -1].argmax()]) == 0)[-1]
