"""The noise-conditional network for vectors."""

import torch
from torch import Tensor, nn

from scusum.scores.denoiser import EMBEDDING_WIDTH, NoiseEmbedding
from scusum.scores.rows import RowDenoiser


class MLP(RowDenoiser):
    def __init__(self, features: int, width: int, depth: int) -> None:
        super().__init__(features)
        self.embedding = NoiseEmbedding()
        layers: list[nn.Module] = []
        for inputs in [features + EMBEDDING_WIDTH] + [width] * (depth - 1):
            layers += [linear := nn.Linear(inputs, width), nn.SiLU()]
            # With torch's smaller default, SiLU starts out linear, and the linear part is already known.
            nn.init.kaiming_normal_(linear.weight)
        self.layers = nn.Sequential(*layers)
        self.head = nn.Linear(width, features)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def correction(self, scaled: Tensor, sigma: Tensor) -> Tensor:
        return self.head(self.layers(torch.cat([scaled, self.embedding(sigma)], dim=1)))
