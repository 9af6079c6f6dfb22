"""The paper's rule in every case of its lemma, with given numbers, and what it then promises."""

import copy
import math

import numpy as np
import pytest

import scusum
from scusum.detection.increments.paper import fit_paper

NOISE = np.random.default_rng(0).standard_normal((2, 50_000))


def detector(shift=1.0, changes=("drift",), **options):
    """For these two Gaussians the evidence is the log-likelihood ratio, and the root is 1."""
    regimes = {"calm": scusum.ScoreFunction(lambda x: -x), "drift": scusum.ScoreFunction(lambda x: shift - x)}
    streams = dict.fromkeys("ab", scusum.Stream("calm", changes))
    return scusum.Detector(regimes, streams, false_alarm_every=100, **options)


def calibrated(own, calm=0.0, drift=1.0, count=50_000, method="paper", **settings):
    own.calibrate({"calm": NOISE[0, :count] + calm, "drift": NOISE[1, :count] + drift}, method=method, **settings)
    return own


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_in_case_b_the_change_adds_the_logarithm_of_the_normal_count(scale):
    normal, changed = scale * (NOISE[0] - 10), scale * (NOISE[1] + 10)
    fit = fit_paper(normal, changed)
    assert fit.increment(changed).mean() == pytest.approx(math.log(50_000))
    assert fit.exponent == 1 and np.exp(fit.increment(normal)).mean() < 1


def test_case_b_is_run_and_says_how_its_multiplier_was_chosen():
    with pytest.warns(UserWarning, match=r"case \(b\).* λ = 0.0\d+ was chosen .* log 50,000"):
        own = calibrated(detector(20), drift=20)
    assert own.promised_ticks == pytest.approx(100)
    assert [(each.stream, each.index) for x in (0, 1, 20) for each in own.update({"a": 0, "b": x})] == [("b", 2)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("multiplier", "threshold"), [(1, 6), (0.5, 3), ({"drift": 100}, 600)])
def test_given_numbers_are_used_and_only_their_ratio_sets_the_promise(multiplier, threshold):
    own = calibrated(detector(), multiplier=multiplier, threshold=threshold)
    assert own.threshold == threshold and own.promised_ticks == pytest.approx(math.exp(6) / 2, rel=0.15)
    own.update({"a": 2.5})
    assert own.increments == pytest.approx({("a", "drift"): 2 * threshold / 6, ("b", "drift"): 0})


def test_a_weaker_promise_than_was_asked_for_is_a_warning():
    with pytest.warns(UserWarning, match=r"one false alarm in [67]\.\d ticks, in place of the 100"):
        assert calibrated(detector(), multiplier=2).promised_ticks == pytest.approx(200**0.5 / 2, rel=0.1)
    with pytest.warns(UserWarning, match="no promise"):
        assert calibrated(detector(), threshold=0.5).promised_ticks is None


@pytest.mark.filterwarnings("ignore:.*promise")
@pytest.mark.parametrize("threshold", [0.01, 8, 1e6])
def test_the_robust_method_takes_any_threshold_too(threshold):
    own = calibrated(detector(5, ("drift", "unknown")), drift=5, count=1000, method="robust", threshold=threshold)
    assert own.threshold == threshold
    assert own.promised_ticks == (None if threshold < 1 else pytest.approx(math.exp(min(threshold, 40)) / 4))


@pytest.mark.parametrize(
    ("calm", "drift", "trouble"),
    [(0, 0, "cannot be told apart"), (1, 2, "not negative"), (-1, 0, "not positive")],
)
def test_a_weak_pair_is_run_with_a_warning(calm, drift, trouble):
    with pytest.warns(UserWarning) as caught:
        own = calibrated(detector(misidentification=0.01), calm, drift)
    assert all(word in str(caught[0].message) for word in (trouble, "Train", "σ", "probes", "footage"))
    assert (own.promised_ticks is None) == (calm == 1) == ("no promise" in str(caught[-1].message))
    assert [each.stream for each in own.update({"a": 100})] == ["a"]


def test_beside_unknown_a_pair_that_cannot_be_told_apart_runs_only_with_a_given_multiplier():
    for multiplier, fate in ((None, "left to 'unknown'"), (1, "run anyway")):
        with pytest.warns(UserWarning) as caught:
            calibrated(detector(changes=("drift", "unknown")), drift=0, count=1000, multiplier=multiplier)
        assert fate in str(caught[0].message)


def test_the_scores_are_each_regimes_and_survive_a_copy():
    own = calibrated(detector(3, ("drift", "unknown")), drift=3, count=1000)
    assert own.scores == {}
    own.update({"a": 2.0})
    for each in (own, copy.deepcopy(own)):
        assert each.scores == {("a", "drift"): {"calm": 1, "drift": -0.5}, ("a", "unknown"): {"calm": 1}}
        assert each.increments["a", "drift"] == each.statistics["a", "drift"] > 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"multiplier": 0}, "multiplier is 0"),
        ({"multiplier": {"drift": math.nan}}, r"multiplier\['drift'\] is nan"),
        ({"multiplier": {"drfit": 1}}, "no regime 'drfit'"),
        ({"multiplier": 1, "method": "robust"}, "method='paper'"),
        ({"threshold": -1}, "threshold is -1"),
    ],
)
def test_bad_numbers_are_refused(settings, message):
    with pytest.raises(scusum.ScusumError, match=message):
        calibrated(detector(), **settings)
