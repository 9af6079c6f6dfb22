"""What is measured in the places of a frame."""

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter, shift

from scusum.scores import places


@pytest.mark.parametrize("step", [(0, 0), (0.5, 0), (-0.2, 0.4)])
def test_the_flow_of_a_sliding_texture_is_its_step(step):
    texture = 128 + 500 * gaussian_filter(np.random.default_rng(0).standard_normal((64, 64)), 2.5, mode="wrap")
    earlier, last, now = (shift(texture, np.multiply(step[::-1], n), mode="grid-wrap") for n in range(3))
    flows = places.flows(torch.tensor(now[None] / 255), torch.tensor(np.stack([earlier, last])[None]).round())
    assert flows[0, :, 1:-1, 1:-1].flatten(1).median(1).values.tolist() == pytest.approx(step, abs=0.04)


def test_a_slope_that_brightens_has_no_flow():
    """Its brightening is just what a step of half a pixel would do."""
    earlier, last, now = (torch.arange(64.0).expand(1, 64, 64) * 2 + 60 + number for number in range(3))
    assert places.flows(now / 255, torch.stack([earlier, last], 1))[..., 1:-1].abs().max() < 1e-3


def test_looks_and_window_losses_by_their_definitions():
    frames = np.random.default_rng(0).uniform(0, 1, (2, 3, 64, 64))
    found = places.looks(own := torch.tensor(frames), places.grey_of(own)).numpy()
    grey = np.tensordot([0.299, 0.587, 0.114], frames[1, :, 10:12, 20:22], 1).mean()
    red, green, blue = np.log(frames[1, :, 8:12, 20:24].mean((1, 2)) + 40 / 255)
    expected = np.log(grey + 40 / 255) + 0.84, red - green, blue - green
    assert found[1, [2, 4, 5], 2, 5].tolist() == [round(100 * each) for each in expected]
    seen, remembered = own[:, :2, :16, :16].unbind(1)
    ratio = (remembered[1, 3:7, 5:9].mean() + 1e-4) / (seen[1, 3:7, 5:9].mean() + 1e-4)
    assert places.window_losses(seen, remembered)[1, 3, 5].item() == pytest.approx(ratio.item())
