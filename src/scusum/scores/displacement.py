"""Whether a frame matches the regime's mean frame better when that is moved a little.

Light, weather and objects weaken the match at every offset alike. Only a camera that has moved makes another offset
the best.
"""

from collections.abc import Sequence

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
    scales = pooled(pooled(detail.square(), 2 * PATCHES), PATCHES).add_(FAINT).rsqrt_().mul_(LEVELS)
    rows = detail.view(count, PATCHES, -1, size) * scales.repeat_interleave(size // PATCHES, 2)[:, :, None]
    return rows.round_().view_as(detail)


def _quarters(planes: Tensor) -> Tensor:
    """Shape (4, planes, pixels). Each quarter finds its own offset, so that a turn counts as a shift does."""
    count, size, _ = planes.shape
    return planes.view(count, 2, size // 2, 2, -1).permute(1, 3, 0, 2, 4).reshape(4, count, -1)


class Displacement:
    def __init__(self, mean: Tensor) -> None:
        template = _evened(fine_detail(mean))
        wrapped, half = torch.nn.functional.pad(template, [REACH] * 4, "circular")[0], template.shape[-1] // 2
        # Each quarter with a margin above and below, at each offset across. The offsets down are views of this, since
        # copies of them all would outweigh a camera's networks.
        across = wrapped.unfold(0, half + 2 * REACH, half).unfold(1, half + 2 * REACH, half).unfold(3, half, 1)
        self.across, self.energy = across.transpose(2, 3).reshape(4, 2 * REACH + 1, -1), template.square().sum()

    def __call__(self, detail: Tensor) -> Tensor:
        return displacements([self], detail)


def displacements(means: Sequence[Displacement], detail: Tensor) -> Tensor:
    """How much higher the correlation of each frame's fine detail is at the best offsets than at none.

    Each mean frame takes as many of the frames, in turn.
    """
    across, energy = torch.stack([each.across for each in means], 1), torch.stack([each.energy for each in means])
    half, quarters = detail.shape[-1] // 2, _quarters(_evened(detail)).unflatten(1, (len(means), -1))
    matches = torch.cat([quarters @ each.mT for each in across.unfold(3, half**2, half).unbind(3)], 3)
    still = matches[..., (middle := matches.shape[-1] // 2)].clone()
    matches[..., middle] = -torch.inf
    gains = (matches.amax(3) - still).sum(0)
    return (gains / (quarters.square_().sum((0, 3)) * energy[:, None]).add_(1).sqrt_()).flatten()
