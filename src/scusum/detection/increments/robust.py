"""The increment for a named change that keeps the false-alarm rate on dependent data."""

import numpy as np

from scusum.detection.increments.centre import Speed
from scusum.detection.increments.increment import LARGEST_INCREMENT, Increment
from scusum.detection.increments.normal import Excursion, NormalEvidence

_STEPS, _WIDTHS = 2.0 ** -np.arange(0, 7), (2.0, 0.5)
# Where there is room, the centre lies this far from normal towards the change. Tomorrow's normal will differ a
# little, and a change builds up.
USUAL_ROOM = 1 / 5


def robust_increment(
    normal: np.ndarray, changed: np.ndarray, threshold: float, seen: np.ndarray | None = None
) -> tuple[Increment, Excursion | None]:
    """Of the safe increments, the one that climbs fastest on the change; and any stretch of normal that slows it much.

    `seen` is the evidence on the normal training footage. The excursion counts from its start, through `normal`.
    """
    seen = np.empty(0) if seen is None else seen
    evidence = np.concatenate([seen, normal])
    usual = NormalEvidence(evidence[None], len(seen))
    mean, deviation = float(usual.mean[0]), float(usual.deviation[0])
    fastest = min(LARGEST_INCREMENT, threshold / 2)
    speeds = [Speed(fastest * step, width) for step in _STEPS.tolist() for width in _WIDTHS]
    safe = usual.centres(speeds)[:, 0]

    # Doubt about a wandering level is no reason to go past the middle of a gap that no normal observation enters.
    top = float(evidence.max())
    highest = max(top, (top + float(np.median(changed))) / 2)
    gap = float(np.quantile(changed, 0.1)) - mean
    # Below zero the normal model fits better. Unequal models shift that point, so it counts only up to the middle.
    lowest = max(mean + USUAL_ROOM * gap, min(0.0, mean + gap / 2))
    options = [
        Increment(step / (width * deviation), min(max(mean + centre * deviation, lowest), highest), width * deviation)
        for (step, width), centre in zip(speeds, safe.tolist(), strict=True)
    ]
    drifts = [float(option(changed).mean()) for option in options]
    slow = max(drifts) < fastest / 2
    return options[int(np.argmax(drifts))], usual.costly(speeds[0], safe[:1]) if slow else None
