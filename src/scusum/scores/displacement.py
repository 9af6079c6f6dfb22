"""Whether a frame matches the regime's mean frame better when that is moved a little.

Light, weather and objects weaken the match at every offset alike. Only a camera that has moved makes another offset
the best.
"""

import itertools

import torch
from torch import Tensor

from scusum.scores.comparison import fine_detail, pooled

REACH = 4
"""The largest offset, in pixels."""
# Contrast is evened out over patches, unless its energy is below this, so that one bright lamp does not decide.
PATCHES, FAINT = 8, 1e-3
# Small whole numbers add up exactly in any order, so no result depends on the batch.
LEVELS = 16


def _evened(detail: Tensor) -> Tensor:
    count, size, _ = detail.shape
    scales = pooled(detail.square(), PATCHES).add_(FAINT).rsqrt_().mul_(LEVELS)
    rows = detail.view(count, PATCHES, -1, size) * scales.repeat_interleave(size // PATCHES, 2)[:, :, None]
    return rows.round_().view_as(detail)


def _quarters(planes: Tensor) -> Tensor:
    """Shape (4, planes, pixels). Each quarter finds its own offset, so that a turn counts as a shift does."""
    count, size, _ = planes.shape
    return planes.view(count, 2, size // 2, 2, -1).permute(1, 3, 0, 2, 4).reshape(4, count, -1)


class Displacement:
    def __init__(self, mean: Tensor) -> None:
        template = _evened(fine_detail(mean))
        offsets = sorted(itertools.product(range(-REACH, REACH + 1), repeat=2), key=any)
        self.templates = _quarters(torch.cat([template.roll(each, (1, 2)) for each in offsets])).mT.contiguous()
        self.energy = template.square().sum()

    def __call__(self, detail: Tensor) -> Tensor:
        """How much higher the correlation of each frame's fine detail is at the best offsets than at none."""
        quarters = _quarters(_evened(detail))
        matches = quarters @ self.templates
        gains = (matches[..., 1:].amax(2) - matches[..., 0]).sum(0)
        return gains / (quarters.square_().sum((0, 2)) * self.energy).add_(1).sqrt_()
