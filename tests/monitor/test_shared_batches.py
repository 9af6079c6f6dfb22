"""A worker's cameras share batches, though each has a normal regime of its own."""

import copy
from contextlib import closing
from dataclasses import replace

import numpy as np
import torch
from scenes import write_site

from scusum.adaptation.learned import Learned, LearnedRecord
from scusum.detection.evidence.interface import UNKNOWN
from scusum.monitor.workers.interface import Assignment, Order
from scusum.monitor.workers.worker import Worker
from scusum.planning.setup import Setup
from scusum.scores.quantized import QuantizedUNet
from scusum.scores.scorer import Scorer
from scusum.site.schema import load_site
from scusum.sources.observations import Cursor, Observation, Position

CAMERAS = [f"camera{number}" for number in range(20)]


def varied(model, seed):
    own, generator = copy.deepcopy(model), torch.Generator().manual_seed(seed)
    for network in (own.network, own.motion):
        for values in (network.mean, network.head.weight.data):
            values.add_(0.02 * torch.randn(values.shape, generator=generator))
    return own


def assessments(own):
    """As text, with every digit."""
    with np.printoptions(floatmode="unique"):
        return {
            name: [repr(each.assessment) for each in items if isinstance(each, Observation) and each.assessment]
            for name, (items, _) in own.blocks.items()
        }


def test_twenty_cameras_share_batches_before_and_after_a_refresh(yard, monkeypatch):
    setup = Setup.load(load_site(write_site(yard, {"a": "quiet.mkv"}, [UNKNOWN])), print)
    (fit,), model = setup.fit({}).values(), setup.models["calm"]
    record = LearnedRecord("", replace(fit.candidate(UNKNOWN), regime=UNKNOWN), [])
    reading, scoring = (setup.streams["a"].source, Position(Cursor())), (setup.scoring, "cpu")
    first = [
        Assignment(name, *reading, name, {name: varied(model, n)}, replace(fit, normal=name), *scoring, None, None, [])
        for n, name in enumerate(CAMERAS)
    ]
    refreshed = [replace(own, learned=Learned(varied(model, 99 + n), record)) for n, own in enumerate(first)]
    batches, calls, read, denoise = [], [], Scorer.read, QuantizedUNet.__call__
    monkeypatch.setattr(Scorer, "read", lambda own, x, *rest: batches.append(len(x)) or read(own, x, *rest))
    monkeypatch.setattr(QuantizedUNet, "__call__", lambda own, y: calls.append(len(y)) or denoise(own, y))

    with closing(Worker(1)) as alone, closing(Worker(2)) as worker:
        # At first, with some refreshed, and with all.
        for assignments in (first, refreshed[::3], refreshed):
            alone.assign(assignments)
            worker.assign(assignments)
            expected = {name: assessments(alone.advance({name: Order(2)}, True))[name] for name in CAMERAS}
            del batches[:], calls[:]
            assert assessments(worker.advance(dict.fromkeys(CAMERAS, Order(2)), True)) == expected
            assert len({str(each) for each in expected.values()}) == len(CAMERAS)
            assert batches == [sum(map(len, expected.values()))] and batches[0] >= len(CAMERAS)
            # Two stacks of eight and four other networks, or at worst a stack more.
            assert len(calls) <= 7

        # One stream's networks fail, and then another's evidence.
        worker.streams["camera3"].assessor.scorer.models[UNKNOWN].layers = None
        worker.streams["camera3"].assessor.scorer._forms.clear()
        worker.streams["camera5"].assessor.hypotheses.candidates.clear()
        last = worker.advance(dict.fromkeys(CAMERAS, Order(2)), True)
        assert last.failures.keys() == {"camera3", "camera5"} and len(assessments(last)) == len(CAMERAS) - 2
