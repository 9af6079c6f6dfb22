"""Watch many streams, and say early which one changed. The names below are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from scusum.errors import ScusumError

if TYPE_CHECKING:
    from scusum.api import Detector, Stream
    from scusum.detection.event import Event
    from scusum.scores.closed_form import LogDensity, ScoreFunction
    from scusum.scores.protocol import ScoreModel
    from scusum.training.arrays import train_regimes
    from scusum.training.saved_model import TrainedRegime, load_regime

__all__ = [
    "Detector",
    "Event",
    "LogDensity",
    "ScoreFunction",
    "ScoreModel",
    "ScusumError",
    "Stream",
    "TrainedRegime",
    "load_regime",
    "train_regimes",
]

# Imported on first use, so that `scusum --help` does not wait for torch.
_HOMES = {
    "Detector": "api",
    "Event": "detection.event",
    "LogDensity": "scores.closed_form",
    "ScoreFunction": "scores.closed_form",
    "ScoreModel": "scores.protocol",
    "Stream": "api",
    "TrainedRegime": "training.saved_model",
    "load_regime": "training.saved_model",
    "train_regimes": "training.arrays",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'scusum' has no attribute '{name}'")
    return getattr(import_module(f"scusum.{_HOMES[name]}"), name)
