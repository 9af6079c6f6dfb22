"""Comparing a frame with its denoised version, which at a large noise level is the network's memory of the scene.

Each frame's result is computed by itself, so that it does not depend on the batch.
"""

from functools import reduce

import torch
from torch import Tensor

from scusum.readings import GRID, PLACES

# Added before the logarithm, so that the sensor's noise in the dark is not taken for detail.
BLACK_LEVEL = 0.06
# Energies of fine detail below about these are a flat cell's.
FLAT_FOR_CORRELATION, FLAT_FOR_LOSS = 1e-5, 1e-4
PATCHES = PLACES // GRID
"""Rows and columns of patches in a cell. A patch is a place."""


def sum_of_squares(values: Tensor) -> Tensor:
    # Frames lie in memory with channels last, and flattening them in that order copies nothing.
    return torch.linalg.vector_norm(values.movedim(1, -1).flatten(1), dim=1).square()


def _neighbour_energy(frames: Tensor) -> Tensor:
    """The mean squared difference between neighbouring pixels; the constant is about one grey level's worth."""
    down, across = frames[:, :, 1:] - frames[:, :, :-1], frames[..., 1:] - frames[..., :-1]
    return sum_of_squares(down) / down[0].numel() + sum_of_squares(across) / across[0].numel() + 2e-5


def detail_loss(x: Tensor, denoised: Tensor) -> Tensor:
    """How much less fine detail the whole frame has than the memory, as a logarithm."""
    return (_neighbour_energy(denoised) / _neighbour_energy(x)).log()


def pooled(planes: Tensor, parts: int) -> Tensor:
    """Means over a grid of `parts` by `parts`. Whole rows add up fastest, and torch is slow to sum a few columns."""
    count, height, width = planes.shape
    rows = planes.view(count, parts, height // parts, width).sum(2)
    return reduce(torch.add, rows.view(count, parts, parts, -1).unbind(3)).mul_(parts**2 / (height * width))


def fine_detail(frames: Tensor) -> Tensor:
    """The logarithm of the grey level less its local mean, which a change of light leaves nearly alone."""
    red, green, blue = frames.unbind(1)
    grey = torch.add(red, green, alpha=2).add_(blue).clamp_(0, 4).add_(4 * BLACK_LEVEL).log_().contiguous()
    padded = torch.nn.functional.pad(grey, (1, 1, 1, 1), "replicate")
    down = torch.add(padded[:, :-2], padded[:, 2:]).add_(padded[:, 1:-1])
    return grey.sub_(torch.add(down[..., :-2], down[..., 2:]).add_(down[..., 1:-1]), alpha=1 / 9)


def structure(seen: Tensor, denoised: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
    """For each cell: the correlation of the two's fine detail, and the logarithm of how much less the frame has.

    Then the energy of each one's fine detail in each place.
    """
    remembered = fine_detail(denoised)
    in_places = [pooled(each, PLACES) for each in (seen * remembered, seen * seen, remembered.square_())]
    both, own, other = pooled(torch.cat(in_places), GRID).view(3, len(seen), -1).unbind(0)
    correlation = both / ((own + FLAT_FOR_CORRELATION) * (other + FLAT_FOR_CORRELATION)).sqrt()
    return correlation, ((other + FLAT_FOR_LOSS) / (own + FLAT_FOR_LOSS)).log(), in_places[1:]


def patch_errors(residual: Tensor) -> Tensor:
    """The mean squared error in each patch, which is its share of the Hyvärinen score."""
    # As the channels lie side by side in memory, a patch's row is one run.
    rows = residual.movedim(1, -1).square().reshape(len(residual), PLACES, residual.shape[2] // PLACES, -1).sum(2)
    return rows.view(len(rows), PLACES, PLACES, -1).sum(3).mul_(PLACES**2 / residual.shape[2:].numel())


def cell_errors(patches: Tensor) -> Tensor:
    """The root mean square of the patches' errors in each cell, so that a small object counts."""
    return pooled(patches.square(), GRID).sqrt_().flatten(1)


def cell_contrasts(frames: Tensor) -> Tensor:
    """The deviation of the patches' mean levels in each cell, of 255. A sensor's noise averages out in them."""
    red, green, blue = frames.unbind(1)
    levels = pooled(torch.add(red, green).add_(blue).contiguous(), GRID * PATCHES).mul_(255 / 3)
    return (pooled(levels.square(), GRID) - pooled(levels, GRID).square_()).clamp_(min=0).sqrt_().flatten(1)


def departure(residual: Tensor) -> Tensor:
    """The mean of each patch in each channel, in grey levels. It hardly minds a shift by a pixel or two."""
    return pooled(residual.flatten(0, 1).contiguous(), GRID * PATCHES).view(len(residual), -1).mul_(255)


def softness(seen: Tensor) -> Tensor:
    """Of a frame's fine detail, the share that is not the very finest, as a logarithm."""
    coarser = torch.add(seen[:, 1:], seen[:, :-1])
    coarser = torch.add(coarser[..., 1:], coarser[..., :-1]).abs_().sum(2).sum(1) / 4
    return (coarser.add_(0.5) / seen.abs().sum(2).sum(1).add_(1)).log_()
