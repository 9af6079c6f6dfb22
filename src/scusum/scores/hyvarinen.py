"""Three estimators of the Hyvärinen score S_H(x) = ½‖s(x)‖² + div s(x)."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from scusum.scores.protocol import ScoreModel, per_observation


def total(values: Tensor) -> Tensor:
    """Sum within each observation."""
    return values.flatten(1).sum(1)


def _by_autograd(model: ScoreModel, x: Tensor, sigma: Tensor, probes: Iterable[Tensor], weight: float) -> Tensor:
    """½‖s‖² + weight · Σ vᵀ(∇s)v over the probes v."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        score = model.score(x, sigma)
        result = total(score.detach().to(x.dtype).square()) / 2
        for probe in probes:
            (product,) = torch.autograd.grad(score, x, probe.to(score.dtype), retain_graph=True)
            result += weight * total(product * probe)
    return result


def _axes(x: Tensor) -> Iterator[Tensor]:
    for place in range(x.shape[1:].numel()):
        axis = x.new_zeros(x.shape[1:])
        axis.view(-1)[place] = 1
        yield axis.expand_as(x)


def laplacian(model: ScoreModel, x: Tensor, sigma: Tensor, probe: Tensor | None = None) -> Tensor:
    """div s alone: exactly, or Hutchinson's estimate by one probe."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        score, result = model.score(x, sigma), x.new_zeros(len(x))
        for each in _axes(x) if probe is None else [probe]:
            result += total(torch.autograd.grad(score, x, each, retain_graph=True)[0] * each.detach())
    return result


def exact(model: ScoreModel, x: Tensor, sigma: Tensor) -> Tensor:
    """One backward pass for each dimension."""
    return _by_autograd(model, x, sigma, _axes(x), 1.0)


def hutchinson(model: ScoreModel, x: Tensor, sigma: Tensor, probes: Tensor) -> Tensor:
    """One backward pass for each Rademacher probe; `probes` has shape (count, *x.shape)."""
    return _by_autograd(model, x, sigma, probes, 1 / len(probes))


def one_pass(model: ScoreModel, x: Tensor, sigma: Tensor, noise: Tensor) -> Tensor:
    """An unbiased estimate of the mean of S_H(x + σε), with no backward pass.

    By Stein's identity ε·s(x + σε)/σ has the mean of div s, so the noise ε serves as the probe.
    """
    scale = per_observation(sigma, x)
    score = model.score(x + scale * noise, sigma).to(x.dtype)
    return total(score * (score / 2 + noise / scale))
