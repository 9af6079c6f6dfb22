"""Gaussian noise that depends only on the seed, the stream and the observation's index."""

import hashlib
import math

import numpy as np
import torch
from torch import Tensor

BANK_SIZE = 1 << 20


def _mix(keys: np.ndarray) -> np.ndarray:
    """The SplitMix64 finaliser: consecutive keys give unrelated values."""
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))


def noise_keys(stream: str, indices: np.ndarray) -> np.ndarray:
    origin = int.from_bytes(hashlib.sha256(stream.encode()).digest()[:8], "little")
    return _mix(indices.astype(np.uint64) + np.uint64(origin))


class NoiseBank:
    """Each draw is a window of one seeded Gaussian sequence, at a place that the key chooses.

    A window is a copy, where fresh Gaussians for a frame would cost half a network pass. The sequence lives on
    the device, so only the places are sent there, and every device sees the same noise.
    """

    def __init__(self, seed: int, shape: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> None:
        size = math.prod(shape)
        # The legacy generator is the one whose values NumPy promises never to change.
        sequence = np.random.RandomState(seed).standard_normal(BANK_SIZE + size)
        self.windows = torch.from_numpy(sequence).to(dtype).to(device).unfold(0, size, 1)
        self.shape, self.device = shape, device

    def draw(self, keys: np.ndarray, number: int = 0) -> Tensor:
        """The `number`-th draw for each key."""
        places = torch.from_numpy((_mix(keys + np.uint64(number)) % np.uint64(BANK_SIZE)).astype(np.int64))
        if self.device.type == "mps":
            # There index_select may first copy out all the overlapping windows: 51 GB for colour frames.
            return torch.stack([self.windows[place] for place in places.tolist()]).view(-1, *self.shape)
        return self.windows.index_select(0, places.to(self.device, non_blocking=True)).view(-1, *self.shape)
