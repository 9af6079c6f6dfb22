"""A trained U-Net at one noise level, or a stack of them, in 8-bit integers on oneDNN's x86 kernels."""

import copy
import platform
from collections.abc import Sequence
from functools import cache, partial
from typing import Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from scusum.scores.denoiser import preconditioning
from scusum.scores.unet import POSITION_CHANNELS, Layer, UNet, run_layers

# Without VNNI, sums of two 8-bit products saturate at 16 bits. Seven-bit weights cannot get there.
LARGEST_WEIGHT = 63
# Frames from other regimes drive activations beyond anything seen in training.
HEADROOM = 2.0
ZERO = 128

_Part = TypeVar("_Part")


def _concatenated(parts: Sequence[_Part], *tensors: str) -> _Part:
    whole = copy.copy(parts[0])
    vars(whole).update({name: torch.cat([getattr(each, name) for each in parts]) for name in tensors})
    return whole


class _Convolution:
    """Takes uint8, whose steps are folded into the weight. Gives ReLU'd uint8, or float32 without an output step."""

    def __init__(
        self, weight: Tensor, bias: Tensor, size: int, stride: int, zero: int, output_step: float | None
    ) -> None:
        scales = weight.abs().amax((1, 2, 3)).clamp_min(1e-12) / LARGEST_WEIGHT
        self.integers = (weight / scales[:, None, None, None]).round().to(torch.int8).contiguous()
        # The kernel takes one output step for all the networks of a stack, so each folds its own in.
        self.scales, self.bias = scales / (output_step or 1.0), bias / (output_step or 1.0)
        self.size, self.stride, self.zero = size, stride, zero
        self.output = (1.0, 0, torch.float32, "none") if output_step is None else (1.0, 0, None, "relu")
        self._pack(groups=1)

    def _pack(self, groups: int) -> None:
        outputs, inputs, kernel, _ = self.integers.shape
        self.geometry = [self.stride] * 2, [kernel // 2] * 2, [1, 1], groups
        # Packed for an input of another size, a weight may be rearranged at every call, at more than a frame's cost.
        shape = [2, groups * inputs, self.size, self.size]
        self.weight = torch.ops.onednn.qconv_prepack(self.integers, self.scales, 1.0, self.zero, *self.geometry, shape)
        self.zeros = torch.zeros(outputs, dtype=torch.long)

    def stacked(self, *others: Self) -> Self:
        stack = _concatenated([self, *others], "integers", "scales", "bias")
        stack._pack(groups=1 + len(others))
        del stack.integers
        return stack

    def __call__(self, features: Tensor) -> Tensor:
        operands = features, 1.0, self.zero, self.weight, self.scales, self.zeros, self.bias
        return torch.ops.onednn.qconv_pointwise(*operands, *self.geometry, *self.output, [], "")


@cache
def int8_available() -> bool:
    """Whether this processor and this build of torch have the kernels."""
    if platform.machine().lower() not in ("x86_64", "amd64") or torch.backends.cpu.get_cpu_capability() == "DEFAULT":
        return False
    try:
        _Convolution(torch.ones(4, 4, 1, 1), torch.zeros(4), 2, 1, 0, 1.0)(torch.zeros(1, 4, 2, 2, dtype=torch.uint8))
    except (AttributeError, RuntimeError):
        return False
    return True


def _runs(values: np.ndarray) -> np.ndarray:
    """View the last axis as one opaque item, so that a copy moves it whole.

    Rearranging pixels with torch, which moves them a channel at a time, costs as much as the convolutions.
    """
    return values.view(np.dtype((np.void, values.shape[-1] * values.itemsize)))[..., 0]


def _pixels(features: Tensor) -> np.ndarray:
    return features.permute(0, 2, 3, 1).contiguous().numpy()


def _features(pixels: np.ndarray) -> Tensor:
    return torch.from_numpy(pixels).permute(0, 3, 1, 2)


def _join(coarse: Tensor, fine: Tensor, networks: int) -> Tensor:
    count, _, size, _ = coarse.shape
    small, large = (_pixels(each).reshape(count, *each.shape[2:], networks, -1) for each in (coarse, fine))
    width = small.shape[-1]
    joined = np.empty((*large.shape[:-1], width + large.shape[-1]), np.uint8)
    upsampled = _runs(joined.reshape(count, size, 2, size, 2, networks, -1)[..., :width])
    for column in range(2):
        upsampled[..., column, :] = _runs(small)[:, :, None]
    _runs(joined[..., width:])[:] = _runs(large)
    return _features(joined.reshape(count, 2 * size, 2 * size, -1))


class QuantizedUNet:
    """Denoises as the U-Net does, at the σ that it was built for."""

    @torch.no_grad()
    def __init__(self, network: UNet, sigma: float) -> None:
        level = torch.tensor([sigma])
        skip, scale_in, scale_out = (float(each) for each in preconditioning(level, network.deviation))
        mean, self.skips = network.mean.movedim(1, -1).contiguous()[None], network.skips
        # The difference from the mean frame lies within ±1, before noise.
        self.pixel_step = max(1.0, 4 * sigma) / (ZERO - 1)
        # The mean frame is folded into two constants, as each pass over a batch costs as much as a small layer.
        self.input_offset, self.output_offset = ZERO + 0.5 - mean / self.pixel_step, (1 - skip) * mean
        self.skip = torch.full((1,) * mean.ndim, skip)
        position_step = float(network.position.abs().max()) / (ZERO - 1)
        self.position = (network.position / position_step + ZERO).round().to(torch.uint8).movedim(1, -1).contiguous()

        # The network orders a 2×2 cell by (channel, row, column); memory has (row, column, channel).
        cell = network.head.out_channels
        order = torch.arange(cell).view(-1, 4).T.flatten()
        steps = torch.tensor([self.pixel_step * scale_in] * cell + [position_step] * POSITION_CHANNELS)
        embedding, size = network.embedding(level), network.position.shape[-1]
        outputs: list[Tensor] = []
        self.layers: list[_Convolution] = []
        for layer, joined, peak in zip(network.layers, self.skips, network.activation_peaks, strict=True):
            assert isinstance(layer, Layer) and layer.convolution.bias is not None
            steps, size = (steps, size) if joined is None else (torch.cat([steps, outputs[joined]]), 2 * size)
            weight, stride = layer.convolution.weight * steps[:, None, None], layer.convolution.stride[0]
            if not outputs:
                weight[:, :cell] = weight[:, order]
            bias, step = layer.convolution.bias + layer.shift(embedding)[0], HEADROOM * float(peak) / 255
            self.layers.append(_Convolution(weight, bias, size, stride, 0 if outputs else ZERO, step))
            size //= stride
            outputs.append(steps := torch.full((len(bias),), step))
        assert network.head.bias is not None
        weight, bias = network.head.weight[order] * steps[:, None, None], network.head.bias[order]
        self.head = _Convolution(scale_out * weight, scale_out * bias, size, 1, 0, None)

    def stacked(self, *others: Self) -> Self:
        """Networks of one architecture and σ as one, which gives the same bits. Each takes as many frames, in turn."""
        stack = _concatenated(networks := [self, *others], "input_offset", "output_offset", "skip", "position")
        layers = zip(*([*each.layers, each.head] for each in networks), strict=True)
        *stack.layers, stack.head = (_Convolution.stacked(*alike) for alike in layers)
        return stack

    def __call__(self, y: Tensor) -> Tensor:
        y = y.movedim(1, -1).unflatten(0, (len(self.skip), -1))
        networks, count, size, _, channels = y.shape
        half, pair = size // 2, 2 * channels
        levels = torch.add(self.input_offset, y, alpha=1 / self.pixel_step).clamp_(0, 255).contiguous()
        rows = _runs(levels.numpy().astype(np.uint8).reshape(networks, count, half, 2, half, pair))
        # The networks' channels lie side by side in each pixel.
        cells = np.empty((count, half, half, networks, 2 * pair + POSITION_CHANNELS), np.uint8)
        own = cells.transpose(3, 0, 1, 2, 4)
        for row in range(2):
            _runs(own[..., row * pair : (row + 1) * pair])[:] = rows[:, :, :, row]
        _runs(own[..., 2 * pair :])[:] = _runs(self.position.numpy())[:, None]

        features, join = _features(cells.reshape(count, half, half, -1)), partial(_join, networks=networks)
        correction = _pixels(self.head(run_layers(self.layers, self.skips, features, join)))
        rows = _runs(correction.reshape(count, half, half, networks, 2, pair)).transpose(3, 0, 1, 4, 2)
        denoised = torch.from_numpy(np.ascontiguousarray(rows).view(np.float32).reshape(y.shape))
        return denoised.add_(self.output_offset).addcmul_(y, self.skip).flatten(0, 1).movedim(-1, 1)
