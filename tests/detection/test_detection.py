"""The recursion, the multiplier, the bounds and the calibration, against closed forms and simulation."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from scusum import ScusumError
from scusum.detection import bounds
from scusum.detection.calibration.simulation import simulated_threshold
from scusum.detection.cusum import cusum, excursion_peaks
from scusum.detection.increments.multiplier import dependence_limit, long_run_variance, positive_root
from scusum.detection.increments.paper import paper_increment
from scusum.detection.increments.robust import robust_increment, unknown_increment
from scusum.detection.increments.separation import require_separation
from scusum.detection.naming import Signature
from scusum.detection.rule import Event, StreamRule
from scusum.evaluation.judging import KnownChange, judge, poisson_interval


def autoregressive(correlation, shape, generator):
    """Stationary, with unit variance."""
    noise = generator.standard_normal(np.add(shape, (0, 100)))
    return lfilter([math.sqrt(1 - correlation**2)], [1, -correlation], noise)[:, 100:]


def mean_run_length(increments, threshold):
    """By the plain recursion, over rows that restart at each alarm."""
    statistic, alarms = np.zeros(len(increments)), 0
    for column in increments.T:
        statistic = np.maximum(statistic + column, 0)
        alarms += np.count_nonzero(statistic >= threshold)
        statistic[statistic >= threshold] = 0
    return increments.size / max(alarms, 1)


def feed(rule, increments, fits=1.0):
    rows = [[row, row, [fits] * len(row)] for row in np.reshape(increments, (len(increments), -1)).tolist()]
    return [event for index, row in enumerate(rows) if (event := rule.update(index, index / 2, row))]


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
    assert dependence_limit(values, 7) == pytest.approx(2 * 1 / 4, rel=0.15)


def test_long_run_variance_of_an_autoregression():
    values = autoregressive(0.5, (1, 400_000), np.random.default_rng(0))[0]
    assert long_run_variance(values) == pytest.approx(1.5 / 0.5, rel=0.15)


@pytest.mark.parametrize(("normal", "message"), [([-1, -2.0], r"case \(b\)"), ([2, -1.0], "not negative")])
def test_the_paper_rule_says_why_it_has_no_root(normal, message):
    with pytest.raises(ScusumError, match=message):
        paper_increment(np.array(normal), np.ones(2))


def test_only_regimes_that_differ_are_accepted():
    same, other = autoregressive(0.8, (2, 1000), np.random.default_rng(0))
    require_separation(same, other + 1.5)
    with pytest.raises(ScusumError, match="cannot be told apart"):
        require_separation(same, other)


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
@pytest.mark.parametrize(("shift", "held_out"), [(1, 3000), *itertools.product([3, 8, None], [450, 3000])])
def test_robust_keeps_the_promised_rate_on_dependent_data(correlation, shift, held_out):
    generator, threshold, rates = np.random.default_rng(0), math.log(1000), []
    for _ in range(8):
        normal, changed = autoregressive(correlation, (2, held_out), generator)
        increment = (
            robust_increment(normal, changed + shift, threshold) if shift else unknown_increment(normal, threshold)
        )
        assert increment(changed + (shift or 6)).mean() > 0
        assert increment(np.array([1e30]))[0] < threshold
        rates.append(1 / mean_run_length(increment(autoregressive(correlation, (100, 2000), generator)), threshold))
    assert np.mean(rates) <= 1 / 1000


def test_a_burst_in_normal_footage_costs_unknown_time_but_not_its_sensitivity():
    normal, threshold = autoregressive(0.9, (1, 50_000), np.random.default_rng(0))[0], math.log(144_000)
    normal[20_000:20_025] = 15
    increment = unknown_increment(normal, threshold)
    assert cusum(increment(normal)).max() < threshold
    assert 25 < threshold / increment(np.array([6.0]))[0] < 40


def test_normal_footage_that_sometimes_comes_near_midway_does_not_slow_a_clear_change():
    generator, threshold = np.random.default_rng(0), math.log(144_000)
    normal, changed = autoregressive(0.9, (2, 50_000), generator)
    normal[-5000:] += 16
    increment = robust_increment(normal, changed + 30, threshold)
    assert cusum(increment(normal)).max() < threshold
    assert 16 + 3 < increment.centre < 30 - 3
    assert increment.multiplier * increment.limit == pytest.approx(2)


def test_the_paper_rule_breaks_the_promise_on_dependent_data():
    generator = np.random.default_rng(0)
    normal, changed = autoregressive(0.9, (2, 30_000), generator) - 0.5
    increment = paper_increment(normal, changed + 1)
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
        events = [rule.update(n, n, [evidence(n), [2, 2], [1, 1]]) for n in range(count)] + [rule.release(count)]
        (event,) = filter(None, events)
        return event.change, event.index

    assert alarm(lambda n: [-20, 12]) == ("broad", 2)
    assert alarm(lambda n: [9, 10] if n < 5 else [-20, 12]) == ("broad", 5)
    assert alarm(lambda n: [9, 10]) == ("narrow", 11)
    assert alarm(lambda n: [9, 10], count=4) == ("narrow", 3)


def test_judging_alarms():
    rows = [("alarm", "b", 10, "g"), ("cleared", "b", 14, "g"), ("alarm", "b", 51, "g"), ("alarm", "a", 53, "h")]
    events = [Event(kind, stream, 5 * time, time, change) for kind, stream, time, change in rows]
    truth = [KnownChange("a", 50, 250, change="g"), KnownChange("c", 70, 350)]
    score = judge(events, truth, dict.fromkeys("abc", 100), dict.fromkeys("abc", "gh"))
    assert [(each.delay, each.delay_observations) for each in score.outcomes] == [(3, 15), (None, None)]
    assert (score.false_alarms, score.false_alarm_seconds, score.wrong_streams, score.wrong_names) == (2, 53, 1, 1)


def test_poisson_interval_matches_the_tables():
    assert poisson_interval(0) == pytest.approx((0, 3.689), abs=1e-3)
    assert poisson_interval(10) == pytest.approx((4.795, 18.390), abs=1e-3)
