"""The Python API: min-SCUSUM for any score model, one tick at a time."""

from scusum.api.detector import Detector, Stream

__all__ = ["Detector", "Stream"]
