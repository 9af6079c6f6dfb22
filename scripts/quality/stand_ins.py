"""What takes a network's place in the ablation: the mean frame, or a Gaussian. Nothing in them is trained."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from quality.readings import Networks
from scusum.planning.setup import build_scorers
from scusum.readings import Pass
from scusum.scores.denoiser import Denoiser
from scusum.scores.motion import MotionUNet
from scusum.scores.rows import RowDenoiser
from scusum.scores.scorer import Scorer
from scusum.storage import fingerprint
from scusum.training.fit import SAMPLE_FRAMES
from scusum.training.footage import RegimeFootage
from scusum.training.learner import encode
from scusum.training.saved_model import TrainedRegime
from scusum.training.split import spread_sample


def _stand_in(network: Denoiser) -> Denoiser:
    """Frames are denoised to their mean. Rows and motion keep the Gaussian that their network corrects."""
    own = copy.deepcopy(network)

    def correction(_: Denoiser, scaled: Tensor, sigma: Tensor) -> Tensor:
        return torch.zeros_like(scaled)

    def forward(self: Denoiser, y: Tensor, sigma: Tensor) -> Tensor:
        return torch.empty_like(y).copy_(self.mean)

    method = correction if isinstance(own, RowDenoiser | MotionUNet) else forward
    own.__class__ = type("StandIn", (type(own),), {method.__name__: method})
    return own


@dataclass(frozen=True, eq=False)
class StandIns(Networks):
    folder: Path
    """The seeds share it, since none changes a mean frame."""

    @cached_property
    def models(self) -> dict[str, TrainedRegime]:
        models = {}
        for name, own in self.setup.models.items():
            if motion := own.motion and _stand_in(own.motion):
                # A change's motion network keeps the normal one's Gaussian, and learns the difference.
                frames = RegimeFootage.find(self.setup.site, name).decode()[0].with_past().training
                motion.adapt(encode(motion, torch.from_numpy(spread_sample(frames, SAMPLE_FRAMES))))
            models[name] = replace(own, network=_stand_in(own.network), motion=motion)
        return models

    @cached_property
    def scorers(self) -> dict[str, Scorer]:
        scoring = replace(self.setup.scoring, arithmetic="float32", seed=0)
        return build_scorers(self.models, scoring, torch.device("cpu"))

    def path(self, scored: Pass, *key: Any) -> Path:
        return self.folder / fingerprint(self.setup.models[scored.regime].card.footage_fingerprint, *scored, *key)
