"""Freedom from the torch modes that a Python caller may be in."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def plain_torch(defaults: bool = True) -> Iterator[None]:
    """With autograd and without autocast. It also serves as a decorator.

    With `defaults`, new tensors are float32 and on the processor, as our networks expect. A user's model is better
    left with the defaults that it was written for.
    """
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps")):
            stack.enter_context(torch.autocast(device, enabled=False))
        if defaults and torch.get_default_dtype() != torch.float32:
            stack.callback(torch.set_default_dtype, torch.get_default_dtype())
            torch.set_default_dtype(torch.float32)
        if defaults and torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield
