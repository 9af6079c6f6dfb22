"""The calibration file. Its field names are the format's, and stay as they are when the classes' change."""

from dataclasses import dataclass
from pathlib import Path

from scusum.detection.calibration.fitting import Calibration
from scusum.detection.evidence.hypotheses import HypothesisSet, kind_for
from scusum.detection.evidence.interface import Method
from scusum.errors import ScusumError
from scusum.storage import NewerFormatError, from_fields, read_document, to_fields, write_document

CALIBRATION_VERSION = 1
_STORED_NAMES = {"least_evidence": "leaning"}


@dataclass(frozen=True)
class _StoredSet:
    normal: str
    candidates: list[dict]
    held_out: int


@dataclass(frozen=True)
class _StoredCalibration:
    method: Method
    threshold: float
    watches: list[_StoredSet]
    streams: dict[str, int]


@dataclass(frozen=True)
class _File:
    fingerprint: str
    calibration: _StoredCalibration


def _renamed(fields: dict, names: dict[str, str]) -> dict:
    return {names.get(key, key): value for key, value in fields.items()}


def save_calibration(path: Path, calibration: Calibration, fingerprint: str) -> None:
    sets = [
        _StoredSet(each.normal, [_renamed(to_fields(one), _STORED_NAMES) for one in each.candidates], each.held_out)
        for each in calibration.hypothesis_sets
    ]
    stored = _StoredCalibration(calibration.method, calibration.threshold, sets, calibration.streams)
    write_document(path, _File(fingerprint, stored), CALIBRATION_VERSION)


def load_calibration(path: Path, fingerprint: str) -> Calibration | None:
    """None if it is missing, damaged or stale; it can always be fitted again."""
    names = {stored: own for own, stored in _STORED_NAMES.items()}
    try:
        file = read_document(path, _File, CALIBRATION_VERSION, "")
        stored = file.calibration
        sets = [
            HypothesisSet(
                each.normal,
                [from_fields(kind_for(one["change"]), _renamed(one, names)) for one in each.candidates],
                each.held_out,
            )
            for each in stored.watches
        ]
    except NewerFormatError:
        raise
    except (ScusumError, ValueError, KeyError):
        return None
    return (
        Calibration(stored.method, stored.threshold, sets, stored.streams) if file.fingerprint == fingerprint else None
    )
