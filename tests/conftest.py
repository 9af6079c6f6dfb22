import os
import shutil

import pytest
from filelock import FileLock
from hypothesis import settings
from month import train_month
from scenes import scene, write_site, write_table, write_video
from sessions import scusum

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
# One thread a process suits tests run side by side. torch reads these when a test first imports it.
os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
# Exporting sets this too, but a test may import ONNX Runtime first.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"


def pytest_itemcollected(item):
    if {"trained_video", "trained_tables", "trained_month"} & set(item.fixturenames):
        item.add_marker(pytest.mark.torch)
        item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def isolated(tmp_path_factory):
    """No test sees the developer's W&B login or proxies."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        for name in ("WANDB_API_KEY", "WANDB_MODE", "WANDB_BASE_URL", "WANDB_IDENTITY_TOKEN_FILE", "RAY_ADDRESS"):
            patch.delenv(name, raising=False)
        for name in ("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
            patch.setenv(name, str(home))
        patch.setenv("NETRC", str(home / "netrc"))
        patch.setenv("no_proxy", "*")
        yield


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """Gives a folder that `make` has filled, once for all of the workers."""
    root = tmp_path_factory.getbasetemp()
    root = root.parent if os.environ.get("PYTEST_XDIST_WORKER") else root

    def made(name, make):
        with FileLock(root / f"{name}.lock"):
            if not (done := root / f"{name}.done").exists():
                shutil.rmtree(root / name, ignore_errors=True)
                (root / name).mkdir()
                make(root / name)
                done.touch()
        return root / name

    return made


@pytest.fixture(scope="session")
def trained_video(made_once):
    """Two small networks: a yard, and the same yard with a red van in it."""

    def make(folder):
        write_video(folder / "calm.mkv", scene(("calm", 600), seed=1))
        write_video(folder / "van.mkv", scene(("van", 200), seed=2))
        write_video(folder / "quiet.mkv", scene(("calm", 100), seed=3))
        write_video(folder / "changing.mkv", scene(("calm", 50), ("van", 50), seed=4))
        assert scusum("train", write_site(folder, {"a": "quiet.mkv"})).exit_code == 0

    return made_once("video", make)


@pytest.fixture
def yard(trained_video, tmp_path):
    return shutil.copytree(trained_video, tmp_path / "yard")


@pytest.fixture(scope="session")
def trained_tables(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    write_table(folder / "calm.csv", ("calm", 1500), seed=1)
    write_table(folder / "leak.csv", ("leak", 900), seed=2)
    write_table(folder / "changing.csv", ("calm", 100), ("leak", 60), seed=3)
    assert scusum("train", write_site(folder, {"a": "changing.csv"}, tables=True)).exit_code == 0
    return folder


@pytest.fixture
def plant(trained_tables, tmp_path):
    return shutil.copytree(trained_tables, tmp_path / "plant")


@pytest.fixture(scope="session")
def trained_month(made_once):
    return made_once("month", train_month)


@pytest.fixture
def month(trained_month, tmp_path):
    return shutil.copytree(trained_month, tmp_path / "month")


@pytest.fixture
def short_preset(tmp_path, monkeypatch):
    """A shorter training for `scusum watch`, in this process."""
    from scusum.training import presets

    (folder := tmp_path / "presets").mkdir()
    text = (presets.PRESETS / "small.yaml").read_text()
    (folder / "small.yaml").write_text(text.replace("steps: 300", "steps: 40").replace("steps: 2000", "steps: 40"))
    monkeypatch.setattr(presets, "PRESETS", folder)
