"""Pictures of measured values, from training to an alarm."""

import numpy as np
import pytest
from PIL import Image
from scenes import scene, write_site
from sessions import detect, events, scusum

from scusum import load_regime
from scusum.site.schema import load_site
from scusum.training.checkpoints import needs_training


def write_degrees(path, *parts, seed=0, warmer=0.0):
    first, *others = (
        Image.fromarray((10 + warmer + each[..., 0] / 8).astype(np.float32)) for each in scene(*parts, seed=seed)
    )
    first.save(path, save_all=True, append_images=others)


@pytest.mark.slow
def test_regimes_share_the_scale_of_the_normal_footage(tmp_path):
    write_degrees(tmp_path / "calm.tif", ("calm", 300), seed=1)
    write_degrees(tmp_path / "van.tif", ("van", 100), seed=2, warmer=3)
    write_degrees(tmp_path / "changing.tif", ("calm", 50), ("van", 50), seed=3)
    site = write_site(
        tmp_path, {"a": "changing.tif"}, regimes={"calm": ["calm.tif"], "van": ["van.tif"]}, training={"steps": 10}
    )
    assert "is shown as black" in scusum("train", site).output
    calm, van = (load_regime(tmp_path / "checkpoints" / name).card.preprocessing.scale for name in ("calm", "van"))
    assert calm == van and 0 < calm[0] < 20 < calm[1] < 50
    assert 50 <= events(detect(site), "alarm")[0]["index"] < 70

    assert not needs_training(load_site(site), "van")
    write_degrees(tmp_path / "calm.tif", ("calm", 300), seed=1, warmer=5)
    assert needs_training(load_site(site), "van")
