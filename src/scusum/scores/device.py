"""Which device to run on, and in which arithmetic."""

from typing import Literal

import torch

from scusum.cuda_driver import has_gpu
from scusum.errors import ScusumError
from scusum.fallbacks import say_once
from scusum.scores.quantized import int8_available

Arithmetic = Literal["int8", "bf16", "float32"]


def choose_device(request: str = "auto", training: bool = False) -> torch.device:
    """`auto` trains on an Apple GPU but does not score there, where torch's faults give wrong values in silence."""
    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    if request == "auto":
        preferred = ("cuda", "mps", "cpu") if training else ("cuda", "cpu")
        chosen = next(kind for kind in preferred if available[kind])
        if chosen == "cpu" and available["mps"]:
            say_once(
                "Scoring is on the processor, since PyTorch can give wrong values on Apple's GPU. "
                "To choose for yourself, set scoring.device to cpu or mps."
            )
        elif chosen == "cpu" and has_gpu():
            remedy = "Update NVIDIA's driver" if torch.version.cuda else "Install a build of PyTorch with CUDA"
            say_once(f"The processor does the work, since PyTorch {torch.__version__} cannot use the GPU. {remedy}.")
        return torch.device(chosen)
    kind, _, number = request.partition(":")
    if not available.get(kind) or (kind == "cuda" and int(number or 0) >= torch.cuda.device_count()):
        raise ScusumError(f"device '{request}': this machine has no such device. Use 'auto' or 'cpu'.")
    return torch.device(request)


def has_bf16(device: torch.device) -> bool:
    """Whether the hardware computes in bf16; emulating it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    probes = (getattr(torch.cpu, name, None) for name in ("_is_avx512_bf16_supported", "_is_amx_tile_supported"))
    return device.type == "cpu" and any(probe() for probe in probes if probe)


def choose_arithmetic(request: Arithmetic | Literal["auto"], device: torch.device, one_pass: bool) -> Arithmetic:
    int8 = device.type == "cpu" and one_pass and int8_available()
    if request == "int8" and not int8:
        raise ScusumError(
            "precision 'int8' needs the one_pass estimator on an x86 processor with AVX2. "
            "Set scoring.precision to 'auto' or 'float32'."
        )
    if request != "auto":
        return request
    return "int8" if int8 else "bf16" if one_pass and has_bf16(device) else "float32"
