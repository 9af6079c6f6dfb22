"""The optimizer and its schedule, for a training and a refresh alike."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from scusum.training.presets import Recipe

BETAS = 0.9, 0.99
# Jordan et al. (2024): five rounds of this odd polynomial bring all singular values near 1.
ROUNDS, POLYNOMIAL = 5, (3.4445, -4.775, 2.0315)
# The root mean square of a usual step of AdamW, which lets one learning rate serve both (Liu et al., 2025).
ADAM_STEP = 0.2


def orthogonalised(matrix: Tensor) -> Tensor:
    """With the same singular vectors, and singular values of about 1."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    own, (linear, cubic, quintic) = matrix / (matrix.norm() + 1e-7), POLYNOMIAL
    for _ in range(ROUNDS):
        gram = own @ own.T
        own = torch.addmm(own, torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic), own, beta=linear)
    return own


class Muon(torch.optim.AdamW):
    """AdamW, but a group marked `muon` steps equally far along every direction of its momentum.

    A denoiser's gradient is dominated by a few coarse patterns, and AdamW takes four times the steps to reach the fine
    ones. torch's own Muon takes only matrices, and computes in bf16, which most processors must emulate.
    """

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        with torch.no_grad():
            for group in (each for each in self.param_groups if each.get("muon")):
                for weight in (each for each in group["params"] if each.grad is not None):
                    self._step_along_momentum(weight, group)
        super().step()
        return loss

    def _step_along_momentum(self, weight: Tensor, group: dict[str, Any]) -> None:
        # Without a gradient, AdamW passes it over.
        gradient, weight.grad, state, decay = weight.grad, None, self.state[weight], group["betas"][0]
        assert gradient is not None
        if not state:
            # AdamW looks for a count of steps in whatever state it loads.
            state.update(step=torch.zeros(()), momentum=torch.zeros_like(weight))
        direction = orthogonalised(gradient.lerp(state["momentum"].lerp_(gradient, 1 - decay), decay).flatten(1))
        size = group["lr"] * ADAM_STEP * math.sqrt(max(direction.shape))
        weight.mul_(1 - group["lr"] * group["weight_decay"]).sub_(direction.reshape(weight.shape), alpha=size)


def _mixing_layers(network: nn.Module) -> list[nn.Module]:
    """Beside convolutions, linear layers mostly carry the noise level."""
    convolutions: list[nn.Module] = [x for x in network.modules() if isinstance(x, nn.Conv2d | nn.ConvTranspose2d)]
    return convolutions or [each for each in network.modules() if isinstance(each, nn.Linear)]


def build_optimizer(networks: Iterable[nn.Module], recipe: Recipe, fused: bool) -> torch.optim.AdamW:
    together = nn.ModuleList(networks)
    parameters, settings = [*together.parameters()], dict[str, Any](lr=recipe.learning_rate, betas=BETAS)
    if recipe.optimizer == "adamw":
        return torch.optim.AdamW(parameters, fused=fused or None, **settings)
    matrices = {id(layer.weight) for network in together for layer in _mixing_layers(network)}
    groups = [
        {"params": [each for each in parameters if (id(each) in matrices) == muon], "muon": muon}
        for muon in (False, True)
    ]
    return Muon(groups, fused=fused or None, **settings)


def one_cycle(step: int, steps: int) -> float:
    """The share of the learning rate: up in the first tenth of the steps, and down along a cosine."""
    return min((step + 1) / max(1, steps // 10), (1 + math.cos(math.pi * step / steps)) / 2)
