"""The calibration file, and the upgrade of its earlier formats."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from scusum.detection.calibration.fitting import Calibration
from scusum.detection.evidence.hypotheses import HypothesisSet
from scusum.detection.evidence.interface import UNKNOWN
from scusum.errors import ScusumError
from scusum.storage import NewerFormatError, WriteError, read_document, write_document

CALIBRATION_VERSION = 3
Fits = dict[str, HypothesisSet]
"""By a fingerprint of all that each depends on."""


@dataclass(frozen=True)
class _File:
    fits: Fits = field(default_factory=dict)
    fingerprint: str | None = None
    calibration: Calibration | None = None
    """Up to version 2 there was one for the whole site, under one fingerprint."""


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


def save_fits(path: Path, fits: Fits) -> None:
    write_document(path, _File(fits), CALIBRATION_VERSION, indent=None)


def load_fits(path: Path, recognise: Callable[[str, list[str]], tuple[Mapping[str, str], float] | None]) -> Fits:
    """There are none if the file is missing or damaged; they can always be fitted again.

    Given an earlier file's fingerprint and streams, `recognise` gives their keys and run length if it is current.
    """
    try:
        file = read_document(path, _File, CALIBRATION_VERSION, "", _upgraded)
    except NewerFormatError:
        raise
    except ScusumError:
        return {}
    if not ((whole := file.calibration) and (current := recognise(file.fingerprint or "", list(whole.streams)))):
        return file.fits
    keys, bound = current[0], math.log(current[1])
    marks = {"fitted_for": bound, "slack": max(bound - whole.threshold, 0.0)}
    fits = {key: replace(whole.hypotheses(name), **marks) for name, key in keys.items()}  # type: ignore[arg-type]
    # Once a stream has left the site, the earlier file could not be recognised.
    with suppress(WriteError):
        save_fits(path, fits)
    return fits
