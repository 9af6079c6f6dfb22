"""What is measured in each place of a colour frame. `readings.py` names the results.

Each frame's result is computed by itself, so that it does not depend on the batch.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from scusum.readings import LOOK_BLACK, LOOK_MIDDLE, LOOK_UNITS, PLACES, WINDOW
from scusum.scores.comparison import FLAT_FOR_LOSS, pooled

# In squared grey levels a pixel. Where the picture has less of a slope than this, motion is taken to be slower.
FLAT_FOR_FLOW = 2.0
FASTEST = 16.0


def grey_of(frames: Tensor) -> Tensor:
    red, green, blue = frames.unbind(1)
    return (red * 0.299).add_(green, alpha=0.587).add_(blue, alpha=0.114).contiguous()


def looks(frames: Tensor, grey: Tensor) -> Tensor:
    """The grey of each place's four quarters, and its two colour differences. Light only adds to these logarithms."""
    quarters = pooled(grey, 2 * PLACES).add_(LOOK_BLACK).log_().sub_(LOOK_MIDDLE)
    quarters = quarters.view(-1, PLACES, 2, PLACES, 2).permute(0, 2, 4, 1, 3).flatten(1, 2)
    colours = pooled(frames.flatten(0, 1), PLACES).unflatten(0, (-1, 3)).add_(LOOK_BLACK).log_()
    both = torch.cat([quarters, colours[:, ::2] - colours[:, 1:2]], 1)
    return both.mul_(LOOK_UNITS).round_().clamp_(-127, 127)


def window_losses(own: Tensor, remembered: Tensor) -> Tensor:
    """From each place's energy of fine detail in the frame and in the network's memory of the scene."""
    sums = torch.stack([own, remembered]).unfold(2, WINDOW, 1).sum(-1).unfold(3, WINDOW, 1).sum(-1)
    sums += FLAT_FOR_LOSS * WINDOW**2
    return (sums[1] / sums[0]).clamp_(1e-4, 1e4)


def _smoothed(planes: Tensor, axis: int) -> Tensor:
    """Four times the binomial mean of three neighbours, down (-2) or across (-1)."""
    planes = pad(planes, (1, 1, 0, 0) if axis == -1 else (0, 0, 1, 1), "replicate")
    for _ in range(2):
        length = planes.shape[axis] - 1
        planes = torch.add(planes.narrow(axis, 0, length), planes.narrow(axis, 1, length))
    return planes


def flows(grey: Tensor, past: Tensor) -> Tensor:
    """Lucas and Kanade's motion in each place over the last three frames, in pixels a frame, across and down.

    The places above and below count too, since people and bicycles are tall and narrow. They may all brighten or
    darken by any one amount, as when a door lets light in, and that is no motion.
    """
    # Whole numbers of 16 bits hold all of these, in half the memory.
    now, (earlier, last) = grey.mul(255).round_().short(), past.short().unbind(1)
    change, middle = (
        _smoothed(_smoothed(each, -2), -1) for each in (now - earlier, now.add_(earlier).add_(last, alpha=2))
    )
    padded = pad(middle, (1, 1, 1, 1), "replicate")
    across, down = padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2], padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]
    across, down, change = (each.to(grey.dtype) for each in (across, down, change))
    planes, pairs = (across, down, change), ((0, 0), (1, 1), (0, 1), (0, 2), (1, 2))
    means = [pooled(each, PLACES) for each in planes] + [pooled(planes[i] * planes[j], PLACES) for i, j in pairs]
    sums = _smoothed(torch.stack(means), -2)
    xx, yy, xy, xt, yt = (own - sums[i] * sums[j] / 4 for own, (i, j) in zip(sums[3:], pairs, strict=True))
    # The slopes are 128 times too large, the change 32 times, and their smoothed products 4 times more.
    xx, yy = (each + FLAT_FOR_FLOW * 4 * 128**2 for each in (xx, yy))
    both = torch.stack([xy * yt - yy * xt, xy * xt - xx * yt], 1)
    return both.mul_(4).div_((xx * yy - xy * xy)[:, None]).nan_to_num_().clamp_(-FASTEST, FASTEST)
