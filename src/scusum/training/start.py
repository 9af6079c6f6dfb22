"""The networks that a training run starts from: new ones, or copies of the normal regime's."""

import copy

import torch
from torch import Tensor

from scusum.scores.frames import FrameDenoiser
from scusum.scores.motion import MotionUNet
from scusum.scores.network_code import NetworkCode
from scusum.training.learner import encode
from scusum.training.presets import Recipe
from scusum.training.saved_model import Architecture, TrainedRegime

LEAST_STEPS_FROM_NORMAL, VALIDATIONS_FROM_NORMAL = 200, 4


def frame_networks(
    architecture: Architecture, seed: int, sample: Tensor, normal: TrainedRegime | None, code: NetworkCode | None = None
) -> tuple[FrameDenoiser, MotionUNet | None]:
    """A change's networks start from the normal ones, so that they need to learn only what differs."""
    network = copy.deepcopy(normal.network).requires_grad_().train() if normal else architecture.build(seed, code)
    assert isinstance(network, FrameDenoiser)
    least = network.deviation.clone()
    network.to(memory_format=torch.channels_last).adapt(encode(network, sample))
    if normal is not None:
        # A few seconds vary far less than the event will.
        network.deviation.clamp_(min=least)

    motion = None
    if normal is not None and normal.motion is not None:
        motion = copy.deepcopy(normal.motion).requires_grad_().train()
    elif architecture.shape[2] == 3:
        motion = architecture.build_motion(seed)
        motion.adapt(encode(motion, sample))
    return network, motion and motion.to(memory_format=torch.channels_last)


def recipe_from_normal(recipe: Recipe, observations: int) -> Recipe:
    """A step for each observation, within bounds: from the normal networks, short footage is soon learned."""
    steps = recipe.steps_worth(max(LEAST_STEPS_FROM_NORMAL, observations))
    every = min(recipe.validate_every, -(-steps // VALIDATIONS_FROM_NORMAL))
    return recipe.model_copy(update={"steps": steps, "validate_every": every})
