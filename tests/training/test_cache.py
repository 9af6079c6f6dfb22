"""The frame cache's bound."""

import numpy as np
import pytest
from scenes import write_site

from scusum.site.schema import load_site
from scusum.training.footage import RegimeFootage


def decoded(folder, **training):
    site = write_site(folder, {"a": "calm.npy"}, ["unknown"], regimes={"calm": "calm.npy"}, training=training)
    split, _ = RegimeFootage.find(load_site(site), "calm").decode()
    return [np.concatenate([np.asarray(each) for each in part])[:, 0] for part in (split.training, split.holdout)]


def cache_size(folder):
    return sum(path.stat().st_size for path in (folder / "checkpoints/.cache").iterdir())


def test_long_footage_is_sampled_evenly_and_split_where_it_would_be_whole(tmp_path):
    np.save(tmp_path / "calm.npy", np.arange(90_000.0)[:, None] * [1, 2, 3])
    whole = decoded(tmp_path)
    assert cache_size(tmp_path) > 2_800_000
    sampled = decoded(tmp_path, cache="1MB")
    assert cache_size(tmp_path) < 1_000_000
    for part, own in zip(whole, sampled, strict=True):
        assert set(own) < set(part) and len(own) == pytest.approx(len(part) / 3, abs=500)
        assert np.diff([part[0], *own, part[-1]]).max() <= 1001


def test_what_was_used_longest_ago_is_dropped(tmp_path):
    for number in range(4):
        np.save(tmp_path / "calm.npy", np.full((10_000, 3), number))
        assert decoded(tmp_path, cache="700kB")[0][0] == number
    kept = [np.fromfile(path, count=1)[0] for path in (tmp_path / "checkpoints/.cache").iterdir() if not path.suffix]
    assert sorted(kept) == [2, 3]
