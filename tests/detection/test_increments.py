"""The robust increments: the rate that they keep, and that their delay has no cliffs."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from series import autoregressive, mean_run_length, unknown_increments

from scusum.detection.cusum import cusum
from scusum.detection.increments.centre import Speed, lowest_centre, standard_error
from scusum.detection.increments.robust import robust_increment
from scusum.detection.increments.speeds import fit_speeds

EIGHT_HOURS = math.log(144_000)
CORRELATIONS = st.sampled_from([0, 0.9, 0.999])


def named_delay(normal, changed, threshold=EIGHT_HOURS):
    drift = robust_increment(normal, changed, threshold)[0](changed).mean()
    return threshold / drift if drift > 0 else math.inf


def unknown_delay(normal, changed, threshold=EIGHT_HOURS):
    drift = unknown_increments(normal, threshold)(changed).mean(0).max()
    return threshold / drift if drift > 0 else math.inf


def test_for_independent_gaussians_the_centre_is_the_papers():
    # With no clipping to speak of, E[exp(λ(z - c))] = 1 at c = λ / 2.
    values = np.random.default_rng(0).standard_normal((1, 400_000))
    assert lowest_centre(values, Speed(step=10, width=10)) == pytest.approx([0.5], abs=0.06)


def test_the_standard_error_of_an_autoregression():
    errors = standard_error(autoregressive(0.8, (200, 4000), np.random.default_rng(0)))
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(math.sqrt(1.8 / 0.2 / 4000), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
@pytest.mark.parametrize(("shift", "held_out"), [(1, 3000), *itertools.product([3, 8, None], [450, 3000])])
def test_the_promised_rate_is_kept_on_dependent_data(correlation, shift, held_out):
    generator, threshold, rates = np.random.default_rng(0), math.log(1000), []
    for _ in range(8):
        normal, changed = autoregressive(correlation, (2, held_out), generator)
        increment = (
            robust_increment(normal, changed + shift, threshold)[0] if shift else unknown_increments(normal, threshold)
        )
        assert increment(changed + (shift or 6)).mean() > 0
        assert increment(np.array([1e30])).max() < threshold
        rates.append(1 / mean_run_length(increment(autoregressive(correlation, (100, 2000), generator)), threshold))
    assert np.mean(rates) <= 1 / 1000


@pytest.mark.slow
@pytest.mark.parametrize("delay", [named_delay, unknown_delay])
@settings(max_examples=12)
@given(st.integers(0, 1000), CORRELATIONS, st.integers(200, 3000))
def test_more_separation_never_means_more_delay(delay, seed, correlation, length):
    normal, changed = autoregressive(correlation, (2, length), np.random.default_rng(seed))
    delays = [delay(normal, changed + shift) for shift in np.geomspace(0.5, 100, 12)]
    assert all(later <= earlier * (1 + 1e-9) for earlier, later in itertools.pairwise(delays))
    assert delays[-1] == pytest.approx(EIGHT_HOURS / 2)


@pytest.mark.slow
@pytest.mark.parametrize("delay", [named_delay, unknown_delay])
@settings(max_examples=25)
@given(
    st.integers(0, 1000),
    CORRELATIONS,
    st.integers(500, 5000),
    st.sampled_from([6, 12]),
    st.sampled_from([1000, 144_000]),
)
def test_a_little_more_normal_footage_never_changes_the_delay_tenfold(delay, seed, correlation, length, shift, ticks):
    normal, changed = autoregressive(correlation, (2, length), np.random.default_rng(seed))
    shorter, longer = (delay(each, changed + shift, math.log(ticks)) for each in (normal[: length * 19 // 20], normal))
    assert 1 / 3 < shorter / longer < 3


@pytest.mark.parametrize(("normal_mean", "centre"), [(-10, 10), (-30, 0), (-90, -40)])
def test_between_distant_regimes_the_centre_is_nearest_zero_from_a_fifth_to_half_of_the_way(normal_mean, centre):
    normal, changed = np.random.default_rng(0).normal(0, 0.1, (2, 2000)) + np.array([[0], [100]]) + normal_mean
    assert robust_increment(normal, changed, EIGHT_HOURS)[0].centre == pytest.approx(centre, abs=0.2)


def test_slow_wander_moves_the_centre_and_costs_no_speed():
    """As daylight does: the level climbs by several deviations of the whole, and stays short of the change."""
    generator = np.random.default_rng(0)
    normal = np.clip(np.linspace(-2, 1, 50_000), -1, 1) * 60 - 80 + generator.normal(0, 2, 50_000)
    changed = generator.normal(60, 3, 5000)
    increment, costly = robust_increment(normal, changed, EIGHT_HOURS)
    assert normal.max() <= increment.centre < changed.min() and costly is None
    assert named_delay(normal, changed) == pytest.approx(EIGHT_HOURS / 2)


def test_a_burst_in_normal_footage_costs_unknown_time_but_not_its_sensitivity():
    normal = autoregressive(0.9, (1, 50_000), np.random.default_rng(0))[0]
    normal[20_000:20_020] = 15
    assert cusum(unknown_increments(normal, EIGHT_HOURS)(normal).T).max() < EIGHT_HOURS
    assert 20 < unknown_delay(normal, np.array([6.0])) < 45


def test_one_long_excursion_that_holds_a_centre_high_is_named():
    normal, changed = autoregressive(0.5, (2, 30_000), np.random.default_rng(0))
    normal[12_000:12_600] += 10
    for _, costly in (robust_increment(normal, changed + 10, EIGHT_HOURS), fit_speeds(normal[None], 0, EIGHT_HOURS)):
        assert 11_900 < costly.start <= 12_000 and 12_600 <= costly.stop < 12_700


def test_normal_footage_that_sometimes_comes_near_midway_does_not_slow_a_clear_change():
    normal, changed = autoregressive(0.9, (2, 50_000), np.random.default_rng(0))
    normal[-5000:] += 16
    increment, _ = robust_increment(normal, changed + 30, EIGHT_HOURS)
    assert cusum(increment(normal)).max() < EIGHT_HOURS
    assert 16 + 3 < increment.centre < 30 - 3
    assert increment.multiplier * increment.limit == pytest.approx(2)


def test_training_footage_can_only_raise_the_centre():
    held_out, seen, changed = autoregressive(0.5, (3, 3000), np.random.default_rng(0))
    alone, flattered, wider = (
        robust_increment(held_out, changed + 9, 12, each)[0] for each in (None, seen - 3, seen + 3)
    )
    assert flattered.centre == pytest.approx(alone.centre, abs=0.1) and wider.centre > alone.centre + 2
