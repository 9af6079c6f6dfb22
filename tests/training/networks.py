"""Networks as users write them. None knows of scusum."""

import torch
from torch import nn
from torch.nn import functional


class Convolutional(nn.Module):
    """With what is awkward to train and to copy: batch norm, dropout, frozen and tied weights, a lambda and `view`."""

    def __init__(self, shape, width=8):
        super().__init__()
        self.frequencies = nn.Parameter(torch.randn(width), requires_grad=False)
        self.first = nn.Conv2d(shape[0], width, 4, 4)
        self.middle = nn.Sequential(nn.BatchNorm2d(width), nn.SiLU(), nn.Dropout(0.1), nn.Conv2d(width, width, 3, 1, 1))
        self.last = nn.ConvTranspose2d(width, shape[0], 4, 4)
        self.last.weight = self.first.weight
        self.unused = nn.Linear(1, 1)
        self.embed = lambda sigma: (sigma.log()[:, None] * self.frequencies).sin()

    def forward(self, x, sigma):
        features = self.first(x)
        features = features.view(x.shape[0], -1).view_as(features) + self.embed(sigma)[:, :, None, None]
        return self.last(self.middle(features))


class Dense(nn.Module):
    def __init__(self, shape, width=32):
        super().__init__()
        self.frequencies = nn.Parameter(torch.randn(4), requires_grad=False)
        self.layers = nn.Sequential(
            nn.Linear(shape[0] + 4, width), nn.BatchNorm1d(width), nn.Tanh(), nn.Dropout(0.05), nn.Linear(width, width)
        )
        self.last = nn.Linear(width, shape[0])

    def forward(self, x, sigma):
        levels = (sigma.float().log()[:, None] * self.frequencies).sin()
        return self.last(functional.silu(self.layers(torch.cat([x, levels], 1))))


class Score(nn.Module):
    """Of one column."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.LazyLinear(64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))

    def forward(self, x, sigma):
        return self.layers(torch.cat([x, sigma.log()[:, None]], 1)) / sigma[:, None]


class Energy(nn.Module):
    def __init__(self, shape):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(shape[0] + 1, 16), nn.SiLU(), nn.Linear(16, 1))

    @torch.enable_grad()
    def forward(self, x, sigma):
        energy = self.layers(torch.cat([x.requires_grad_(), sigma[:, None]], 1))
        return -torch.autograd.grad(energy.sum(), x, create_graph=True)[0]
