"""The calibration file, and the upgrade of its earlier format."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scusum.detection.calibration.fitting import Calibration
from scusum.detection.evidence.interface import UNKNOWN
from scusum.errors import ScusumError
from scusum.storage import NewerFormatError, read_document, write_document

CALIBRATION_VERSION = 2


@dataclass(frozen=True)
class _File:
    fingerprint: str
    calibration: Calibration


def _upgraded(fields: dict[str, Any], version: int) -> dict[str, Any]:
    """Version 1 has other names, and one kind of record for every candidate."""
    if version == 1:
        fields["calibration"]["hypothesis_sets"] = sets = fields["calibration"].pop("watches")
        for candidates in (each["candidates"] for each in sets):
            checks_fit = any(each["change"] == UNKNOWN for each in candidates)
            for each in candidates:
                named = {"kind": "named", "least_evidence": each.pop("leaning"), "checks_fit": checks_fit}
                each |= {"kind": "single sign"} if each["change"] == UNKNOWN else named
    return fields


def save_calibration(path: Path, calibration: Calibration, fingerprint: str) -> None:
    write_document(path, _File(fingerprint, calibration), CALIBRATION_VERSION, indent=None)


def load_calibration(path: Path, fingerprint: str) -> Calibration | None:
    """None if it is missing, damaged or stale; it can always be fitted again."""
    try:
        file = read_document(path, _File, CALIBRATION_VERSION, "", _upgraded)
    except NewerFormatError:
        raise
    except ScusumError:
        return None
    return file.calibration if file.fingerprint == fingerprint else None
