"""Runs batches of observations through score models: the one arithmetic of calibration and detection."""

import copy
import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from scusum.errors import ScusumError
from scusum.readings import READING, Pass, Readings
from scusum.scores import hyvarinen
from scusum.scores.denoiser import Denoiser
from scusum.scores.device import Arithmetic
from scusum.scores.noise import NoiseBank
from scusum.scores.protocol import ScoreModel
from scusum.scores.quantized import QuantizedUNet
from scusum.scores.unet import UNet

Estimator = Literal["one_pass", "hutchinson", "exact"]
LARGEST_EXACT_DIMENSION = 1024
# On a processor, smaller batches spend their time in Python and larger ones leave the cache.
FRAME_BATCH = {"cpu": 64, "mps": 128, "cuda": 512}
VECTOR_BATCH = 4096
# Vectors are cheap, and have too few dimensions to average out one draw's noise.
VECTOR_PROBES = 16
# torch aborts when two threads use an Apple GPU at once, even through different scorers.
_MPS_LOCK = threading.Lock()


@dataclass(frozen=True)
class Scoring:
    estimator: Estimator = "one_pass"
    probes: int | None = None
    arithmetic: Arithmetic = "float32"
    seed: int = 0
    batch_size: int | None = None


def _detail(frames: Tensor) -> Tensor:
    """The mean squared difference between neighbouring pixels; the constant is about one grey level's worth."""
    down, across = frames[:, :, 1:] - frames[:, :, :-1], frames[..., 1:] - frames[..., :-1]
    return _sum_of_squares(down) / down[0].numel() + _sum_of_squares(across) / across[0].numel() + 2e-5


def _sum_of_squares(values: Tensor) -> Tensor:
    # Frames lie in memory with channels last, and flattening them in that order copies nothing.
    return torch.linalg.vector_norm(values.movedim(1, -1).flatten(1), dim=1).square()


class Scorer:
    """Models that share one kind of observation. Threads may share a Scorer."""

    def __init__(self, models: Mapping[str, ScoreModel], scoring: Scoring, device: torch.device) -> None:
        first = next(iter(models.values()))
        self.frames = isinstance(first, UNet)
        # Vectors stay on the processor in double precision: it costs little and no result depends on the batch.
        self.device = device if self.frames else torch.device("cpu")
        self.dtype = torch.float32 if self.frames else torch.float64
        self._turn = _MPS_LOCK if self.device.type == "mps" else nullcontext()
        with self._turn:
            self.models = {name: self._place(model) for name, model in models.items()}
        self.scoring = scoring
        self.probes = scoring.probes or (1 if self.frames else VECTOR_PROBES)
        self.batch_size = scoring.batch_size or (FRAME_BATCH.get(device.type, 64) if self.frames else VECTOR_BATCH)
        self._quantized: dict[Pass, QuantizedUNet] = {}
        self._bank: NoiseBank | None = None
        self._lock = threading.Lock()

    def _place(self, model: ScoreModel) -> ScoreModel:
        if not isinstance(model, Denoiser):
            return model
        placed = copy.deepcopy(model).eval().requires_grad_(False).to(self.device, self.dtype)
        return placed.to(memory_format=torch.channels_last)

    def read(self, observations: np.ndarray, keys: np.ndarray, passes: Sequence[Pass], misfit: bool) -> Readings:
        """The Hyvärinen scores and, with `misfit`, the rest of each reading."""
        with self._turn:
            table = self._read(observations, keys, passes, misfit)
        return dict(zip(passes, np.ascontiguousarray(table).view(READING)[..., 0], strict=True))

    def _read(self, observations: np.ndarray, keys: np.ndarray, passes: Sequence[Pass], misfit: bool) -> np.ndarray:
        while True:
            size = self.batch_size
            try:
                batches = [
                    self.read_batch(observations[start : start + size], keys[start : start + size], passes, misfit)
                    for start in range(0, len(keys), size)
                ]
                # The only wait for the device.
                return torch.cat(batches, 1).cpu().double().numpy() if batches else np.empty((len(passes), 0, 3))
            except torch.OutOfMemoryError:
                if size == 1:
                    raise ScusumError(
                        f"{self.device}: has too little free memory for one frame. Free it, or set scoring.device: cpu."
                    ) from None
                self.batch_size = size // 2

    @torch.no_grad()
    def read_batch(self, observations: np.ndarray, keys: np.ndarray, passes: Sequence[Pass], misfit: bool) -> Tensor:
        if self.frames and len(keys) == 1:
            # torch convolves a lone frame by another algorithm, which rounds differently.
            return self.read_batch(observations.repeat(2, 0), keys.repeat(2), passes, misfit)[:, :1]
        x = self._encode(observations, passes[0][0])
        readings = x.new_zeros(len(passes), len(x), 3)
        one_pass = self.scoring.estimator == "one_pass"
        for noise in self._noises(x, keys, self.probes if one_pass else 1):
            noisy = {sigma: torch.add(x, noise, alpha=sigma) for sigma in {sigma for _, sigma in passes}}
            energy = _sum_of_squares(noise)
            for reading, (name, sigma) in zip(readings, passes, strict=True):
                score, log_error, detail_loss = reading.unbind(1)
                if not one_pass:
                    score.copy_(self._by_autograd(name, sigma, noisy[sigma], keys))
                if not sigma or not (one_pass or misfit):
                    log_error.copy_(score)
                    continue
                denoised = self._denoise(name, sigma, noisy[sigma])
                if misfit and self.frames and x.shape[1] == 3:
                    detail_loss += (_detail(denoised) / _detail(x)).log()
                error = _sum_of_squares(denoised.sub_(x))
                log_error += (error + 1e-12).log()
                if one_pass:
                    # `hyvarinen.one_pass` with the square completed, which spares forming the score.
                    score += (error / sigma**2 - energy) / (2 * sigma**2)
        return readings / self.probes if one_pass else readings

    @torch.no_grad()
    def error_map(self, observations: np.ndarray, keys: np.ndarray, name: str, sigma: float) -> np.ndarray:
        """The mean of each pixel's or column's share of the one-pass score, less what all models share."""
        with self._turn:
            x = self._encode(observations, name)
            noises = self._noises(x, keys, 4)
            errors = [self._denoise(name, sigma, x + sigma * noise).sub_(x).square_() for noise in noises]
            shares = torch.cat(errors).mean(0) / (2 * sigma**4)
            return (shares.sum(0) if self.frames else shares).cpu().numpy()

    def _encode(self, observations: np.ndarray, name: str) -> Tensor:
        batch = torch.from_numpy(np.require(observations, requirements=("C", "W")))
        # Only pinned memory is kept until its copy is done; MPS would read a batch that was already freed.
        if pinned := self.device.type == "cuda":
            batch = batch.pin_memory()
        batch, model = batch.to(self.device, non_blocking=pinned), self.models[name]
        return model.encode(batch) if isinstance(model, Denoiser) else batch.to(self.dtype)

    def _draw(self, x: Tensor, keys: np.ndarray, number: int) -> Tensor:
        with self._lock:
            if self._bank is None:
                self._bank = NoiseBank(self.scoring.seed, tuple(x.movedim(1, -1).shape[1:]), self.device, self.dtype)
        return self._bank.draw(keys, number).movedim(-1, 1)

    def _noises(self, x: Tensor, keys: np.ndarray, count: int) -> Iterator[Tensor]:
        """Draws in ± pairs, which cancel the part of the error that is odd in the noise."""
        for number in range(0, count, 2):
            yield (noise := self._draw(x, keys, number))
            if number + 1 < count:
                yield -noise

    def _levels(self, y: Tensor, sigma: float) -> Tensor:
        # The U-Net broadcasts one level, which keeps its embedding's rounding apart from the batch size.
        return y.new_full((1 if self.frames else len(y),), sigma)

    def _autocast(self) -> torch.autocast:
        enabled = self.frames and self.scoring.arithmetic == "bf16"
        return torch.autocast(self.device.type if enabled else "cpu", torch.bfloat16, enabled)

    def _denoise(self, name: str, sigma: float, y: Tensor) -> Tensor:
        model, levels = self.models[name], self._levels(y, sigma)
        if not isinstance(model, Denoiser):
            return y + sigma**2 * model.score(y, levels)
        network: Callable[[Tensor, Tensor], Tensor] = model
        if isinstance(model, UNet) and self.scoring.arithmetic == "int8":
            with self._lock:
                if (name, sigma) not in self._quantized:
                    self._quantized[Pass(name, sigma)] = QuantizedUNet(model, sigma)
            network = self._quantized[Pass(name, sigma)]
        with self._autocast():
            return network(y, levels)

    def _by_autograd(self, name: str, sigma: float, y: Tensor, keys: np.ndarray) -> Tensor:
        model, levels = self.models[name], self._levels(y, sigma)
        if self.scoring.estimator == "exact":
            if (dimension := math.prod(y.shape[1:])) > LARGEST_EXACT_DIMENSION:
                raise ScusumError(
                    f"estimator 'exact' takes a backward pass for each of {dimension} dimensions, and its limit is "
                    f"{LARGEST_EXACT_DIMENSION}. Use 'one_pass' or 'hutchinson'."
                )
            return hyvarinen.exact(model, y, levels)
        draws = torch.stack([self._draw(y, keys, 1 + number) for number in range(self.probes)])
        with self._autocast():
            return hyvarinen.hutchinson(model, y, levels, torch.ones_like(draws).copysign_(draws))
