"""What every denoiser of a table's rows knows: the columns' units, and the regime's best Gaussian."""

import torch
from torch import Tensor

from scusum.scores.denoiser import Denoiser, preconditioning

# Standardised values are held within this, so that a wild reading gives great evidence and no overflow.
LARGEST_VALUE = 1e6
FOLDS = 5
# Of fitting the Gaussian and completing the rows in turn, where sensors are absent.
ROUNDS = 12


def _principal_axes(x: Tensor) -> Tensor:
    return torch.linalg.eigh(torch.atleast_2d(torch.cov(x.T))).eigenvectors


class RowDenoiser(Denoiser):
    """The exact denoiser of the regime's best Gaussian, plus a learned correction.

    Sensors are strongly correlated and their recordings short, so the network works along the principal axes
    and has only the departure from a Gaussian to learn.
    """

    origin: Tensor
    unit: Tensor
    mean: Tensor
    axes: Tensor
    deviations: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        # In double precision, since a sensor's offset can dwarf its variation.
        self.register_buffer("origin", torch.zeros(features, dtype=torch.float64))
        self.register_buffer("unit", torch.ones(features, dtype=torch.float64))
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("axes", torch.eye(features))
        self.register_buffer("deviations", torch.ones(features))

    def encode(self, observations: Tensor, past: Tensor | None = None) -> Tensor:
        return ((observations - self.origin) / self.unit).clamp(-LARGEST_VALUE, LARGEST_VALUE).to(self.mean.dtype)

    def completed(self, x: Tensor, noise: Tensor | None = None) -> Tensor:
        """With each absent sensor drawn from the regime's Gaussian, given those that are present.

        A normal row so stays a normal row, and an absent sensor is evidence of nothing.
        """
        if not (absent := x.isnan()).any():
            return x
        if noise is None:
            noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
        axes, deviations, noise = self.axes.double(), self.deviations.double(), noise.to(x.device).double()
        drawn, whitening = self.mean + (noise * deviations) @ axes.T, axes / deviations
        whitened = torch.where(absent, 0, x - drawn) @ whitening
        patterns, kinds = absent.unique(dim=0, return_inverse=True)
        for kind in patterns.any(1).nonzero()[:, 0]:
            rows, gone = (kinds == kind).nonzero(), patterns[kind].nonzero()[:, 0]
            own = whitening[gone]
            drawn[rows, gone] -= torch.linalg.solve(own @ own.T, own @ whitened[rows[:, 0]].T).T
        return torch.where(absent, drawn.clamp(-LARGEST_VALUE, LARGEST_VALUE).to(x.dtype), x)

    def adapt(self, x: Tensor) -> None:
        """Take the mean and principal axes from a sample of the regime, in time order."""
        self._fit(torch.where(x.isnan(), x.nanmean(0).nan_to_num(), x))
        generator = torch.Generator().manual_seed(0)
        for _ in range(ROUNDS if x.isnan().any() else 0):
            self._fit(self.completed(x, torch.randn(x.shape, generator=generator)))

    def _fit(self, x: Tensor) -> None:
        """Each axis's variance is measured on blocks that its fit did not see.

        A short recording's own eigenvalues understate both the quietest directions and the slowest.
        """
        blocks, variances = x.double().tensor_split(FOLDS), []
        for place, block in enumerate(blocks):
            rest = torch.cat(blocks[:place] + blocks[place + 1 :])
            variances.append(((block - rest.mean(0)) @ _principal_axes(rest)).square().mean(0))
        self.mean.copy_(x.mean(0))
        self.axes.copy_(_principal_axes(x.double()))
        self.deviations.copy_(torch.stack(variances).mean(0).clamp_min(1e-6).sqrt())

    def distance(self, x: Tensor) -> Tensor:
        """Each row's squared Mahalanobis distance under the regime's Gaussian."""
        return ((x - self.mean) @ self.axes / self.deviations).square().sum(1)

    def loss_weight(self, sigma: Tensor) -> Tensor:
        return 1 / preconditioning(sigma[:, None], self.deviations)[2].square().mean(1)

    def forward(self, y: Tensor, sigma: Tensor) -> Tensor:
        skip, scale_in, scale_out = preconditioning(sigma[:, None], self.deviations)
        residual = (y - self.mean) @ self.axes
        return self.mean + (skip * residual + scale_out * self.correction(residual * scale_in, sigma)) @ self.axes.T
