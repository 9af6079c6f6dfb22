"""A trained regime on disk: safetensors and JSON, so that loading runs no code."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import safetensors.torch
import torch
from numpy.typing import ArrayLike
from safetensors import SafetensorError
from torch import Tensor, nn

from scusum.errors import ScusumError
from scusum.scores import hyvarinen
from scusum.scores.frames import FrameDenoiser
from scusum.scores.mlp import MLP
from scusum.scores.modes import plain_torch
from scusum.scores.motion import MotionUNet
from scusum.scores.network_code import NetworkCode
from scusum.scores.returns import Returns
from scusum.scores.rows import RowDenoiser
from scusum.scores.seeding import seeded
from scusum.scores.unet import UNet
from scusum.scores.user_network import UserDenoiser, UserFrameDenoiser, UserModule, UserRowDenoiser
from scusum.sources.in_memory.conversion import as_batch
from scusum.sources.preprocessing import Preprocessing
from scusum.storage import read_document, write_bytes, write_document
from scusum.training.network_check import agree
from scusum.training.replaced import CARD, WEIGHTS, keep_model

MODEL_VERSION = 3
_MOTION, _WITNESS = "motion.", "witness"
_REMEDY = "Restore it, or run `scusum train` to train it again."
_OTHER_CODE = "Go back to the code and arguments that it was trained with, or train it again."
# Noise levels for calibration to choose from. The first serves `unknown`, which has no footage to choose by.
SIGMAS = {"unet": (0.2, 0.1, 0.05), "motion": (0.05, 0.2), "mlp": (0.2, 0.1, 0.5, 1.0)}


@dataclass(frozen=True)
class NetworkRecord:
    name: str
    """Only for people to read. Nothing is ever imported by it."""
    returns: Returns


@dataclass(frozen=True)
class Architecture:
    kind: Literal["unet", "mlp"]
    """For frames or for rows, whoever's the network is."""
    shape: tuple[int, ...]
    """Of one observation: (height, width, channels) or (columns,)."""
    widths: tuple[int, ...]
    depth: int
    network: NetworkRecord | None = None
    """The user's, in place of ours. A motion network is always ours."""

    @property
    def input_shape(self) -> tuple[int, ...]:
        """Of one observation as a network takes it, with the channels first."""
        return self.shape[-1], *self.shape[:-1]

    def build(self, seed: int = 0, code: NetworkCode | None = None) -> FrameDenoiser | RowDenoiser:
        if self.network:
            assert code is not None
            user = UserModule(code, self.input_shape, seed)
            if self.kind == "mlp":
                return UserRowDenoiser(self.shape[0]).hold(user, self.network.returns)
            return UserFrameDenoiser(self.shape[2], self.shape[0]).hold(user, self.network.returns)
        with seeded(seed):
            if self.kind == "mlp":
                return MLP(self.shape[0], self.widths[0], self.depth)
            return UNet(self.shape[2], self.shape[0], self.widths, self.depth)

    def build_motion(self, seed: int = 0) -> MotionUNet:
        with seeded(seed):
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
    record: dict[str, Any] = field(default_factory=dict, compare=False)
    """How it was trained, for whoever would repeat that. Earlier releases neither write nor need it."""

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
        >>> regime.score(regime.encode(rows[:5]), 0.2).shape
        torch.Size([5, 3])
    """

    card: ModelCard
    network: FrameDenoiser | RowDenoiser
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

    @property
    def code(self) -> NetworkCode | None:
        """Of the user's network, for loading the models that were made from this one."""
        return self.network.user.code if isinstance(self.network, UserDenoiser) else None

    def encode(self, observations: ArrayLike) -> Tensor:
        """The `x` that `score`, `laplacian` and the exported heads take: standardised rows, or frames in 0 to 1.

        Args:
            observations: A batch, in the form that `train_regimes` takes.
        """
        shape = self.card.architecture.shape
        values = as_batch("observations", observations, self.card.preprocessing.columns, shape[0]).values
        if values.shape[1:] != shape or (len(shape) == 3 and values.dtype != np.uint8):
            raise ScusumError(
                f"observations: are {values.dtype} of shape {values.shape}. "
                f"Give a batch, each {'uint8' if len(shape) == 3 else 'numbers'} of shape {shape}."
            )
        return self.network.encode(torch.tensor(values, device=self.network.mean.device))

    def _inputs(self, x: Tensor, sigma: Tensor | float) -> tuple[Tensor, Tensor]:
        shape, like = self.card.architecture.input_shape, self.network.mean
        if not (isinstance(x, Tensor) and x.is_floating_point() and x.shape[1:] == shape):
            raise ScusumError(
                f"x: must be a float tensor of shape (batch, {', '.join(map(str, shape))}). "
                "Make it from observations with encode()."
            )
        levels = torch.as_tensor(sigma).to(like).flatten()
        if len(levels) not in (1, len(x)) or not (levels.isfinite() & (levels > 0)).all():
            raise ScusumError(f"sigma: must be above 0. Give one, such as {self.sigmas[0]}, or one for each of x.")
        return x.to(like), levels.expand(len(x))

    def score(self, x: Tensor, sigma: Tensor | float) -> Tensor:
        """s(x) = ∇ log p_σ(x), shaped like `x`. Autograd can differentiate it.

        Args:
            x: A batch from `encode`.
            sigma: The noise level, or one for each observation, in the units of `x`.
        """
        return self.network.score(*self._inputs(x, sigma))

    def laplacian(self, x: Tensor, sigma: Tensor | float, probe: Tensor | None = None) -> Tensor:
        """Δ log p_σ(x) = div s(x) for each observation.

        Args:
            x: A batch from `encode`.
            sigma: The noise level, or one for each observation, in the units of `x`.
            probe: Random signs v, shaped like `x`, for Hutchinson's estimate vᵀ(∇s)v. Without them the result is
                exact, and takes a backward pass for each dimension.
        """
        with plain_torch(defaults=False):
            x, sigma = (each.clone() for each in self._inputs(x, sigma))
            if probe is not None and not (isinstance(probe, Tensor) and probe.shape == x.shape):
                raise ScusumError("probe: must be a tensor shaped like x, such as torch.randn_like(x).sign().")
            return hyvarinen.laplacian(self.network, x, sigma, None if probe is None else probe.to(x, copy=True))

    def save(self, folder: Path | str) -> None:
        """Write the model, for `load_regime`.

        Args:
            folder: It is made if need be, and another model in it moves to its `.replaced/`.
        """
        # The weights are named by their content and the card comes last, so a crash leaves the old model whole.
        folder = Path(folder)
        state = self.network.state_dict() | (self.motion.state_dict(prefix=_MOTION) if self.motion else {})
        if isinstance(self.network, UserDenoiser):
            state[_WITNESS] = self.network.user.witness()
        # Copies, since safetensors refuses tied weights.
        tensors = {name: each.clone(memory_format=torch.contiguous_format) for name, each in state.items()}
        # Calibrations know a model by this file's checksum, and other held-out footage can leave the same weights.
        weights = safetensors.torch.save(tensors, {"footage": self.card.footage_fingerprint})
        card = replace(self.card, weights_sha256=hashlib.sha256(weights).hexdigest(), motion=self.motion is not None)
        if not _holds(folder, card):
            keep_model(folder)
        write_bytes(folder / card.weights_file, weights)
        write_document(folder / CARD, card, MODEL_VERSION)
        for old in folder.glob(WEIGHTS):
            if old.name != card.weights_file:
                old.unlink()


def read_card(folder: Path) -> ModelCard:
    return read_document(folder / CARD, ModelCard, MODEL_VERSION, _REMEDY)


def _holds(folder: Path, card: ModelCard) -> bool:
    try:
        return read_card(folder) == card
    except ScusumError:
        return False


@plain_torch()
def load_regime(
    folder: Path | str, network: Callable[..., nn.Module] | nn.Module | NetworkCode | None = None
) -> TrainedRegime:
    """Load a regime that `scusum train` or `TrainedRegime.save` wrote.

    Args:
        folder: `checkpoints/REGIME` beside a site file, or the folder that was given to `save`.
        network: If the regime has a network of yours: a module of that kind, or a class or function that makes one.

    Example:
        >>> rows = np.random.default_rng(0).normal(20, 2, (300, 3))
        >>> scusum.train_regimes({"calm": rows}, steps=2)["calm"].save("calm")
        >>> scusum.load_regime("calm").card.architecture.shape
        (3,)
    """
    folder, remedy = Path(folder), _REMEDY
    card, code = read_card(folder), None if network is None else NetworkCode.given(network)
    if (own := card.architecture.network) and code is None:
        raise ScusumError(
            f"{folder / CARD}: is of the network {own.name[:200]!r}, and a stored model does not choose code to "
            "import. Name that network in the site's preset, or pass it to load_regime."
        )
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
        denoiser, witness = card.architecture.build(code=code), tensors.pop(_WITNESS) if own else None
        denoiser.eval().requires_grad_(False).load_state_dict(tensors)
    except (SafetensorError, RuntimeError, LookupError):
        if own and code:
            raise ScusumError(f"{folder}: its weights do not fit the network '{code.name}'. {_OTHER_CODE}") from None
        raise ScusumError(f"{folder / CARD}: is damaged: its architecture does not fit the weights. {remedy}") from None
    if isinstance(denoiser, UserDenoiser) and witness is not None and not agree(denoiser.user.witness(), witness):
        raise ScusumError(
            f"{folder}: the network '{denoiser.user.code.name}' no longer computes what it did. {_OTHER_CODE}"
        )
    return TrainedRegime(card, denoiser, motion)
