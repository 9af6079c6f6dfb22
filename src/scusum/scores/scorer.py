"""Runs batches of observations through score models: the one arithmetic of calibration and detection."""

import copy
import math
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Literal, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from scusum.errors import ScusumError
from scusum.fallbacks import say_once
from scusum.readings import ERROR_UNITS, PLACE_FIELDS, READING, Measures, Pass, Readings, reading_kind
from scusum.scores import comparison, hyvarinen, places
from scusum.scores.comparison import sum_of_squares
from scusum.scores.denoiser import Denoiser
from scusum.scores.device import Arithmetic
from scusum.scores.displacement import Displacement
from scusum.scores.frames import FrameDenoiser
from scusum.scores.motion import MotionUNet
from scusum.scores.noise import NoiseBank
from scusum.scores.protocol import ScoreModel
from scusum.scores.quantized import QuantizedUNet
from scusum.scores.rows import RowDenoiser
from scusum.scores.stacked import FlatUNet
from scusum.scores.unet import UNet
from scusum.scores.user_network import UserFrameDenoiser

Estimator = Literal["one_pass", "hutchinson", "exact"]
LARGEST_EXACT_DIMENSION = 1024
# On a processor, smaller batches spend their time in Python and larger ones leave the cache.
FRAME_BATCH = {"cpu": 64, "mps": 128, "cuda": 512}
VECTOR_BATCH = 4096
# Vectors are cheap, and have too few dimensions to average out one draw's noise.
VECTOR_PROBES = 16
# The number of the draw that absent sensors take, which no probe reaches.
ABSENT_DRAW = 1 << 32
# torch aborts when two threads use an Apple GPU at once, even through different scorers.
_MPS_LOCK = threading.Lock()
_FIELDS = [READING[name].itemsize // 8 for name in READING.names or ()]
_PLACE_FIELDS = [math.prod(shape) for _, _, shape in PLACE_FIELDS]
_Form = TypeVar("_Form", QuantizedUNet, FlatUNet)


@dataclass(frozen=True)
class Scoring:
    estimator: Estimator = "one_pass"
    probes: int | None = None
    arithmetic: Arithmetic = "float32"
    seed: int = 0
    batch_size: int | None = None


def _perturb(model: ScoreModel, x: Tensor, noise: Tensor, sigma: float) -> Tensor:
    return model.perturb(x, noise, sigma) if isinstance(model, Denoiser) else torch.add(x, noise, alpha=sigma)


def _target(model: ScoreModel, values: Tensor) -> Tensor:
    return model.target(values) if isinstance(model, Denoiser) else values


def _widths(passes: Mapping[Pass, Measures]) -> list[int]:
    return [sum(_FIELDS) + sum(_PLACE_FIELDS) * (Measures.PLACES in each) for each in passes.values()]


def _as_readings(table: Tensor, passes: Mapping[Pass, Measures]) -> list[np.ndarray]:
    """From the numbers of a batch, which have come to the processor."""
    found = []
    for own, measures in zip(table.split(_widths(passes), 1), passes.values(), strict=True):
        parts = [own[:, : sum(_FIELDS)].double().numpy()]
        if Measures.PLACES in measures:
            fields = zip(own[:, sum(_FIELDS) :].split(_PLACE_FIELDS, 1), PLACE_FIELDS, strict=True)
            parts += [each.to(getattr(torch, kind.__name__)).numpy() for each, (_, kind, _) in fields]
        joined = np.hstack([np.ascontiguousarray(each).view(np.uint8) for each in parts])
        found.append(joined.view(reading_kind(measures))[:, 0])
    return found


class Scorer:
    """Models that share one kind of observation. Threads may share a Scorer."""

    def __init__(
        self,
        models: Mapping[str, ScoreModel],
        scoring: Scoring,
        device: torch.device,
        motion: Mapping[str, MotionUNet] | None = None,
    ) -> None:
        """`motion` holds the motion networks of the regimes that have one."""
        first = next(iter(models.values()))
        self.frames, self.scoring = isinstance(first, FrameDenoiser), scoring
        # Vectors stay on the processor in double precision: it costs little and no result depends on the batch.
        self.device = device if self.frames else torch.device("cpu")
        if self.device != device:
            say_once("Tables are scored on the processor, in double precision. Only frames are scored on the GPU.")
        self.dtype = torch.float32 if self.frames else torch.float64
        self._turn = _MPS_LOCK if self.device.type == "mps" else nullcontext()
        with self._turn:
            self.models = {name: self._place(model) for name, model in models.items()}
            self.motion = {name: self._place(model) for name, model in (motion or {}).items()}
        self.probes = scoring.probes or (1 if self.frames else VECTOR_PROBES)
        self.batch_size = scoring.batch_size or (FRAME_BATCH.get(device.type, 64) if self.frames else VECTOR_BATCH)
        self._forms: dict[tuple[Pass, type], Any] = {}
        self._displacements: dict[str, Displacement] = {}
        self._banks: list[NoiseBank] = []
        self._lock = threading.Lock()

    def extended(self, name: str, model: ScoreModel, motion: MotionUNet | None) -> "Scorer":
        """A scorer with one more regime. The others' networks and the noise are shared, not copied."""
        own = copy.copy(self)
        with self._turn, self._lock:
            own.models = self.models | {name: self._place(model)}
            own.motion = self.motion | ({name: self._place(motion)} if motion else {})
            own._forms = {key: each for key, each in self._forms.items() if key[0].regime != name}
            own._displacements = {regime: each for regime, each in self._displacements.items() if regime != name}
        return own

    def _place(self, model: ScoreModel) -> ScoreModel:
        if not isinstance(model, Denoiser):
            return model
        if isinstance(model, UNet) and self.scoring.arithmetic == "int8" and model.mean.device == self.device:
            # It is only read, to make the 8-bit network.
            return model
        if isinstance(model, UserFrameDenoiser) and self.scoring.arithmetic == "int8":
            say_once("Your own network is scored in float32. Only scusum's U-Nets, as for motion, run in 8 bits.")
        placed = copy.deepcopy(model).eval().requires_grad_(False).to(self.device, self.dtype)
        return placed.to(memory_format=torch.channels_last)

    def completed(self, regime: str, observations: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Rows with their absent sensors drawn as this regime would have them. Anything else is left as it is."""
        model = self.models.get(regime)
        if not (isinstance(model, RowDenoiser) and (absent := np.isnan(observations)).any()):
            return observations
        x = model.encode(self._on_device(observations))
        drawn = model.completed(x, self._draw(x, keys, ABSENT_DRAW)) * model.unit + model.origin
        return np.where(absent, drawn.numpy(), observations)

    def read(
        self,
        observations: np.ndarray,
        keys: np.ndarray,
        passes: Mapping[Pass, Measures],
        past: np.ndarray | None = None,
    ) -> Readings:
        """A motion pass needs the frames' `past`, as does the flow in places. The first pass completes any rows."""
        if not len(keys):
            return {scored: np.empty(0, reading_kind(measures)) for scored, measures in passes.items()}
        observations = self.completed(next(iter(passes)).regime, observations, keys)
        # Calls are cheaper with no record for autograd, which other estimators and a user's models may need.
        plain = self.scoring.estimator == "one_pass" and all(map(self.architecture, passes))
        with self._turn, torch.inference_mode() if plain else nullcontext():
            table = self._read(observations, keys, passes, past)
        return dict(zip(passes, _as_readings(table, passes), strict=True))

    def _read(
        self, observations: np.ndarray, keys: np.ndarray, passes: Mapping[Pass, Measures], past: np.ndarray | None
    ) -> Tensor:
        while True:
            size = self.batch_size
            try:
                batches = [
                    self.read_batch(observations[part], keys[part], passes, None if past is None else past[part])
                    for part in (slice(start, start + size) for start in range(0, len(keys), size))
                ]
                # The only wait for the device.
                return torch.cat(batches).cpu()
            except torch.OutOfMemoryError:
                if size == 1:
                    raise ScusumError(
                        f"{self.device}: has too little free memory for one frame. Free it, or set scoring.device: cpu."
                    ) from None
                self.batch_size = size // 2

    @torch.no_grad()
    def read_batch(
        self,
        observations: np.ndarray,
        keys: np.ndarray,
        passes: Mapping[Pass, Measures],
        past: np.ndarray | None = None,
    ) -> Tensor:
        """A row for each observation, with the numbers of each pass's reading in turn, on the device."""
        if self.frames and len(keys) == 1:
            # torch convolves a lone frame by another algorithm, which rounds differently.
            past = None if past is None else past.repeat(2, 0)
            return self.read_batch(observations.repeat(2, 0), keys.repeat(2), passes, past)[:1]
        inputs = self._encode(observations, past, passes)
        first = next(iter(inputs.values()))
        table = first.new_zeros(len(first), sum(widths := _widths(passes)))
        readings = table.split(widths, 1)
        one_pass = self.scoring.estimator == "one_pass"
        # The networks want the channels side by side, and all else is faster on whole planes.
        planes = inputs[False].contiguous() if False in inputs and any(passes.values()) else first
        for noise in self._noises(first, keys, self.probes if one_pass else 1):
            noisy: dict[tuple[float, bool], tuple[Tensor, Tensor]] = {}
            for reading, (scored, measures) in zip(readings, passes.items(), strict=True):
                x, model, level = inputs[scored.motion], self._model(scored), (scored.sigma, scored.motion)
                if level not in noisy:
                    noisy[level] = _perturb(model, x, noise, scored.sigma), sum_of_squares(_target(model, noise))
                self._measure(reading, scored, measures, x, planes, *noisy[level], keys)
        if one_pass and self.probes > 1:
            table /= self.probes
        for reading, measures in zip(readings, passes.values(), strict=True):
            if Measures.PLACES in measures:
                flow, look = reading[:, sum(_FIELDS) :].split(_PLACE_FIELDS, 1)[2:]
                look += places.looks(planes, grey := places.grey_of(planes)).flatten(1)
                if past is not None:
                    flow += places.flows(grey, self._on_device(past)).flatten(1)
        return table

    def _measure(
        self,
        reading: Tensor,
        scored: Pass,
        measures: Measures,
        x: Tensor,
        planes: Tensor,
        y: Tensor,
        energy: Tensor,
        keys: np.ndarray,
    ) -> None:
        """Add one draw of the noise to a pass's readings. `energy` is the sum of that noise's squares."""
        score, log_error, detail_loss, distance, displacement, softness, errors, correlations, losses, contrasts = (
            each.squeeze(1) for each in reading[:, : sum(_FIELDS)].split(_FIELDS, 1)
        )
        in_places = reading[:, sum(_FIELDS) :].split(_PLACE_FIELDS, 1) if Measures.PLACES in measures else ()
        sigma, one_pass = scored.sigma, self.scoring.estimator == "one_pass"
        if not one_pass:
            score.copy_(self._by_autograd(scored, y, keys))
        if not sigma or not (one_pass or measures):
            log_error.copy_(score)
            return
        denoised, picture = self._denoise(scored, y), self.frames and x.shape[1] == 3 and not scored.motion
        if picture and Measures.FIT in measures:
            detail_loss += comparison.detail_loss(x, denoised)
        if Measures.FIT in measures and isinstance(model := self._model(scored), RowDenoiser):
            distance += model.distance(x)
        if picture and Measures.CELLS in measures:
            correlation, loss, detail = comparison.structure(seen := comparison.fine_detail(planes), denoised)
            displacement += self._displacement(scored)(seen)
            softness += comparison.softness(seen)
            correlations += correlation
            losses += loss
            contrasts += comparison.cell_contrasts(planes)
            if in_places:
                in_places[1].add_(places.window_losses(*detail).flatten(1))
        residual = _target(self._model(scored), denoised.sub_(x))
        if self.frames and Measures.CELLS in measures:
            errors += comparison.cell_errors(patches := comparison.patch_errors(residual))
            if in_places:
                in_places[0].add_(patches.flatten(1).clamp_(max=3), alpha=ERROR_UNITS)
        error = sum_of_squares(residual)
        log_error += (error + 1e-12).log()
        if one_pass:
            # `hyvarinen.one_pass` with the square completed, which spares forming the score.
            score += (error / sigma**2 - energy) / (2 * sigma**2)

    @torch.no_grad()
    def error_map(
        self, observations: np.ndarray, keys: np.ndarray, scored: Pass, past: np.ndarray | None = None
    ) -> np.ndarray:
        """The mean of each pixel's or column's share of the one-pass score, less what all models share."""
        observations = self.completed(scored.regime, given := observations, keys)
        with self._turn:
            x, model = self._encode(observations, past, [scored])[scored.motion], self._model(scored)
            errors = [
                _target(model, self._denoise(scored, _perturb(model, x, noise, scored.sigma)).sub_(x)).square()
                for noise in self._noises(x, keys, 4)
            ]
            shares = torch.cat(errors).mean(0) / (2 * scored.sigma**4)
            return shares.sum(0).cpu().numpy() if self.frames else shares.numpy() * ~np.isnan(given).all(0)

    @torch.no_grad()
    def departures(self, frames: np.ndarray, keys: np.ndarray, scored: Pass) -> np.ndarray:
        """A row for each frame, of what a frame network cannot account for in it."""
        parts = []
        with self._turn:
            for batch in np.array_split(np.arange(len(keys)), math.ceil(len(keys) / self.batch_size)):
                # A lone frame goes twice, as in `read_batch`.
                own = np.resize(batch, max(len(batch), 2))
                x = self._encode(frames[own], None, [scored])[False]
                y = _perturb(self._model(scored), x, self._draw(x, keys[own], 0), scored.sigma)
                parts.append(comparison.departure(x - self._denoise(scored, y))[: len(batch)])
            return torch.cat(parts).cpu().double().numpy()

    def architecture(self, scored: Pass) -> Hashable:
        """Equal for the passes whose networks can be stacked, and None for any but our U-Nets."""
        model = (self.motion if scored.motion else self.models).get(scored.regime)
        return model.architecture if isinstance(model, UNet) else None

    def _model(self, scored: Pass) -> ScoreModel:
        return (self.motion if scored.motion else self.models)[scored.regime]

    def _as(self, form: type[_Form], scored: Pass) -> _Form:
        """The pass's U-Net in another form, which is made once."""
        with self._lock:
            if (scored, form) not in self._forms:
                self._forms[scored, form] = form(cast(UNet, self._model(scored)), scored.sigma)
        return cast(_Form, self._forms[scored, form])

    def _displacement(self, scored: Pass) -> Callable[[Tensor], Tensor]:
        regime = scored.regime
        with self._lock:
            if regime not in self._displacements:
                self._displacements[regime] = Displacement(cast(FrameDenoiser, self.models[regime]).mean)
        return self._displacements[regime]

    def _on_device(self, values: np.ndarray) -> Tensor:
        batch = torch.from_numpy(np.require(values, requirements=("C", "W")))
        # Only pinned memory is kept until its copy is done; MPS would read a batch that was already freed.
        if pinned := self.device.type == "cuda":
            batch = batch.pin_memory()
        return batch.to(self.device, non_blocking=pinned)

    def _encode(self, observations: np.ndarray, past: np.ndarray | None, passes: Iterable[Pass]) -> dict[bool, Tensor]:
        """The input of the motion networks under True, and of the others under False."""
        batch, inputs = self._on_device(observations), {}
        for motion, model in {each.motion: self._model(each) for each in passes}.items():
            earlier = self._on_device(past) if motion and past is not None else None
            inputs[motion] = model.encode(batch, earlier) if isinstance(model, Denoiser) else batch.to(self.dtype)
        return inputs

    def _draw(self, x: Tensor, keys: np.ndarray, number: int) -> Tensor:
        with self._lock:
            if not self._banks:
                shape = tuple(x.movedim(1, -1).shape[1:])
                self._banks.append(NoiseBank(self.scoring.seed, shape, self.device, self.dtype))
        return self._banks[0].draw(keys, number).movedim(-1, 1)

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

    def _denoise(self, scored: Pass, y: Tensor) -> Tensor:
        model, levels = self._model(scored), self._levels(y, scored.sigma)
        if not isinstance(model, Denoiser):
            return y + scored.sigma**2 * model.score(y, levels)
        if isinstance(model, UNet) and self.scoring.arithmetic == "int8":
            return self._as(QuantizedUNet, scored)(y)
        with self._autocast():
            return model(y, levels)

    def _by_autograd(self, scored: Pass, y: Tensor, keys: np.ndarray) -> Tensor:
        model, levels = self._model(scored), self._levels(y, scored.sigma)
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
