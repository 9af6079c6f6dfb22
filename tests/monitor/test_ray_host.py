"""What Ray can do to a run, against a stand-in for Ray and for the worker."""

import signal
import sys
import threading
import time
from contextlib import closing
from types import SimpleNamespace

import pytest
from sessions import wait_until

from scusum import fallbacks
from scusum.errors import ScusumError
from scusum.monitor.workers import dealer, ray_host
from scusum.monitor.workers.interface import Assignment, Order, Round
from scusum.monitor.workers.worker import Worker
from scusum.sources.feed import Source
from scusum.sources.observations import Cursor, Position
from scusum.sources.preprocessing import Preprocessing


class RayError(Exception):
    pass


class GetTimeoutError(RayError):
    pass


class Actor:
    def __init__(self, worker, fate):
        self.worker, self.fate = worker, fate

    def __getattr__(self, method):
        return SimpleNamespace(remote=lambda *arguments: self.fate or [getattr(self.worker, method)(*arguments)])


class Ray:
    """`fates` holds what the first actors raise instead of answering."""

    exceptions = sys.modules[__name__]

    def __init__(self, gpus=0, free=None, fates=()):
        self.cluster_resources = lambda: {"CPU": 2, "GPU": gpus}
        self.available_resources = lambda: {"GPU": gpus if free is None else free}
        self.fates, self.gpus_asked = iter(fates), []
        self.shutdown = self.kill = lambda *_: None

    def init(self, *_, **__):
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))

    def remote(self, num_gpus, **_):
        self.gpus_asked.append(num_gpus)
        return lambda worker: SimpleNamespace(remote=lambda: Actor(worker(), next(self.fates, None)))

    def get(self, reference, timeout):
        if isinstance(reference, Exception):
            time.sleep(0.01)
            raise reference
        return reference[0]


class StandIn(Worker):
    """Answers with its device in place of the mark of a stream's end."""

    def __init__(self, threads, device):
        self.assign = lambda _: None
        self.advance = lambda names, settle: Round(dict.fromkeys(names, ([], device)), {}, [])


@pytest.fixture
def rounds(monkeypatch):
    """Each stream's device after some rounds, and the warnings."""
    monkeypatch.setattr(ray_host, "Worker", StandIn)
    monkeypatch.setattr(ray_host, "PLACEMENT_SECONDS", 0)
    monkeypatch.setattr(dealer, "STOPPING_SECONDS", 0)
    monkeypatch.setattr(fallbacks, "said", warnings := [])

    def rounds(ray, device="auto", cuda=True, platform="linux", stopping=False, count=1):
        monkeypatch.setitem(sys.modules, "ray", ray)
        monkeypatch.setattr(ray_host, "sys", SimpleNamespace(platform=platform))
        monkeypatch.setattr(ray_host.torch.cuda, "is_available", lambda: cuda)
        stop, devices, reading = threading.Event(), {}, (Source(Preprocessing(None)), Position(Cursor()))
        if stopping:
            stop.set()
        with closing(dealer.Dealer(ray_host.RayHost("local", device, "float32"), False, warnings.append, stop)) as own:
            for name in "ab":
                own.assign([Assignment(name, *reading, *[None] * 8)])
                # So that the workers meet their fates in order.
                own._send()
                wait_until(lambda: own.places[-1].link.actor)
            for _ in range(count):
                own.request(dict.fromkeys("ab", Order(8)))
                devices |= {name: block[1] for name, block in own.collect().items()}
        return devices, warnings

    return rounds


def test_the_sigterm_handler_outlives_rays_start(rounds):
    before = signal.getsignal(signal.SIGTERM)
    rounds(Ray())
    assert signal.getsignal(signal.SIGTERM) is before


def test_only_free_gpus_are_asked_for(rounds):
    assert rounds(ray := Ray(gpus=2, free=1)) == ({"a": "cuda", "b": "cuda"}, [])
    assert ray.gpus_asked == [1]


def test_a_worker_without_its_gpu_goes_to_a_processor_or_ends_the_run(rounds):
    devices, (warning,) = rounds(Ray(gpus=2, fates=[GetTimeoutError()]))
    assert devices == {"a": "cpu", "b": "cuda"} and "worker 1 got no GPU" in warning
    with pytest.raises(ScusumError, match=r"worker 1 got no GPU.*scoring\.device"):
        rounds(Ray(gpus=2, fates=[GetTimeoutError()]), device="cuda")


def test_other_gpus_are_not_taken_for_cuda(rounds):
    assert rounds(ray := Ray(gpus=1), cuda=False, platform="darwin") == ({"a": "cpu", "b": "cpu"}, [])
    assert ray.gpus_asked == [0, 0]
    devices, (warning,) = rounds(Ray(gpus=1), cuda=False)
    assert devices == {"a": "cpu", "b": "cpu"} and "cannot use as CUDA" in warning


def test_a_cluster_without_the_gpu_that_was_asked_for_says_so(rounds):
    assert "not on 'cuda'" in rounds(Ray(), device="cuda")[1][0]


def test_a_silent_worker_is_replaced(rounds, monkeypatch):
    monkeypatch.setattr(dealer, "ANSWER_SECONDS", 0.4)
    devices, (warning,) = rounds(Ray(fates=[GetTimeoutError()]), count=2)
    assert set(devices) == {"a", "b"} and "was lost (no answer" in warning


@pytest.mark.slow
@pytest.mark.parametrize("fate", [GetTimeoutError(), RayError("died")])
def test_a_stopping_run_does_not_wait_for_a_lost_worker(rounds, fate):
    assert rounds(Ray(fates=[fate]), stopping=True) == ({"b": "cpu"}, [])


def test_the_cause_of_a_failed_start_is_shown(rounds):
    with pytest.raises(ScusumError, match=r"keeps dying \(No module named 'scusum'\)"):
        rounds(Ray(fates=[RayError("The actor died.\nNo module named 'scusum'")] * 9), count=5)
