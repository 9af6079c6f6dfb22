"""The few calls to NVIDIA's driver that neither torch nor PyAV offers."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache


@cache
def _library() -> ctypes.CDLL:
    try:
        return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        raise OSError(0, "NVIDIA's driver was not found") from None


def _call(name: str, *arguments: object) -> None:
    if status := getattr(_library(), name)(*arguments):
        raise OSError(0, f"{name} gave CUDA error {status}")


def has_gpu() -> bool:
    """Whether this process is shown one, whatever torch was built for."""
    count = ctypes.c_int()
    try:
        _call("cuInit", 0)
        _call("cuDeviceGetCount", ctypes.byref(count))
    except OSError:
        return False
    return count.value > 0


@cache
def _primary_context(number: int) -> ctypes.c_void_p:
    """Never released, since a decoder may use it until the process ends."""
    device, context = ctypes.c_int(), ctypes.c_void_p()
    _call("cuInit", 0)
    _call("cuDeviceGet", ctypes.byref(device), number)
    _call("cuDevicePrimaryCtxRetain", ctypes.byref(context), device)
    return context


@contextmanager
def in_primary_context(number: int) -> Iterator[None]:
    """Make the context that torch uses on this GPU the current one of this thread. Raises OSError."""
    _call("cuCtxPushCurrent_v2", _primary_context(number))
    try:
        yield
    finally:
        _call("cuCtxPopCurrent_v2", ctypes.byref(ctypes.c_void_p()))
