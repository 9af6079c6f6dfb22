"""What Ray can do to a run, against a stand-in for Ray and for the worker."""

import signal
import sys
import threading
from contextlib import closing
from types import SimpleNamespace

import pytest

from scusum.errors import ScusumError
from scusum.monitor.workers import ray_cluster
from scusum.monitor.workers.cluster import Order
from scusum.monitor.workers.worker import WorkerPlan
from scusum.scores.scorer import Scoring
from scusum.sources.feed import Source
from scusum.sources.observations import Cursor, Position
from scusum.sources.preprocessing import Preprocessing


class RayError(Exception):
    pass


class GetTimeoutError(RayError):
    pass


class RayTaskError(RayError):
    def __init__(self, cause):
        self.cause = cause


class Actor:
    def __init__(self, worker, fate):
        self.worker, self.fate = worker, fate

    def __getattr__(self, method):
        def remote(*arguments):
            try:
                return self.fate or [getattr(self.worker, method)(*arguments)]
            except Exception as error:
                return RayTaskError(error)

        return SimpleNamespace(remote=remote)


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
            raise reference
        return reference[0]


class Worker:
    """Answers with its device in place of the mark of a stream's end."""

    def __init__(self, plan, positions):
        self.advance = lambda names: dict.fromkeys(names, ([], plan.device))


@pytest.fixture
def first_round(monkeypatch):
    """Each stream's device, and the warnings."""
    monkeypatch.setattr(ray_cluster, "Worker", Worker)
    for limit in ("PLACEMENT_SECONDS", "STOPPING_SECONDS"):
        monkeypatch.setattr(ray_cluster, limit, 0)

    def first_round(ray, device="auto", cuda=True, platform="linux", stopping=False):
        monkeypatch.setitem(sys.modules, "ray", ray)
        monkeypatch.setattr(ray_cluster, "sys", SimpleNamespace(platform=platform))
        monkeypatch.setattr(ray_cluster.torch.cuda, "is_available", lambda: cuda)
        sources, warnings, stop = dict.fromkeys("ab", Source(Preprocessing(None))), [], threading.Event()
        if stopping:
            stop.set()
        plan = WorkerPlan(sources, {}, None, Scoring(arithmetic="float32"), device, 1)
        cluster = ray_cluster.RayCluster(plan, dict.fromkeys("ab", Position(Cursor())), "local", warnings.append, stop)
        try:
            cluster.request(dict.fromkeys("ab", Order()))
            return {name: block[1] for name, block in cluster.collect().items()}, warnings
        finally:
            cluster.close()

    return first_round


def test_the_sigterm_handler_outlives_rays_start(first_round):
    before = signal.getsignal(signal.SIGTERM)
    first_round(Ray())
    assert signal.getsignal(signal.SIGTERM) is before


def test_a_worker_makes_an_alarms_pictures(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", Ray())
    worker = SimpleNamespace(remembered=lambda name, since: [since], alarm_files=lambda *asked: {"kept": asked[-1]})
    monkeypatch.setattr(ray_cluster, "Worker", lambda *_: worker)
    plan = WorkerPlan({"a": Source(Preprocessing(None))}, {}, None, Scoring(), "cpu", 1)
    with closing(ray_cluster.RayCluster(plan, {"a": Position(Cursor())}, "local", print, threading.Event())) as cluster:
        assert cluster.alarm_files(SimpleNamespace(stream="a"), [], 5, cluster.remembered("a", 7.0)) == {"kept": [7.0]}


def test_only_free_gpus_are_asked_for(first_round):
    assert first_round(ray := Ray(gpus=2, free=1)) == ({"a": "cuda", "b": "cuda"}, [])
    assert ray.gpus_asked == [1]


def test_a_worker_without_its_gpu_goes_to_a_processor_or_ends_the_run(first_round):
    devices, (warning,) = first_round(Ray(gpus=2, fates=[GetTimeoutError()]))
    assert devices == {"a": "cpu", "b": "cuda"} and "worker 1 got no GPU" in warning
    with pytest.raises(ScusumError, match=r"worker 1 got no GPU.*scoring\.device"):
        first_round(Ray(gpus=2, fates=[GetTimeoutError()]), device="cuda")


def test_a_cluster_without_the_gpu_that_was_asked_for_says_so(first_round):
    devices, (warning,) = first_round(Ray(), device="cuda")
    assert devices == {"a": "cpu", "b": "cpu"} and "no CUDA GPU" in warning


def test_what_the_workers_said_of_their_gpus_is_passed_on(first_round, monkeypatch):
    heard = []
    monkeypatch.setattr(ray_cluster, "fallbacks", SimpleNamespace(said=["no decoder"], say_once=heard.append))
    first_round(Ray(gpus=2))
    assert heard == ["no decoder"] * 2


def test_other_gpus_are_not_taken_for_cuda(first_round):
    assert first_round(ray := Ray(gpus=1), cuda=False, platform="darwin") == ({"a": "cpu", "b": "cpu"}, [])
    assert ray.gpus_asked == [0, 0]
    devices, (warning,) = first_round(Ray(gpus=1), cuda=False)
    assert devices == {"a": "cpu", "b": "cpu"} and "cannot use as CUDA" in warning


def test_a_silent_worker_is_replaced(first_round, monkeypatch):
    monkeypatch.setattr(ray_cluster, "ANSWER_SECONDS", 0)
    devices, (warning,) = first_round(Ray(fates=[GetTimeoutError()]))
    assert set(devices) == {"a", "b"} and "was lost (no answer" in warning


@pytest.mark.parametrize("fate", [GetTimeoutError(), RayError("died")])
def test_a_stopping_run_does_not_wait_for_a_lost_worker(first_round, fate):
    assert first_round(Ray(fates=[fate]), stopping=True) == ({"b": "cpu"}, [])


def test_the_cause_of_a_failed_start_is_shown(first_round, monkeypatch):
    with pytest.raises(ScusumError, match=r"keeps dying \(No module named 'scusum'\)"):
        first_round(Ray(fates=[RayError("The actor died.\nNo module named 'scusum'")] * 9))

    def refuse(*_):
        raise ScusumError("too few open files")

    monkeypatch.setattr(ray_cluster, "Worker", refuse)
    with pytest.raises(ScusumError, match=r"^Ray worker 1: too few open files$"):
        first_round(Ray())
