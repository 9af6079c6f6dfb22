"""Models whose score is known: users' own functions, Gaussian mixtures and the paper's RBM."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor


@dataclass(frozen=True, eq=False)
class ScoreFunction:
    """A model given by its score, the gradient of its log-density.

    Args:
        function: A differentiable torch function from a float64 batch to a batch of the same shape.

    Example:
        >>> standard_normal = scusum.ScoreFunction(lambda x: -x)
        >>> standard_normal.score(torch.tensor([[1.0, -2.0]]), torch.zeros(1)).tolist()
        [[-1.0, 2.0]]
    """

    function: Callable[[Tensor], Tensor]

    def score(self, x: Tensor, sigma: Tensor) -> Tensor:
        return self.function(x)


@dataclass(frozen=True, eq=False)
class LogDensity:
    """A model given by its log-density, which need not be normalised.

    Args:
        function: A twice differentiable torch function from a float64 batch to one value for each observation.

    Example:
        >>> standard_normal = scusum.LogDensity(lambda x: -(x**2).sum(1) / 2)
        >>> standard_normal.score(torch.tensor([[1.0, -2.0]]), torch.zeros(1)).tolist()
        [[-1.0, 2.0]]
    """

    function: Callable[[Tensor], Tensor]

    def score(self, x: Tensor, sigma: Tensor) -> Tensor:
        with torch.enable_grad():
            x = x if x.requires_grad else x.detach().requires_grad_()
            return torch.autograd.grad(self.function(x).sum(), x, create_graph=True)[0]


@dataclass(frozen=True, eq=False)
class GaussianMixture:
    """Components that share one covariance; a single component is a Gaussian."""

    weights: np.ndarray
    means: np.ndarray
    covariance: np.ndarray

    def score(self, x: Tensor, sigma: Tensor) -> Tensor:
        variances, axes = (torch.as_tensor(each).to(x) for each in np.linalg.eigh(self.covariance))
        offsets = (torch.as_tensor(self.means).to(x) - x[:, None]) @ axes
        pulls = offsets / (variances + sigma[:, None, None] ** 2)
        shares = (torch.as_tensor(self.weights).to(x).log() - (offsets * pulls).sum(2) / 2).softmax(1)
        return (shares[..., None] * pulls).sum(1) @ axes.T

    def sample(self, count: int, generator: np.random.Generator) -> np.ndarray:
        noise = generator.standard_normal((count, len(self.covariance))) @ np.linalg.cholesky(self.covariance).T
        return self.means[generator.choice(len(self.weights), count, p=self.weights)] + noise


@dataclass(frozen=True, eq=False)
class GaussBernoulliRBM:
    """The energy ½‖x - visible‖² - xᵀWh - hiddenᵀh, with h in {0, 1}."""

    weights: np.ndarray
    visible: np.ndarray
    hidden: np.ndarray

    def score(self, x: Tensor, sigma: Tensor) -> Tensor:
        """The score of the machine itself; like a user's function it has no noise level."""
        weights, visible, hidden = (torch.as_tensor(each).to(x) for each in (self.weights, self.visible, self.hidden))
        return visible - x + torch.sigmoid(x @ weights + hidden) @ weights.T

    def mixture(self) -> GaussianMixture:
        """The same law with a component for each hidden state, which can be sampled exactly."""
        states = np.array(list(itertools.product((0.0, 1.0), repeat=len(self.hidden))))
        means = self.visible + states @ self.weights.T
        return GaussianMixture(softmax(states @ self.hidden + (means**2).sum(1) / 2), means, np.eye(len(self.visible)))
