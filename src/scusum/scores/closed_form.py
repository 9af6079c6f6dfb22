"""Models whose score is known: users' own functions, Gaussian mixtures and the paper's RBM."""

import inspect
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor


@dataclass(frozen=True, eq=False)
class _Function:
    function: Callable[..., Tensor]

    @cached_property
    def takes_sigma(self) -> bool:
        """Whether the function cannot do without a second argument."""
        try:
            parameters = inspect.signature(getattr(self.function, "forward", self.function)).parameters.values()
        except (TypeError, ValueError):
            # Those that are built into torch have no signature.
            return False
        second = [each for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD][1:2]
        return any(each.default is each.empty for each in second)

    def _at(self, x: Tensor, sigma: Tensor) -> Tensor:
        return self.function(x, sigma) if self.takes_sigma else self.function(x)


@dataclass(frozen=True, eq=False)
class ScoreFunction(_Function):
    """A model given by its score, the gradient of its log-density.

    Args:
        function: A differentiable torch function or module, from a batch to a batch of the same shape. If it needs a
            second argument, that is the `Detector`'s `sigma`, once for each observation.

    Example:
        >>> standard_normal = scusum.ScoreFunction(lambda x: -x)
        >>> standard_normal.score(torch.tensor([[1.0, -2.0]]), torch.zeros(1)).tolist()
        [[-1.0, 2.0]]
    """

    def score(self, x: Tensor, sigma: Tensor) -> Tensor:
        return self._at(x, sigma)


@dataclass(frozen=True, eq=False)
class LogDensity(_Function):
    """A model given by its log-density, which need not be normalised.

    Args:
        function: A twice differentiable torch function or module, from a batch to one value for each observation.
            If it needs a second argument, that is the `Detector`'s `sigma`, once for each observation.

    Example:
        >>> standard_normal = scusum.LogDensity(lambda x: -(x**2).sum(1) / 2)
        >>> standard_normal.score(torch.tensor([[1.0, -2.0]]), torch.zeros(1)).tolist()
        [[-1.0, 2.0]]
    """

    def score(self, x: Tensor, sigma: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            x = x if x.requires_grad else x.clone().requires_grad_()
            return torch.autograd.grad(self._at(x, sigma).sum(), x, create_graph=True)[0]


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
