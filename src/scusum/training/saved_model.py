"""A trained regime on disk: safetensors and JSON, so that loading runs no code."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import safetensors.torch
import torch
from safetensors import SafetensorError

from scusum.errors import ScusumError
from scusum.scores.mlp import MLP
from scusum.scores.motion import MotionUNet
from scusum.scores.unet import UNet
from scusum.sources.preprocessing import Preprocessing
from scusum.storage import read_document, write_bytes, write_document

MODEL_VERSION = 2
CARD = "model.json"
_MOTION = "motion."
# Noise levels for calibration to choose from. The first serves `unknown`, which has no footage to choose by.
SIGMAS = {"unet": (0.2, 0.1, 0.05), "motion": (0.05, 0.2), "mlp": (0.2, 0.1, 0.5, 1.0)}


@dataclass(frozen=True)
class Architecture:
    kind: Literal["unet", "mlp"]
    shape: tuple[int, ...]
    """Of one observation: (height, width, channels) or (columns,)."""
    widths: tuple[int, ...]
    depth: int

    def build(self, seed: int = 0) -> UNet | MLP:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            if self.kind == "mlp":
                return MLP(self.shape[0], self.widths[0], self.depth)
            return UNet(self.shape[2], self.shape[0], self.widths, self.depth)

    def build_motion(self, seed: int = 0) -> MotionUNet:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return MotionUNet(self.shape[2], self.shape[0], self.widths, self.depth)


@dataclass(frozen=True)
class ModelCard:
    architecture: Architecture
    preprocessing: Preprocessing
    sigma_range: tuple[float, float]
    held_out_loss: float
    footage_fingerprint: str = ""
    settings_fingerprint: str = ""
    weights_sha256: str = ""
    motion: bool = False
    """Whether the weights include a motion network. Those of format version 1 do not."""

    @property
    def weights_file(self) -> str:
        return f"weights-{self.weights_sha256[:12]}.safetensors"


@dataclass(frozen=True, eq=False)
class TrainedRegime:
    """A score network, and all that is needed to use it. `train_regimes` and `load_regime` make these.

    Args:
        card: The network's architecture, the preprocessing that it expects, and its held-out loss.
        network: The denoiser, a torch module.
        motion: For video, the denoiser of a frame given those before it.

    Example:
        >>> rows = np.random.default_rng(0).normal(20, 2, (300, 3))
        >>> regime = scusum.train_regimes({"calm": rows}, steps=2)["calm"]
        >>> regime.network.score(torch.zeros(5, 3), torch.full((5,), 0.2)).shape
        torch.Size([5, 3])
    """

    card: ModelCard
    network: UNet | MLP
    motion: MotionUNet | None = None

    def _trained_levels(self, kind: str) -> list[float]:
        low, high = self.card.sigma_range
        return list(dict.fromkeys(min(max(sigma, low), high) for sigma in SIGMAS[kind]))

    @property
    def sigmas(self) -> list[float]:
        return self._trained_levels(self.card.architecture.kind)

    @property
    def motion_sigmas(self) -> list[float]:
        return self._trained_levels("motion") if self.motion else []

    def save(self, folder: Path | str) -> None:
        """Write the model, for `load_regime`.

        Args:
            folder: It is made if need be, and a model in it is replaced.
        """
        # The weights are named by their content and the card comes last, so a crash leaves the old model whole.
        folder = Path(folder)
        state = self.network.state_dict() | (self.motion.state_dict(prefix=_MOTION) if self.motion else {})
        tensors = {name: each.contiguous() for name, each in state.items()}
        # Calibrations know a model by this file's checksum, and other held-out footage can leave the same weights.
        weights = safetensors.torch.save(tensors, {"footage": self.card.footage_fingerprint})
        card = replace(self.card, weights_sha256=hashlib.sha256(weights).hexdigest(), motion=self.motion is not None)
        write_bytes(folder / card.weights_file, weights)
        write_document(folder / CARD, card, MODEL_VERSION)
        for old in folder.glob("weights-*.safetensors"):
            if old.name != card.weights_file:
                old.unlink()


def load_regime(folder: Path | str) -> TrainedRegime:
    """Load a regime that `scusum train` or `TrainedRegime.save` wrote.

    Args:
        folder: `checkpoints/REGIME` beside a site file, or the folder that was given to `save`.

    Example:
        >>> rows = np.random.default_rng(0).normal(20, 2, (300, 3))
        >>> scusum.train_regimes({"calm": rows}, steps=2)["calm"].save("calm")
        >>> scusum.load_regime("calm").card.architecture.shape
        (3,)
    """
    folder, remedy = Path(folder), "Restore it, or run `scusum train` to train it again."
    card = read_document(folder / CARD, ModelCard, MODEL_VERSION, remedy)
    path = folder / card.weights_file
    try:
        weights = path.read_bytes()
    except OSError as error:
        raise ScusumError(f"{path}: cannot be read: {error.strerror}. {remedy}") from None
    if hashlib.sha256(weights).hexdigest() != card.weights_sha256:
        raise ScusumError(f"{path}: is damaged: its checksum is not the one in {CARD}. {remedy}")
    try:
        tensors, motion = safetensors.torch.load(weights), None
        if card.motion:
            motion = card.architecture.build_motion().eval().requires_grad_(False)
            motion.load_state_dict({name: tensors.pop(_MOTION + name) for name in motion.state_dict()})
        network = card.architecture.build()
        network.load_state_dict(tensors)
    except (SafetensorError, RuntimeError, LookupError):
        raise ScusumError(f"{folder / CARD}: is damaged: its architecture does not fit the weights. {remedy}") from None
    return TrainedRegime(card, network.eval().requires_grad_(False), motion)
