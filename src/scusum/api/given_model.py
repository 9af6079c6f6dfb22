"""Calls a user's model in the precision and on the device that it needs, and checks what it gives."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from scusum.errors import ScusumError
from scusum.scores.protocol import ScoreModel


class _Form(NamedTuple):
    dtype: torch.dtype
    device: torch.device
    cloning: bool


class _Cloning(TorchFunctionMode):
    """Weights that were made in inference mode can take part in autograd only as copies."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        def usable(value: Any) -> Any:
            return value.clone() if isinstance(value, Tensor) and value.is_inference() else value

        return func(*map(usable, args), **{name: usable(value) for name, value in (kwargs or {}).items()})


def _networks(model: ScoreModel) -> list[nn.Module]:
    """The model itself, or those that it holds, also by one of their methods."""
    held = [model] if isinstance(model, nn.Module) else getattr(model, "__dict__", {}).values()
    return [each for each in (getattr(own, "__self__", own) for own in held) if isinstance(each, nn.Module)]


class GivenModel:
    """A function does not say which tensors it takes, so the first call finds the form that works."""

    def __init__(self, regime: str, model: ScoreModel) -> None:
        self.regime, self.model, self.networks = regime, model, _networks(model)
        weights = [each for network in self.networks for each in network.parameters() if each.is_floating_point()]
        places = [(each.dtype, each.device) for each in weights[:1]]
        for device in ["cpu", *["cuda"] * torch.cuda.is_available()]:
            places += [(dtype, torch.device(device)) for dtype in (torch.float64, torch.float32)]
        self.forms = [_Form(*place, cloning) for place in dict.fromkeys(places) for cloning in (False, True)]

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """In training mode, dropout is random and batch normalisation mixes the observations."""
        training = [each for network in self.networks for each in network.modules() if each.training]
        try:
            for each in training:
                each.training = False
            yield
        finally:
            for each in training:
                each.training = True

    def _call(self, x: Tensor, sigma: Tensor) -> object:
        errors = []
        for form in self.forms:
            try:
                with self._evaluating(), _Cloning() if form.cloning else nullcontext():
                    # A copy, since the model may work in place.
                    score = self.model.score(
                        x.to(form.device, form.dtype, copy=True), sigma.to(form.device, form.dtype)
                    )
            except torch.OutOfMemoryError:
                raise
            except (RuntimeError, TypeError, IndexError) as error:
                errors.append(error)
            else:
                self.forms = [form]
                return score
        causes = "; or ".join(dict.fromkeys(str(each).partition("\n")[0].rstrip(".") for each in errors))
        raise ScusumError(
            f"regime '{self.regime}': its model fails on a batch of shape {tuple(x.shape)}: {causes}. "
            "It must be written in torch, for observations of the samples' shape."
        ) from errors[0]

    def score(self, x: Tensor, sigma: Tensor) -> Tensor:
        first, score = len(self.forms) > 1, self._call(x, sigma)
        if not isinstance(score, Tensor) or score.shape != x.shape:
            found = f"shape {tuple(score.shape)}" if isinstance(score, Tensor) else f"a {type(score).__name__}"
            raise ScusumError(
                f"regime '{self.regime}': its score is {found} for a batch of shape {tuple(x.shape)}. "
                "Return a tensor of the batch's shape, or wrap a log-density in LogDensity."
            )
        if x.requires_grad and not score.requires_grad:
            raise ScusumError(
                f"regime '{self.regime}': torch cannot differentiate its score. Take out detach, no_grad and NumPy, "
                "or give sigma and estimator='one_pass', which needs no derivative."
            )
        score = score.to(x)
        if first and not sigma.any() and not score.isfinite().any():
            raise ScusumError(
                f"regime '{self.regime}': its score is not finite at σ = 0. If the model is noise-conditional, give "
                "the Detector its sigma; otherwise check the model and the observations."
            )
        return score
