"""For a GPU: U-Nets of one architecture on frames of their own, with one batched matrix product a layer for all."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from scusum.scores.denoiser import preconditioning
from scusum.scores.unet import Layer, UNet, run_layers


class FlatUNet:
    """A U-Net at one noise level, as one vector.

    One call then stacks any choice of networks, so no stack has to be kept up as cameras come, go and are refreshed.
    """

    @torch.no_grad()
    def __init__(self, network: UNet, sigma: float) -> None:
        level = network.mean.new_full((1,), sigma)
        scales = (each.view(1, 1, 1, 1) for each in preconditioning(level, network.deviation))
        parts, embedding, strides = [network.mean, network.position, *scales], network.embedding(level), []
        for layer in network.layers:
            assert isinstance(layer, Layer)
            parts += [layer.convolution.weight.permute(2, 3, 1, 0), layer.convolution.bias + layer.shift(embedding)]
            strides.append(layer.convolution.stride[0])
        assert network.head.bias is not None
        parts += [network.head.weight.permute(2, 3, 1, 0), network.head.bias[None]]
        self.values, self.shapes = torch.cat([each.flatten() for each in parts]), [each.shape for each in parts]
        self.strides, self.skips = strides, network.skips


def _convolve(features: Tensor, weight: Tensor, bias: Tensor, stride: int = 1, relu: bool = True) -> Tensor:
    """Unlike a grouped convolution, it leaves cuDNN nothing to plan anew for each number of networks."""
    networks, kernel, *_, width = weight.shape
    padded = functional.pad(features, [kernel // 2] * 4) if kernel > 1 else features
    patches = padded.unfold(2, kernel, stride).unfold(3, kernel, stride).permute(0, 2, 3, 4, 5, 1)
    sums = torch.baddbmm(bias, patches.reshape(networks, -1, patches.shape[3:].numel()), weight.flatten(1, 3))
    return (sums.relu_() if relu else sums).view(*patches.shape[:3], width).permute(0, 3, 1, 2)


def denoise_stacked(networks: Sequence[FlatUNet], y: Tensor) -> Tensor:
    """What each U-Net makes of its frames, but for rounding. Each takes as many frames, in turn."""
    first, y = networks[0], y.unflatten(0, (len(networks), -1))
    columns = torch.stack([each.values for each in networks]).split([each.numel() for each in first.shapes], 1)
    mean, position, skip, scale_in, scale_out, *weights, head, head_bias = (
        each.unflatten(1, shape) for each, shape in zip(columns, first.shapes, strict=True)
    )
    layers = [
        partial(_convolve, weight=weight, bias=bias, stride=stride)
        for weight, bias, stride in zip(weights[::2], weights[1::2], first.strides, strict=True)
    ]
    residual = y - mean
    cells = [functional.pixel_unshuffle(residual * scale_in, 2), position.expand(-1, y.shape[1], -1, -1, -1)]
    features = torch.cat(cells, 2).flatten(0, 1).contiguous(memory_format=torch.channels_last)
    correction = _convolve(run_layers(layers, first.skips, features), head, head_bias, relu=False)
    correction = functional.pixel_shuffle(correction, 2).unflatten(0, y.shape[:2])
    return (mean + skip * residual + scale_out * correction).flatten(0, 1)
