"""Cameras with networks of their own in one batch, against each by itself."""

from functools import cache

import numpy as np
import pytest
import torch
from scenes import scene

from scusum import fallbacks
from scusum.readings import Measures, Pass
from scusum.scores.gathering import Request, _Gathered, read_together, shared_batches
from scusum.scores.kept_stacks import MOST_MISSES, STACKED, calls_for
from scusum.scores.noise import noise_keys
from scusum.scores.quantized import QuantizedUNet, int8_available
from scusum.scores.scorer import Scorer, Scoring
from scusum.sources.past import past_of_frames
from scusum.training.saved_model import Architecture

needs_int8 = pytest.mark.skipif(not int8_available(), reason="this processor has no 8-bit kernels")
FRAMES = np.stack(scene(("calm", 15), ("van", 15)))
PASSES = dict.fromkeys([Pass("own", 0.2), Pass("own", 0.05, motion=True)], Measures.FIT | Measures.CELLS)
PASSES[Pass("own", 0.2)] |= Measures.PLACES
COUNTS = 1, 2, 1, 1, 2, 1, 7, 1, 2, 1, 3


@cache
def networks(seed, widths=(16, 32)):
    """A frame and a motion network that are unlike any other seed's in every part."""
    architecture, generator = Architecture("unet", (64, 64, 3), widths, 1), torch.Generator().manual_seed(seed)
    pair = architecture.build(seed), architecture.build_motion(seed)
    for each in pair:
        for values in (each.head.weight, each.head.bias, each.layers[1].shift.weight):
            torch.nn.init.normal_(values, std=0.1, generator=generator)
        x = torch.rand(2, 3, 64, 64, generator=generator) / (1 + seed / 9)
        each.adapt(x)
        each.record_activation_peaks(x, torch.tensor([0.2]))
    return pair


def requests(scoring, counts=COUNTS, device="cpu", **architecture):
    first, past = Scorer({"own": networks(0)[0]}, scoring, torch.device(device)), past_of_frames(FRAMES)
    return [
        Request(
            first.extended("own", *networks(n, **architecture)),
            FRAMES[n : n + count],
            noise_keys(str(n), np.arange(count)),
            PASSES,
            past[n : n + count],
        )
        for n, count in enumerate(counts)
    ]


def numbers(readings):
    """The scores, and then all the other fields."""
    every = [each for own in readings for each in own.values()]
    others = [each[name].ravel() for each in every for name in each.dtype.names[1:]]
    return np.concatenate([each["hyvarinen"] for each in every] + others)


@pytest.fixture(autouse=True)
def said(monkeypatch):
    monkeypatch.setattr(fallbacks, "said", said := [])
    return said


@pytest.mark.slow
@pytest.mark.parametrize("arithmetic", [pytest.param("int8", marks=needs_int8), "float32", "bf16"])
def test_on_the_processor_no_bit_depends_on_who_shares_the_batch(arithmetic, said):
    every = requests(Scoring(arithmetic=arithmetic))
    alone = [each.read() for each in every]
    # All of them; some, in another order; and one of them twice, as cameras with one regime are.
    for places in (range(len(every)), (8, 7, 5, 4, 3, 1, 0), (0, 2, 3, 0)):
        together = read_together([every[place] for place in places])
        assert np.array_equal(numbers(together), numbers(alone[place] for place in places))
    assert not said


@pytest.mark.parametrize(("arithmetic", "tolerance"), [("float32", 1e-4), ("bf16", 0.05)])
def test_the_stack_for_a_gpu_differs_only_by_rounding(arithmetic, tolerance, said, monkeypatch):
    every = requests(Scoring(arithmetic=arithmetic), (1, 5, 2))
    alone = numbers(each.read() for each in every)
    # No network is called by itself.
    monkeypatch.setattr(torch.nn.Conv2d, "forward", None)
    together = numbers(read_together(every, as_on_a_gpu=True))
    # The score, which comes first, is a small difference of terms of up to a million.
    assert together[:16] == pytest.approx(alone[:16], abs=1e5 * tolerance)
    # Places are kept in half precision.
    assert together[16:] == pytest.approx(alone[16:], rel=max(tolerance, 1e-3), abs=tolerance)
    assert not said


@pytest.mark.slow
def test_a_shared_batch_stays_on_its_device_without_waiting_for_it():
    # A meta tensor has no values, so any copy back or stray CPU tensor raises.
    gathered = _Gathered(requests(Scoring(), (1, 2), "meta"), as_on_a_gpu=False)
    readings = gathered.read_batch(FRAMES[:3], noise_keys("a", np.arange(3)), PASSES, past_of_frames(FRAMES[:3]))
    assert gathered.as_on_a_gpu and (readings.device.type, len(readings)) == ("meta", 3)


def test_only_a_few_frames_for_like_u_nets_share_a_batch():
    scoring = Scoring(batch_size=8)
    alike = requests(scoring, (2, 2, 3, 2, 1, 2, 1))
    narrow = requests(scoring, (1, 1), widths=(8, 8))
    other_level = alike[6]._replace(passes={Pass("own", 0.1): Measures.CELLS})
    by_autograd = requests(Scoring("hutchinson"), (1, 1))
    mlp = Scorer({"own": Architecture("mlp", (3,), (8,), 1).build()}, scoring, torch.device("cpu"))
    rows = [Request(mlp, np.zeros((1, 3)), alike[6].keys, other_level.passes)] * 2
    batches = shared_batches(dict(enumerate([*alike, *narrow, other_level, *by_autograd, *rows])))
    assert sorted(batches) == [[0, 1, 3, 4], [2], [5, 6], [7, 8], [9], [10], [11], [12], [13]]


def test_a_failure_stays_with_its_own_request(said, monkeypatch):
    first, broken, last = requests(Scoring(), (1, 2, 1))
    *sound, error = read_together([first, last, broken._replace(observations=broken.observations[:, :60])])
    assert isinstance(error, RuntimeError) and not said
    assert np.array_equal(numbers(sound), alone := numbers([first.read(), last.read()]))

    def cramped(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(_Gathered, "read_batch", cramped)
    assert np.array_equal(numbers(read_together([first, last])), alone)
    assert len(said) == 1 and "scoring.batch_size" in said[0]


@needs_int8
def test_a_stack_is_kept_while_it_pays():
    def calls(cameras, frames=1):
        return [each for each, _ in calls_for({each: [0] * frames for each in cameras})]

    old, new = ([QuantizedUNet(networks(n)[0], 0.2) for n in range(STACKED)] for _ in range(2))
    (stack,) = calls(old)
    assert calls(old[::-2]) == [stack] and calls(old, frames=6) == old and calls(old[:2]) == old[:2]
    # A refresh of one camera leaves the others their stack.
    assert calls([new[0], *old[1:]]) == [stack, new[0]]
    # The last one is freed for another stack.
    for _ in range(MOST_MISSES):
        assert calls(old[:1]) == old[:1]
    (second,) = calls([old[0], *new[1:]])
    assert second is not stack


@needs_int8
@pytest.mark.parametrize("widths", [(6, 10), (64, 96)])
def test_odd_and_large_networks_are_not_stacked(widths):
    cameras = [QuantizedUNet(networks(0, widths)[0], 0.2) for _ in range(STACKED)]
    assert [each for each, _ in calls_for({each: [0] for each in cameras})] == cameras
