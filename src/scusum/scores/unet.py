"""The noise-conditional U-Net for frames."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from scusum.scores.denoiser import EMBEDDING_WIDTH, NoiseEmbedding
from scusum.scores.frames import FrameDenoiser

POSITION_CHANNELS = 4


class Layer(nn.Module):
    """A convolution whose bias depends on σ, then ReLU: a form that runs as one 8-bit kernel."""

    def __init__(self, inputs: int, outputs: int, kernel: int = 3, stride: int = 1) -> None:
        super().__init__()
        self.convolution = nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2)
        self.shift = nn.Linear(EMBEDDING_WIDTH, outputs, bias=False)
        nn.init.kaiming_normal_(self.convolution.weight, nonlinearity="linear")
        nn.init.zeros_(self.shift.weight)

    def forward(self, features: Tensor, embedding: Tensor) -> Tensor:
        return self.convolution(features).add_(self.shift(embedding)[:, :, None, None]).relu_()


def wiring(levels: int, depth: int) -> list[int | None]:
    """For each layer, the earlier layer whose output it takes beside the upsampled one before it, if any."""
    down = 1 + (levels - 1) * (1 + depth)
    skips: list[int | None] = [None] * down
    for level in reversed(range(levels - 1)):
        skips += [level * (1 + depth)] + [None] * (depth if level else depth - 1)
    return skips


def _join(coarse: Tensor, fine: Tensor) -> Tensor:
    return torch.cat([functional.interpolate(coarse, scale_factor=2.0), fine], dim=1)


def join_by_expanding(coarse: Tensor, fine: Tensor) -> Tensor:
    """The same values, for tracing, which would turn `interpolate` into indices that are made on one fixed device."""
    doubled = coarse[:, :, :, None, :, None].expand(-1, -1, -1, 2, -1, 2).flatten(4, 5).flatten(2, 3)
    return torch.cat([doubled, fine], dim=1)


def run_layers(
    layers: Sequence[Callable[[Tensor], Tensor]],
    skips: Sequence[int | None],
    features: Tensor,
    join: Callable[[Tensor, Tensor], Tensor] = _join,
) -> Tensor:
    kept: dict[int, Tensor] = {}
    for place, (layer, skip) in enumerate(zip(layers, skips, strict=True)):
        if skip is not None:
            features = join(features, kept[skip])
        features = layer(features)
        if place in skips:
            kept[place] = features
    return features


class UNet(FrameDenoiser):
    """Denoises the difference from the regime's mean frame, at half resolution, with a learned position map."""

    activation_peaks: Tensor
    join: Callable[[Tensor, Tensor], Tensor] = staticmethod(_join)

    def __init__(self, channels: int, size: int, widths: Sequence[int], depth: int) -> None:
        super().__init__(channels, size)
        self.embedding = NoiseEmbedding()
        self.architecture = channels, size, tuple(widths), depth
        self.skips = wiring(len(widths), depth)
        layers = [Layer(4 * channels + POSITION_CHANNELS, widths[0])]
        for narrow, wide in pairwise(widths):
            layers += [Layer(narrow, wide, stride=2), *(Layer(wide, wide) for _ in range(depth))]
        for level in reversed(range(len(widths) - 1)):
            width = widths[level]
            layers.append(Layer(widths[level + 1] + width, width, kernel=1))
            layers += [Layer(width, width) for _ in range(depth if level else depth - 1)]
        self.layers = nn.ModuleList(layers)
        self.head = nn.Conv2d(widths[0], 4 * channels, 3, padding=1)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)
        self.position = nn.Parameter(torch.randn(1, POSITION_CHANNELS, size // 2, size // 2) / 2)
        self.register_buffer("activation_peaks", torch.ones(len(layers)))

    def correction(self, scaled: Tensor, sigma: Tensor) -> Tensor:
        embedding, position = self.embedding(sigma), self.position.expand(scaled.shape[0], -1, -1, -1)
        features = torch.cat([functional.pixel_unshuffle(scaled, 2), position], dim=1)
        layers = [partial(layer, embedding=embedding) for layer in self.layers]
        features = run_layers(layers, self.skips, features.contiguous(memory_format=torch.channels_last), self.join)
        return functional.pixel_shuffle(self.head(features), 2)

    @torch.no_grad()
    def record_activation_peaks(self, y: Tensor, sigma: Tensor) -> None:
        """Note each layer's largest output on these inputs, which sets its 8-bit scale."""
        peaks: list[Tensor] = []
        hooks = [layer.register_forward_hook(lambda _, __, output: peaks.append(output.max())) for layer in self.layers]
        self(y, sigma)
        for hook in hooks:
            hook.remove()
        self.activation_peaks.copy_(torch.stack(peaks).clamp_min(1e-3))
