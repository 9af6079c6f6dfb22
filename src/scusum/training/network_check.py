"""Trying a user's network before it is trained, for the faults that would otherwise give wrong scores in silence."""

import torch
from torch import Tensor

from scusum.errors import ScusumError
from scusum.scores.modes import plain_torch
from scusum.scores.network_code import NetworkCode, describe_failure
from scusum.scores.seeding import seeded
from scusum.scores.user_network import UserModule

TOLERANCE = 1e-3


def agree(one: Tensor, other: Tensor) -> bool:
    """But for rounding."""
    return one.shape == other.shape and bool((one - other).norm() <= TOLERANCE * other.norm())


def _fault(user: UserModule, rebuilt: UserModule) -> str | None:
    x, sigma = user.example(3)
    if not (learned := [each for each in user.parameters() if each.requires_grad]):
        return "has no parameters to train. Keep its layers in attributes or in an nn.ModuleList."
    with torch.no_grad():
        # A last layer that starts at zero would hide every fault.
        for each in (each for each in learned if not each.any()):
            each.normal_(std=0.1)
    for training in (True, False):
        if not (result := user.train(training)(x.requires_grad_(), sigma)).isfinite().all():
            return "returns NaN or infinity before any training. Check its use of x and σ, which is above 0."
        try:
            gradient = torch.autograd.grad(result.sum(), [x, *learned], allow_unused=True)[0]
        except RuntimeError as error:
            return f"cannot be differentiated: {describe_failure(error)}. Compute its result with torch alone."
        if gradient is None:
            return "has no gradient with respect to x, which the Laplacian needs. Do not detach x."
    with torch.no_grad():
        if not agree(user(x, sigma), result):
            return "gives another result each time, even after eval(). Let dropout and noise depend on self.training."
        if not agree(torch.cat([user(x[:1], sigma[:1]), user(x[1:], sigma[1:])]), result):
            return (
                "lets the observations of a batch affect each other, even after eval(). "
                "Give batch norm its running statistics, and use each observation's own σ."
            )
        try:
            rebuilt.eval().load_state_dict(user.state_dict())
        except RuntimeError:
            return "has other weights each time it is built or called. Make all of its layers in __init__."
        if not agree(rebuilt(x, sigma), result):
            return (
                "depends on values that its state_dict lacks, so it could not be saved. Use register_buffer for them."
            )
    if not all(isinstance(each, Tensor) for each in user.state_dict().values()):
        return "has more than tensors in its state_dict, so it could not be saved. Use register_buffer for its state."
    return None


def check_network(code: NetworkCode, shape: tuple[int, ...]) -> None:
    with seeded(0), plain_torch():
        if fault := _fault(UserModule(code, shape, 0), UserModule(code, shape, 1)):
            raise ScusumError(f"network '{code.name}': {fault}")
