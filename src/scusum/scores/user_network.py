"""A user's torch module as a denoiser of frames or of rows."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from scusum.errors import ScusumError
from scusum.scores.denoiser import Denoiser
from scusum.scores.frames import FrameDenoiser
from scusum.scores.modes import plain_torch
from scusum.scores.network_code import NetworkCode, describe_failure
from scusum.scores.protocol import per_observation
from scusum.scores.returns import Returns
from scusum.scores.rows import RowDenoiser
from scusum.scores.seeding import seeded

CONTRACT = "Its forward(x, sigma) must take a batch and one σ for each observation, and return a tensor shaped like x."


class UserModule(nn.Module):
    """Keeps the module as its author expects it: in float32, in the usual memory layout, and called with such tensors.

    A copy or a pickle holds its code and its state_dict, since many modules cannot be copied or pickled whole.
    """

    def __init__(self, code: NetworkCode, shape: tuple[int, ...], seed: int = 0) -> None:
        super().__init__()
        self.code, self.shape = code, shape
        with seeded(seed), plain_torch():
            self.module = code.make(shape).float()
            if any(map(nn.parameter.is_lazy, self.module.state_dict(keep_vars=True).values())):
                self.eval()(*self.example(2))
        self.frozen = [name for name, each in self.named_parameters() if not each.requires_grad]
        self.train()

    def example(self, count: int) -> tuple[Tensor, Tensor]:
        """Inputs that are the same on every machine."""
        steps = torch.arange(count * torch.Size(self.shape).numel())
        x = ((steps**2 * 7919 + steps * 389 + 211) % 1009).view(count, *self.shape) / 1009
        return x.float(), torch.linspace(0.1, 0.5, count, dtype=torch.float32)

    @torch.no_grad()
    def witness(self) -> Tensor:
        """A few results. Saved with the weights, they show whether later code still computes the same."""
        device = next(self.parameters()).device
        results = self(*(each.to(device) for each in self.example(2))).flatten()
        return results[:: len(results) // 256 + 1].cpu()

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        inputs = x, sigma.expand(x.shape[0])
        try:
            result = self.module(
                *(each.to(torch.float32).clone(memory_format=torch.contiguous_format) for each in inputs)
            )
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            remedy = CONTRACT
            if x.device.type != "meta" and torch.is_autocast_enabled(x.device.type):
                remedy = "If it needs float32, set training.precision: 32 and scoring.precision: float32."
            raise ScusumError(
                f"network '{self.code.name}': fails on x of shape {tuple(x.shape)}: {describe_failure(error)}. {remedy}"
            ) from None
        if not isinstance(result, Tensor) or result.shape != x.shape:
            found = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else f"a {type(result).__name__}"
            raise ScusumError(
                f"network '{self.code.name}': returns {found} for x of shape {tuple(x.shape)}. {CONTRACT}"
            )
        return result.to(x.dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Of all that `to` may ask for, only the device is passed on."""
        return super()._apply(lambda each: each.to(fn(each.new_empty(0)).device), recurse)

    def __reduce__(self) -> tuple[Any, ...]:
        learning = [each.requires_grad for each in self.parameters()]
        return UserModule, (self.code, self.shape), (dict(self.state_dict()), learning, self.training)

    def __setstate__(self, state: tuple[dict[str, Tensor], list[bool], bool]) -> None:
        tensors, learning, training = state
        self.to(next((each.device for each in tensors.values()), "cpu")).train(training).load_state_dict(tensors)
        for parameter, learns in zip(self.parameters(), learning, strict=True):
            parameter.requires_grad_(learns)


class UserDenoiser(Denoiser):
    """The module is the correction to the regime's Gaussian, as our networks are, or else the whole score."""

    def hold(self, user: UserModule, returns: Returns) -> Self:
        self.user, self.returns = user, returns
        if returns == "correction":
            # From nothing, so that the untrained denoiser is the Gaussian's, however the module starts.
            self.gain = nn.Parameter(torch.zeros(()))
        return self

    def correction(self, scaled: Tensor, sigma: Tensor) -> Tensor:
        return self.gain * self.user(scaled, sigma)

    def forward(self, y: Tensor, sigma: Tensor) -> Tensor:
        if self.returns == "score":
            return y + per_observation(sigma, y) ** 2 * self.user(y, sigma)
        return super().forward(y, sigma)

    def score(self, x: Tensor, sigma: Tensor) -> Tensor:
        return self.user(x, sigma) if self.returns == "score" else super().score(x, sigma)

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        """What the module's author froze stays frozen."""
        for name, each in self.named_parameters():
            each.requires_grad_(requires_grad and name.removeprefix("user.") not in self.user.frozen)
        return self


class UserFrameDenoiser(UserDenoiser, FrameDenoiser):
    pass


class UserRowDenoiser(UserDenoiser, RowDenoiser):
    def correction(self, scaled: Tensor, sigma: Tensor) -> Tensor:
        # Turned back from the principal axes, so that the module's columns are the table's.
        return super().correction(scaled @ self.axes.T, sigma) @ self.axes
