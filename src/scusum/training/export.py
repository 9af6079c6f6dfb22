"""A regime's score and Laplacian heads as files that need no scusum."""

import contextlib
import copy
import importlib.util
import io
import json
import logging
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.fx.experimental.proxy_tensor import make_fx

from scusum.errors import ScusumError
from scusum.scores.denoiser import Denoiser
from scusum.scores.hyvarinen import total
from scusum.scores.network_code import describe_failure
from scusum.scores.rows import RowDenoiser
from scusum.scores.unet import UNet, join_by_expanding
from scusum.scores.user_network import UserDenoiser
from scusum.sources.preprocessing import BLANK, MOTION_GAIN, MOTION_LAG
from scusum.storage import WriteError, replacing, write_bytes
from scusum.training.saved_model import TrainedRegime

EXPORT_VERSION = 1
TOLERANCE = 1e-3
CHECKED_BATCHES = (1, 7)


class ScoreHead(nn.Module):
    def __init__(self, network: Denoiser) -> None:
        super().__init__()
        self.network = network

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        return self.network.score(x, sigma)

    def laplacian(self, x: Tensor, sigma: Tensor, probe: Tensor) -> Tensor:
        """Hutchinson's estimate vᵀ(∇s)v of div s, which is the Laplacian of the log-density."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            (product,) = torch.autograd.grad(self(x, sigma), x, probe)
        return total(product * probe)


def _example(model: TrainedRegime, batch: int) -> tuple[Tensor, Tensor, Tensor]:
    generator = torch.Generator().manual_seed(batch)
    shape = batch, *model.card.architecture.input_shape
    x = (model.network.mean + 0.1 * torch.randn(shape, generator=generator)).contiguous()
    return x, torch.linspace(model.sigmas[0], model.sigmas[-1], batch), torch.randn(shape, generator=generator).sign()


class _TracedScore(nn.Module):
    """torch.export cannot follow autograd with a dynamic batch, so a backward pass is traced into a graph first."""

    def __init__(self, function: Callable[..., Tensor], example: Sequence[Tensor]) -> None:
        super().__init__()
        self.traced = make_fx(function, tracing_mode="symbolic", _allow_non_fake_inputs=True)(*example)

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        return self.traced(x, sigma)


class _TracedLaplacian(_TracedScore):
    def forward(self, x: Tensor, sigma: Tensor, probe: Tensor) -> Tensor:  # type: ignore[override]
        return self.traced(x, sigma, probe)


def _programs(head: ScoreHead, example: Sequence[Tensor]) -> Iterator[torch.export.ExportedProgram]:
    """Of the score, and then of the Laplacian."""
    batch, head = {0: torch.export.Dim.DYNAMIC}, copy.deepcopy(head)
    score: nn.Module = head
    if isinstance(head.network, UserDenoiser):
        # It may hold a backward pass of its own, as the gradient of an energy does.
        score = _TracedScore(lambda x, sigma: head(x, sigma), example[:2])
    yield torch.export.export(score, tuple(example[:2]), dynamic_shapes=[batch] * 2)
    if isinstance(head.network, UNet):
        head.network.join = join_by_expanding
    laplacian = _TracedLaplacian(lambda x, sigma, probe: head.laplacian(x, sigma, probe), example)
    yield torch.export.export(laplacian, tuple(example), dynamic_shapes=[batch] * 3)


def _verified(
    model: TrainedRegime, path: Path, exported: Callable[..., Tensor], eager: Callable[..., Tensor], inputs: int
) -> float:
    """The largest relative error of the written file."""
    errors = []
    for batch in CHECKED_BATCHES:
        example = _example(model, batch)[:inputs]
        expected = eager(*example)
        errors.append(float((exported(*example) - expected).abs().max() / expected.abs().max()))
    if not all(error <= TOLERANCE for error in errors):
        raise ScusumError(
            f"{path}: differs from the model by {max(errors):.1e}, so it was not kept. Try another torch."
        )
    return max(errors)


def _describe(model: TrainedRegime, files: Sequence[str]) -> dict[str, object]:
    network, shape = model.network, ["batch", *_example(model, 1)[0].shape[1:]]
    if isinstance(network, RowDenoiser):
        encoding = {"x": "(row - origin) / unit", "origin": network.origin.tolist(), "unit": network.unit.tolist()}
    else:
        steps = f"crop, area-resize to {shape[2]}x{shape[3]} RGB, set masks to {BLANK}"
        if scale := model.card.preprocessing.scale:
            steps = f"map {scale[0]:g} to 0 and {scale[1]:g} to 255, clip, {steps}"
        if model.card.preprocessing.view == "motion":
            steps += f", take clip({BLANK} + {MOTION_GAIN} * (grey - grey {MOTION_LAG} observations earlier), 0, 255)"
        encoding = {"x": f"{steps}, divide by 255, channels first"}
    return {
        "format_version": EXPORT_VERSION,
        "files": list(files),
        "dtype": "float32",
        "shapes": {"x": shape, "sigma": ["batch"], "probe": shape, "score": shape, "laplacian": ["batch"]},
        "sigma_range": model.card.sigma_range,
        "preprocessing": model.card.preprocessing.described(),
        "encoding": encoding,
    }


@contextlib.contextmanager
def _tracing(model: TrainedRegime, path: Path) -> Iterator[None]:
    """Not every network of a user's can be traced, and torch then raises errors of many kinds."""
    try:
        yield
    except Exception as error:
        if model.code is None or isinstance(error, WriteError):
            raise
        raise ScusumError(
            f"{path}: was not written, since torch cannot export the network '{model.code.name}': "
            f"{describe_failure(error.__context__ or error)}. Its forward must not branch on a tensor's values or "
            "on the batch size, nor take them as Python numbers: write x.shape[0] for len(x)."
        ) from None


def export_regime(model: TrainedRegime, folder: Path, note: Callable[[str], None]) -> dict[Path, float | None]:
    """Each file written, with its error against the eager model. A file that fails its check is not kept."""
    head = ScoreHead(copy.deepcopy(model.network)).eval().requires_grad_(False)
    programs = _programs(head, _example(model, 5))
    written: dict[Path, float | None] = {}
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, eager, inputs in (("score", head, 2), ("laplacian", head.laplacian, 3)):
            with _tracing(model, path := folder / f"{name}.pt2"), replacing(path) as temporary:
                torch.export.save(next(programs), buffer := io.BytesIO())
                temporary.write_bytes(buffer.getvalue())
                written[path] = _verified(model, path, torch.export.load(temporary).module(), eager, inputs)
        if all(map(importlib.util.find_spec, ("onnx", "onnxscript", "onnxruntime"))):
            try:
                written[folder / "score.onnx"] = _export_onnx(model, head, folder / "score.onnx")
            except Exception as error:
                if model.code is None or isinstance(error, WriteError):
                    raise
                # ONNX lacks many of torch's operators, and the other heads are still of use.
                cause = describe_failure(error.__cause__ or error)
                note(f"score.onnx was left out, since ONNX cannot run this network: {cause}.")
        else:
            note("score.onnx was left out. It needs scusum's `onnx` extra: pip install '.[onnx]'")
    description = json.dumps(_describe(model, [path.name for path in written]), indent=1)
    write_bytes(folder / "export.json", description.encode())
    return written | {folder / "export.json": None}


def _export_onnx(model: TrainedRegime, head: ScoreHead, path: Path) -> float:
    # Its newer releases would report to Microsoft as they are imported, which no later call can take back.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    batch = {0: "batch"}
    with replacing(path) as temporary, contextlib.redirect_stdout(io.StringIO()):
        names = {"input_names": ["x", "sigma"], "output_names": ["score"]}
        program = torch.onnx.export(head, _example(model, 5)[:2], dynamic_shapes=(batch, batch), dynamo=True, **names)  # type: ignore[arg-type]
        assert program is not None
        program.save(temporary, external_data=False)
        session = onnxruntime.InferenceSession(temporary, providers=["CPUExecutionProvider"])

        def exported(x: Tensor, sigma: Tensor) -> Tensor:
            return torch.from_numpy(session.run(None, {"x": x.numpy(), "sigma": sigma.numpy()})[0])

        return _verified(model, path, exported, head, 2)
